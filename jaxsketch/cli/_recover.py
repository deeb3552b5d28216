"""`jaxsketch recover`: the strands, and their shares, behind a pool of reads."""

import argparse
import os
import sys
from typing import Any

import jax

from jaxsketch._internal._choices import RATES
from jaxsketch.cli._output import complain, print_columns, print_json
from jaxsketch.cli._report import setting_of
from jaxsketch.cli._running import running
from jaxsketch.cli._save import check_output, replacing
from jaxsketch.cli._strands import csv_row, given_channel, reading_options, strand_file
from jaxsketch.io.reads._sequences import read_ragged
from jaxsketch.strings import Population, decode, recover
from jaxsketch.strings.pools._cluster import progress_bar
from jaxsketch.strings.populations._recover import Options, by_likelihood

_SURE = 0.9


def run_recover(arguments: argparse.Namespace) -> int:
    outputs = [path for path in (arguments.output, arguments.assignments) if path is not None]
    for path in outputs:
        check_output(path, arguments.file)
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise ValueError("--output and --assignments name the same file")
    names: list[str] | None = None if arguments.assignments is None else []
    with running(arguments, False) as (device, dtype), progress_bar(sys.stderr.isatty()) as bar:
        bar.set_description("reading")
        ragged = read_ragged(arguments.file, names=names, advance=bar.update, **reading_options(arguments))
        key = jax.random.key(arguments.seed)
        setting = (arguments.size, arguments.length, given_channel(arguments))
        options = Options(arguments.both_directions, arguments.primers, arguments.keep_doubtful)
        if arguments.method == "likelihood":
            found = by_likelihood(key, ragged, *setting, options, bar)
        else:
            found = recover(key, ragged.as_reads(), *setting, arguments.method, **options._asdict())
    strands, unrelated = decode(found.strings), max(0, len(ragged) - int(found.num_reads.sum()))
    columns = {"weight": found.weights.round(6).tolist(), "num_reads": found.num_reads.tolist()}
    if arguments.size is None:
        columns["confidence"] = found.confidence.round(6).tolist()
    if arguments.output is not None:
        with strand_file(arguments.output, "rank", *columns) as write:
            for k, strand in enumerate(strands):
                write(k + 1, strand, found.strings.qualities[k], *(column[k] for column in columns.values()))
    if names is not None:
        _save_assignments(arguments.assignments, names, found)

    if arguments.json:
        print_json(_as_json(arguments, found, strands, unrelated) | setting_of(arguments, device, dtype))
    elif arguments.size is None and arguments.output is not None:
        sure = f"{(found.confidence >= _SURE).sum():,} with a confidence of {_SURE} or more"
        print_columns(
            [
                ("strands", f"{len(strands):,}, {sure}"),
                ("reads", f"{len(ragged):,}, {unrelated:,} in no strand"),
            ]
        )
    else:
        rows = [
            (f"{w:.4f}", f"{n:,}", *(f"{c:.3f}" for c in rest), text)
            for text, w, n, *rest in zip(strands, *columns.values(), strict=True)
        ]
        print_columns([("weight", "reads", *list(columns)[2:], "strand"), *rows])
    _warn(arguments, found, unrelated)
    return 0


def _save_assignments(path: str, names: list[str], found: Population) -> None:
    delimiter = "\t" if path.lower().endswith((".tsv", ".tab")) else ","
    with replacing(path) as file:
        file.write(csv_row("read", "rank", "direction", delimiter=delimiter))
        for name, label, is_reversed in zip(
            names, found.labels.tolist(), found.is_reversed.tolist(), strict=True
        ):
            cells = ("", "") if label < 0 else (label + 1, "reverse" if is_reversed else "forward")
            file.write(csv_row(name, *cells, delimiter=delimiter))


def _as_json(
    arguments: argparse.Namespace, found: Population, strands: list[str], unrelated: int
) -> dict[str, Any]:
    likelihood = None if found.log_likelihood is None else float(found.log_likelihood)
    result = {"strands": strands, "weights": found.weights.tolist(), "num_reads": found.num_reads.tolist()}
    result |= {
        "confidence": found.confidence.tolist(),
        "num_unrelated": unrelated,
        "log_likelihood": likelihood,
    }
    result |= {name: found.channel and float(getattr(found.channel, name)) for name in RATES}
    return result | {
        "converged": bool(found.converged),
        "method": arguments.method,
        "output": arguments.output,
    }


def _warn(arguments: argparse.Namespace, found: Population, unrelated: int) -> None:
    share = f"{unrelated:,} of {len(found.labels):,} reads fit no strand"
    if arguments.size is not None and not found.converged:
        complain("warning", f"the fit has not settled, and {share}; try a larger --size, and check --length")
    elif not found.converged:
        cause = "no two reads are alike" if found.num_reads.max(initial=0) == 1 else share
        complain("warning", f"{cause}; check --length, or give --size if the reads are short or very noisy")
    elif arguments.length is not None and found.confidence @ found.weights < 0.1:
        advice = "check --length, which counts adapters and primers unless --primers removes them"
        complain("warning", f"most strands are probably wrong; {advice}")
