"""ℓp norms of columns and their Hölder duals, for 1 ≤ p ≤ ∞, at any scale."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la


def conjugate(p: float) -> float:
    """The p* with 1/p + 1/p* = 1."""
    return math.inf if p == 1 else 1.0 if p == math.inf else p / (p - 1)


def power(sizes: Array, exponent: float) -> Array:
    """sizes^exponent, but 0 at 0, with a derivative of 0 there."""
    return jnp.where(sizes == 0, 0, jnp.where(sizes == 0, 1, sizes) ** exponent)


def p_norms(block: Array, p: float) -> Array:
    """Along the first axis."""
    scale = la.magnitude(block, axis=0)
    sizes = jnp.abs(block) / scale
    return scale[0] * (sizes.max(axis=0) if p == math.inf else power(power(sizes, p).sum(axis=0), 1 / p))


def normalized(block: Array, p: float) -> Array:
    """Columns of norm 1, but for those that are 0."""
    norms = p_norms(block, p)
    return block / jnp.where(norms == 0, 1, norms)


def duals(block: Array, p: float) -> Array:
    """For each column x, a y with ‖y‖_p* = 1 and yᴴ x = ‖x‖_p. That of 0 is 0."""
    sizes = jnp.abs(block) / la.magnitude(block, axis=0)
    if p == math.inf:
        places = jnp.expand_dims(jnp.arange(len(block), dtype=jnp.int32), range(1, block.ndim))
        return jnp.where(places == jnp.argmax(sizes, axis=0), jnp.sign(block), 0)
    return normalized(jnp.sign(block) * power(sizes, p - 1), conjugate(p))
