"""Flags that several commands share: how to read a file, and where and how to compute."""

import argparse
import contextlib
import math
import re
import shlex
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxsketch.devices import find, use
from jaxsketch.io._limits import DEFAULT_MAX_BYTES
from jaxsketch.io._numbers import DECIMAL_MARKS
from jaxsketch.io._options import FORMATS

_FILE_OPTIONS = ("format", "header", "row_labels", "delimiter", "decimal", "name", "weighted", "max_bytes")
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
    switch = argparse.BooleanOptionalAction
    add("--format", choices=FORMATS, default="auto", help="what delimited text holds")
    add("--header", action=switch, help="the first row names the columns")
    add("--row-labels", action=switch, help="the first column labels the rows")
    add(
        "--delimiter",
        type=lambda text: _DELIMITER_NAMES.get(text, text),
        metavar="CHAR",
        help="the character between cells, or 'tab' or 'space'",
    )
    add("--decimal", choices=DECIMAL_MARKS, metavar="MARK", help="the decimal mark, '.' or ','")
    add("--name", help="which array to take from an .npz file")
    add("--weighted", action=switch, help="the column after the ids of an edge list holds weights")
    add_limit_argument(add, "a matrix")


def add_limit_argument(add: Any, subject: str) -> None:
    add(
        "--max-bytes",
        type=bounded(_bytes, lambda size: 1 <= size < math.inf, "a size such as 16G"),
        default=DEFAULT_MAX_BYTES,
        metavar="SIZE",
        help=f"refuse {subject} that needs more memory (default: {DEFAULT_MAX_BYTES >> 30}G)",
    )


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _FILE_OPTIONS if (value := getattr(arguments, name)) is not None}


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
    if has_dtype:
        add("--dtype", choices=("float32", "float64"), help="default: float64 on a CPU, float32 elsewhere")
    else:
        parser.set_defaults(dtype="float32")


@contextlib.contextmanager
def running(arguments: argparse.Namespace) -> Iterator[tuple[jax.Device, str]]:
    """Compute on the device and in the precision that the flags ask for, and yield both."""
    device = find(arguments.device)
    dtype = arguments.dtype or ("float64" if device.platform == "cpu" else "float32")
    if dtype == "float64" and device.platform == "tpu":
        raise ValueError("a TPU has no float64; pass --dtype float32")
    with use(device), jax.enable_x64(dtype == "float64"):
        yield device, dtype
