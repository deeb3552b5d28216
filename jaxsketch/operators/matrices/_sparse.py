"""Sparse operators: any sparse input, regrouped by rows and by columns."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import is_scipy_sparse, is_sharded, is_traced, module_for, working_dtype
from jaxsketch._internal._padding import on_device
from jaxsketch._internal._precision import check_sparse_precision
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.matrices._sparse_product import Pattern, as_coordinates, sparse_product

# From this share of stored entries on, a dense product is faster and the dense matrix about as small.
_DENSE_FROM = 0.2
_ALIGNMENT = 64  # bytes


def from_scipy_sparse(name: str, A: Any) -> Operator:
    shape, entries = checked_shape(A.shape, A.nnz), scipy_entries(name, A)
    return _from_entries(as_float_array(name, entries.data), entries.row, entries.col, shape)


def scipy_entries(name: str, A: Any) -> Any:
    entries = A.tocoo()
    if A.dtype == bool and not getattr(A, "has_canonical_format", True):
        # True and True make True, as in `toarray`.
        entries = entries.tocsr().tocoo()
    check_sparse_precision(name, entries, working_dtype(A.dtype))
    return entries


def from_jax_sparse(A: Any) -> Operator:
    return _from_entries(*_jax_entries(A))


@pytree
class Entries:
    """A sparse matrix as a list in any order. Entries at one place add up."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()


