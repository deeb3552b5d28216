"""An estimate on the terminal: the flags that shape the report, and the report."""

import argparse
import cmath
from typing import Any

import jax
import numpy as np

from jaxsketch._estimate import Estimate
from jaxsketch.cli._arguments import bounded
from jaxsketch.cli._output import complain, device_name, format_number, print_columns, print_json
from jaxsketch.io._errors import locate

NO_RESULT = 1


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


def whole_number(least: int) -> Any:
    return bounded(int, lambda count: least <= count < 2**31, f"a whole number from {least} to 2**31 - 1")


def numbers_of(estimate: Estimate, level: float, divisor: int = 1) -> dict[str, Any]:
    def scaled(value: Any) -> float | complex:
        number = value.item()
        return number if divisor == 1 else number / divisor

    return {
        "value": scaled(estimate.value),
        "stderr": scaled(estimate.stderr),
        "num_matvecs": estimate.num_matvecs.item(),
        "interval": [scaled(bound) for bound in estimate.interval(level)],
        "level": level,
        "converged": estimate.converged.item(),
    }


def setting_of(arguments: argparse.Namespace, device: jax.Device, dtype: str) -> dict[str, Any]:
    return {"seed": arguments.seed, "device": device_name(device), "dtype": dtype}


def report(
    arguments: argparse.Namespace, result: dict[str, Any], name: str, matrix: str, failure: str, warning: str
) -> int:
    """Print the result for the quantity `name`, from products with `matrix`, and return the exit status.

    `failure` explains a value that is not finite, and `warning` one that has not converged.
    """
    if not cmath.isfinite(result["value"]):
        complain("error", locate(arguments.file, None, failure))
        return NO_RESULT
    if arguments.json:
        print_json(result)
    else:
        stderr, digits = result["stderr"], np.finfo(result["dtype"]).precision
        value, low, high = (format_number(x, stderr, digits) for x in (result["value"], *result["interval"]))
        interval = f"{low} to {high}" if stderr else "none needed: the value is exact, up to rounding"
        print_columns(
            [
                (name, value),
                (f"{100 * result['level']:g}% interval", interval),
                ("standard error", format_number(stderr, stderr)),
                ("products", f"{result['num_matvecs']:,} with {matrix}, of size {result['size']:,}"),
                ("device", f"{result['device']}, {result['dtype']}"),
            ]
        )
    if not result["converged"]:
        complain("warning", warning)
    return 0
