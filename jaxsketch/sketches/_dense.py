"""Sketches without zeros. Their columns are drawn when needed, a chunk at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import working_dtype
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators._core import Operator
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.matrices._sparse import Entries
from jaxsketch.sketches._core import Sketch, accumulate, checked, draw_seeds

_CHUNKS = la.Blocks(2**21, bytes_each=4)


@pytree
class DenseSketch(Sketch):
    seed: Array

    _has_fast_transform = False

    @property
    def _takes_half(self) -> bool:
        return self.dtype == jnp.float32 and la.may_round()

    @property
    def _coarseness(self) -> float:
        return la.coarseness(self.dtype)

    def _columns(self, positions: Array, dtype: Any) -> Array:
        """These columns of S, as rows."""
        raise NotImplementedError

    def _bits(self, positions: Array, count: int) -> tuple[Array, Array]:
        return la.threefry(
            self.seed, positions.astype(jnp.uint32)[:, None], jnp.arange(count, dtype=jnp.uint32)
        )

    def _in_chunks(self, work: Callable[[int], Array], count: int, values: Array) -> Array:
        """`work(columns of S at once)`. Each meets a row of these values."""
        entries = self.shape[0] + math.prod(values.shape[1:])
        return _CHUNKS.run(work, count, entries * max(1, values.dtype.itemsize // 4))

    def _apply_rows(self, block: Array, start: Array) -> Array:
        dtype, inner = working_dtype(block.dtype), la.data_inner if la.may_round() else la.inner

        def product(most: int) -> Array:
            count = -(-len(block) // most)
            size = -(-len(block) // count)

            def add(total: Array, first: Array) -> Array:
                # The last chunk overlaps the one before it, since padding would copy the block.
                at = jnp.minimum(first, len(block) - size)
                positions = at + jnp.arange(size, dtype=jnp.int32)
                rows = jnp.where(positions[:, None] >= first, lax.dynamic_slice_in_dim(block, at, size), 0)
                return total + inner(self._columns(start + positions, dtype), rows)

            zeros = jnp.zeros((self.shape[0], block.shape[1]), dtype)
            return accumulate(add, zeros, (jnp.arange(count, dtype=jnp.int32) * size,))

        return self._in_chunks(product, len(block), block)

    def _apply_entries(self, entries: Entries) -> Array:
        def add(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return total.at[columns].add(values[:, None] * self._columns(rows, values.dtype))

        def product(size: int) -> Array:
            zeros = jnp.zeros((entries.shape[1], self.shape[0]), entries.values.dtype)
            return accumulate(add, zeros, la.in_chunks(size, entries.values, entries.rows, entries.columns)).T

        return self._in_chunks(product, len(entries.values), entries.values)

    def _apply_adjoint(self, block: Array) -> Array:
        def rows(positions: Array) -> Array:
            return la.matmul(self._columns(positions, block.dtype), block)

        def product(size: int) -> Array:
            (positions,) = la.in_chunks(size, jnp.arange(self.shape[1], dtype=jnp.int32))
            chunks = lax.map(jax.checkpoint(rows, prevent_cse=False), positions)
            return chunks.reshape(-1, block.shape[1])[: self.shape[1]]

        return self._in_chunks(product, self.shape[1], block)


def held(op: Operator, dtype: Any) -> Operator:
    """A sketch that would draw its entries for each of many products, as an array if they fit."""
    most = la.share_of_budget(1 / 4, bytes_each=4)
    if not isinstance(op, DenseSketch) or op._has_fast_transform or math.prod(op.shape) > most:
        return op
    return from_dense(
        op._columns(jnp.arange(op.shape[1], dtype=jnp.int32), jnp.result_type(op.dtype, dtype)).T
    )


@pytree
class _Gaussian(DenseSketch):
    def _columns(self, positions: Array, dtype: Any) -> Array:
        normals = la.normals_from(*self._bits(positions, self.shape[0]), jnp.float32)
        return normals.astype(dtype) * self.shape[0] ** -0.5


@public
def gaussian(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> Sketch:
    """An m × n sketch with independent N(0, 1/m) entries. It needs the fewest rows, and m·n·d operations.

    `jl_rows`, `subspace_rows`, `projection_cost_rows` and `gordon_rows` give the m for each guarantee.

    Args:
        key: A JAX random key.
        m: The rows of the sketch.
        n: The rows of the matrices that it is applied to; or a pytree, whose parameters it counts.
        dtype: That of `to_dense()`, and the least precision of a product.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.gaussian(jax.random.key(0), 2000, 100)
        >>> print(f"{jnp.linalg.norm(S @ jnp.ones(100)):.0f}")
        10
    """
    key, sizes, dtype = checked(key, m, n, dtype)
    return _Gaussian(sizes, dtype, draw_seeds(key))


@pytree
class _Rademacher(DenseSketch):
    def _columns(self, positions: Array, dtype: Any) -> Array:
        m = self.shape[0]
        return la.signs_from(self._bits(positions, -(-m // 32))[0], dtype)[:, :m] * m**-0.5


@public
def rademacher(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> Sketch:
    """An m × n sketch with independent entries ±1/√m: as good as `gaussian`, and faster to draw."""
    key, sizes, dtype = checked(key, m, n, dtype)
    return _Rademacher(sizes, dtype, draw_seeds(key))