def sparse_entries(A: Any) -> Entries:
    """The entries of a SciPy or JAX sparse matrix, without regrouping them."""
    if not is_scipy_sparse(A):
        return Entries(*_jax_entries(A))
    shape, coo = checked_shape(A.shape, A.nnz), scipy_entries("A", A)
    # Zeros round the count up, so that the blocks of a stream share a few compilations.
    length = coo.nnz + -coo.nnz % 2 ** max(6, coo.nnz.bit_length() - 3)
    rows, columns = (_padded(indices, length, np.int32) for indices in (coo.row, coo.col))
    return Entries(_padded(coo.data, length, working_dtype(coo.dtype)), rows, columns, shape)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX adopts on a CPU without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.empty(size + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _padded(values: np.ndarray, length: int, dtype: Any) -> Array:
    """Converted and filled up with zeros in one copy."""
    buffer = aligned((length,), dtype)
    buffer[: len(values)], buffer[len(values) :] = values, 0
    return jax.device_put(buffer)


def _jax_entries(A: Any) -> tuple[Array, Any, Any, tuple[int, int]]:
    shape = checked_shape(A.shape, A.data.size)
    # A matrix that a compiled function closes over is regrouped now, once, not on each call.
    with jax.ensure_compile_time_eval():
        values, coordinates = as_coordinates(A)
        if values.dtype == bool and not A.unique_indices:
            values = _only_first(values, coordinates)
        values = as_float_array("A", values)
    lib = jnp if is_sharded(coordinates) else module_for(coordinates)
    rows, columns = lib.asarray(coordinates).astype(np.int32).T
    rows = lib.where(rows < 0, rows + shape[0], rows)
    columns = lib.where(columns < 0, columns + shape[1], columns)
    # Indices out of range mark padding. The CPU kernel does not check bounds.
    is_entry = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    if lib is jnp or not is_entry.all():
        values = jnp.where(is_entry, values, 0)
    return values, rows.clip(0, shape[0] - 1), columns.clip(0, shape[1] - 1), shape


def _only_first(values: Array, coordinates: Array) -> Array:
    """Truth values, of which at most one is true at each place."""
    order = jnp.lexsort((~values, *coordinates.T))
    is_repeat = jnp.all(coordinates[order[1:]] == coordinates[order[:-1]], axis=1)
    return values.at[order[1:]].set(values[order[1:]] & ~is_repeat)


def checked_shape(shape: tuple[int, ...], count: int) -> tuple[int, int]:
    if len(shape) != 2:
        raise ValueError(f"A has shape {shape}; pass a matrix, and use jax.vmap for a stack of them.")
    if max(*shape, count) >= 2**31:
        raise ValueError(
            f"A has shape {shape} and {count} entries, but indices have 32 bits; "
            "split it into smaller matrices."
        )
    return int(shape[0]), int(shape[1])


def _from_entries(values: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> Operator:
    if len(values) >= _DENSE_FROM * shape[0] * shape[1]:
        dense = jnp.zeros(shape, values.dtype)
        return from_dense(dense.at[rows, columns].add(values) if dense.size else dense, is_users=True)
    return regrouped(values, rows, columns, shape)


def regrouped(values: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> "_Sparse":
    order, pattern = make_pattern(rows, columns, shape)
    return _Sparse(values if order is None else values[order], pattern, shape)


def make_pattern(rows: Any, columns: Any, shape: tuple[int, int]) -> tuple[Any, Pattern]:
    """The order that sorts entries by row (None if they are known to be sorted), and their pattern."""
    order, row_starts = group(rows, shape[0])
    if order is not None:
        rows, columns = rows[order], columns[order]
    by_column, column_starts = group(columns, shape[1])
    by_column = np.arange(len(rows)) if by_column is None else by_column
    indices = row_starts, columns, column_starts, rows[by_column], by_column, rows
    return order, Pattern(*(on_device(index, jnp.int32) for index in indices))


def from_pattern(values: Array, pattern: Pattern, shape: tuple[int, int]) -> Operator:
    return _Sparse(values, pattern, shape)


def group(labels: Any, count: int) -> tuple[Any, Any]:
    """The order that sorts `labels` (None if they are known to be sorted), and where each group starts."""
    size = len(labels)
    if is_traced(labels):
        order = la.cond(
            jnp.all(labels[1:] >= labels[:-1]),
            lambda: jnp.arange(size, dtype=jnp.int32),
            lambda: jnp.argsort(labels).astype(jnp.int32),
        )
        return order, group_starts(labels, count)
    if np.all(labels[1:] >= labels[:-1]):
        return None, np.searchsorted(labels, np.arange(count + 1, dtype=labels.dtype))
    from scipy.sparse import csr_array

    # Transposing a matrix with one entry in each row is a counting sort, in linear time.
    starts = np.arange(size + 1, dtype=np.int32)
    grouped = csr_array((np.ones(size, np.int8), labels, starts), shape=(size, count)).tocsc()
    return grouped.indices, grouped.indptr


def group_starts(labels: Array, count: int) -> Array:
    return jnp.cumsum(jnp.zeros(count + 1, jnp.int32).at[labels + 1].add(1), dtype=jnp.int32)


class SparseOperator(Operator):
    """The stored matrix, or its adjoint."""

    values: Array
    sizes: tuple[int, int]
    is_adjoint: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def _places(self) -> tuple[Array, Array]:
        """The stored row and column of each value."""
        raise NotImplementedError

    @property
    def entries(self) -> Entries:
        rows, columns = self._places
        if self.is_adjoint:
            return Entries(self.values.conj(), columns, rows, self.sizes)
        return Entries(self.values, rows, columns, self.sizes)

    @property
    def merged(self) -> tuple[Array, Array, Array]:
        """By stored column: the values, added up in the first of a place; the columns; which are first."""
        raise NotImplementedError

    def _adjoint(self) -> Operator:
        changes: Any = {"sizes": self.sizes[::-1], "is_adjoint": not self.is_adjoint}
        return dataclasses.replace(self, **changes)


@pytree
class _Sparse(SparseOperator):
    values: Array
    pattern: Pattern
    sizes: tuple[int, int] = static()
    is_adjoint: bool = static(default=False)

    def _apply(self, block: Array) -> Array:
        if self.values.size == 0:
            return jnp.zeros((self.shape[0], block.shape[1]), block.dtype)
        values = self.values.conj() if self.is_adjoint else self.values
        return sparse_product(values, block, self.pattern, transpose=self.is_adjoint)

    @property
    def _places(self) -> tuple[Array, Array]:
        return self.pattern.row_indices, self.pattern.indices

    @property
    def merged(self) -> tuple[Array, Array, Array]:
        p, count = self.pattern, len(self.values)
        columns, values = p.indices[p.transposed_order], self.values[p.transposed_order]
        is_new = (jnp.diff(p.transposed_indices, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
        firsts = jax.lax.cummax(jnp.where(is_new, jnp.arange(count, dtype=jnp.int32), 0))
        return jax.ops.segment_sum(values, firsts, count, indices_are_sorted=True), columns, is_new

    def _equals_adjoint(self) -> Array:
        p = self.pattern
        is_mirrored = jnp.array_equal(p.starts, p.transposed_starts) & jnp.all(
            p.indices == p.transposed_indices
        )
        return is_mirrored & jnp.all(self.values == self.values[p.transposed_order].conj())
