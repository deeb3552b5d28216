"""Weighted medians by bisection on the bits of a float, which is far faster than a sort."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._control import select
from jaxsketch.linalg._dense import epsilon
from jaxsketch.linalg._loops import while_loop
from jaxsketch.linalg._platforms import by_platform

# An accelerator finds so many bits in one pass.
_RADIX_BITS = 8


class _Bracket(NamedTuple):
    """The sizes that begin with so many `digits` of `low`, and the weights below their two ends."""

    low: Array
    below: Array
    above: Array
    digits: Array


@jax.jit(static_argnames="is_rough")
def _search(sizes: Array, weights: Array, is_rough: bool) -> Array:
    """The lower median, cut to its exponent, or else to digits that no other size shares."""
    return by_platform(*lax.stop_gradient((sizes, weights)), is_rough, cpu=_bisect, default=_by_radix)


def _by_radix(sizes: Array, weights: Array, is_rough: bool) -> Array:
    info, half = jnp.finfo(sizes.dtype), jnp.sum(weights) / 2
    low, last = jnp.zeros((), f"int{info.bits}"), info.nmant if is_rough else 0
    for top in range(info.bits - 1, last, -_RADIX_BITS):
        place = max(top - _RADIX_BITS, last)
        trials = low | jnp.arange(1, 2 ** (top - place), dtype=low.dtype) << place
        # As integers, sizes keep their order, and no trial is NaN.
        is_below = lax.bitcast_convert_type(jnp.abs(sizes), low.dtype).ravel() < trials[:, None]
        masses = jnp.sum(jnp.where(is_below, jnp.broadcast_to(weights, sizes.shape).ravel(), 0), axis=1)
        low |= jnp.sum(masses < half, dtype=low.dtype) << place
    return lax.bitcast_convert_type(low, sizes.dtype)


def _bisect(sizes: Array, weights: Array, is_rough: bool) -> Array:
    integer = jnp.int32 if sizes.dtype == jnp.float32 else jnp.int64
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
    return _search(sizes, weights, is_rough=True)


def weighted_median(sizes: Array, weights: Array) -> Array:
    """Of values that are 0 or more."""

    def least(is_allowed: Array) -> Array:
        return jnp.min(jnp.where(is_allowed & (weights > 0), sizes, jnp.inf))

    lower = least(sizes >= _search(sizes, weights, is_rough=False))
    is_tied = jnp.sum(jnp.where(sizes <= lower, weights, 0)) <= jnp.sum(weights) / 2
    return jnp.where(is_tied, (lower + least(sizes > lower)) / 2, lower)
