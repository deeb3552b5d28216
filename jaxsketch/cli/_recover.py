"""`jaxsketch recover`: the strands, and their shares, behind a pool of reads."""

import argparse
from typing import Any

import jax

from jaxsketch._choices import RATES
from jaxsketch.cli._output import complain, print_columns, print_json
from jaxsketch.cli._report import setting_of
from jaxsketch.cli._running import running
from jaxsketch.cli._save import check_output
from jaxsketch.cli._strands import given_channel, reading_options, strand_file
from jaxsketch.io import read_sequences
from jaxsketch.strings import decode, recover


def run_recover(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        check_output(arguments.output, arguments.file)
    with running(arguments) as (device, dtype):
        reads = read_sequences(arguments.file, **reading_options(arguments))
        options = arguments.size, arguments.length, given_channel(arguments), arguments.method
        found = recover(jax.random.key(arguments.seed), reads, *options)
    strands, counts = decode(found.strings), [round(count) for count in found.responsibilities.sum(0)]
    rows = list(zip(strands, found.weights.round(6).tolist(), counts, strict=True))
    unrelated = round(len(reads) - found.responsibilities.sum())
    if arguments.output is not None:
        with strand_file(arguments.output, "rank", "weight", "num_reads") as write:
            for number, row in enumerate(rows, 1):
                write(number, *row)
    if arguments.json:
        result: dict[str, Any] = {"strands": strands, "weights": found.weights.tolist(), "num_reads": counts}
        result |= {"num_unrelated": unrelated, "log_likelihood": float(found.log_likelihood)}
        result |= {name: float(getattr(found.channel, name)) for name in RATES}
        result |= {"converged": bool(found.converged), "method": arguments.method, "output": arguments.output}
        print_json(result | setting_of(arguments, device, dtype))
    else:
        print_columns([("weight", "reads", "strand"), *((f"{w:.4f}", f"{n:,}", text) for text, w, n in rows)])
    if not found.converged:
        cause = f"the fit has not settled, and {unrelated:,} of {len(reads):,} reads fit no strand"
        complain("warning", f"{cause}; try a larger --size, and check --length")
    return 0
