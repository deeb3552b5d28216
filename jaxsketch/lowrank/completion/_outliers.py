"""The chance that each entry is an outlier.

Outliers are of three kinds, whose shares are learned: stuck at the lowest value, stuck at the highest, or
anywhere. An ordinary entry may lie at an extreme too, by being cut off there. So the zeros of a rain gauge
and the top marks of a rating are outliers only where the fit lies far from them.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.lowrank.completion._posterior import Sides, mean_factors, square_factors
from jaxsketch.lowrank.completion._units import Data

FIRST_SHARE = 0.02
# Ordinary residuals are judged by Student's t with so many degrees of freedom. By the normal law, what the
# components have not yet explained would be cast out before they could.
_FREEDOM = 16
_PEAK = math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2


def first_weights(data: Data) -> Array:
    return data.table.weigh(4 / jnp.maximum(data.table.filled**2, 4))


def reweighted(data: Data, sides: Sides, shares: Array) -> tuple[Array, Array]:
    """The chance that each entry is ordinary, and new shares of the lowest, other and highest outliers."""
    table, ends, is_ordinary, _ = data
    assert ends is not None
    means = table.fitted(mean_factors(sides))
    variances = jnp.maximum(table.fitted(square_factors(sides)) - means**2, 0)
    variances += 1 / (table.spread(sides[0].precisions, 0) * table.spread(sides[1].precisions, 1))
    scores = (table.filled - means) * jax.lax.rsqrt(variances)
    density = _PEAK - (_FREEDOM + 1) / 2 * jnp.log1p(scores**2 / _FREEDOM) - jnp.log(variances) / 2
    # Wallace's approximation carries Student's tail over to the normal one.
    normal = math.sqrt(_FREEDOM - 0.5) * jnp.arcsinh(scores / math.sqrt(_FREEDOM))
    tail = jax.lax.erfc(ends * normal / math.sqrt(2)) / 2
    ordinary = (1 - jnp.sum(shares)) * jnp.where(ends == 0, jnp.exp(density), tail)
    anywhere = shares[1] / (math.pi * (1 + table.filled**2))
    outlying = jnp.where(ends == 0, anywhere, jnp.where(ends < 0, shares[0], shares[2]))
    weights = table.weigh(jax.nn.sigmoid(jnp.log(jnp.maximum(ordinary, 1e-30)) - jnp.log(outlying)))
    weights = jnp.where(ordinary > 1e-30, weights, 0)
    weights = weights if is_ordinary is None else table.weigh(jnp.where(is_ordinary, 1, weights))
    chances, total = table.weigh(1 - weights), jnp.sum(table.weigh(1.0))
    counts = jnp.stack([jnp.sum(jnp.where(ends == end, chances, 0)) for end in (-1, 0, 1)])
    return weights, (counts + FIRST_SHARE) / (total + 1)
