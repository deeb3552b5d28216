"""Flags that several commands share."""

import argparse
import contextlib
import math
import re
import shlex
from collections.abc import Callable
from typing import Any

from jaxsketch._internal._choices import DECIMAL_MARKS, DEFAULT_MAX_BYTES, FORMATS, MAX_LENGTH, RATES

_FILE_OPTIONS = ("format", "header", "row_labels", "delimiter", "decimal", "name", "weighted", "max_bytes")
FASTA, FASTQ, CSV = (".fasta", ".fa", ".fna", ".fas"), (".fastq", ".fq"), (".csv",)
_SWITCH = argparse.BooleanOptionalAction
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def spell_flag(option: str, value: Any) -> str:
    """A keyword argument as it is typed in a shell."""
    flag = option.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    text = str(value)
    return f"--{flag}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


def bounded(convert: Callable[[str], Any], is_allowed: Callable[[Any], bool], wanted: str) -> Any:
    """An argparse type whose error says what is wanted."""

    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if is_allowed(value := convert(text)):
                return value
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parse


def whole_number(least: int) -> Any:
    return bounded(int, lambda count: least <= count < 2**31, f"a whole number from {least} to 2**31 - 1")


def _bytes(text: str) -> float:
    match = re.fullmatch(r"(.*?) ?(?:([KMGT])i?)?B?", text, re.IGNORECASE | re.DOTALL)
    assert match is not None
    return float(match[1]) * 1024 ** " KMGT".index((match[2] or " ").upper())


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="Matrix Market, edge list, CSV, TSV, .npy or .npz; it may be compressed"
    )
    add = parser.add_argument_group(
        "reading the file", "Needed only where the file is ambiguous."
    ).add_argument
    add("--format", choices=FORMATS, default="auto", help="what delimited text holds")
    add_layout_arguments(add)
    add("--name", help="which array to take from an .npz file")
    add("--weighted", action=_SWITCH, help="the column after the ids of an edge list holds weights")
    add_limit_argument(add, "a matrix")


def add_layout_arguments(add: Any) -> None:
    add("--header", action=_SWITCH, help="the first row names the columns")
    add("--row-labels", action=_SWITCH, help="the first column labels the rows")
    add(
        "--delimiter",
        type=lambda text: _DELIMITER_NAMES.get(text, text),
        metavar="CHAR",
        help="the character between cells, or 'tab' or 'space'",
    )
    add("--decimal", choices=DECIMAL_MARKS, metavar="MARK", help="the decimal mark, '.' or ','")


def add_limit_argument(add: Any, subject: str) -> None:
    add(
        "--max-bytes",
        type=bounded(_bytes, lambda size: 1 <= size < math.inf, "a size such as 16G"),
        default=DEFAULT_MAX_BYTES,
        metavar="SIZE",
        help=f"refuse {subject} that needs more memory (default: {DEFAULT_MAX_BYTES >> 30}G)",
    )


def add_run_arguments(parser: argparse.ArgumentParser, has_seed: bool = True, has_dtype: bool = True) -> None:
    add = parser.add_argument_group("running").add_argument
    if has_seed:
        add(
            "--seed",
            type=bounded(int, lambda seed: 0 <= seed < 2**32, "a whole number from 0 to 2**32 - 1"),
            default=0,
            help="for the random numbers (default: 0)",
        )
    add("--device", help="cpu, gpu, cuda or tpu, or one such as gpu:1 (default: JAX's choice)")
    add("--no-cache", action="store_false", dest="cache", help="neither read nor keep compiled programs")
    if has_dtype:
        add("--dtype", choices=("float32", "float64"), help="default: float64 on a CPU, float32 elsewhere")
    else:
        parser.set_defaults(dtype="float32")


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _FILE_OPTIONS if (value := getattr(arguments, name)) is not None}


def add_graph_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--directed", action="store_true", help="read a graph, and keep the direction of its edges"
    )
    parser.add_argument("--self-loops", action="store_true", help="read a graph, and keep its self-loops")


def add_estimate_arguments(parser: argparse.ArgumentParser, matvecs_help: str) -> Any:
    """Returns the `add_argument` of the group for accuracy."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("accuracy").add_argument
    add("--matvecs", type=whole_number(1), metavar="N", help=matvecs_help)
    add(
        "--level",
        type=bounded(float, lambda level: 0 < level < 1, "a number between 0 and 1"),
        default=0.95,
        help="the confidence level of the interval (default: 0.95)",
    )
    return add


def add_depth_argument(add: Any) -> None:
    add(
        "--depth",
        type=whole_number(1),
        metavar="N",
        help="the most Lanczos steps for a probe (default: about twice the root of the products)",
    )


class _Primers(argparse.Action):
    """Two words, or one with a comma."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        namespace.primers = [part for value in values for part in value.split(",") if part]


def add_read_arguments(parser: argparse.ArgumentParser, directions: str) -> None:
    parser.add_argument(
        "--length",
        type=bounded(int, lambda n: 1 <= n <= MAX_LENGTH, f"a whole number from 1 to {MAX_LENGTH:,}"),
        metavar="N",
        help="the length of every strand, which helps much (default: the likeliest for each)",
    )
    parser.add_argument(
        "--output",
        type=bounded(
            str,
            lambda name: name.lower().endswith(FASTA + FASTQ + CSV),
            "a name that ends in .fasta, .fastq or .csv",
        ),
        metavar="OUT",
        help="save the strands there, as FASTA, FASTQ or CSV by the name's ending",
    )
    parser.add_argument(
        "--write-counts", action="store_true", help="end each name in FASTA or FASTQ output with ;size=N"
    )
    parser.add_argument(
        "--primers",
        nargs="+",
        action=_Primers,
        metavar="BASES",
        help="the forward and the reverse primer: orient the reads by them, and keep what lies between",
    )
    parser.add_argument(
        "--both-directions",
        action=argparse.BooleanOptionalAction,
        help=f"whether a read may be its strand's reverse complement (default: {directions})",
    )
    add = parser.add_argument_group("reading the file").add_argument
    add("--alphabet", metavar="SYMBOLS", help="needed unless it is 01, ACGT or ACGU")
    add("--no-counts", dest="counts", action="store_false", help="count a read once, whatever its ;size=N")
    add_limit_argument(add, "a set of reads")
    note = "Estimated by default. If one rate is given, the others are 0."
    add = parser.add_argument_group("channel", note).add_argument
    for name in RATES:
        rate = bounded(float, lambda rate: 0 <= rate < 1, "a number of 0 or more, below 1")
        add(f"--{name.replace('_', '-')}", type=rate, metavar="P")
