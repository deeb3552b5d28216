"""The place of each entry of a leaf in the whole vector, computed where the entry lies and in 32 bits."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DIGIT = 2**16


def positions(shape: tuple[int, ...], start: int, base: int = 2**31) -> tuple[Array, Array]:
    """divmod(start + the row-major place, base) for each entry, as uint32. The base is at most 2³¹."""
    # A reshaped range would not be divided among devices.
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    if start + math.prod(shape) <= base:
        terms = (lax.broadcasted_iota(jnp.uint32, shape, a) * np.uint32(s) for a, s in enumerate(strides))
        whole = sum(terms, jnp.full(shape, start, jnp.uint32))
        return jnp.zeros_like(whole), whole

    # Each axis is divided apart. XLA would store a quotient of the leaf's size.
    quotient, remainder = (jnp.uint32(part) for part in divmod(start, base))
    for axis, (length, stride) in enumerate(zip(shape, strides, strict=True)):
        # The multiples of a stride come from a table for each 16-bit digit of the index.
        index = jnp.expand_dims(lax.iota(jnp.uint32, length), range(1, len(shape) - axis))
        for unit in (1, _DIGIT)[: 1 + (length > _DIGIT)]:
            multiples = np.arange(min(_DIGIT, -(-length // unit)), dtype=np.int64) * unit * stride
            high, low = (
                jnp.asarray(t, jnp.uint32)[index // unit % _DIGIT] for t in np.divmod(multiples, base)
            )
            carries = (remainder := remainder + low) >= np.uint32(base)
            quotient, remainder = quotient + high + carries, remainder - carries * np.uint32(base)
    return quotient, remainder
