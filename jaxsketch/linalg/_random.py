"""Blocks of isotropic random vectors: E[ω ωᴴ] = I for each column ω."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import squared

PROBES = ("rademacher", "gaussian", "sphere")


def draw_probes(key: Array, kind: str, n: int, count: int, dtype: Any) -> Array:
    """An (n, count) block. Complex probes have independent real and imaginary parts."""
    draw = _signs if kind == "rademacher" else jax.random.normal
    if jnp.issubdtype(dtype, jnp.complexfloating):
        real, imag = (draw(part, (n, count), jnp.finfo(dtype).dtype) for part in jax.random.split(key))
        # Rotating ±1 ± i onto the axes keeps |entry| = 1 exact.
        rotated = kind == "rademacher"
        block = lax.complex(real + imag, real - imag) / 2 if rotated else lax.complex(real, imag) / 2**0.5
    else:
        block = draw(key, (n, count), dtype)
    if kind == "sphere":
        block = block * lax.rsqrt(jnp.mean(squared(block), axis=0))
    return block


def _signs(key: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """Random ±1, spending one bit on each where `jax.random.rademacher` spends a word."""
    size = math.prod(shape)
    words = jax.random.bits(key, (-(-size // 32), 1), jnp.uint32)
    # Without the barrier XLA may fuse the generator into the unpacking and run it once for each bit.
    bits = (lax.optimization_barrier(words) >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return (1 - 2 * bits.astype(dtype)).reshape(-1)[:size].reshape(shape)
