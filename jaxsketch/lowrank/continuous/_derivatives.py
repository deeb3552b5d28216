"""Derivatives of a fit, from its optimality conditions. No iteration is differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._gauge import Scaled, row_lengths, typical
from jaxsketch.lowrank.continuous._objective import Objective, Terms, relative_power, steep_terms

_MOST_ITERATIONS = 2000


def newton_step(
    multiply: Callable[[Factors], Factors],
    descent: Factors,
    factors: Factors,
    grams: Callable[[Array, int], Array],
    sides: tuple[int, ...],
    is_nonnegative: bool = False,
    num_held: int = 0,
) -> Factors:
    """H⁻¹ descent, for the Hessian H that `multiply` applies. Only `descent` may have a derivative.

    `grams(basis, side)` approximates H's diagonal blocks. The factors not in `sides`, and the zeros of
    nonnegative ones, are held still. So is the choice among factors with one product, on which H is singular;
    and so are the first `num_held` components of the right factor.
    """
    n, k, eps = factors[0].shape[1], len(factors[0]), la.epsilon(factors[0].dtype)
    is_free = jnp.hstack(
        [((f > 0) | (not is_nonnegative)) & (side in sides) for side, f in enumerate(factors)]
    )
    is_free = is_free.at[:num_held, n:].set(False) if num_held else is_free
    lengths = [row_lengths(factors[1 - side]) for side in (0, 1)]
    blocks = [grams(factors[1 - side] / lengths[side], side) for side in (0, 1)]
    hold = jnp.mean(jnp.trace(blocks[0])) / k

    def split(column: Array) -> Factors:
        x = jnp.where(is_free, column.reshape(is_free.shape), 0)
        return x[:, :n], x[:, n:]

    def join(pair: Any) -> Array:
        return jnp.where(is_free, jnp.hstack(pair), 0).reshape(-1, 1)

    def held(column: Array) -> Array:
        change = split(column)
        if len(sides) == 1:
            return join(multiply(change))
        turn = hold * (la.matmul(factors[0], change[0].T) - la.matmul(change[1], factors[1].T))
        turn = jnp.diag(jnp.diagonal(turn).at[:num_held].set(0)) if is_nonnegative else turn
        return join(multiply(change)) + join((la.matmul(turn.T, factors[0]), -la.matmul(turn, factors[1])))

    def precondition(column: Array) -> Array:
        parts = zip(blocks, split(column), lengths, strict=True)
        return join([la.solve_grams(block, x / length, eps**0.5) / length for block, x, length in parts])

    def solve(b: Array) -> tuple[Array, None]:
        return la.conjugate_gradients(held, b, precondition, eps ** (2 / 3), _MOST_ITERATIONS).x, None

    return split(la.implicit_solve(held, join(descent), solve)[0])


def moved(factors: Factors, steps: Factors, sides: tuple[int, ...]) -> Factors:
    """What has the derivative of the solution: the step where a factor was fitted, and else the factor."""
    return steps[0] if 0 in sides else factors[0], steps[1] if 1 in sides else factors[1]


def _terms(
    table: Table, objective: Objective, r: Array, width: Array, sides: tuple[int, ...]
) -> tuple[Terms, Array]:
    """With the factor by which each entry's terms fall short of a common scale."""
    if not objective.is_steep:
        return objective.terms(r, width), jnp.ones((), r.dtype)
    sizes, peak = jnp.abs(lax.stop_gradient(r)), la.magnitude(r)
    peaks = (
        peak
        if len(sides) == 2
        else jnp.maximum(table.spread(table.maxima(sizes, 0), 0), la.epsilon(r.dtype) * peak)
    )
    q = objective.exponent_at(peak, width)
    return steep_terms(r, peaks, q), relative_power(peaks, peak, q - 2)


