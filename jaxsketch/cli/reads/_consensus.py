"""`jaxsketch consensus`: one strand for each cluster of reads."""

import argparse
import collections
import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsketch.cli._output import complain, show_status
from jaxsketch.cli._running import running
from jaxsketch.cli._save import check_output
from jaxsketch.cli.reads._strands import given_channel, reading_options, strand_file
from jaxsketch.io import read_clusters
from jaxsketch.io.reads._sequences import read_named_clusters
from jaxsketch.strings import Reads, decode
from jaxsketch.strings._reads import counts_of
from jaxsketch.strings.strands._consensus import consensus_in_parts

# If more reads than this go unused, the clusters or the length are probably wrong.
_MOST_UNUSED = 0.25
# If this share of the strands have one length, the others have probably lost a symbol of a long run.
_SAME_LENGTH = 0.7
_DOUBTFUL = 0.9


def run_consensus(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        for source in (arguments.file, arguments.clusters or arguments.file):
            check_output(arguments.output, source)
    options = reading_options(arguments)
    num_reads = num_used = num_doubtful = 0
    lengths: collections.Counter[int] = collections.Counter()

    names = None
    if arguments.clusters is None:
        source = read_clusters(arguments.file, **options)
    else:
        show_status("reading the files")
        names, source = read_named_clusters(arguments.file, arguments.clusters, **options)

    def clusters() -> Iterator[Reads]:
        nonlocal num_reads
        for reads in source:
            num_reads += int(counts_of(reads).sum())
            yield reads

    def advance() -> None:
        bar.set_description(None, refresh=False)
        bar.update()

    with (
        running(arguments, False),
        _progress(arguments.file, options, names) as bar,
        _writer(arguments.output, names is not None, arguments.write_counts) as write,
    ):
        setting = (
            arguments.length,
            given_channel(arguments),
            advance,
            arguments.both_directions,
            arguments.primers,
        )
        for part in consensus_in_parts(clusters(), *setting):
            num_used += part.num_reads.sum()
            num_doubtful += np.sum((part.confidence < _DOUBTFUL) & (part.strings.lengths > 0))
            scores = part.strings.symbols if part.strings.qualities is None else part.strings.qualities
            rows = decode(part.strings), scores, part.confidence.round(6).tolist(), part.num_reads.tolist()
            with bar.external_write_mode():
                for strand, *values in zip(*rows, strict=True):
                    lengths[len(strand)] += 1
                    number = lengths.total()
                    write(number, strand, *values, *(names or [])[number - 1 : number])
    if num_reads - num_used > _MOST_UNUSED * num_reads:
        cause = f"{num_reads - num_used:,} of {num_reads:,} reads do not fit their cluster's strand"
        complain("warning", f"{cause}; check --length and the lines of =, or use jaxsketch recover")
    del lengths[0]
    if num_doubtful and arguments.output is None:
        cause = f"{num_doubtful:,} of {lengths.total():,} strands are doubtful"
        complain("warning", f"{cause}, with a confidence below {_DOUBTFUL}; --output saves that of each")
    for length, count in lengths.most_common(1):
        if _SAME_LENGTH * lengths.total() <= count < lengths.total():
            cause = f"{count:,} of {lengths.total():,} strands have the length {length}"
            complain("warning", f"{cause}; if all should, --length {length} mends most of the others")
    return 0


def _writer(
    path: str | None, has_names: bool, has_sizes: bool
) -> contextlib.AbstractContextManager[Callable[..., None]]:
    if path is None:
        return contextlib.nullcontext(lambda number, strand, *values: print(strand))
    return strand_file(path, "cluster", ["confidence", "num_reads", *["name"] * has_names], has_sizes)


def _progress(path: str, options: dict[str, Any], names: list[str] | None) -> Any:
    """On a terminal. A file that can be read twice is counted first, which takes a few percent longer."""
    from tqdm import tqdm

    total = None if names is None else len(names)
    if names is None and sys.stderr.isatty() and os.path.isfile(path):
        with warnings.catch_warnings(action="ignore"):
            total = sum(1 for _ in read_clusters(path, **options))
    return tqdm(
        desc="drafting",
        total=total,
        unit=" clusters",
        disable=not sys.stderr.isatty(),
        leave=False,
        smoothing=0,
    )
