"""An estimate on the terminal: for people or as JSON."""

import argparse
import cmath
from typing import Any

import jax
import numpy as np

from jaxsketch._internal._estimate import Estimate
from jaxsketch.cli._output import complain, device_name, format_number, print_columns, print_json
from jaxsketch.io._errors import locate

NO_RESULT = 1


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


def exact_numbers(value: float, level: float) -> dict[str, Any]:
    errors = {"stderr": 0.0, "num_matvecs": 0, "interval": [value, value]}
    return {"value": value, **errors, "level": level, "converged": True}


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
    elif result.get("method") == "exact":
        how = f"exact: counted one by one, among {result['size']:,} nodes"
        print_columns([(name, f"{result['value']:,.0f}"), ("method", how)])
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
