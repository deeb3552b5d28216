"""The input of a nonnegative fit: an operator where all entries count alike, and else a table."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import is_traced
from jaxsketch.lowrank._input import as_table, is_implicit
from jaxsketch.lowrank._table import Listed, Table
from jaxsketch.lowrank.continuous._solve import Effort
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._rows import check_adjoint, dense_matrix
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.matrices._sparse import SparseOperator

_NEGATIVE = "; pass allow_negative=True to fit it by nonnegative factors all the same"


def as_table_or_operator(
    A: Any, weights: Any, like: Any, max_entries: int, allow_negative: bool
) -> tuple[Table | Operator, bool]:
    """With whether it is a table of which only the compiled code can tell if entries are missing."""
    if weights is None and is_implicit(A):
        op = as_operator(A, like)
        check_adjoint(op, "A nonnegative factorization")
        if op.dtype.kind == "c" or 0 in op.shape:
            raise ValueError(f"A is {op.dtype} of shape {op.shape}; pass a real matrix with entries.")
        if dense_matrix(op) is None and not (
            isinstance(op, SparseOperator) and _has_missing(op, allow_negative)
        ):
            return op, False
    table = as_table(A, weights, like, max_entries, None if allow_negative else _NEGATIVE)
    if weights is not None or isinstance(table, Listed):
        return table, False
    if is_traced(table.values):
        return table, True
    return (table if np.isnan(np.asarray(table.values)).any() else from_dense(table.values)), False


def _has_missing(op: SparseOperator, allow_negative: bool) -> bool:
    """Whether a stored entry is NaN. A negative one is refused."""
    if is_traced(op.values):
        return False
    values = np.asarray(op.values)
    if not allow_negative and (values < 0).any():
        at, entries = (values < 0).argmax(), op.entries
        raise ValueError(f"A[{entries.rows[at]}, {entries.columns[at]}] is {values[at]:g}{_NEGATIVE}.")
    return bool(np.isnan(values).any())


def nonnegative_effort(data: Table | Operator, rank: int, may_be_whole: bool) -> Effort:
    size = data.values.size if isinstance(data, Table | SparseOperator) else data.shape[0] * data.shape[1]
    work = (size + rank * sum(data.shape)) * rank * (8 if isinstance(data, Table) and not may_be_whole else 1)
    is_double = jnp.finfo(data.dtype).bits > 32
    if work < 2**20:
        return Effort(min(max(2**20 // work, 2), 16), 1e-10 if is_double else 1e-7, 5000)
    return Effort(1, 3e-4, 1000)
