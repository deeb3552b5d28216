"""What is still to come in a sequence of quadratures, whose depths grow by factors of √2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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
    last = lax.stop_gradient(sums)[jnp.maximum(level + jnp.arange(-4, 1, dtype=jnp.int32), 0)]
    earlier, recent = (jnp.max(jnp.abs(last[i : i + 2] - last[i + 2])) for i in (0, 2))
    is_settling = recent < _SLOWEST_RATE * earlier
    rate = jnp.where(is_settling, recent / earlier, _SLOWEST_RATE)
    steps = jnp.diff(last)
    is_monotone = jnp.all(steps >= 0) | jnp.all(steps <= 0)
    series = rate / (1 - rate)
    factor = jnp.where(is_monotone, series / 2, 0)
    error = recent * jnp.where(is_monotone, series / 2, jnp.minimum(series, 1))
    return BiasEstimate(factor, error, is_settling, rate > _SLOW_RATE, is_monotone & (recent > earlier))
