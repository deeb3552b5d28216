"""A matrix less the mean of its rows, which is subtracted within each product."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._precision import full_columns
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._blocks import map_columns
from jaxsketch.operators._core import Operator
from jaxsketch.operators._rows import dense_matrix
from jaxsketch.operators.matrices._dense import _Dense
from jaxsketch.operators.matrices._sparse import SparseOperator


@pytree
class _Centred(Operator):
    plain: Operator
    mean: Array
    is_adjoint: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.H.shape if self.is_adjoint else self.plain.shape

    @property
    def dtype(self) -> np.dtype:
        return self.plain.dtype

    def _apply(self, block: Array) -> Array:
        if self.is_adjoint:
            return self.plain.H._matmat(block) - jnp.outer(self.mean.conj(), jnp.sum(block, axis=0))
        return self.plain._matmat(block) - la.matmul(self.mean, block)

    def _adjoint(self) -> Operator:
        return _Centred(self.plain, self.mean, not self.is_adjoint)


def centred(op: Operator) -> tuple[Operator, Array, Array]:
    """Also the mean, and the Frobenius norm of the centred matrix."""
    n = op.shape[0]
    if (matrix := dense_matrix(op)) is not None:
        mean = jnp.mean(matrix, axis=0)
        mean += jnp.mean(matrix - mean, axis=0)
        return _Dense(matrix - mean, is_users=op._coarseness > 0), mean, la.norm(matrix - mean)
    if not isinstance(op, SparseOperator) or op.is_adjoint or not op.values.size:
        mean = op.H._matmat(jnp.ones((n, 1), op.dtype))[:, 0].conj() / n
        lengths = map_columns(op, lambda columns, at: la.norm(columns - mean[at], axis=0))
        return _Centred(op, mean), mean, la.norm(lengths)
    values, columns, is_entry = op.merged

    def sums(x: Array) -> Array:
        return jax.ops.segment_sum(x, columns, op.shape[1], indices_are_sorted=True)

    mean = sums(values) / n
    absent = (n - sums(is_entry.astype(jnp.int32))).astype(mean.real.dtype)

    def correction(mean: Array) -> Array:
        return (sums(is_entry * (values - mean[columns])) - absent * mean) / n

    def in_place() -> tuple[Array, Array, Array]:
        """Only a column without zeros can lie far from 0 for its spread. It is centred where it is."""
        is_full, rest = (absent == 0) & (sums((~is_entry).astype(jnp.int32)) == 0), correction(mean)
        return op.values - (is_full * mean)[op._places[1]], ~is_full * mean + rest, rest

    mean += correction(mean)
    stored, implicit, rest = la.when(jnp.any(absent == 0), in_place, (op.values, mean, 0 * mean))
    parts = jnp.where(is_entry, values - mean[columns] - rest[columns], 0), jnp.sqrt(absent) * mean
    changes: Any = {"values": stored, "structure": "general"}
    length = la.norm(jnp.stack([la.norm(part) for part in parts]))
    return _Centred(dataclasses.replace(op, **changes), implicit), mean + rest, length


def full_means(rows: Any) -> np.ndarray:
    """Of a SciPy sparse matrix, in double precision: the mean of each column without zeros, and else 0."""
    means, full = np.zeros(rows.shape[1], np.result_type(rows.dtype, float)), full_columns(rows.tocoo())
    if full.size:
        means[full] = rows.tocsr()[:, full].toarray().mean(axis=0, dtype=means.dtype)
    return means


def less(rows: Any, shift: np.ndarray) -> Any:
    """A SciPy sparse matrix less a row that is mostly 0."""
    from scipy.sparse import csr_array

    return (
        csr_array(rows) - csr_array(np.ones((rows.shape[0], 1))) @ csr_array(shift[None])
        if shift.any()
        else rows
    )


def cancelled_norm(op: Operator, triplets: tuple[Array, ...] | None = None) -> Array | float:
    """That of what cancels within a product, and so adds to its rounding: at most, or for these vectors."""
    if not isinstance(op, _Centred):
        return 0.0
    vectors = 1 if triplets is None else triplets[0 if op.is_adjoint else 2]
    return op.plain.shape[0] ** 0.5 * la.norm(op.mean[:, None] * vectors, axis=0)


def normal_times(op: Operator, block: Array, size: Array) -> Array:
    """Aᴴ A block / size². A mean is subtracted on the side of the columns, which should be the shorter."""
    if not isinstance(op, _Centred) or op.is_adjoint:
        return op.H._matmat(op._matmat(block / size)) / size
    shift = op.mean * (op.shape[0] ** 0.5 / size)
    return normal_times(op.plain, block, size) - jnp.outer(shift.conj(), la.matmul(shift, block))