def linearized(
    inputs: tuple[Table, Objective, Scaled, Factors, Array], sides: tuple[int, ...]
) -> tuple[Factors, Array]:
    """What has the derivatives of the factors and of the loss, for `with_derivatives`."""
    original, original_objective, (table, objective, root), live, width = inputs
    fixed_table, fixed_objective, factors = lax.stop_gradient((table, objective, live))
    at = moved(live, factors, sides)
    r = fixed_table.residuals(factors)
    eps = la.epsilon(r.dtype)
    if not objective.is_steep:
        # Residuals this small count as held at a kink. They need be only so stiff as to dwarf the rest.
        usual = typical(jnp.where(jnp.abs(r) > 100 * width, jnp.abs(r), 0))
        width = jnp.maximum(width, jnp.where(usual > 0, eps ** (1 / 3) * usual, 0))
    terms = functools.partial(_terms, fixed_table, fixed_objective, width=width, sides=sides)
    ((slopes, secants), shares), ((curvatures, _), _) = jax.jvp(terms, (r,), (jnp.ones_like(r),))
    # A residual that should be held may lie just outside the width. Its secant then dwarfs the others'.
    curvatures += eps ** (1 / 3) * jnp.maximum(secants - jnp.abs(curvatures), 0)
    stiffness = jnp.abs(curvatures)

    def pull(table: Table, ridge: Any, slopes: Array, at: Factors) -> Factors:
        left, right = (table.times(table.weigh(slopes), at[1 - side], side) for side in (0, 1))
        if ridge is None:
            return left, right
        return left - 2 * ridge * at[0], right - 2 * ridge * at[1] if 1 in sides else right

    def ridge_of(objective: Objective) -> Any:
        if objective.ridge is None or not objective.is_steep:
            return objective.ridge
        peak = la.magnitude(r)
        rows = jnp.ones((), r.dtype) if len(sides) == 2 else fixed_table.maxima(shares + 0 * r, 0)
        return objective.steep_ridge(r, peak, fixed_objective.exponent_at(peak, width), rows)

    def grams(basis: Array, side: int) -> Array:
        return fixed_table.grams(fixed_table.weigh(fixed_table.weigh(stiffness)), basis, side)

    def change_of_fit(change: Factors) -> Array:
        return fixed_table.weigh(jax.jvp(fixed_table.fitted, (factors,), (change,))[1])

    solve = functools.partial(newton_step, factors=factors, grams=grams, sides=sides)
    if objective.p != 2:
        # At a kink the slope is a Lagrange multiplier: whatever makes the gradient in the factors vanish.
        gradient = pull(fixed_table, ridge_of(fixed_objective), slopes, factors)
        correction = solve(lambda x: pull(fixed_table, None, stiffness * change_of_fit(x), factors), gradient)
        slopes = slopes - stiffness * change_of_fit(correction)

    def descent(table: Table, objective: Objective, at: Factors) -> Factors:
        model = slopes + curvatures * (table.residuals(at) - r)
        if objective.p is None:
            own = objective.terms(r, width).slopes
            model += own - lax.stop_gradient(own)
        return pull(table, ridge_of(objective), model, at)

    def hessian(x: Factors) -> Factors:
        left, right = jax.jvp(functools.partial(descent, fixed_table, fixed_objective), (factors,), (x,))[1]
        return -left, -right

    steps = moved(live, solve(hessian, descent(table, objective, at)), sides)
    at = root * at[0], root * at[1]
    if objective.p is not None and 2 <= objective.p < jnp.inf:
        return (root * steps[0], root * steps[1]), original_objective(original, at)
    if objective.loss is None:
        slopes = slopes * shares / la.magnitude(jnp.sum(jnp.abs(slopes * shares)))
    else:
        slopes = slopes * fixed_objective.unit ** ((objective.p or 2) - 1)
    residuals = original.residuals(at)
    loss = jnp.sum(slopes * residuals) + original_objective.total(lax.stop_gradient(residuals))
    return (root * steps[0], root * steps[1]), loss + original_objective.penalty(at)
