"""`jaxsketch trace`."""

import argparse
import cmath
import math
from typing import Any

import jax
import numpy as np

from jaxsketch._estimate import Estimate
from jaxsketch.cli._arguments import add_file_arguments, add_run_arguments, bounded, running
from jaxsketch.cli._input import read_square
from jaxsketch.cli._output import complain, device_name, format_number, print_columns, print_json
from jaxsketch.io._errors import locate
from jaxsketch.linalg._random import PROBES
from jaxsketch.spectral import trace
from jaxsketch.spectral._trace import DEFAULT_CAP, METHODS

_DEFAULT_MATVECS = 120
_LARGEST_POWER = 1000
# Each triangle is a closed walk of three steps from any of its corners, in either direction.
_WALKS_PER_TRIANGLE = 6
_NO_RESULT = 1


def register_trace(commands: Any) -> None:
    parser = commands.add_parser(
        "trace",
        help="estimate the trace of a matrix or of its power, or count the triangles of a graph",
        description="Estimate tr(A^K) from products with A^K, with a confidence interval.",
    )
    parser.set_defaults(run=run)
    tolerance = bounded(float, lambda value: 0 <= value < math.inf, "a number such as 0.01")

    add = parser.add_mutually_exclusive_group().add_argument
    add("--triangles", action="store_true", help="count the triangles of the undirected simple graph")
    add(
        "--power",
        type=bounded(int, lambda k: 0 <= k <= _LARGEST_POWER, f"a whole number from 0 to {_LARGEST_POWER}"),
        metavar="K",
        help="the power of A (default: 1)",
    )
    add = parser.add_argument
    add("--directed", action="store_true", help="read a graph, and keep the direction of its edges")
    add("--self-loops", action="store_true", help="read a graph, and keep its self-loops")
    add("--json", action="store_true", help="print one JSON object")

    add = parser.add_argument_group("accuracy").add_argument
    add(
        "--matvecs",
        type=bounded(int, lambda count: 1 <= count < 2**31, "a whole number from 1 to 2**31 - 1"),
        metavar="N",
        help=f"products with A^K (default: {_DEFAULT_MATVECS}); with a tolerance, the cap ({DEFAULT_CAP})",
    )
    add("--rtol", type=tolerance, help="go on until the interval's half-width is this share of the value")
    add("--atol", type=tolerance, help="go on until the interval's half-width is this small")
    add(
        "--level",
        type=bounded(float, lambda level: 0 < level < 1, "a number between 0 and 1"),
        default=0.95,
        help="the confidence level of the interval (default: 0.95)",
    )
    add("--method", choices=METHODS, default="auto", type=str.lower, help="the estimator (default: auto)")
    add("--probes", choices=PROBES, type=str.lower, help="the random vectors (default: the method's own)")
    add_file_arguments(parser)
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    is_special_graph = arguments.directed or arguments.self_loops or bool(arguments.weighted)
    if arguments.triangles and is_special_graph:
        raise ValueError("--triangles counts in the undirected simple graph; for any other, use --power 3")
    power = 3 if arguments.triangles else 1 if arguments.power is None else arguments.power
    divisor = _WALKS_PER_TRIANGLE if arguments.triangles else 1
    has_tolerance = arguments.rtol is not None or arguments.atol is not None

    with running(arguments) as (device, dtype):
        op = read_square(arguments, arguments.triangles or is_special_graph, dtype)
        estimate = trace(
            jax.random.key(arguments.seed),
            op**power,
            arguments.matvecs or (None if has_tolerance else _DEFAULT_MATVECS),
            arguments.method,
            rtol=arguments.rtol,
            atol=None if arguments.atol is None else arguments.atol * divisor,
            level=arguments.level,
            probes=arguments.probes,
        )
        result = _numbers(estimate, arguments.level, divisor)

    if not cmath.isfinite(result["value"]):
        cause = f"the products overflow {dtype}"
        if arguments.method == "xnystrace":
            cause = f"--method xnystrace needs a positive semidefinite matrix, and this is none or {cause}"
        complain("error", locate(arguments.file, None, cause))
        return _NO_RESULT
    result |= {
        "quantity": "triangles" if arguments.triangles else "trace",
        "power": power,
        "size": op.shape[0],
        "method": arguments.method,
        "seed": arguments.seed,
        "device": device_name(device),
        "dtype": dtype,
    }
    (print_json if arguments.json else _print_text)(result)
    if not result["converged"]:
        remedy = "raise --matvecs, or give --atol if the value may be near 0"
        complain("warning", f"the tolerance was not met after {result['num_matvecs']:,} products; {remedy}")
    return 0


def _numbers(estimate: Estimate, level: float, divisor: int) -> dict[str, Any]:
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


def _print_text(result: dict[str, Any]) -> None:
    matrix = "A" if result["power"] == 1 else f"A^{result['power']}"
    stderr, digits = result["stderr"], np.finfo(result["dtype"]).precision
    value, low, high = (format_number(x, stderr, digits) for x in (result["value"], *result["interval"]))
    interval = f"{low} to {high}" if stderr else "none needed: the value is exact, up to rounding"
    print_columns(
        [
            ("triangles" if result["quantity"] == "triangles" else f"tr({matrix})", value),
            (f"{100 * result['level']:g}% interval", interval),
            ("standard error", format_number(stderr, stderr)),
            ("products", f"{result['num_matvecs']:,} with {matrix}, of size {result['size']:,}"),
            ("device", f"{result['device']}, {result['dtype']}"),
        ]
    )
