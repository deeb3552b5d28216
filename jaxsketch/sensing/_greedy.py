"""Subspace pursuit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._solution import Solution
from jaxsketch.operators import Operator
from jaxsketch.operators._columns import relative_residual
from jaxsketch.operators._rows import row_norms, take_columns
from jaxsketch.sensing._support import (
    differentiated,
    fit_columns,
    in_layout,
    measurements,
)
from jaxsketch.sketches._dense import held


@public
def subspace_pursuit(
    S: Any, y: Any, sparsity: int, *, column_norms: Any = None, max_iterations: int = 100, like: Any = None
) -> Solution:
    """Greedily seek the x with `sparsity` nonzeros that minimises ‖S x − y‖. Nothing is random.

    Each step fits the current columns together with those that best match the residual, and keeps the
    strongest. Columns count by their direction, not their length. If the scaled S has a RIP constant below
    0.165 at three times the sparsity, every sparse x is found exactly, and stably under noise.

    `converged` says that no step improves the fit. That may be a local minimum, so read the `residual` too.
    The derivatives are those of least squares on the support found.

    Args:
        S: Real or complex: a sketch, or anything that `as_operator` takes, with an adjoint.
        y: The measurements.
        sparsity: The most nonzeros of x.
        column_norms: Those of S. Unless S is an array or sparse, finding them costs a product for each row.
        max_iterations: The most steps.
        like: An example input, if S is a function.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.sensing.subspace_pursuit([[1, 6], [0, 8]], [1, 0], 1).x)
        [1. 0.]

    References:
        Dai and Milenkovic, "Subspace pursuit for compressive sensing signal reconstruction".
    """
    op, y = measurements(S, y, like)
    if check_count("sparsity", sparsity) > min(op.shape):
        raise ValueError(f"sparsity={sparsity} is more than S of shape {op.shape} can determine.")
    norms = None if column_norms is None else as_float_array("column_norms", column_norms)
    if norms is not None and norms.shape not in ((), op.shape[1:]):
        raise ValueError(f"column_norms has shape {norms.shape}; pass a scalar, or {op.shape[1]} numbers.")
    return in_layout(op, _pursue(op, y, norms, check_count("max_iterations", max_iterations), int(sparsity)))


class _Guess(NamedTuple):
    support: Array
    columns: Array
    values: Array
    residual: Array


@compiled("k")
def _pursue(op: Operator, y: Array, norms: Array | None, limit: Array, k: int) -> Solution:
    (m, n), eps = op.shape, la.epsilon(y.dtype)
    # More columns than rows would fit anything.
    extra = min(k, n - k, max(1, m - k))

    def compute(inputs: Any, _: bool) -> tuple[Array, Array, Array]:
        op, y, norms, limit = inputs
        op = held(op, y.real.dtype)
        unit, norms = la.magnitude(y), row_norms(op.H) if norms is None else jnp.abs(norms)
        y, norms = y / unit, jnp.broadcast_to(jnp.where(norms == 0, 1, norms), n)

        def matches(residual: Array) -> Array:
            return jnp.abs(op.H._matvec(residual)) / norms

        def fitted(support: Array, columns: Array) -> _Guess:
            values = fit_columns(columns, y)
            return _Guess(support, columns, values, y - la.matmul(columns, values))

        def step(state: tuple[_Guess, Array, Array]) -> tuple[_Guess, Array, Array]:
            old, iterations, _ = state
            fresh = lax.top_k(matches(old.residual).at[old.support].set(-1), extra)[1]
            support = jnp.hstack([old.support, fresh])
            columns = jnp.hstack([old.columns, take_columns(op, fresh)])
            kept = lax.top_k(jnp.abs(fit_columns(columns, y)) * norms[support], k)[1]
            new = fitted(support[kept], columns[:, kept])
            is_better = la.norm(new.residual) < la.norm(old.residual) - 4 * eps * la.norm(y)
            return la.select(is_better, new, old), iterations + 1, ~is_better

        support = lax.top_k(matches(y), k)[1]
        state = fitted(support, take_columns(op, support)), jnp.int32(0), jnp.bool_(extra == 0)
        best, iterations, is_done = (
            la.while_loop(lambda s: ~s[2] & (s[1] < limit), step, state) if extra else state
        )
        is_finite = jnp.all(jnp.isfinite(norms)) & jnp.all(jnp.isfinite(best.residual))
        x = jnp.zeros(n, y.dtype).at[best.support].set(best.values * unit)
        return jnp.where(is_finite, x, jnp.nan), iterations, is_done & is_finite

    x, iterations, converged = la.freeze(compute, (op, y, norms, limit))
    spent = 2 + k + iterations * (1 + extra)
    return Solution(differentiated(op, y, x), converged, relative_residual(op, x, y), iterations, spent)
