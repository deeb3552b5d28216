"""Blocks of isotropic random vectors: E[ω ωᴴ] = I for each column ω."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import squared
from jaxsketch.linalg._platforms import by_platform
from jaxsketch.linalg._positions import positions
from jaxsketch.linalg._tree_array import Block, Rows, Shapes, TreeArray, count_rows, each, first_rows

_LARGE = 2**15


@jax.jit(static_argnames=("kind", "n", "count", "dtype"))
def draw_probes(key: Array, kind: str, n: Rows, count: int, dtype: Any) -> Block:
    """An (n, count) block. Complex probes have independent real and imaginary parts.

    The leaves of a pytree get the entries that a flat vector would have, but for normals in float64.
    """

    def draw(key: Array, dtype: Any) -> Block:
        if isinstance(n, int):
            return (_signs if kind == "rademacher" else _normals)(key, (n, count), dtype)
        return _in_leaves(key, kind == "rademacher", n, count, dtype)

    if jnp.issubdtype(dtype, jnp.complexfloating):
        real, imag = (draw(part, jnp.finfo(dtype).dtype) for part in jax.random.split(key))
        # Rotating ±1 ± i onto the axes keeps |entry| = 1 exact.
        if kind == "rademacher":
            block = each(lax.complex, real + imag, real - imag) / 2
        else:
            block = each(lax.complex, real, imag) / 2**0.5
    else:
        block = draw(key, dtype)
    if kind == "sphere":
        block = block * lax.rsqrt(squared(block).mean(axis=0))
    return block


def _in_leaves(key: Array, is_signs: bool, shapes: Shapes, count: int, dtype: Any) -> TreeArray:
    """Each entry is a function of its place, so each device draws its own shard."""
    is_packed = is_signs and count_rows(shapes) * count < 2**31 and jax.random.key_impl(key) == "threefry2x32"
    seed = jax.random.key_data(key) if is_packed else lax.optimization_barrier(_bits(key, 2))

    def leaf(shape: tuple[int, ...], start: int) -> Array:
        high, rows = positions(shape, start)
        columns = lax.broadcasted_iota(jnp.uint32, (count, *shape), 0)
        if is_packed:
            return lax.optimization_barrier(_signs_at(seed, rows * count + columns, dtype))
        # No block has 2²⁰ columns.
        first, second = threefry(seed, rows + 0 * columns, columns + (high << 20))
        if is_signs:
            return lax.optimization_barrier(1 - 2 * (first & 1).astype(dtype))
        return normals_from(first, second, dtype)

    return TreeArray(tuple(map(leaf, shapes, first_rows(shapes))), shapes)


def _signs_at(seed: Array, places: Array, dtype: Any) -> Array:
    words = jnp.bitwise_xor(*threefry(seed, jnp.uint32(0), places >> 5))
    return 1 - 2 * (words >> (places & 31) & 1).astype(dtype)


def _bits(key: Array, count: int) -> Array:
    """`jax.random.bits`, without the loop that takes a CPU a tenth of a second to compile."""
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.bits(key, (count,), jnp.uint32)
    return jnp.bitwise_xor(*threefry(jax.random.key_data(key), jnp.uint32(0), lax.iota(jnp.uint32, count)))


def _signs(key: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """Random ±1, spending one bit on each where `jax.random.rademacher` spends a word."""
    size = math.prod(shape)

    def unpacked() -> Array:
        return signs_from(_bits(key, -(-size // 32)), dtype)[:size].reshape(shape)

    def in_place() -> Array:
        """The same signs. A TPU's compiler takes seconds to reshape a large block."""
        rows, columns = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
        return _signs_at(jax.random.key_data(key), rows * shape[1] + columns, dtype)

    is_large = _LARGE <= size < 2**32 and jax.random.key_impl(key) == "threefry2x32"
    return by_platform(tpu=in_place, default=unpacked) if is_large else unpacked()


def signs_from(words: Array, dtype: Any) -> Array:
    """A sign for each bit, along the last axis."""
    # Without the barrier XLA may fuse the generator into the unpacking and run it once for each bit.
    bits = (lax.optimization_barrier(words[..., None]) >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return (1 - 2 * bits.astype(dtype)).reshape(*words.shape[:-1], 32 * words.shape[-1])


def _normals(key: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """Standard normals by Box and Muller's method, in one pass over memory.

    On a CPU `jax.random.normal` makes a pass for every four rounds of Threefry, and takes far longer.
    """
    if jnp.finfo(dtype).bits > 32:
        return jax.random.normal(key, shape, dtype)
    counters = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    first, second = threefry(lax.optimization_barrier(_bits(key, 2)), *counters)
    return normals_from(first, second, dtype)


def uniform_from(bits: Array, dtype: Any) -> Array:
    """Uniform numbers in (0, 1] from random words. The lowest bit is not used."""
    return ((bits >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def normals_from(first: Array, second: Array, dtype: Any) -> Array:
    """One standard normal, good to float32, from each pair of random words."""
    uniform = uniform_from(first, dtype)
    angle = lax.bitcast_convert_type(second, jnp.int32).astype(dtype) * (math.pi / 2**32)
    # Within ±π/2 this much of the series is exact in float32, and unlike `jnp.sin` it is vectorised.
    series = 0.0 * angle
    for power in range(13, 0, -2):
        series = 1 / math.factorial(power) - angle * angle * series
    return lax.optimization_barrier(jnp.sqrt(-2 * jnp.log(uniform)) * angle * series)


def below(first: Array, second: Array, bound: Any) -> Array:
    """Uniform integers below `bound` from pairs of random words. The lowest bit of `second` is not used."""
    bound = jnp.asarray(bound, jnp.uint32)
    # The words are the digits of a fraction. One alone would favour some values of a large bound.
    low = first * bound
    carry = low + high_word(second >> 1 << 1, bound) < low
    return (high_word(first, bound) + carry).astype(jnp.int32)


@jax.jit(static_argnums=1)
def uniform_below(key: Array, shape: tuple[int, ...], bound: Any) -> Array:
    """Uniform int32. `jax.random.randint` favours some values of a bound near 2³¹."""
    first, second = jax.random.bits(key, (2, *shape), jnp.uint32)
    return below(first, second, bound)


def high_word(a: Array, b: Array) -> Array:
    """Of the 64-bit product, from 16-bit halves."""
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)


@jax.jit
def threefry(seed: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """JAX's own generator, Threefry-2x32 with 20 rounds, written out so that XLA fuses it.

    See Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
    """
    schedule = seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA)
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << rotation | y >> (32 - rotation))
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y
