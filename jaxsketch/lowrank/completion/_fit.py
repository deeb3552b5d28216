"""Coordinate ascent on the variational posterior, and the derivative of its fixed point."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._table import Table
from jaxsketch.lowrank.completion import _posterior as posterior
from jaxsketch.lowrank.completion._outliers import FIRST_SHARE, first_weights, reweighted
from jaxsketch.lowrank.completion._posterior import Prior, Side, Sides
from jaxsketch.lowrank.completion._units import Data, Units, standardised

# The first rounds are ridge regressions under this noise, which turn random factors towards the data.
_RIDGE_ROUNDS, _FIRST_NOISE = 3, 0.3
# Until the outliers are known they look like noise, under which real components would drop out for good.
_POOLED_ROUNDS = 20
_FEWEST_DERIVATIVE_ROUNDS = 50
_LARGE = 2**14


class State(NamedTuple):
    sides: Sides
    weights: Array | None  # for a robust fit, the chance that each entry is ordinary
    shares: Array | None  # and those of the kinds of outliers


class Fit(NamedTuple):
    state: State
    rank: Array
    outliers: Array
    converged: Array
    iterations: Array


def default_effort(table: Table) -> tuple[float, int]:
    """The tolerance, and the most rounds."""
    if table.values.size >= _LARGE:
        return 0.01, 500
    return 2e-3 if table.dtype == jnp.float32 else 1e-5, 3000


def _round(data: Data, state: State, number: Array, is_learning: bool) -> tuple[State, Array]:
    """Also how far the fit has moved, in standard deviations of the noise."""
    table, sides, (_, weights, shares) = data.table, list(state.sides), state
    trust = table.weigh(1.0) if weights is None else weights
    movement = drift = jnp.zeros((), table.dtype)
    for side in (0, 1) if is_learning else (0,):
        old, other = sides[side], sides[1 - side]
        if is_learning:
            covariances = jnp.where(number < _RIDGE_ROUNDS, 0, other.covariances)
            other = dataclasses.replace(other, covariances=covariances)
        new, squares, moved = posterior.updated(table, trust, (other, old) if side else (old, other), side)
        counts = table.sums(trust, side)
        if is_learning:
            is_seen = (table.counts(side) > 0).astype(table.dtype)
            is_pooled = (number < _POOLED_ROUNDS) & (weights is not None)
            strength = None if side else data.row_strength
            taught = posterior.learned(new, squares, counts, is_seen, is_pooled, strength)
            new = la.select(number < _RIDGE_ROUNDS - 1, new, taught)
        else:
            new = posterior.with_noise(new, squares, counts)
        sides[side], movement = new, movement + moved
        drift += jnp.sum(counts * jnp.log(new.precisions / old.precisions))
    both = posterior.regauged((sides[0], sides[1]))
    if shares is not None:
        weights, found = reweighted(data, both, shares)
        shares = found if is_learning else shares
    total = jnp.maximum(jnp.sum(trust), 1)
    return State(both, weights, shares), jnp.sqrt(movement / total + (drift / total) ** 2)


def _settled(data: Data, start: State, rtol: Array, limit: Array, is_learning: bool) -> Fit:
    fewest = 2 * _RIDGE_ROUNDS + (_POOLED_ROUNDS if is_learning and start.weights is not None else 0)
    fixed, given = lax.stop_gradient(data), start

    def advance(run: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, change = _round(fixed, run[0], run[1], is_learning)
        return state, run[1] + 1, change

    def goes_on(run: tuple[State, Array, Array]) -> Array:
        return ((run[1] < fewest) | (run[2] > rtol)) & (run[1] < limit)

    first = lax.stop_gradient(start), jnp.int32(0), jnp.zeros((), data.table.dtype)
    state, rounds, change = la.while_loop(goes_on, advance, first)
    rank = posterior.rank_in_use(fixed.table, state.sides) if is_learning else jnp.int32(0)
    inputs = data, state, None if is_learning else given, rounds
    outliers = fixed.table.is_seen & (False if state.weights is None else state.weights < 0.5)
    state = la.with_derivatives(_linearized, inputs, state)
    return Fit(state, rank, outliers, (change <= rtol) & (rounds >= fewest), rounds)


def _linearized(inputs: tuple[Data, State, State | None, Array]) -> State:
    """The derivative of further rounds from the end: a series in the Jacobian of one, in constant memory.

    A solver would fail, since that Jacobian has the eigenvalue 1 along each change of basis. The series only
    drifts along those, which no prediction sees.
    """
    data, state, given, rounds = inputs
    point, unravel = ravel_pytree(lax.stop_gradient(state))

    def step(data: Data, given: State | None, point: Array) -> Array:
        state = unravel(point)
        if given is not None:
            rows = dataclasses.replace(state.sides[0], prior=given.sides[0].prior)
            state = State((rows, given.sides[1]), state.weights, given.shares)
        return ravel_pytree(_round(data, state, jnp.int32(_POOLED_ROUNDS), given is None)[0])[0]

    forward = jax.linearize(functools.partial(step, *lax.stop_gradient((data, given))), point)[1]
    backward = jax.vjp(functools.partial(step, *lax.stop_gradient((data, given))), point)[1]
    count = jnp.maximum(2 * rounds, _FEWEST_DERIVATIVE_ROUNDS)
    return unravel(
        la.with_transpose(
            lambda b: la.fori_loop(jnp.int32(0), count, lambda _, x: b + forward(x), b),
            lambda b: la.fori_loop(jnp.int32(0), count, lambda _, x: b + backward(x)[0], b),
            step(data, given, point),
        )
    )


def _state(data: Data, sides: Sides, shares: Array | None) -> State:
    return State(sides, None, None) if data.ends is None else State(sides, first_weights(data), shares)


@compiled("width", "has_spare")
def fit_table(
    key: Array, table: Table, units: Units, width: int, has_spare: bool, rtol: Array, limit: Array
) -> Fit:
    """With `has_spare`, the last component stands in for the rows' offsets if the columns have units."""
    data, dtype = standardised(table, units), table.dtype
    # Factors that begin at 0 stay there.
    is_on = (jnp.arange(width) < width - 1) | units.are_own | (not has_spare)
    variances = jnp.append(_FIRST_NOISE, jnp.where(is_on, width**-0.5, 1e-4)).astype(dtype)
    sides = []
    for side, noise in enumerate((_FIRST_NOISE, 1)):
        mean, one = jnp.zeros(width + 1, dtype), jnp.ones((), dtype)
        sides.append(
            posterior.from_prior(Prior(mean, jnp.diag(variances), noise * one, one), table.shape[side])
        )
    draws = (la.fractions(la.seed_of(key), width, table.shape[1]) - 0.5).astype(dtype) * is_on[:, None]
    means = jnp.pad(draws * (12 * width**-0.5) ** 0.5, ((1, 0), (0, 0)))
    start = sides[0], dataclasses.replace(sides[1], means=means)
    fit = _settled(data, _state(data, start, jnp.full(3, FIRST_SHARE, dtype)), rtol, limit, True)
    return fit._replace(converged=fit.converged & jnp.all(jnp.isfinite(units.centres)))


@compiled()
def fit_new_rows(
    table: Table, units: Units, prior: Prior, columns: Side, shares: Array | None, rtol: Array, limit: Array
) -> Fit:
    data, rows = standardised(table, units), posterior.from_prior(prior, table.shape[0])
    start = _state(data, (rows, columns), shares)
    if shares is not None:
        start = start._replace(weights=reweighted(data, start.sides, shares)[0])
    return _settled(data, start, rtol, limit, False)
