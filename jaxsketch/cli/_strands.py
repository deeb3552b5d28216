"""What the commands for reads share: their options, and files of strands."""

import argparse
import contextlib
import csv
import io
from collections.abc import Callable, Iterator
from typing import Any

from jaxsketch._choices import RATES
from jaxsketch.cli._arguments import CSV
from jaxsketch.cli._save import FORMULA_STARTS, replacing
from jaxsketch.strings import Channel


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"alphabet": arguments.alphabet, "max_bytes": arguments.max_bytes}


def given_channel(arguments: argparse.Namespace) -> Channel | None:
    rates = {name: rate for name in RATES if (rate := getattr(arguments, name)) is not None}
    return Channel(**rates) if rates else None


@contextlib.contextmanager
def strand_file(path: str, kind: str, *columns: str) -> Iterator[Callable[..., None]]:
    """Gives `write(number, strand, *values)`. The file appears only when it is whole."""

    def write_row(*cells: Any) -> None:
        text = io.StringIO()
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerow(cells)
        file.write(text.getvalue().encode())

    def write(number: int, strand: str, *values: Any) -> None:
        if is_csv:
            write_row(number, "'" * strand.startswith(FORMULA_STARTS) + strand, *values)
        else:
            notes = " ".join(f"{column}={value}" for column, value in zip(columns, values, strict=True))
            file.write(f">{kind}_{number} {notes}\n{strand}\n".encode())

    is_csv = path.lower().endswith(CSV)
    with replacing(path) as file:
        if is_csv:
            write_row(kind, "strand", *columns)
        yield write
