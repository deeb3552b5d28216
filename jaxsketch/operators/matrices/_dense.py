"""Operators that hold their matrix as an array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_data
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator


def from_dense(values: Any, name: str = "A", *, is_users: bool = False) -> Operator:
    """Only the user's own matrix follows the precision that the user has set."""
    matrix = as_matrix(name, values) if is_users else as_data(name, values)
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}; pass a matrix, and use jax.vmap for a stack of them."
        )
    return _Dense(matrix, is_users=is_users)


def as_matrix(name: str, values: Any) -> Array:
    """As `as_data`, but under a low precision bfloat16 stays as it is."""
    return jnp.asarray(values) if la.stays_half(values) else as_data(name, values)


@pytree
class _Dense(Operator):
    matrix: Array
    is_adjoint: bool = static(default=False)
    is_users: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape[-2:]
        return (columns, rows) if self.is_adjoint else (rows, columns)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32) if self.matrix.dtype == jnp.bfloat16 else self.matrix.dtype

    @property
    def _coarseness(self) -> float:
        return la.coarseness(self.dtype) if self.is_users else 0.0

    @property
    def _free_columns(self) -> int:
        """A product with few vectors waits for memory."""
        return 16

    def _apply(self, block: Array) -> Array:
        if not self.is_adjoint:
            return (la.data_matmul if self.is_users else la.matmul)(self.matrix, block)
        # (Xᴴ A)ᴴ reads A in the order it is stored. Without the barrier XLA makes Aᴴ X of it, which does not.
        rows = (la.data_inner if self.is_users else la.inner)(block, self.matrix)
        return la.adjoint(jax.lax.optimization_barrier(rows) if len(rows) > 1 else rows)

    def _adjoint(self) -> Operator:
        return _Dense(self.matrix, not self.is_adjoint, self.is_users)
