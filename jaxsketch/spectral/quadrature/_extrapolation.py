"""What is still to come in a sequence of quadratures, whose depths grow by factors of √2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la

# If doubling the depth shrinks the change by less than this, no limit is in sight.
_SLOWEST_RATE = 0.75
# From this rate on, the limit is too far off to trust where nothing else widens the interval.
_SLOW_RATE = 0.57


class BiasEstimate(NamedTuple):
    factor: Array  # the expected change to come, as a multiple of that since half the depth
    error: Array  # of that expectation
    is_settling: Array
    is_slow: Array
    is_growing: Array


def extrapolate_bias(sums: Array, level: Array) -> BiasEstimate:
    """Judge by sums[level] and the four before it.

    A monotone sequence is continued as a geometric series in the doublings of the depth. That is right
    for an error like a power of the depth, as at a singularity of f, and too much once Lanczos resolves the
    spectrum there. So half of the series is expected, and the other half is its error.
    """
    a, b, c, d, e = (
        la.row(lax.stop_gradient(sums), jnp.maximum(level - back, 0)) for back in (4, 3, 2, 1, 0)
    )
    earlier, recent = jnp.maximum(abs(a - c), abs(b - c)), jnp.maximum(abs(c - e), abs(d - e))
    is_settling = recent < _SLOWEST_RATE * earlier
    rate = jnp.where(is_settling, recent / earlier, _SLOWEST_RATE)
    is_monotone = ((a <= b) & (b <= c) & (c <= d) & (d <= e)) | ((a >= b) & (b >= c) & (c >= d) & (d >= e))
    series = rate / (1 - rate)
    factor = jnp.where(is_monotone, series / 2, 0)
    error = recent * jnp.where(is_monotone, series / 2, jnp.minimum(series, 1))
    return BiasEstimate(factor, error, is_settling, rate > _SLOW_RATE, is_monotone & (recent > earlier))
