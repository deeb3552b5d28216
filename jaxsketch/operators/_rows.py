"""Work on the rows of a tall operator: direct for an array, and else through blocks of products."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.operators._blocks import block_width, map_columns, unit_vectors
from jaxsketch.operators._core import Operator, has_adjoint
from jaxsketch.operators.matrices._dense import _Dense, from_dense
from jaxsketch.operators.matrices._diagonal import _Diagonal
from jaxsketch.operators.matrices._sparse import SparseOperator

# In bytes. A chunk is read twice, and may be copied once.
_CHUNKS = la.Blocks(2**20, bytes_each=2)


def dense_matrix(op: Operator) -> Array | None:
    """The array behind an operator, if there is one."""
    if not isinstance(op, _Dense):
        return None
    matrix = op.matrix.astype(op.dtype)
    return la.adjoint(matrix) if op.is_adjoint else matrix


def in_dtype(op: Operator, dtype: jnp.dtype) -> Operator:
    """An array or a sparse matrix widened to this precision. Other operators stay as they are."""
    if not isinstance(op, _Dense | SparseOperator):
        return op
    wider = jnp.result_type(op.dtype, jnp.finfo(dtype).dtype)
    if wider == op.dtype:
        return op
    return jax.tree.map(lambda a: a.astype(wider) if jnp.issubdtype(a.dtype, jnp.inexact) else a, op)


def check_adjoint(op: Operator, purpose: str) -> None:
    if not has_adjoint(op):
        raise ValueError(f"{purpose} needs products with the adjoint; give the LinearOperator an rmatvec.")


def as_array(op: Operator) -> Array:
    matrix = dense_matrix(op)
    return map_columns(op, lambda columns, _: columns.T).T if matrix is None else matrix


def times(op: Operator, square: Array) -> Operator:
    """A @ square, multiplied out if A is an array."""
    matrix = dense_matrix(op)
    return op @ from_dense(square) if matrix is None else from_dense(la.matmul(matrix, square))


def scale_rows(op: Operator, factors: Array) -> Operator:
    """diag(factors) A. In an array or a sparse matrix, a factor of 0 also clears a row of NaN."""
    matrix = dense_matrix(op)
    if matrix is not None:
        return from_dense(factors[:, None] * jnp.where(factors[:, None] == 0, 0, matrix))
    if isinstance(op, SparseOperator):
        factors = factors[op.entries.rows]
        changes: Any = {"values": factors * jnp.where(factors == 0, 0, op.values), "structure": "general"}
        return dataclasses.replace(op, **changes)
    return _Diagonal(factors, len(factors), None, structure="hermitian") @ op


def take_columns(op: Operator, positions: Array) -> Array:
    matrix = dense_matrix(op)
    return (
        op._matmat(unit_vectors(op.shape[1], positions, op.dtype)) if matrix is None else matrix[:, positions]
    )


def _sum_over_rows(term: Callable[..., Array], matrix: Array, *others: Array) -> Array:
    """Σ term(rows of each array), by chunks that stay in the cache while they are used twice."""
    arrays = matrix, *others
    # Slices of a sharded array would gather it.
    if la.mesh_of(matrix) is not None:
        return term(*arrays)

    def by_chunks(size: int) -> Array:
        size = max(size, matrix.shape[1] // 2)
        if (count := len(matrix) // size) < 2:
            return term(*arrays)

        def add(i: Array, total: Array) -> Array:
            return total + term(*(lax.dynamic_slice_in_dim(a, i * size, size) for a in arrays))

        return la.fori_loop(0, count, add, term(*(a[count * size :] for a in arrays)))

    return _CHUNKS.run(by_chunks, len(matrix), matrix.shape[1] * matrix.dtype.itemsize)


def adjoint_product(op: Operator, block: Array) -> Array:
    """Aᴴ block. For one column, XLA on a CPU sums an array's rows twice as fast as it multiplies them."""
    if isinstance(op, _Dense) and not op.is_adjoint and block.shape[1] == 1 and not op._coarseness:
        return jnp.sum(op.matrix.conj() * block, axis=0)[:, None]
    return op.H._matmat(block)


def normal_product(op: Operator, block: Array) -> Array:
    """Aᴴ A block, in one pass over an array."""
    if isinstance(op, _Dense) and not op.is_adjoint:

        def term(rows: Array) -> Array:
            chunk = dataclasses.replace(op, matrix=rows, structure="general")
            return chunk.H._matmat(chunk._matmat(block))

        return _sum_over_rows(term, op.matrix)
    return op.H._matmat(op._matmat(block))


def weighted_gram(op: Operator, weights: Array) -> Array:
    """Aᴴ diag(weights) A."""
    matrix = dense_matrix(op)
    if matrix is not None:
        return _sum_over_rows(lambda rows, weights: la.inner(rows, weights[:, None] * rows), matrix, weights)
    return map_columns(op, lambda columns, _: op.H._matmat(weights[:, None] * columns).T).T


def row_norms(op: Operator, *, is_scaled: bool = False) -> Array:
    """`is_scaled` says that the entries can be squared safely, which saves a pass over an array."""
    matrix = dense_matrix(op)
    if matrix is not None:
        return jnp.sqrt(jnp.sum(la.squared(matrix), axis=1)) if is_scaled else la.norm(matrix, axis=1)
    if isinstance(op, SparseOperator):
        values, rows = op.entries.values, op.entries.rows
        scales = jax.ops.segment_max(jnp.abs(values), rows, op.shape[0])
        scales = jnp.where(scales > 0, scales, 1)
        return scales * jnp.sqrt(jax.ops.segment_sum(la.squared(values / scales[rows]), rows, op.shape[0]))
    width = min(block_width(op), op.shape[1])

    def add(total: Array, start: Array) -> tuple[Array, None]:
        return jnp.hypot(
            total, la.norm(take_columns(op, start + jnp.arange(width, dtype=jnp.int32)), axis=1)
        ), None

    starts = jnp.arange(0, op.shape[1], width, dtype=jnp.int32)
    return la.scan(add, jnp.zeros(op.shape[0], jnp.finfo(op.dtype).dtype), starts)[0]


@compiled("steps")
def rough_norm(op: Operator, start: la.Block, steps: int) -> Array:
    """A lower bound on ‖A‖ from a unit column, by power iteration with A and Aᴴ; 1 if they give 0."""

    def through(op: Operator, vector: la.Block) -> tuple[la.Block, Array]:
        image = op._times(vector)
        length = la.norm(image)
        length = jnp.where(length == 0, 1, length)
        return image / length, length

    op, state = lax.stop_gradient(op), (start, jnp.ones((), jnp.finfo(start.dtype).dtype))

    def there_and_back(_: Array, state: tuple[la.Block, Array]) -> tuple[la.Block, Array]:
        vector, length = through(op.H, through(op, state[0])[0])
        return la.in_form(vector, la.rows_of(start)), length

    if steps > 1:
        state = la.fori_loop(0, steps // 2, there_and_back, state)
    return (through(op, state[0]) if steps % 2 else state)[1]
