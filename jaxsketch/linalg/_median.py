"""Weighted medians by bisection on the bits of a float, which is far faster than a sort."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._control import select
from jaxsketch.linalg._dense import epsilon
from jaxsketch.linalg._loops import while_loop


class _Bracket(NamedTuple):
    """The sizes that begin with so many `digits` of `low`, and the weights below their two ends."""

    low: Array
    below: Array
    above: Array
    digits: Array


def _bisect(sizes: Array, weights: Array, is_rough: bool) -> Array:
    """The lower median, cut to its exponent, or else to digits that no other size shares."""
    integer = jnp.int32 if sizes.dtype == jnp.float32 else jnp.int64
    sizes, weights = lax.stop_gradient((sizes, weights))
    total, width = jnp.sum(weights), jnp.iinfo(integer).bits - 1

    def refine(state: _Bracket) -> _Bracket:
        trial = state.low | (jnp.ones((), integer) << (width - 1 - state.digits).astype(integer))
        mass = jnp.sum(jnp.where(sizes < lax.bitcast_convert_type(trial, sizes.dtype), weights, 0))
        upper, lower = (trial, mass, state.above), (state.low, state.below, mass)
        return _Bracket(*select(mass < total / 2, upper, lower), state.digits + 1)

    def is_wide(state: _Bracket) -> Array:
        if is_rough:
            return state.digits < jnp.finfo(sizes.dtype).nexp
        return (state.digits < width) & (state.above - state.below >= least_for_two)

    # The weight of two sizes, less the rounding error of the sums.
    least_for_two = 2 * jnp.min(jnp.where(weights > 0, weights, jnp.inf)) - 64 * epsilon(total.dtype) * total
    end = while_loop(is_wide, refine, _Bracket(jnp.zeros((), integer), 0 * total, total, jnp.int32(0)))
    return lax.bitcast_convert_type(end.low, sizes.dtype)


def rough_median(sizes: Array, weights: Array) -> Array:
    """`weighted_median`, rounded down to a power of two."""
    return _bisect(sizes, weights, is_rough=True)


def weighted_median(sizes: Array, weights: Array) -> Array:
    """Of values that are 0 or more."""

    def least(is_allowed: Array) -> Array:
        return jnp.min(jnp.where(is_allowed & (weights > 0), sizes, jnp.inf))

    lower = least(sizes >= _bisect(sizes, weights, is_rough=False))
    is_tied = jnp.sum(jnp.where(sizes <= lower, weights, 0)) <= jnp.sum(weights) / 2
    return jnp.where(is_tied, (lower + least(sizes > lower)) / 2, lower)
