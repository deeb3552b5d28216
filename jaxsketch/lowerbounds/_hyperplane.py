"""Rank d − 1 in ℓp: the rows of a fit lie in a hyperplane, and its normal tells the loss."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import MAX_ENTRIES, check_between, check_key, is_traced
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.fields import Field
from jaxsketch.fields._elements import as_dense
from jaxsketch.lowerbounds._duality import conjugate, duals, normalized, power
from jaxsketch.lowerbounds._input import real_matrix
from jaxsketch.lowerbounds._minimum import check_steepness, minimize, null_vector
from jaxsketch.lowerbounds._norm import MAX_ITERATIONS, NUM_STARTS, check_effort
from jaxsketch.lowrank import DiscreteFactorization, Factorization
from jaxsketch.lowrank._input import as_table
from jaxsketch.lowrank._table import Table
from jaxsketch.lowrank.continuous._alternate import Run
from jaxsketch.lowrank.continuous._objective import Objective, as_objective
from jaxsketch.lowrank.continuous._solve import Fitted, finish, pose, settled


def check_columns(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2:
        raise ValueError(f"A has shape {shape}; a fit of rank d - 1 needs a matrix of d ≥ 2 columns.")


def check_normal(normal: Any, shape: tuple[int, ...]) -> None:
    if normal.shape != shape[1:]:
        raise ValueError(
            f"normal has shape {normal.shape}; pass one entry for each of A's {shape[1]} columns."
        )
    if not is_traced(normal) and not np.asarray(normal).any():
        raise ValueError("normal is 0, and so marks no hyperplane; pass another vector.")


@public
def lp_hyperplane(
    key: Array,
    A: Any,
    p: float,
    *,
    num_starts: int = NUM_STARTS,
    rtol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    like: Any = None,
    max_entries: int = MAX_ENTRIES,
) -> Factorization:
    """The best fit of rank d − 1 to d columns in entrywise ℓp, as far as `p_to_q_minimum` finds it.

    By Lemma 2.2.1 of Ban, "Sketches and Traces", the least ‖A − fit‖_p is the least ‖A x‖_p with ‖x‖_p* = 1.

    Args:
        key: A JAX random key.
        A: A real matrix without missing entries, with at least as many rows as columns.
        p: A Python number from 1 on; for a tall A at most 50.
        num_starts: As for `p_to_q_minimum`, like the other options.

    Returns:
        A `Factorization` as from `js.lowrank.lp`. Its `loss` is that minimum to the power p.

    Examples:
        >>> import jax, jaxsketch as js
        >>> print(f"{js.lowerbounds.lp_hyperplane(jax.random.key(0), [[1, 2], [2, 4], [3, 9]], 1).loss:.3f}")
        1.000
    """
    key, A, p = check_key(key), real_matrix("A", A, like, max_entries), _check_p(p)
    check_columns(A.shape)
    if len(A) < A.shape[1]:
        raise ValueError(f"A has shape {A.shape}, and so a rank below its width already; pass its transpose.")
    check_steepness("p", p, A.shape)
    num_starts, *limits = check_effort(num_starts, rtol, max_iterations, A.dtype)
    objective = as_objective(p)
    if not is_traced(A) and not np.isfinite(A).all():
        raise ValueError("A holds NaN or infinity; for a matrix with missing entries, use js.lowrank.lp.")
    # To a table, a traced NaN would be a missing entry. Infinity makes the whole fit NaN.
    table = as_table(jnp.where(jnp.isnan(A), jnp.inf, A), None)
    return Factorization(*_lp_hyperplane(key, table, objective, tuple(limits), p, num_starts), objective)


@compiled("p", "count")
def _lp_hyperplane(
    key: Array, table: Table, objective: Objective, limits: tuple[Array, Array], p: float, count: int
) -> Fitted:
    posed = pose(key, table, objective, min(table.shape) - 1)
    values = posed.fixed[0].values
    normal, converged, iterations = minimize(conjugate(p), p, count, key, values, limits)
    left, right = _projected(values, normal, p)
    width = jnp.asarray(la.epsilon(table.dtype) ** 0.75, table.dtype)
    return finish(posed, settled(Run((left.T, right), width, iterations, converged)))


def _check_p(p: Any) -> float:
    if (p := check_between("p", p, 1, math.inf, may_equal=True)) == math.inf:
        raise ValueError("p=inf is not covered here; give a finite p, or use js.lowrank.lp.")
    return p


@public
def fit_from_normal(
    A: Any, normal: Any, p: float, *, like: Any = None, max_entries: int = MAX_ENTRIES
) -> Factorization:
    """Move each row of A, by the least ℓp distance, into the hyperplane that is orthogonal to x.

    The `loss` of this `Factorization` is (‖A x‖_p / ‖x‖_p*)^p. The rows of `right` are orthonormal.

    Args:
        A: A real matrix of d columns.
        normal: The x: d numbers, not all 0.
        p: A Python number from 1 on.
        like: An example input, if A is a function.
        max_entries: A sparse matrix or an operator with more entries, zeros included, is refused.
    """
    A = real_matrix("A", A, like, max_entries)
    normal, p = as_float_array("normal", as_dense("normal", normal)), _check_p(p)
    check_columns(A.shape)
    check_normal(normal, A.shape)
    fitted: Fitted = _fit_from_normal(A, normal, p)
    return Factorization(*fitted, as_objective(p))


@jax.jit(static_argnums=2)
def _fit_from_normal(A: Array, normal: Array, p: float) -> Fitted:
    left, right = _projected(A, jnp.where(normal.any(), normal, jnp.nan).astype(A.dtype), p)
    loss = power(jnp.abs(A - la.matmul(left, right)), p).sum()
    return Fitted(left, right, loss, jnp.isfinite(left).all(), jnp.int32(0))


def _projected(A: Array, normal: Array, p: float) -> tuple[Array, Array]:
    x, unit = normalized(normal, conjugate(p)), normalized(normal, 2)
    # The other rows of the reflection that takes the normal to the first axis.
    mirror = normalized(unit.at[0].add(jnp.where(unit[0] < 0, -1, 1)), 2)
    right = jnp.eye(len(x), dtype=A.dtype)[1:] - 2 * jnp.outer(mirror[1:], mirror)
    return la.matmul(A - jnp.outer(la.matmul(A, x), duals(x, conjugate(p))), right.T), right


@public
def normal_from_fit(fit: Factorization) -> Array:
    """An x ≠ 0 with `fit.right` x = 0, for a fit of rank below its d columns, from any method.

    It is at least as good as the fit: ‖A x‖_p ≤ ‖A − fit‖_p ‖x‖_p* for every p ≥ 1, and over a finite field
    A x has no more nonzeros than the fit has wrong entries. A real x has length 1, and no derivative.
    """
    if not isinstance(fit, Factorization):
        raise ValueError(f"fit is of type {type(fit).__name__}; pass a Factorization.")
    fit._check_single()
    if fit.rank >= fit.shape[1]:
        raise ValueError(
            f"fit has rank {fit.rank} and {fit.shape[1]} columns; only a lower rank has a normal."
        )
    if not isinstance(fit, DiscreteFactorization):
        return null_vector(la.without_derivative(fit.right, "The normal of a fit has no derivative."))
    if not isinstance(fit.algebra, Field):
        raise ValueError(f"fit is over {fit.algebra}, which has no hyperplanes; fit over js.fields.GF(q).")
    return fit.algebra.null_space(fit.right).basis[0]
