"""What all sketches share: products with dense and sparse matrices, whole or a block of rows at a time."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_data, as_float_array, is_array_like
from jaxsketch._internal._checks import (
    check_count,
    check_dtype,
    check_key,
    is_array,
    is_half,
    is_sparse,
    is_traced,
    working_dtype,
)
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import map_columns
from jaxsketch.operators._rows import dense_matrix
from jaxsketch.operators.functions._parameters import split
from jaxsketch.operators.matrices._dense import as_matrix
from jaxsketch.operators.matrices._sparse import Entries, SparseOperator, sparse_entries


@pytree
class Sketch(Operator):
    """A random m × n matrix S. Make one with a function of `js.sketches`; do not subclass it.

    `S @ A` and `A @ S.T` take dense or sparse A, and give a dense array of A's precision. `S.H` is the
    adjoint and `S.to_dense()` the matrix. `S @ tree` takes a pytree with n parameters as one vector.
    A sketch is an `Operator`, and so a pytree.
    """

    sizes: tuple[int, int] = static()
    own_dtype: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.own_dtype

    @property
    def _takes_half(self) -> bool:
        """Whether `_apply_rows` multiplies a block of bfloat16 as it is."""
        return False

    def _apply_rows(self, block: Array, start: Array) -> Array:
        """S[:, start : start + len(block)] @ block, for a real block and in its precision."""
        raise NotImplementedError

    def _apply_entries(self, entries: Entries) -> Array:
        """The product with a real sparse matrix, whose row numbers are those of the whole."""
        raise NotImplementedError

    def _apply_adjoint(self, block: Array) -> Array:
        raise NotImplementedError

    def _apply(self, block: Array) -> Array:
        return self._apply_rows(block, jnp.int32(0))

    def _apply_parts(self, parts: list[Array]) -> Array:
        """The product with real blocks of one dtype, stacked."""
        return self._apply(jnp.concatenate(parts))

    def _times_rows(self, rows: Any) -> Array:
        """rows @ Sᵀ."""
        return (self @ rows.T).T

    def _apply_leaves(self, block: la.TreeArray) -> Array:
        """The product with real leaves that are sharded, or have over 2³¹ entries in all."""
        return self._times(la.joined(block))

    def _times(self, block: la.Block) -> Array:
        if la.is_tree_array(block):
            return _by_parts(self._times_tree, _promoted(self, block), self.shape[0])
        if la.mesh_of(block) is not None:
            return _rows_share(self, block, jnp.int32(0))
        return _by_parts(self._apply, _promoted(self, block), self.shape[0])

    def _times_tree(self, block: la.TreeArray) -> Array:
        if self.shape[1] >= 2**31 or any(map(la.mesh_of, block.leaves)):
            return self._apply_leaves(block)
        return self._apply_parts(
            [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).T for leaf in block.leaves]
        )

    def _adjoint(self) -> Operator:
        return _Adjoint(self)

    @public
    def to_dense(self) -> Array:
        """The whole matrix."""
        return self.H.to_dense().T if self.shape[0] < self.shape[1] else super().to_dense()

    @public
    def __matmul__(self, other: Any) -> Any:
        if _is_tree(other, self.shape[1]):
            leaves = [
                leaf if is_half(getattr(leaf, "dtype", int)) else as_float_array("A", leaf)
                for leaf in _parameters(other)
            ]
            if (size := sum(leaf.size for leaf in leaves)) != self.shape[1]:
                raise ValueError(
                    f"The pytree has {size} parameters, but the sketch is for n={self.shape[1]}."
                )
            return _of_leaves(self, leaves)
        if not is_sparse(other) and not la.stays_half(other):
            return super().__matmul__(as_data("A", other) if is_array_like(other) else other)
        if other.shape[:1] != self.shape[1:]:
            raise ValueError(
                f"Cannot multiply shapes {self.shape} and {other.shape}: the inner sizes differ."
            )
        return self.apply_rows(other, 0)

    @public
    def apply_rows(self, rows: Any, start: int | Array) -> Array:
        """The share of `S @ A` that comes from the consecutive `rows` of A which begin at `start`.

        The shares of all rows add up to `S @ A`, in any order, so A may be a stream or lie in shards. A
        traced `start` that leaves the matrix gives NaN.

        Examples:
            >>> import jax, jax.numpy as jnp, jaxsketch as js
            >>> S, A = js.sketches.count_sketch(jax.random.key(0), 4, 10), jnp.ones((10, 2))
            >>> print(jnp.allclose(S.apply_rows(A[:7], 0) + S.apply_rows(A[7:], 7), S @ A))
            True
        """
        rows = rows if is_sparse(rows) else as_matrix("rows", rows)
        if rows.ndim not in (1, 2):
            raise ValueError(f"rows has shape {rows.shape}; pass a vector or a matrix.")
        first = 0 if is_traced(start) else check_count("start", start, 0)
        if first + rows.shape[0] > self.shape[1]:
            raise ValueError(
                f"{rows.shape[0]} rows from start={first} pass the end of a sketch for {self.shape[1]} rows."
            )
        matrix = rows if rows.ndim == 2 else rows.reshape((rows.shape[0], 1))
        with la.rounding_vectors():
            share = _share(self, sparse_entries(matrix) if is_sparse(rows) else matrix, start)
        return share if rows.ndim == 2 else share[:, 0]

    def __repr__(self) -> str:
        return f"Sketch({type(self).__name__.strip('_')}, shape={self.shape})"


def checked(key: Any, m: Any, n: Any, dtype: Any, bits: int = 31) -> tuple[Array, tuple[int, int], np.dtype]:
    dtype = check_dtype(dtype, "; a real sketch takes complex input too")
    n = sum(math.prod(np.shape(leaf)) for leaf in _parameters(n)) if _is_tree(n) else n
    return check_key(key), (check_count("m", m), check_count("n", n, bits=bits)), dtype


def _is_tree(value: Any, rows: int | None = None) -> bool:
    """A list is a vector or a matrix, unless it holds arrays or pytrees that are not its `rows` rows."""
    if isinstance(value, list | tuple):
        is_rows = len(value) == rows and all(is_array_like(item) or np.isscalar(item) for item in value)
        return not is_rows and any(map(is_array, jax.tree.leaves(value)))
    is_matrix = is_array_like(value) or is_sparse(value) or isinstance(value, Operator)
    return not is_matrix and not jax.tree_util.treedef_is_leaf(jax.tree.structure(value))


def _parameters(tree: Any) -> list[Any]:
    return jax.tree.leaves(split(tree)[0])


@jax.jit
def _of_leaves(sketch: Sketch, leaves: list[Array]) -> Array:
    dtype = jnp.result_type(sketch.dtype, *leaves)
    block = la.TreeArray(
        tuple(leaf.astype(dtype)[None] for leaf in leaves), tuple(leaf.shape for leaf in leaves)
    )
    return sketch._times(block)[:, 0]


def sketched_columns(m: int, sketched: Any) -> Array:
    sketched = as_float_array("sketched", sketched)
    if sketched.ndim not in (1, 2) or len(sketched) != m or jnp.iscomplexobj(sketched):
        raise ValueError(
            f"sketched is {sketched.dtype} of shape {sketched.shape}; pass S @ x for a real x, with {m} rows."
        )
    return sketched if sketched.ndim == 2 else sketched[:, None]


def draw_seeds(key: Array, *shape: int) -> Array:
    """Seeds for `threefry`, from which any column of a sketch can be computed alone."""
    return jax.random.bits(key, (*shape, 2), jnp.uint32)


def accumulate(add: Any, total: Array, chunks: tuple[Array, ...]) -> Array:
    """`total = add(total, *chunk)` for each chunk. Reverse mode draws the random entries again."""
    step = jax.checkpoint(lambda total, chunk: (add(total, *chunk), None), prevent_cse=False)
    return la.scan(step, total, chunks)[0]


def _promoted(sketch: Sketch, values: la.Block) -> la.Block:
    return values.astype(jnp.result_type(sketch.dtype, values.dtype))


def _by_parts(apply: Any, block: la.Block, rows: int) -> Array:
    if not block.size:
        return jnp.zeros((rows, block.shape[1]), working_dtype(block.dtype))
    if block.dtype.kind == "c":
        return lax.complex(*jnp.split(apply(la.hstack([block.real, block.imag])), 2, axis=1))
    return apply(block)


def _rows_share(sketch: Sketch, rows: Array, start: Array) -> Array:
    def own(rows: Array, first: Array | int, sketch: Sketch, start: Array) -> Array:
        block = rows if sketch._takes_half and rows.dtype == jnp.bfloat16 else _promoted(sketch, rows)
        return _by_parts(lambda part: sketch._apply_rows(part, start + first), block, sketch.shape[0])

    mesh = la.mesh_of(rows)
    return la.on_shards(own, mesh, rows, sketch, start) if mesh and rows.size else own(rows, 0, sketch, start)


@jax.jit
def _share(sketch: Sketch, rows: Array | Entries, start: Array) -> Array:
    start, (m, n) = jnp.asarray(start, jnp.int32), sketch.shape
    if isinstance(rows, Entries):
        values, moved = _promoted(sketch, rows.values), rows.rows + start

        def apply(part: Array) -> Array:
            if not part.size or 0 in rows.shape:
                return jnp.zeros((m, rows.shape[1]), part.dtype)
            return sketch._apply_entries(dataclasses.replace(rows, values=part, rows=moved))

        share = (
            lax.complex(apply(values.real), apply(values.imag)) if jnp.iscomplexobj(values) else apply(values)
        )
    else:
        share = _rows_share(sketch, rows, start)
    return share * jnp.where((start >= 0) & (start <= n - rows.shape[0]), 1, jnp.nan).astype(share.dtype)


@pytree
class _Adjoint(Operator):
    sketch: Sketch

    @property
    def shape(self) -> tuple[int, int]:
        return self.sketch.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.sketch.dtype

    def _times(self, block: la.Block) -> Array:
        return _by_parts(self.sketch._apply_adjoint, _promoted(self.sketch, la.joined(block)), self.shape[0])

    def _adjoint(self) -> Operator:
        return self.sketch

    @public
    def __rmatmul__(self, other: Any) -> Array:
        other = other if is_sparse(other) else as_data("A", other)
        if other.ndim not in (1, 2) or other.shape[-1] != self.shape[0]:
            raise ValueError(
                f"Cannot multiply shapes {other.shape} and {self.shape}: the inner sizes differ."
            )
        return self.sketch._times_rows(other)


def sketch_of(sketch: Sketch, op: Operator) -> Array:
    """S A as an array, for any operator."""
    matrix = dense_matrix(op)
    if matrix is not None:
        return sketch._matmat(matrix)
    if isinstance(op, SparseOperator):
        return _share(sketch, op.entries, jnp.int32(0))
    return map_columns(op, lambda columns, _: sketch._matmat(columns).T).T
