"""What the commands for reads share: their options, and files of strands."""

import argparse
import contextlib
import csv
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxsketch._internal._choices import RATES
from jaxsketch.cli._arguments import CSV, FASTQ
from jaxsketch.cli._save import FORMULA_STARTS, replacing
from jaxsketch.strings import Channel


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"alphabet": arguments.alphabet, "max_bytes": arguments.max_bytes, "counts": arguments.counts}


def given_channel(arguments: argparse.Namespace) -> Channel | None:
    rates = {name: rate for name in RATES if (rate := getattr(arguments, name)) is not None}
    return Channel(**rates) if rates else None


@contextlib.contextmanager
def strand_file(
    path: str, kind: str, columns: Sequence[str], has_sizes: bool
) -> Iterator[Callable[..., None]]:
    """Gives `write(number, strand, scores, *values)`. The file appears only when it is whole.

    A value of None is an empty cell, and is not in a header.
    """

    def write(number: int, strand: str, scores: np.ndarray, *values: Any) -> None:
        if path.lower().endswith(CSV):
            file.write(csv_row(number, strand, *("" if value is None else value for value in values)))
            return
        notes = {column: value for column, value in zip(columns, values, strict=True) if value is not None}
        name = f"{kind}_{number}" + f";size={notes['num_reads']}" * (has_sizes and notes["num_reads"] > 0)
        header = " ".join(
            [name, *(f"{column}={'_'.join(str(value).split())}" for column, value in notes.items())]
        )
        if path.lower().endswith(FASTQ):
            qualities = (scores[: len(strand)] + 33).astype(np.uint8).tobytes().decode()
            file.write(f"@{header}\n{strand}\n+\n{qualities}\n".encode())
        else:
            file.write(f">{header}\n{strand}\n".encode())

    with replacing(path) as file:
        if path.lower().endswith(CSV):
            file.write(csv_row(kind, "strand", *columns))
        yield write


def csv_row(*cells: Any, delimiter: str = ",", quotes_text: bool = True) -> bytes:
    """Text stays text in a spreadsheet."""
    text = io.StringIO()
    guarded = ["'" + c if isinstance(c, str) and c.startswith(FORMULA_STARTS) else c for c in cells]
    quoting: Any = csv.QUOTE_NONNUMERIC if quotes_text else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerow(guarded)
    return text.getvalue().encode()
