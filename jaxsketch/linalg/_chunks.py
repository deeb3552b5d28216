"""Dividing work into pieces of one shape, so that a loop over them is compiled once."""

import jax.numpy as jnp
from jax import Array


def in_chunks(size: int, *arrays: Array) -> tuple[Array, ...]:
    """The arrays as stacks of equal chunks of at most `size` rows, filled up with zeros."""
    length = len(arrays[0])
    count = -(-length // max(1, size))
    padded = (jnp.pad(a, [(0, -length % count)] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return tuple(a.reshape(count, -1, *a.shape[1:]) for a in padded)


def largest_divisor(count: int, most: int) -> int:
    """The size of the largest equal pieces that need no filling; at least 1."""
    return next(size for size in range(max(1, min(most, count)), 0, -1) if count % size == 0)
