"""What the commands for reads share: their flags, and files of strands."""

import argparse
import contextlib
import csv
import io
from collections.abc import Callable, Iterator
from typing import Any

from jaxsketch.cli._arguments import add_limit_argument, bounded
from jaxsketch.cli._save import replacing
from jaxsketch.strings import Channel
from jaxsketch.strings.alignment._scorer import MAX_LENGTH
from jaxsketch.strings.channels._channel import RATES

_FASTA, _CSV = (".fasta", ".fa", ".fna", ".fas"), (".csv",)


def add_read_arguments(parser: argparse.ArgumentParser, file_help: str) -> None:
    parser.add_argument("file", metavar="FILE", help=f"{file_help}; it may be compressed")
    parser.add_argument(
        "--length",
        type=bounded(int, lambda n: 1 <= n <= MAX_LENGTH, f"a whole number from 1 to {MAX_LENGTH:,}"),
        metavar="N",
        help="the length of every strand, which helps much (default: the likeliest for each)",
    )
    parser.add_argument(
        "--output",
        type=bounded(
            str, lambda name: name.lower().endswith(_FASTA + _CSV), "a name that ends in .fasta or .csv"
        ),
        metavar="OUT",
        help="save the strands there, as FASTA or CSV by the name's ending",
    )
    add = parser.add_argument_group("reading the file").add_argument
    add("--alphabet", metavar="SYMBOLS", help="needed unless it is 01, ACGT or ACGU")
    add_limit_argument(add, "a set of reads")
    note = "Estimated by default. If one rate is given, the others are 0."
    add = parser.add_argument_group("channel", note).add_argument
    for name in RATES:
        rate = bounded(float, lambda rate: 0 <= rate < 1, "a number of 0 or more, below 1")
        add(f"--{name.replace('_', '-')}", type=rate, metavar="P")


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
            # A spreadsheet would run it as a formula.
            write_row(number, "'" * strand.startswith(("=", "+", "-", "@", "\t", "\r")) + strand, *values)
        else:
            notes = " ".join(f"{column}={value}" for column, value in zip(columns, values, strict=True))
            file.write(f">{kind}_{number} {notes}\n{strand}\n".encode())

    is_csv = path.lower().endswith(_CSV)
    with replacing(path) as file:
        if is_csv:
            write_row(kind, "strand", *columns)
        yield write
