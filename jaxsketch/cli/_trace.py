"""`jaxsketch trace`."""

import argparse

import jax

import jaxsketch as js
from jaxsketch.cli._function import run_function
from jaxsketch.cli._input import as_square, is_special_graph, read_matrix
from jaxsketch.cli._output import show_status
from jaxsketch.cli._parser import POWER_MATVECS
from jaxsketch.cli._report import exact_numbers, numbers_of, report, setting_of
from jaxsketch.cli._running import running
from jaxsketch.cli._triangles import count_triangles

# Each triangle is a closed walk of three steps from any of its corners, in either direction.
_WALKS_PER_TRIANGLE = 6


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
        matrix, count = read_matrix(arguments, arguments.triangles or is_special_graph(arguments)), None
        if arguments.triangles and not (arguments.method or arguments.matvecs or arguments.probes):
            show_status("counting")
            count = count_triangles(matrix)
        size, method = matrix.shape[0], (arguments.method or "auto") if count is None else "exact"
        if count is None:
            matrix = as_square(arguments, matrix, dtype)
            estimate = js.trace(
                jax.random.key(arguments.seed),
                matrix**power,
                arguments.matvecs or (None if has_tolerance else POWER_MATVECS),
                method,
                rtol=arguments.rtol,
                atol=None if arguments.atol is None else arguments.atol * divisor,
                level=arguments.level,
                probes=arguments.probes,
            )
            result = numbers_of(estimate, arguments.level, divisor)
        else:
            result = exact_numbers(float(count), arguments.level)

    result |= {
        "quantity": "triangles" if arguments.triangles else "trace",
        "power": power,
        "size": size,
        "method": method,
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
