"""The files of `jaxsketch recover`: each sample's reads, and the tables that say where they went."""

import argparse
import os
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxsketch.cli._save import replacing
from jaxsketch.cli.reads._strands import csv_row, reading_options
from jaxsketch.io._errors import counted, reading, warn
from jaxsketch.io._limits import check_bytes
from jaxsketch.io.reads._sequences import NoReadsError, pool_bytes, read_mates, read_ragged
from jaxsketch.strings import Population
from jaxsketch.strings._ragged import RaggedReads, ragged_from_rows
from jaxsketch.strings.pools._pairs import merged
from jaxsketch.strings.populations._samples import Samples, pooled

# What a sequencer and its user add to a sample's name.
_ENDING = re.compile(
    r"((_S\d+)?(_L\d{3})?[_.]R1(_001)?)?(\.(f(ast)?[aq]|fna|fas|txt))?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE
)


def sample_names(paths: Sequence[str]) -> list[str]:
    """The files' names without their endings; or as they were given, where those would not differ."""
    names = [_ENDING.sub("", os.path.basename(path), count=1) for path in paths]
    return names if all(names) and len(set(names)) == len(names) else list(paths)


def read_samples(
    arguments: argparse.Namespace, names: list[str] | None, advance: Callable[[int], object]
) -> Samples:
    """One of several samples may be empty, as a blank is."""
    files, options, needed = arguments.files, reading_options(arguments), 0
    if len(set(map(os.path.realpath, files))) < len(files):
        raise ValueError("a file is given twice; give one for each sample")
    parts: dict[str, RaggedReads] = {}
    for path, mates in zip(files, arguments.reverse or [None] * len(files), strict=True):
        try:
            if mates is None:
                parts[path] = read_ragged(path, names=names, advance=advance, **options)
            else:
                parts[path] = merged(*read_mates(path, mates, names=names, advance=advance, **options))
        except NoReadsError as error:
            if error.path != path or (path == files[-1] and not parts):
                raise
            warn(path, None, error.cause)
            continue
        options["alphabet"] = parts[path].alphabet
        with reading(path):
            needed += pool_bytes(len(parts[path]), len(parts[path].symbols) - 1)
            check_bytes(needed, arguments.max_bytes, f"working on {counted(len(parts), 'sample')}", None)
    nothing = ragged_from_rows([], options["alphabet"])
    has_table = len(files) > 1 or arguments.table is not None
    return pooled([parts.get(path, nothing) for path in files], has_table, arguments.reverse is not None)


def save_assignments(path: str, names: list[str], found: Population, sizes: dict[str, int]) -> None:
    """With a column for the sample, if `sizes` has several."""
    delimiter, has_samples = _delimiter(path), len(sizes) > 1
    samples = (
        [(sample,) for sample, size in sizes.items() for _ in range(size)]
        if has_samples
        else [()] * len(names)
    )
    with replacing(path) as file:
        file.write(csv_row("read", "rank", "direction", *["sample"] * has_samples, delimiter=delimiter))
        for name, label, is_reversed, sample in zip(
            names, found.labels.tolist(), found.is_reversed.tolist(), samples, strict=True
        ):
            cells = ("", "") if label < 0 else (label + 1, "reverse" if is_reversed else "forward")
            file.write(csv_row(name, *cells, *sample, delimiter=delimiter))


def save_table(path: str, samples: list[str], table: np.ndarray) -> None:
    """The classic OTU table of BIOM and QIIME 2, whose cells have no quotes unless they need them."""
    with replacing(path) as file:
        for row in (["#OTU ID", *samples], *([f"rank_{k}", *own] for k, own in enumerate(table.tolist(), 1))):
            file.write(csv_row(*row, delimiter=_delimiter(path), quotes_text=False))


def _delimiter(path: str) -> str:
    return "\t" if path.lower().endswith((".tsv", ".tab")) else ","
