"""Weighted medians by bisection on the bits of a float."""

import jax.numpy as jnp
from jax import Array, lax


def _bisect(sizes: Array, weights: Array, digits: int | None) -> tuple[Array, Array]:
    """The bits of the sizes, and the leading ones of their lower median. This is far faster than a sort."""
    integer = jnp.int32 if sizes.dtype == jnp.float32 else jnp.int64
    bits, weights = lax.bitcast_convert_type(lax.stop_gradient(sizes), integer), lax.stop_gradient(weights)
    half, width = jnp.sum(weights) / 2, jnp.iinfo(integer).bits - 1

    def refine(i: Array, low: Array) -> Array:
        trial = low | (jnp.ones((), integer) << (width - 1 - i).astype(integer))
        return jnp.where(jnp.sum(jnp.where(bits < trial, weights, 0)) < half, trial, low)

    return bits, lax.fori_loop(jnp.int32(0), jnp.int32(digits or width), refine, jnp.zeros((), integer))


def rough_median(sizes: Array, weights: Array) -> Array:
    """`weighted_median`, rounded down to a power of two."""
    return lax.bitcast_convert_type(_bisect(sizes, weights, jnp.finfo(sizes.dtype).nexp)[1], sizes.dtype)


def weighted_median(sizes: Array, weights: Array) -> Array:
    """Of values that are 0 or more."""
    bits, low = _bisect(sizes, weights, None)
    half = jnp.sum(weights) / 2
    most = jnp.iinfo(bits.dtype).max
    lower, upper = (
        sizes[jnp.argmin(jnp.where(m & (weights > 0), bits, most))] for m in (bits >= low, bits > low)
    )
    return jnp.where(jnp.sum(jnp.where(bits <= low, weights, 0)) > half, lower, (lower + upper) / 2)
