"""Guards against two faults of past jaxlib releases on CPUs. On any other release, nothing here acts.

Operations traced within `guarded()` carry a mark, which JAX hands on to their derivatives, transposes and
batches, through control flow and custom rules. The CPU lowering of a marked operation avoids the fault; all
others lower as before. This reads JAX's table of lowerings, which is safe because those releases are final.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax

_RELEASE = jaxlib.version.__version_info__[:3]
# A batched sum is fused with a later broadcast of it, as in `u * jnp.sum(u * v)`, and gives wrong numbers.
MISCOMPILES_SUMS = _RELEASE < (0, 11, 0)
# LAPACK shares a batch among XLA's threads, and waits for them on one of them. Once all wait, none works.
HANGS_IN_BATCHES = _RELEASE < (0, 11, 1)

_MARK = "jaxsketch"
# Each with the number of axes that its first operand has outside a batch.
_FACTORIZATIONS = {
    **dict.fromkeys(["cholesky", "eig", "eigh", "geqrf", "hessenberg", "householder_product", "lu"], 2),
    **dict.fromkeys(["ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"], 2),
    "tridiagonal_solve": 1,
}


def guarded() -> contextlib.AbstractContextManager[Any]:
    if not HANGS_IN_BATCHES:
        return contextlib.nullcontext()
    return _install()(**{_MARK: "guarded"})


@cache
def _install() -> Callable[..., Any]:
    from jax._src.lax import linalg
    from jax.experimental.xla_metadata import set_xla_metadata

    for name, rank in _FACTORIZATIONS.items():
        _replace(getattr(linalg, f"{name}_p"), partial(_is_batch, rank), partial(_in_turn, rank))
    if MISCOMPILES_SUMS:
        for primitive in (lax.reduce_sum_p, lax.reduce_max_p, lax.reduce_min_p):
            _replace(primitive, _is_float, _fenced)
    return set_xla_metadata


def _replace(primitive: Any, is_at_risk: Callable[[Any], bool], safe: Callable[..., Any]) -> None:
    from jax._src.interpreters import mlir
    from jax.experimental.xla_metadata import set_xla_metadata

    usual = mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings[primitive]

    def lower(context: Any, *operands: Any, **options: Any) -> Any:
        marks = getattr(context.jaxpr_eqn_ctx, "xla_metadata", None) or {}
        if marks.get(_MARK) != "guarded" or not is_at_risk(context.avals_in[0]):
            return usual.rule(context, *operands, **options)

        def function(*arrays: Array) -> Any:
            with set_xla_metadata(**{_MARK: "safe"}):
                return safe(partial(primitive.bind, **options), *arrays)

        return mlir.lower_fun(function, primitive.multiple_results)(context, *operands)

    mlir.register_lowering(primitive, lower, platform="cpu", inline=usual.inline)


def _is_float(operand: Any) -> bool:
    return jnp.issubdtype(operand.dtype, jnp.floating)


def _fenced(reduce: Callable[[Array], Array], terms: Array) -> Array:
    """A rounding that changes nothing keeps the reduction and the broadcast apart."""
    info = jnp.finfo(terms.dtype)
    return lax.reduce_precision(reduce(terms), info.nexp, info.nmant)


def _is_batch(rank: int, operand: Any) -> bool:
    return math.prod(operand.shape[:-rank]) > 1


def _in_turn(rank: int, factor: Callable[..., Any], *stacks: Array) -> Any:
    if stacks[0].ndim == rank:
        return factor(*stacks)
    return lax.map(lambda one: _in_turn(rank, factor, *one), stacks)
