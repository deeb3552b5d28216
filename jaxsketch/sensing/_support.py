"""What the sparse solvers share: inputs, least squares on a few columns, and derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxsketch import linalg as la
from jaxsketch._internal._solution import Solution
from jaxsketch.operators import Operator
from jaxsketch.operators._columns import as_columns
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators._layout import restore
from jaxsketch.operators._rows import check_adjoint, in_dtype

_MOST_ITERATIONS = 2000


def measurements(S: Any, y: Any, like: Any) -> tuple[Operator, Array]:
    op = operator_of("S", S, like)
    check_adjoint(op, "Sparse recovery")
    columns = as_columns("y", y, op.H, shape=op.shape)
    if not columns.is_single or 0 in op.shape:
        raise ValueError(
            f"S has shape {op.shape}; pass one vector y that is not empty, and jax.vmap over several."
        )
    return in_dtype(op, columns.block.dtype), columns.block.ravel()


def in_layout(op: Operator, solution: Solution) -> Solution:
    return dataclasses.replace(solution, x=restore(op._layouts[1], solution.x))


def gram_solver(columns: Array) -> Callable[[Array], Array]:
    """c ↦ (Cᴴ C)⁻¹ c, with a shift at the level of rounding for columns that are dependent."""
    lengths = la.norm(columns, axis=0)
    lengths = jnp.where(lengths == 0, 1, lengths)
    gram = la.inner(columns / lengths, columns / lengths)
    shift = 2 * la.epsilon(gram.dtype) * jnp.maximum(jnp.max(jnp.sum(jnp.abs(gram), axis=0)), 1)
    factor = la.cholesky(gram, shift)
    return lambda c: cho_solve((factor, False), c / lengths) / lengths


def fit_columns(columns: Array, y: Array) -> Array:
    """Least squares. Refinement wins back what the normal equations lose."""
    solve = gram_solver(columns)
    start = jnp.zeros(columns.shape[1], y.dtype)
    return la.fori_loop(0, 3, lambda _, x: x + solve(la.inner(columns, y - la.matmul(columns, x))), start)


def differentiated(op: Operator, y: Array, x: Array, noise: Array | None = None) -> Array:
    """A constant x, with the derivative of the least-squares fit on its support.

    With noise, the fit is shrunk along (SᴴS)⁻¹ sign(x) until the residual is as long as the noise.
    """
    is_active, fixed = (x != 0)[:, None], lax.stop_gradient(op)
    # At this size, products with Sᴴ S stay in range.
    unit = lax.stop_gradient(la.magnitude(fixed._matvec(x / la.magnitude(x))))

    def multiply(op: Operator, block: Array) -> Array:
        return is_active * op.H._matmat(op._matmat(is_active * block / unit) / unit)

    def solve(c: Array) -> tuple[Array, None]:
        rtol = la.epsilon(x.dtype) ** 0.75
        return la.conjugate_gradients(
            lambda b: multiply(fixed, b), is_active * c, lambda b: b, rtol, _MOST_ITERATIONS
        ).x, None

    sides = [op.H._matvec((y - op._matvec(x)) / unit) / unit] + ([] if noise is None else [jnp.sign(x)])
    steps = la.implicit_solve(lambda block: multiply(op, block), is_active * jnp.stack(sides, axis=1), solve)[
        0
    ]
    moved = x + steps[:, 0]
    if noise is not None:
        level = jnp.where(noise > 0, noise, 1)
        room = 1 - jnp.sum(((y - op._matvec(moved)) / level) ** 2)
        cost = jnp.sum(jnp.sign(x) * steps[:, 1])
        is_shrunk = (noise > 0) & (room > 0) & (cost > 0)
        share = jnp.sqrt(jnp.where(is_shrunk, room, 1) / jnp.where(is_shrunk, cost, 1))
        moved -= jnp.where(is_shrunk, level / unit * share, 0) * steps[:, 1]
    return la.with_derivative_of(moved, x)
