"""One step on one factor: a reweighted regression for every row, or for every column, at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.lowrank._table import Factors, Table, with_side
from jaxsketch.lowrank.continuous._gauge import row_lengths
from jaxsketch.lowrank.continuous._objective import Objective, relative_power, steep_terms

_MOST_HALVINGS = 12


class Step(NamedTuple):
    factors: Factors
    descent: Array  # minus the gradient in the factor, before the step
    gain: Array  # Σ curvature · (change of the fit)², twice the fall that the parabolas promise
    mass: Array  # Σ curvature
    peak: Array  # the largest residual, for a steep loss


def step(table: Table, objective: Objective, factors: Factors, side: int, width: Array) -> Step:
    r, x, ridge = table.residuals(factors), factors[side], objective.ridge
    if objective.is_steep:
        # Each regression has its own scale, or all but the worst would underflow.
        peaks = jnp.maximum(table.maxima(jnp.abs(r), side), jnp.finfo(r.dtype).tiny)
        peak = jnp.max(peaks)
        q, scales = objective.exponent_at(peak, width), table.spread(peaks, side)
        slopes, curvatures = steep_terms(r, scales, q)
        shares = relative_power(peaks, peak, q - 2)
        ridge = None if ridge is None else objective.steep_ridge(r, peak, q, shares)
    else:
        (slopes, curvatures), peak, shares = objective.terms(r, width), 0 * width, jnp.ones((), r.dtype)

    lengths = row_lengths(factors[1 - side])
    basis = factors[1 - side] / lengths
    grams = table.grams(table.weigh(table.weigh(curvatures)), basis, side)
    b = table.times(table.weigh(slopes), basis, side)
    # The trace of the Gram matrices is the sum of the weights times a mean squared length of the basis.
    mass = sum(grams[i, i] for i in range(len(x))) * (basis.shape[1] / len(x))
    if ridge is not None:
        grams += jnp.diag(2 / lengths[:, 0] ** 2)[:, :, None] * ridge
        b -= 2 * ridge * x / lengths
    change, descent = la.solve_grams(grams, b) / lengths, b * lengths

    if not objective.is_majorised:

        def losses(r: Array, x: Array) -> Array:
            each = relative_power(r, scales, q) if objective.is_steep else objective.smoothed(r, width)
            totals = table.sums(jnp.where(table.is_seen, each, 0), side)
            if ridge is None:
                return totals
            return totals + (q / peaks**2 if objective.is_steep else 1) * ridge * jnp.sum(x * x, axis=0)

        moves = table.weigh(table.fitted(with_side(factors, side, change)))
        allowed = losses(r, x) * (1 + 8 * la.epsilon(r.dtype) * (q if objective.is_steep else 1))

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sizes, _, count = state
            is_good = losses(r - table.spread(sizes, side) * moves, x + sizes * change) <= allowed
            return jnp.where(is_good, sizes, sizes / 4), is_good, count + 1

        start = jnp.ones_like(x[0]), jnp.zeros(x.shape[1], bool), jnp.int32(0)
        sizes, is_good, _ = la.while_loop(lambda s: ~jnp.all(s[1]) & (s[2] < _MOST_HALVINGS), halve, start)
        change = jnp.where(is_good, sizes * change, 0)

    descent *= shares
    return Step(
        with_side(factors, side, x + change), descent, jnp.sum(descent * change), jnp.sum(shares * mass), peak
    )


def hop(key: Array, table: Table, objective: Objective, factors: Factors, side: int) -> Factors:
    """Each regression tries an exact fit of about `rank` random entries, and keeps it if it is better.

    For p < 1 a regression has a local minimum at every such fit, and steps cannot pass from one to another.
    """
    r, lengths = table.residuals(factors), row_lengths(factors[1 - side])
    counts = table.spread(table.counts(side), side)
    is_chosen = jax.random.uniform(key, r.shape, r.dtype) * counts < len(lengths)
    weights, basis = jnp.where(is_chosen, table.weigh(1.0), 0), factors[1 - side] / lengths
    change = (
        la.solve_grams(table.grams(weights**2, basis, side), table.times(weights * r, basis, side)) / lengths
    )
    moved = with_side(factors, side, factors[side] + change)
    rises = table.sums(objective.each(table.residuals(moved)) - objective.each(r), side)
    if objective.ridge is not None:
        rises += objective.ridge * jnp.sum(moved[side] ** 2 - factors[side] ** 2, axis=0)
    return with_side(factors, side, jnp.where(rises < 0, moved[side], factors[side]))
