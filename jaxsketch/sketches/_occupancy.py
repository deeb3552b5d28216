"""The size of a support, from how many buckets are nonzero at each level of an ℓ0 sketch.

A coordinate lands in a given bucket of level j with chance λⱼ, and adds a uniform nonzero element there.
After N of them, with c = 1 − 1/q, the bucket is nonzero with chance c · (1 − (1 − λⱼ/c)^N). That allows for
collisions and for cancellation.
"""

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la

# Of a median's precision, relative to a mean's, this is about the least for the repetitions in use.
_MEDIAN_EFFICIENCY = 2 / math.pi
# For the skew of the estimate, and for small supports, where one collision is a large part.
_MARGIN = 2


def decay_rates(order: int, levels: int, buckets: int) -> np.ndarray:
    """−log(1 − λⱼ/c). A level holds half of what the earlier ones left, and the last all of it."""
    shares = 0.5 ** np.minimum(np.arange(1, levels + 1), levels - 1)
    return -np.log1p(-np.minimum(shares / buckets / (1 - 1 / order), 1 - 1e-6))


def most_likely(counts: Array, order: int, buckets: int, n: int) -> tuple[Array, Array]:
    """The N up to n that best explains the counts of one repetition, and its standard error."""
    counts, c = counts.astype(jnp.float32), 1 - 1 / order
    rates = decay_rates(order, len(counts), buckets).astype(np.float32)

    def chances(size: Array) -> tuple[Array, Array, Array]:
        """Of a nonzero bucket and of a zero one, and the slope of the first in log N."""
        load = size * rates
        return -c * jnp.expm1(-load), 1 / order + c * jnp.exp(-load), c * load * jnp.exp(-load)

    def information(size: Array) -> Array:
        full, empty, slope = chances(size)
        return jnp.maximum(buckets * jnp.sum(slope * slope / (full * empty)), 1e-30)

    def improve(_: Array, size: Array) -> Array:
        full, empty, slope = chances(size)
        score = jnp.sum((counts / full - (buckets - counts) / empty) * slope)
        return jnp.clip(size * jnp.exp(jnp.clip(score / information(size), -0.2, 0.2)), 1, n)

    # The likelihood is not concave, so a grid comes before Fisher's scoring.
    grid = jnp.asarray(np.geomspace(1, n, 3 * n.bit_length()), jnp.float32)
    full, empty, _ = chances(grid[:, None])
    likelihoods = (counts * jnp.log(full) + (buckets - counts) * jnp.log(empty)).sum(1)
    size = la.fori_loop(0, 6, improve, grid[likelihoods.argmax()])
    # Taking the buckets as independent makes N itself a Poisson count, whose variance is not ours.
    variance = jnp.maximum(size * size / information(size) - size, 0)
    return jnp.where(counts.any(), size, 0), jnp.where(counts.any(), jnp.minimum(jnp.sqrt(variance), n), 0)


def median_stderr(single: Array, repetitions: int) -> Array:
    """Of the rounded median. Rounding can double an error, but adds at most 1/2."""
    stderr = single / math.sqrt(1 + (repetitions - 1) * _MEDIAN_EFFICIENCY)
    return stderr + jnp.minimum(stderr, 0.5)


def default_repetitions(level: float) -> int:
    return math.ceil(-1.5 * math.log1p(-level)) | 1


def default_buckets(order: int, rtol: float, level: float, repetitions: int) -> int:
    """By the Fisher information in log N of one bucket at every level."""
    loads = 2.0 ** np.arange(-20, 6)
    c = 1 - 1 / order
    full = -c * np.expm1(-loads)
    information = np.sum((c * loads * np.exp(-loads)) ** 2 / (full * (1 - full)))
    needed = (NormalDist().inv_cdf((1 + level) / 2) / rtol) ** 2 / information
    return max(32, math.ceil(_MARGIN * needed / (1 + (repetitions - 1) * _MEDIAN_EFFICIENCY)))


def default_levels(n: int, buckets: int) -> int:
    """Enough that a full vector leaves the last level sparse."""
    return max(4, math.ceil(math.log2(8 * n / buckets)) + 1)
