"""What the commands for reads share: their options, and files of strands."""

import argparse
import contextlib
import csv
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsketch._internal._choices import RATES
from jaxsketch.cli._arguments import CSV, FASTQ
from jaxsketch.cli._save import FORMULA_STARTS, replacing
from jaxsketch.strings import Channel


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"alphabet": arguments.alphabet, "max_bytes": arguments.max_bytes}


def given_channel(arguments: argparse.Namespace) -> Channel | None:
    rates = {name: rate for name in RATES if (rate := getattr(arguments, name)) is not None}
    return Channel(**rates) if rates else None


@contextlib.contextmanager
def strand_file(path: str, kind: str, *columns: str) -> Iterator[Callable[..., None]]:
    """Gives `write(number, strand, scores, *values)`. The file appears only when it is whole."""

    def write(number: int, strand: str, scores: np.ndarray, *values: Any) -> None:
        if path.lower().endswith(CSV):
            file.write(csv_row(number, strand, *values))
            return
        notes = " ".join(
            f"{column}={'_'.join(str(value).split())}" for column, value in zip(columns, values, strict=True)
        )
        if path.lower().endswith(FASTQ):
            qualities = (scores[: len(strand)] + 33).astype(np.uint8).tobytes().decode()
            file.write(f"@{kind}_{number} {notes}\n{strand}\n+\n{qualities}\n".encode())
        else:
            file.write(f">{kind}_{number} {notes}\n{strand}\n".encode())

    with replacing(path) as file:
        if path.lower().endswith(CSV):
            file.write(csv_row(kind, "strand", *columns))
        yield write


def csv_row(*cells: Any, delimiter: str = ",") -> bytes:
    """Text stays text in a spreadsheet."""
    text = io.StringIO()
    guarded = ["'" + c if isinstance(c, str) and c.startswith(FORMULA_STARTS) else c for c in cells]
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerow(guarded)
    return text.getvalue().encode()
