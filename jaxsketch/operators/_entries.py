"""The diagonal and other entries of a square operator, where they can be read without a product."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.operators._algebra import _Conjugate, _Power, _Scaled, _Sum
from jaxsketch.operators._core import Operator
from jaxsketch.operators.kernels._kernel import _Kernel
from jaxsketch.operators.matrices._dense import _Dense
from jaxsketch.operators.matrices._diagonal import _Diagonal
from jaxsketch.operators.matrices._sparse import SparseOperator


@compiled()
def real_diagonal(op: Operator) -> la.Block | None:
    """The real part of the diagonal, or None if only products would tell."""
    match op:
        case _Dense():
            return jnp.diagonal(op.matrix).astype(op.dtype).real
        case SparseOperator():
            rows, columns = op._places
            return jax.ops.segment_sum(jnp.where(rows == columns, op.values.real, 0), rows, op.shape[0])
        case _Kernel():
            return jax.vmap(op._entry)(op.rows, op.columns).real
        case _Diagonal():
            return la.zeros(op._rows, 1, jnp.finfo(op.dtype).dtype)[:, 0] + op.vector.real
        case _Sum():
            left, right = real_diagonal(op.left), real_diagonal(op.right)
            return None if left is None or right is None else left + right
        case _Scaled() if not jnp.iscomplexobj(op.factor):
            base = real_diagonal(op.base)
            return None if base is None else op.factor * base
        case _Power(exponent=0):
            return la.zeros(op._rows, 1, jnp.finfo(op.dtype).dtype)[:, 0] + 1
        case _Conjugate() | _Power(exponent=1):
            return real_diagonal(op.base)
    return None


def is_kernel(op: Operator) -> bool:
    """Whether it is made of kernels, by sums and multiples, and perhaps of diagonal matrices."""

    def terms(op: Operator) -> list[Operator]:
        return (
            [term for part in op._parts for term in terms(part)] if isinstance(op, _Sum | _Scaled) else [op]
        )

    return {*map(type, terms(op))} - {_Diagonal} == {_Kernel}


def entries(op: Operator, rows: Array, columns: Array) -> Array:
    """A submatrix, if `is_kernel`."""
    match op:
        case _Kernel():
            return jax.vmap(jax.vmap(op._entry, (None, 0)), (0, None))(op.rows[rows], op.columns[columns])
        case _Sum():
            return entries(op.left, rows, columns) + entries(op.right, rows, columns)
        case _Scaled():
            return op.factor * entries(op.base, rows, columns)
    assert isinstance(op, _Diagonal)
    return jnp.where(rows[:, None] == columns, jnp.broadcast_to(la.joined(op.vector), op.size)[columns], 0)


def kernel_diagonal(op: Operator) -> Array:
    return la.joined(real_diagonal(op))
