"""`jaxsketch trace`."""

import argparse
import math
from typing import Any

import jax

from jaxsketch import linalg as la
from jaxsketch.cli._arguments import add_file_arguments, add_run_arguments, bounded, running
from jaxsketch.cli._function import DEFAULT_MATVECS, FUNCTIONS, add_depth_argument, run_function
from jaxsketch.cli._input import add_graph_arguments, is_special_graph, read_square
from jaxsketch.cli._report import add_estimate_arguments, numbers_of, report, setting_of
from jaxsketch.spectral import trace
from jaxsketch.spectral.traces._trace import DEFAULT_CAP, METHODS

_DEFAULT_MATVECS = 120
_LARGEST_POWER = 1000
# Each triangle is a closed walk of three steps from any of its corners, in either direction.
_WALKS_PER_TRIANGLE = 6


def register_trace(commands: Any) -> None:
    parser = commands.add_parser(
        "trace",
        help="estimate the trace of a matrix or of a function of it, or count the triangles of a graph",
        description="Estimate tr(A^K) from products with A^K, or tr f(A), with a confidence interval.",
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
    add("--function", choices=FUNCTIONS, type=str.lower, help="a function of A, which must be symmetric")
    add_graph_arguments(parser)

    add = add_estimate_arguments(
        parser,
        f"products with A^K (default: {_DEFAULT_MATVECS}, or {DEFAULT_MATVECS} for --function); "
        f"with a tolerance, the cap ({DEFAULT_CAP})",
    )
    add("--rtol", type=tolerance, help="go on until the interval's half-width is this share of the value")
    add("--atol", type=tolerance, help="go on until the interval's half-width is this small")
    add("--method", choices=METHODS, default="auto", type=str.lower, help="the estimator (default: auto)")
    add("--probes", choices=la.PROBES, type=str.lower, help="the random vectors (default: the method's own)")
    add_depth_argument(add)
    add_file_arguments(parser)
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.function is not None:
        given = {"rtol": arguments.rtol, "atol": arguments.atol, "probes": arguments.probes}
        given["method"] = None if arguments.method == "auto" else arguments.method
        for flag, value in given.items():
            if value is not None:
                raise ValueError(f"--{flag} does not go with --function; set the accuracy with --matvecs")
        return run_function(arguments)
    if arguments.depth is not None:
        raise ValueError("--depth needs --function; a power of A is applied exactly")
    if arguments.triangles and is_special_graph(arguments):
        raise ValueError("--triangles counts in the undirected simple graph; for any other, use --power 3")
    power = 3 if arguments.triangles else 1 if arguments.power is None else arguments.power
    divisor = _WALKS_PER_TRIANGLE if arguments.triangles else 1
    has_tolerance = arguments.rtol is not None or arguments.atol is not None

    with running(arguments) as (device, dtype):
        op = read_square(arguments, arguments.triangles or is_special_graph(arguments), dtype)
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
        result = numbers_of(estimate, arguments.level, divisor)

    result |= {
        "quantity": "triangles" if arguments.triangles else "trace",
        "power": power,
        "size": op.shape[0],
        "method": arguments.method,
        **setting_of(arguments, device, dtype),
    }
    failure = f"the products overflow {dtype}"
    if arguments.method == "xnystrace":
        failure = f"--method xnystrace needs a positive semidefinite matrix, and this is none or {failure}"
    remedy = "raise --matvecs, or give --atol if the value may be near 0"
    warning = f"the tolerance was not met after {result['num_matvecs']:,} products; {remedy}"
    matrix = "A" if power == 1 else f"A^{power}"
    return report(
        arguments, result, "triangles" if arguments.triangles else f"tr({matrix})", matrix, failure, warning
    )
