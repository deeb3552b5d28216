"""The subsampled randomized Hadamard transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.sketches._core import Sketch, checked, draw_seeds
from jaxsketch.sketches._dense import DenseSketch

# The transform is a Kronecker product of matrices with at most 2⁶ rows, each applied as a matrix product.
_FACTOR_BITS = 6
_CHUNK_ENTRIES = 2**24
_ROUNDS_PER_BIT = 8


@public
def srht(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> Sketch:
    """Random signs, a Hadamard transform, and m of its rows without replacement; entries are ±1/√m.

    Any n is padded with zeros to a power of two, which m must not exceed. A product takes O(n log n)
    operations for each column; `apply_rows` and sparse input take O(m) for each entry. For the guarantee, see
    `subspace_rows`, and for the arguments `gaussian`.

    References:
        Tropp, "Improved analysis of the subsampled randomized Hadamard transform".
    """
    key, (m, n), dtype = checked(key, m, n, dtype)
    bits = (n - 1).bit_length()
    if m > 2**bits:
        raise ValueError(f"m={m} is more than the {2**bits} rows of the Hadamard matrix for n={n}.")
    return _Hadamard((m, n), dtype, *_draw(key, m, bits))


@jax.jit(static_argnums=(1, 2))
def _draw(key: Array, m: int, bits: int) -> tuple[Array, Array]:
    """The rows are the start of a shuffle that needs no array of length n.

    See Hoang, Morris and Rogaway, "An enciphering scheme based on a card shuffle".
    """

    def swap_or_not(rows: Array, seeds: Array) -> tuple[Array, None]:
        partners = rows ^ (seeds[1, 0] & jnp.uint32(2**bits - 1))
        coins = la.threefry(seeds[0], jnp.maximum(rows, partners), jnp.uint32(0))[0] & 1
        return jnp.where(coins == 1, partners, rows), None

    seeds = draw_seeds(key, _ROUNDS_PER_BIT * (bits + 4), 2)
    return seeds[0, 0], la.scan(swap_or_not, jnp.arange(m, dtype=jnp.uint32), seeds[1:])[0]


def _parity_signs(bits: Array, dtype: Any) -> Array:
    return 1 - 2 * (lax.population_count(bits) & 1).astype(dtype)


def _transform(block: Array) -> Array:
    bits, width = len(block).bit_length() - 1, block.shape[1]
    before = 1
    for part in np.array_split(np.arange(bits), max(1, -(-bits // _FACTOR_BITS))):
        index = jnp.arange(2 ** len(part), dtype=jnp.uint32)
        factor = _parity_signs(index & index[:, None], block.dtype)
        block = la.matmul(factor, block.reshape(before, len(index), -1))
        before *= len(index)
    return block.reshape(-1, width)


@pytree
class _Hadamard(DenseSketch):
    rows: Array

    _has_fast_transform = True

    def _signs(self, positions: Array, dtype: Any) -> Array:
        return _parity_signs(self._bits(positions, 1)[0], dtype) * self.shape[0] ** -0.5

    def _columns(self, positions: Array, dtype: Any) -> Array:
        entries = _parity_signs(positions.astype(jnp.uint32)[:, None] & self.rows, dtype)
        return entries * self._signs(positions, dtype)

    def _in_panels(self, apply: Any, block: Array) -> Array:
        """`apply(panel, signs, padded length)` for a few columns at a time."""
        n, count = self.shape[1], block.shape[1]
        length = 2 ** (n - 1).bit_length()
        signs = lax.optimization_barrier(self._signs(jnp.arange(n, dtype=jnp.int32), block.dtype))
        panels = -(-count // max(1, _CHUNK_ENTRIES // length))
        if panels == 1:
            return apply(block, signs, length)
        stack = jnp.pad(block, ((0, 0), (0, -count % panels))).reshape(len(block), panels, -1).swapaxes(0, 1)
        results = lax.map(lambda panel: apply(panel, signs, length), stack)
        return results.swapaxes(0, 1).reshape(results.shape[1], -1)[:, :count]

    def _apply(self, block: Array) -> Array:
        def apply(panel: Array, signs: Array, length: int) -> Array:
            return _transform(jnp.pad(signs * panel, ((0, length - len(panel)), (0, 0))))[self.rows]

        return self._in_panels(apply, block)

    def _apply_adjoint(self, block: Array) -> Array:
        def apply(panel: Array, signs: Array, length: int) -> Array:
            spread = jnp.zeros((length, panel.shape[1]), panel.dtype).at[self.rows].add(panel)
            return signs * _transform(spread)[: len(signs)]

        return self._in_panels(apply, block)
