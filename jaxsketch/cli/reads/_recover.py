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
from jaxsketch.cli._save import check_output
from jaxsketch.cli.reads._samples import read_samples, sample_names, save_assignments, save_table
from jaxsketch.cli.reads._strands import given_channel, strand_file
from jaxsketch.strings import Population, decode
from jaxsketch.strings.pools._cluster import progress_bar
from jaxsketch.strings.populations._recover import Options, recovered

_SURE = 0.9
# More pairs than this that do not overlap are worth a warning.
_UNMERGED = 0.1


def run_recover(arguments: argparse.Namespace) -> int:
    _check_files(arguments)
    names: list[str] | None = None if arguments.assignments is None else []
    with running(arguments, False) as (device, dtype), progress_bar(sys.stderr.isatty()) as bar:
        bar.set_description("reading")
        samples, key = read_samples(arguments, names, bar.update), jax.random.key(arguments.seed)
        setting = arguments.size, arguments.length, given_channel(arguments), arguments.method
        options = Options(
            arguments.both_directions, arguments.primers, arguments.keep_doubtful, arguments.keep_chimeras
        )
        found = recovered(key, samples, *setting, options, bar)
    strands, total = decode(found.strings), int(samples.ragged.counts.sum())
    unrelated, labels = max(0, total - int(found.num_reads.sum())), sample_names(arguments.files)
    columns = {"weight": found.weights.round(6).tolist(), "num_reads": found.num_reads.tolist()}
    if arguments.size is None:
        columns["confidence"] = found.confidence.round(6).tolist()
    if arguments.output is not None:
        flags = (
            {"chimera": ["yes" if flag else None for flag in found.is_chimera]}
            if found.is_chimera.any()
            else {}
        )
        with strand_file(arguments.output, "rank", [*columns, *flags], arguments.write_counts) as write:
            for k, (strand, *values) in enumerate(zip(strands, *(columns | flags).values(), strict=True)):
                write(k + 1, strand, found.strings.qualities[k], *values)
    if names is not None:
        save_assignments(
            arguments.assignments, names, found, dict(zip(labels, samples.sizes or [], strict=False))
        )
    if arguments.table is not None:
        save_table(arguments.table, labels, found.table)

    if arguments.json:
        print_json(_as_json(arguments, found, strands, unrelated) | setting_of(arguments, device, dtype))
    elif arguments.size is None and arguments.output is not None:
        sure = f"{(found.confidence >= _SURE).sum():,} with a confidence of {_SURE} or more"
        summary = [
            ("strands", f"{len(strands):,}, {sure}"),
            ("reads", f"{total:,}, {unrelated:,} in no strand"),
        ]
        if found.num_unmerged is not None:
            summary.append(
                ("pairs", f"{total - found.num_unmerged:,} merged, {found.num_unmerged:,} without an overlap")
            )
        if found.is_chimera.any():
            summary.append(("chimeras", f"{found.is_chimera.sum():,} of the strands, marked chimera=yes"))
        print_columns(summary)
    else:
        rows = [
            (f"{w:.4f}", f"{n:,}", *(f"{c:.3f}" for c in rest), text + "  chimera" * bool(flag))
            for text, flag, w, n, *rest in zip(strands, found.is_chimera, *columns.values(), strict=True)
        ]
        print_columns([("weight", "reads", *list(columns)[2:], "strand"), *rows])
    _warn(arguments, found, unrelated, total)
    return 0


def _check_files(arguments: argparse.Namespace) -> None:
    if arguments.reverse is not None and len(arguments.reverse) != len(arguments.files):
        raise ValueError(
            "--reverse needs one file for each file of forward reads: "
            f"{len(arguments.files)}, not {len(arguments.reverse)}"
        )
    outputs: dict[str, str] = {}
    for flag in ("output", "assignments", "table"):
        if (path := getattr(arguments, flag)) is not None:
            for source in arguments.files + (arguments.reverse or []):
                check_output(path, source)
            if (other := outputs.setdefault(os.path.realpath(path), flag)) != flag:
                raise ValueError(f"--{other} and --{flag} name the same file")


def _as_json(
    arguments: argparse.Namespace, found: Population, strands: list[str], unrelated: int
) -> dict[str, Any]:
    likelihood = None if found.log_likelihood is None else float(found.log_likelihood)
    result = {"strands": strands, "weights": found.weights.tolist(), "num_reads": found.num_reads.tolist()}
    result |= {
        "confidence": found.confidence.tolist(),
        "num_unrelated": unrelated,
        "log_likelihood": likelihood,
        "is_chimera": found.is_chimera.tolist(),
        "num_unmerged": None if found.num_unmerged is None else int(found.num_unmerged),
        "samples": sample_names(arguments.files),
        "table": (found.num_reads[:, None] if found.table is None else found.table).tolist(),
    }
    result |= {name: found.channel and float(getattr(found.channel, name)) for name in RATES}
    return result | {
        "converged": bool(found.converged),
        "method": arguments.method,
        "output": arguments.output,
    }


def _warn(arguments: argparse.Namespace, found: Population, unrelated: int, total: int) -> None:
    share = f"{unrelated:,} of {total:,} reads fit no strand"
    is_shown = arguments.json or (arguments.size is None and arguments.output is not None)
    if (found.num_unmerged or 0) > _UNMERGED * total * is_shown:
        complain("warning", f"{found.num_unmerged:,} of {total:,} pairs do not overlap, and are left out")
    if arguments.size is not None and not found.converged:
        complain("warning", f"the fit has not settled, and {share}; try a larger --size, and check --length")
    elif not found.converged:
        cause = "no two reads are alike" if found.num_reads.max(initial=0) == 1 else share
        complain("warning", f"{cause}; check --length, or give --size if the reads are short or very noisy")
    elif arguments.length is not None and found.confidence @ found.weights < 0.1:
        advice = "check --length, which counts adapters and primers unless --primers removes them"
        complain("warning", f"most strands are probably wrong; {advice}")
