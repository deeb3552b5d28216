"""The input of a nonnegative fit: an operator where all entries count alike, and else a table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._frames import Labels, matched
from jaxsketch.lowrank._input import as_table, is_implicit
from jaxsketch.lowrank._table import Listed, Table
from jaxsketch.lowrank.continuous._solve import Effort
from jaxsketch.lowrank.nmf._poisson import Counts
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._rows import check_adjoint, dense_matrix
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.operators.matrices._sparse import SparseOperator, _Sparse, regrouped

_NEGATIVE = "; pass allow_negative=True to fit it by nonnegative factors all the same"
_NO_COUNT = "; the Kullback-Leibler loss needs entries of 0 or more"


def as_nonnegative_input(
    A: Any, weights: Any, like: Any, max_entries: int, allow_negative: bool, is_kl: bool
) -> tuple[Table | Operator | Counts, bool]:
    """With whether it is a table of which only the compiled code can tell if entries are missing."""
    if is_kl:
        return _as_counts(A, weights, like, max_entries), False
    if_negative = None if allow_negative else _NEGATIVE
    if weights is None and is_implicit(A):
        op = as_operator(A, like)
        check_adjoint(op, "A nonnegative factorization")
        if op.dtype.kind == "c" or 0 in op.shape:
            raise ValueError(f"A is {op.dtype} of shape {op.shape}; pass a real matrix with entries.")
        if dense_matrix(op) is None and not (
            isinstance(op, SparseOperator) and _has_missing(op, if_negative)
        ):
            return op, False
    table = as_table(A, weights, like, max_entries, if_negative)
    if weights is not None or isinstance(table, Listed):
        return table, False
    if is_traced(table.values):
        return table, True
    return (table if np.isnan(np.asarray(table.values)).any() else from_dense(table.values)), False


def _as_counts(A: Any, weights: Any, like: Any, max_entries: int) -> Counts:
    """A sparse matrix without weights becomes the list of its stored entries, each place once."""
    op = as_operator(A, like) if weights is None and is_implicit(A) else None
    if not isinstance(op, SparseOperator) or op.dtype.kind == "c" or 0 in op.shape:
        return Counts(as_table(A, weights, like, max_entries, _NO_COUNT), None, False)
    _has_missing(op, _NO_COUNT)
    if not op.values.size:
        op = regrouped(jnp.zeros(1, op.dtype), np.zeros(1, np.int32), np.zeros(1, np.int32), op.shape)
    elif not isinstance(op, _Sparse) or op.is_adjoint:
        op = regrouped(op.entries.values, op.entries.rows, op.entries.columns, op.shape)
    table = Listed(_merged(op), None, op.pattern.row_indices, op.pattern.indices, op.pattern, op.shape)
    return Counts(table, None, True)


@jax.jit
def _merged(op: _Sparse) -> Array:
    """In the order of the rows. Entries at one place add up in the first, and leave zeros."""
    return jnp.zeros_like(op.values).at[op.pattern.transposed_order].set(op.merged[0], unique_indices=True)


def _has_missing(op: SparseOperator, if_negative: str | None) -> bool:
    """Whether a stored entry is NaN. With a remedy, a negative one is refused."""
    if is_traced(op.values):
        return False
    values = np.asarray(op.values)
    if if_negative and (values < 0).any():
        at, entries = (values < 0).argmax(), op.entries
        raise ValueError(f"A[{entries.rows[at]}, {entries.columns[at]}] is {values[at]:g}{if_negative}.")
    return bool(np.isnan(values).any())


def as_fixed(fixed: Any, labels: Labels, data: Table | Operator | Counts, rank: int) -> Array | None:
    if fixed is None:
        return None
    rows, d = jnp.atleast_2d(as_float_array("fixed", matched("fixed", fixed, labels, "A"))), data.shape[1]
    if rows.shape[1:] != (d,) or not 0 < len(rows) <= rank or rows.dtype.kind == "c":
        raise ValueError(f"fixed has shape {np.shape(fixed)}; pass 1 to {rank} real rows of {d} entries.")
    if not is_traced(rows) and not np.all(np.isfinite(values := np.asarray(rows)) & (values >= 0)):
        raise ValueError("fixed has an entry that is negative or not finite; components are 0 or more.")
    return rows.astype(data.dtype)


def nonnegative_effort(given: Table | Operator | Counts, rank: int, may_be_whole: bool) -> Effort:
    data = given.table if isinstance(given, Counts) else given
    size = data.values.size if isinstance(data, Table | SparseOperator) else data.shape[0] * data.shape[1]
    work = (size + rank * sum(data.shape)) * rank * (8 if isinstance(data, Table) and not may_be_whole else 1)
    is_double = jnp.finfo(data.dtype).bits > 32
    if work < 2**20:
        return Effort(min(max(2**20 // work, 2), 16), 1e-10 if is_double else 1e-7, 5000)
    return Effort(1, 2e-5 if isinstance(given, Counts) else 3e-4, 1000)
