"""The subsampled randomized Hadamard transform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import working_dtype
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.sketches._core import Sketch, accumulate, checked, draw_seeds
from jaxsketch.sketches._dense import DenseSketch

# The transform is a Kronecker product of matrices with at most 2⁶ rows, each applied as a matrix product.
_FACTOR_BITS = 6
# A tile has at least 2¹⁰ rows, so that those products are not too small.
_TILE_BITS = 10
# Tiles that are transformed at once; and a panel of the columns of one tile.
_TILES, _PANELS = la.Blocks(2**18, bytes_each=8), la.Blocks(2**24)
_ROUNDS_PER_BIT = 8
# A GPU does so many of them in one step. More would take long to compile.
_FUSED_ROUNDS = 16


@public
def srht(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> Sketch:
    """Random signs, a Hadamard transform, and m of its rows without replacement; entries are ±1/√m.

    Any n is padded with zeros to a power of two, which m must not exceed. A product takes O(log m)
    operations for each entry of dense input, and O(m) for one of sparse input. For the guarantee, see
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
        for round_seeds in seeds:
            partners = rows ^ (round_seeds[1, 0] & jnp.uint32(2**bits - 1))
            coins = la.threefry(round_seeds[0], jnp.maximum(rows, partners), jnp.uint32(0))[0] & 1
            rows = jnp.where(coins == 1, partners, rows)
        return rows, None

    def shuffled(at_once: int) -> Array:
        # A round of zeros swaps nothing.
        return la.scan(swap_or_not, jnp.arange(m, dtype=jnp.uint32), *la.in_chunks(at_once, seeds[1:]))[0]

    seeds = draw_seeds(key, _ROUNDS_PER_BIT * (bits + 4), 2)
    return seeds[0, 0], la.for_platform(lambda platform: _FUSED_ROUNDS if platform == "gpu" else 1, shuffled)


def parity_signs(bits: Array, dtype: Any) -> Array:
    return 1 - 2 * (lax.population_count(bits) & 1).astype(dtype)


def _transform(tiles: Array) -> Array:
    """Along the middle axis of three."""
    shape, bits = tiles.shape, tiles.shape[1].bit_length() - 1
    before = len(tiles)
    for part in np.array_split(np.arange(bits), max(1, -(-bits // _FACTOR_BITS))):
        index = jnp.arange(2 ** len(part), dtype=jnp.uint32)
        factor = parity_signs(index & index[:, None], tiles.dtype)
        tiles = (la.data_matmul if la.may_round() else la.matmul)(
            factor, tiles.reshape(before, len(index), -1)
        )
        before *= len(index)
    return tiles.reshape(shape)


@pytree
class _Hadamard(DenseSketch):
    """The Hadamard matrix is a Kronecker product too: each tile of rows is transformed by a smaller one, and
    the m rows that are wanted of it are added up with the signs of the other factor."""

    rows: Array

    _has_fast_transform = True

    def _signs(self, positions: Array, dtype: Any) -> Array:
        return parity_signs(self._bits(positions, 1)[0], dtype) * self.shape[0] ** -0.5

    def _columns(self, positions: Array, dtype: Any) -> Array:
        entries = parity_signs(positions.astype(jnp.uint32)[:, None] & self.rows, dtype)
        return entries * self._signs(positions, dtype)

    def _times_tiles(self, tiles: Array, first: Array) -> Array:
        """The product with consecutive tiles, of which this is the first row."""
        count, height, _ = tiles.shape
        positions = first + jnp.arange(count * height, dtype=jnp.int32)
        signs = lax.optimization_barrier(self._signs(positions, tiles.dtype)).reshape(count, height, 1)
        wanted = _transform(signs * tiles)[:, self.rows & jnp.uint32(height - 1)]
        across = parity_signs(positions[::height, None].astype(jnp.uint32) & self.rows, tiles.dtype)
        return jnp.sum(across[..., None] * wanted, axis=0)

    def _tiled(self, work: Callable[..., Array], block: Array, length: int, is_aligned: bool) -> Array:
        """`work(panel, shape of its tiles in a step, offset of each step)`, for so many consecutive rows."""
        bits = max(_TILE_BITS, (self.shape[0] - 1).bit_length() - 1)
        height = 2 ** min(bits, (length - 1).bit_length())
        count = -(-length // height) + (not is_aligned)

        def in_steps(panel: Array, most: int) -> Array:
            steps = -(-count // most)
            shape = -(-count // steps), height, panel.shape[1]
            return work(panel, shape, jnp.arange(steps, dtype=jnp.int32) * (shape[0] * height))

        def of_panel(panel: Array) -> Array:
            return _TILES.run(partial(in_steps, panel), count, max(height, self.shape[0]) * panel.shape[1])

        return _PANELS.run(partial(la.by_columns, of_panel, block), block.shape[1], height)

    def _apply(self, block: Array) -> Array:
        return self._apply_rows(block, jnp.int32(0), is_aligned=True)

    def _apply_rows(self, block: Array, start: Array, is_aligned: bool = False) -> Array:
        dtype = working_dtype(block.dtype)

        def product(panel: Array, shape: tuple[int, int, int], offsets: Array) -> Array:
            def add(total: Array, first: Array) -> Array:
                at = first + jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
                rows = panel.at[at].get(mode="fill", fill_value=0, wrap_negative_indices=False)
                return total + self._times_tiles(rows.astype(dtype).reshape(shape), start + first)

            return accumulate(add, jnp.zeros((self.shape[0], shape[2]), dtype), (offsets - start % shape[1],))

        return self._tiled(product, block, len(block), is_aligned)

    def _apply_adjoint(self, block: Array) -> Array:
        def product(panel: Array, shape: tuple[int, int, int], offsets: Array) -> Array:
            def rows(first: Array) -> Array:
                tiles = jnp.zeros_like(panel, shape=shape)
                return jax.linear_transpose(partial(self._times_tiles, first=first), tiles)(panel)[0]

            return lax.map(rows, offsets).reshape(-1, shape[2])[: self.shape[1]]

        return self._tiled(product, block, self.shape[1], is_aligned=True)
