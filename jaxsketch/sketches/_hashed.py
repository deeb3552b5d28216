"""Sketches with a few nonzeros in each column, which a hash of the column's number places."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_count, module_for
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators.matrices._sparse import Entries, group
from jaxsketch.operators.matrices._sparse_product import Pattern, sparse_product
from jaxsketch.sketches._core import Sketch, accumulate, checked, draw_seeds

_CHUNKS = la.Blocks(2**17)
# Up to this many nonzeros are kept in the order of the rows, which makes a product several times as fast.
_MOST_STORED = 2**24
_TPU_LANES = 128

T = TypeVar("T", bound="HashedSketch")


@pytree
class HashedSketch(Sketch):
    seed: Array
    stored: tuple[Array, Pattern] | None
    nonzeros: int = static()

    @property
    def _scale(self) -> float:
        return self.nonzeros**-0.5

    def _places(self, positions: Array) -> tuple[Array, Array]:
        """The rows of the nonzeros in these columns, and their signs as int8, along a last axis."""
        raise NotImplementedError

    def _places_in(self, shape: tuple[int, ...], start: int) -> tuple[Array, Array]:
        """Those for a leaf of this shape, whose first entry has this position."""
        return self._places(la.positions(shape, start)[1].astype(jnp.int32))

    def _bits(self, positions: Array) -> tuple[Array, Array]:
        slots = jnp.arange(self.nonzeros, dtype=jnp.uint32)
        return la.threefry(self.seed, positions.astype(jnp.uint32)[..., None], slots)

    def _stored_values(self, signs: Array) -> Array:
        return signs

    def _stored_or(self, direct: Callable[[Array], Array], block: Array, transpose: bool) -> Array:
        """Only a CPU has a kernel for the stored entries. Elsewhere, under jit, they are not even sorted."""
        if self.stored is None:
            return direct(block)
        signs, pattern = self.stored

        def stored(block: Array) -> Array:
            values = self._stored_values(signs).astype(block.dtype) * self._scale
            return sparse_product(values, block, pattern, transpose=transpose)

        return la.by_platform(block, cpu=stored, default=direct)

    def _apply(self, block: Array) -> Array:
        return self._stored_or(super()._apply, block, transpose=True)

    def _apply_rows(self, block: Array, start: Array) -> Array:
        def plain(block: Array) -> Array:
            return self._scatter(block, start)

        def in_whole_tiles(block: Array) -> Array:
            # A TPU copies such a block into rows of whole tiles in any case. Done first, it saves a pass.
            return plain(jnp.pad(block, ((0, 0), (0, -width % _TPU_LANES))))[:, :width]

        if (width := block.shape[1]) < _TPU_LANES // 2 or width % _TPU_LANES == 0:
            return plain(block)
        return la.by_platform(block, tpu=in_whole_tiles, default=plain)

    def _scatter(self, block: Array, start: Array) -> Array:
        rows, signs = self._places(start + jnp.arange(len(block), dtype=jnp.int32))

        def add(total: Array, rows: Array, signs: Array) -> Array:
            return total.at[rows].add(signs.astype(block.dtype)[:, None] * block)

        zeros = jnp.zeros((self.shape[0], block.shape[1]), block.dtype)
        return accumulate(add, zeros, (rows.T, signs.T)) * self._scale

    def _apply_leaves(self, block: la.TreeArray) -> Array:
        """Each device scatters its own shards, and only the sums are exchanged."""
        total = jnp.zeros((block.shape[1], self.shape[0]), block.dtype)
        for leaf, start in zip(block.leaves, la.first_rows(block.shapes), strict=True):
            # Or XLA may hash all leaves before it scatters the first, and hold all their rows at once.
            in_turn = dataclasses.replace(self, seed=la.tied(self.seed, jnp.isnan(total[0, 0])))
            rows, signs = in_turn._places_in(leaf.shape[1:], start)
            for slot in range(self.nonzeros):
                terms = signs[..., slot].astype(leaf.dtype) * leaf
                total = total.at[:, rows[..., slot]].add(
                    terms, mode="promise_in_bounds", wrap_negative_indices=False
                )
        return total.T * self._scale

    def _apply_entries(self, entries: Entries) -> Array:
        def add(total: Array, values: Array, positions: Array, columns: Array) -> Array:
            rows, signs = self._places(positions)
            return total.at[rows, columns[:, None]].add(signs * (values * self._scale)[:, None])

        def product(size: int) -> Array:
            zeros = jnp.zeros((self.shape[0], entries.shape[1]), entries.values.dtype)
            return accumulate(add, zeros, la.in_chunks(size, entries.values, entries.rows, entries.columns))

        return _CHUNKS.run(product, len(entries.values), self.nonzeros)

    def _apply_adjoint(self, block: Array) -> Array:
        return self._stored_or(self._gather, block, transpose=False)

    def _gather(self, block: Array) -> Array:
        rows, signs = self._places(jnp.arange(self.shape[1], dtype=jnp.int32))

        def add(total: Array, rows: Array, signs: Array) -> Array:
            return total + signs.astype(block.dtype)[:, None] * block[rows]

        zeros = jnp.zeros((self.shape[1], block.shape[1]), block.dtype)
        return accumulate(add, zeros, (rows.T, signs.T)) * self._scale


def with_stored(sketch: T) -> T:
    (m, n), nonzeros = sketch.shape, sketch.nonzeros
    if max(m, n * nonzeros) > _MOST_STORED:
        return sketch
    rows, signs = _all_places(sketch)
    # Outside jit the host sorts, in linear time.
    lib = module_for(rows)
    order, starts = group(lib.asarray(rows), m)
    order = np.arange(len(rows)) if order is None else order
    indices = lib.arange(n + 1, dtype=np.int32) * nonzeros, rows, starts, order // nonzeros, order
    return dataclasses.replace(sketch, stored=(signs, Pattern(*(jnp.asarray(i, jnp.int32) for i in indices))))


@jax.jit
def _all_places(sketch: HashedSketch) -> tuple[Array, Array]:
    rows, signs = sketch._places(jnp.arange(sketch.shape[1], dtype=jnp.int32))
    return rows.ravel(), signs.ravel()


def signs_of(bits: Array) -> Array:
    return 1 - 2 * (bits & 1).astype(jnp.int8)


@pytree
class SparseSign(HashedSketch):
    """A sparse sketch from `count_sketch` or `sparse_sign`, whose nonzeros can be trained.

    The rows form one band for each nonzero of a column, and each band is a CountSketch.
    """

    @property
    @public
    def values(self) -> Array:
        """The nonzeros of each column from top to bottom, of shape (n, nonzeros)."""
        return _values(self)

    @public
    def with_values(self, values: Any) -> "SparseSign":
        """The sketch that has these `values` in the same places. It is as sparse, and as cheap to apply.

        Products have derivatives in the values, so a sketch can be learned with one parameter for each
        nonzero. The guarantees of the random signs then no longer hold.

        Examples:
            >>> import jax, jax.numpy as jnp, jaxsketch as js
            >>> S, A = js.sketches.count_sketch(jax.random.key(0), 4, 10), jnp.ones((10, 3))
            >>> jax.grad(lambda values: jnp.sum((S.with_values(values) @ A) ** 2))(S.values).shape
            (10, 1)

        References:
            Indyk, Vakilian and Yuan, "Learning-Based Low-Rank Approximations".
        """
        values, shape = as_float_array("values", values), (self.shape[1], self.nonzeros)
        if values.shape != shape or jnp.iscomplexobj(values):
            raise ValueError(
                f"values is {values.dtype} of shape {values.shape}; pass real ones of shape {shape}."
            )
        return _Learned(self.sizes, values.dtype, self.seed, self.stored, self.nonzeros, values)

    def _places(self, positions: Array) -> tuple[Array, Array]:
        edges = np.arange(self.nonzeros + 1, dtype=np.int64) * self.shape[0] // self.nonzeros
        first, second = self._bits(positions)
        return jnp.asarray(edges[:-1], jnp.int32) + la.below(first, second, np.diff(edges)), signs_of(second)


@jax.jit
def _values(sketch: SparseSign) -> Array:
    return (
        sketch._places(jnp.arange(sketch.shape[1], dtype=jnp.int32))[1].astype(sketch.dtype) * sketch._scale
    )


@pytree
class _Learned(SparseSign):
    """The values take the place of the signs, and are the only leaf of floats."""

    own_values: Array

    @property
    def _scale(self) -> float:
        return 1.0

    def _places(self, positions: Array) -> tuple[Array, Array]:
        return super()._places(positions)[0], self.own_values[positions]

    def _stored_values(self, signs: Array) -> Array:
        return self.own_values.ravel()


@public
def count_sketch(key: Array, m: int, n: int, *, dtype: Any = jnp.float32) -> SparseSign:
    """CountSketch: each of the n coordinates is added, with a random sign, to one of m buckets.

    A product costs one operation for each nonzero of A. To embed every subspace of dimension d it needs of
    the order of d² rows; see `subspace_rows`. The arguments are those of `gaussian`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.count_sketch(jax.random.key(0), 100, 10_000)
        >>> print((S @ jnp.ones((10_000, 3))).shape, jnp.linalg.norm(S @ jnp.eye(10_000, 1)))
        (100, 3) 1.0

    References:
        Clarkson and Woodruff, "Low rank approximation and regression in input sparsity time".
    """
    return sparse_sign(key, m, n, 1, dtype=dtype)


@public
def sparse_sign(
    key: Array, m: int, n: int, nonzeros: int | None = None, *, dtype: Any = jnp.float32
) -> SparseSign:
    """A sketch with `nonzeros` entries ±1/√nonzeros in each column: by default 8, or m if that is less.

    In practice it needs about as many rows as `gaussian`, whose arguments it shares, at a far lower cost.

    References:
        Kane and Nelson, "Sparser Johnson-Lindenstrauss transforms".
    """
    key, (m, n), dtype = checked(key, m, n, dtype)
    nonzeros = min(8, m) if nonzeros is None else check_count("nonzeros", nonzeros)
    if nonzeros > m:
        raise ValueError(f"nonzeros={nonzeros} is more than the m={m} entries of a column.")
    return with_stored(SparseSign((m, n), dtype, draw_seeds(key), None, nonzeros))
