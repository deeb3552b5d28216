"""Operators that hold their matrix as an array."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_data
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators._core import Operator


def from_dense(values: Any, name: str = "A") -> Operator:
    matrix = as_data(name, values)
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}; pass a matrix, and use jax.vmap for a stack of them."
        )
    return _Dense(matrix)


@pytree
class _Dense(Operator):
    matrix: Array
    is_adjoint: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape[-2:]
        return (columns, rows) if self.is_adjoint else (rows, columns)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def _apply(self, block: Array) -> Array:
        if not self.is_adjoint:
            return la.matmul(self.matrix, block)
        # (Xᴴ A)ᴴ reads A in the order it is stored. Without the barrier XLA makes Aᴴ X of it, which does not.
        rows = la.inner(block, self.matrix)
        return la.adjoint(jax.lax.optimization_barrier(rows) if len(rows) > 1 else rows)

    def _adjoint(self) -> Operator:
        return _Dense(self.matrix, not self.is_adjoint)
