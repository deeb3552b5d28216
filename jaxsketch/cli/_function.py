"""`jaxsketch logdet` and `jaxsketch trace --function`: sums over the eigenvalues of a symmetric matrix."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp

from jaxsketch.cli._input import as_square, is_special_graph, read_matrix
from jaxsketch.cli._parser import FUNCTION_MATVECS
from jaxsketch.cli._report import numbers_of, report, setting_of
from jaxsketch.cli._running import running
from jaxsketch.spectral import logdet, trace_of

# Each has its name in the report, and the cause of a value that is not finite.
FUNCTIONS = {
    "exp": (jnp.exp, "tr exp(A)", "exp(A) overflows {dtype}"),
    "inverse": (jnp.reciprocal, "tr(A^-1)", "the matrix is singular in {dtype}"),
    "sqrt": (jnp.sqrt, "tr sqrt(A)", "the matrix is not positive semidefinite, and has no real square root"),
    "log": (jnp.log, "tr log(A)", "the matrix is not positive definite in {dtype}"),
}


def run_logdet(arguments: argparse.Namespace) -> int:
    shift = arguments.shift
    name = f"log det(A {'-' if shift < 0 else '+'} {abs(shift):g} I)" if shift else "log det(A)"
    return _run(arguments, "log", shift, name, {"quantity": "logdet", "shift": shift})


def run_function(arguments: argparse.Namespace) -> int:
    function = arguments.function
    return _run(arguments, function, 0.0, FUNCTIONS[function][1], {"quantity": "trace", "function": function})


def _run(
    arguments: argparse.Namespace, function: str, shift: float, name: str, fields: dict[str, Any]
) -> int:
    f, _, failure = FUNCTIONS[function]
    with running(arguments) as (device, dtype):
        op = as_square(
            arguments, read_matrix(arguments, is_special_graph(arguments)), dtype, needs_symmetry=True
        )
        key, budget = jax.random.key(arguments.seed), arguments.matvecs or FUNCTION_MATVECS
        if function == "log":
            estimate = logdet(key, op, budget, shift, depth=arguments.depth)
        else:
            estimate = trace_of(key, f, op, budget, depth=arguments.depth)
        result = numbers_of(estimate, arguments.level) | fields | {"size": op.shape[0]}
    failure = failure.format(dtype=dtype).replace(
        "the matrix", "the shifted matrix" if shift else "the matrix"
    )
    warning = (
        f"the estimate has not converged after {result['num_matvecs']:,} products, and the interval "
        f"may miss the truth; raise --matvecs and --depth, or give --matvecs {op.shape[0]} for an exact value"
    )
    return report(arguments, result | setting_of(arguments, device, dtype), name, "A", failure, warning)
