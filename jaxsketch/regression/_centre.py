"""Taking offsets out of a regression on the host, before JAX's precision can lose what varies beside them.

If A w = 1 for some w, then moving columns of A or of b by constants only moves x along w.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_numbers, is_array_like
from jaxsketch._internal._checks import is_sharded, is_traced, module_for, working_dtype
from jaxsketch._internal._frames import labels_of
from jaxsketch._internal._precision import CENTRE, LOST, is_narrowed, offset_columns, shifted, warn
from jaxsketch._internal._solution import Solution
from jaxsketch.regression._ridge import check_ridge

S = TypeVar("S", bound=Solution)

# Of a Gram matrix with unit diagonal, in float64.
_NULL = 1e-13
# Rounding x may move the predictions by this share of what a column's variation adds to them.
_PREDICTED = 2.0**-10


class Offsets(NamedTuple):
    constant: np.ndarray  # w
    of_columns: np.ndarray
    of_b: np.ndarray
    null: np.ndarray  # an orthonormal basis of A's null space
    lengths: np.ndarray  # of the centred b, as a share of b's
    ratio: float  # the largest of an offset to the spread around it
    what: str

    @property
    def uncentring(self) -> np.ndarray:
        return np.eye(len(self.constant)) - np.outer(self.constant, self.of_columns)


class _Labelled(np.ndarray):
    """The numbers of a table, with the names of its columns for messages."""

    columns: Any = None


def centred(A: Any, b: Any, weights: Any = None, ridge: Any = None) -> tuple[Any, Any, Offsets | None]:
    """A and b without the offsets that would spoil them, if they have any and that changes no fit."""
    is_all_held = ridge is not None and (is_traced(ridge) or np.all(ridge))
    if is_all_held or not is_array_like(A) or np.ma.is_masked(A) or np.ma.is_masked(b):
        return A, b, None
    labels, A = labels_of(A), as_numbers("A", A)
    right: Any = as_numbers("b", b) if is_array_like(b) else None
    found = None
    if A.ndim == 2 and len(A) >= A.shape[1] > 0 and not (is_traced(A) or is_sharded(A)):
        is_known = isinstance(right, np.ndarray) and right.shape[:1] == A.shape[:1] and right.ndim <= 2
        columns = right.reshape(len(A), right.size // len(A)) if is_known else np.zeros((len(A), 0))
        check_ridge(ridge, A.shape[1])
        is_free = np.full(A.shape[1], True) if ridge is None else ridge == 0
        found = _centred(A, columns, _used_rows(weights, len(A)), labels, is_free)
    if found is not None:
        A, b = found[0], found[1].reshape(np.shape(right)) if found[2].of_b.any() else b
    if labels is not None:
        A = A.view(_Labelled)
        A.columns = labels
    return A, b, found and found[2]


def _centred(
    A: Any, b: np.ndarray, rows: Any, labels: Any, is_free: np.ndarray
) -> tuple[Any, np.ndarray, Offsets] | None:
    lost, lost_in_b = _lost(A, rows), _lost(b, rows)
    if not (lost.size or lost_in_b.size) or np.iscomplexobj(A) or np.iscomplexobj(b):
        return None
    (moved, of_columns), (moved_b, of_b) = _moved(np.asarray(A), lost, rows), _moved(b, lost_in_b, rows)
    used, used_b = moved[rows], moved_b[rows][:, lost_in_b]
    spreads = np.hstack([used[:, lost], used_b]).std(0)
    ratio = np.max(np.abs(np.hstack([of_columns[lost], of_b[lost_in_b]])) / spreads)
    if not np.isfinite(ratio + used.sum()) or (spanned := _constant(used, lost, ratio, is_free)) is None:
        return None
    constant, null = spanned
    null = np.linalg.qr(null - np.outer(constant, of_columns @ null))[0]
    lengths = np.ones(max(1, b.shape[1]))
    lengths[lost_in_b] = np.linalg.norm(used_b, axis=0) / np.linalg.norm(b[rows][:, lost_in_b] + 0.0, axis=0)
    what = f"Column {lost[0] if labels is None else repr(list(labels)[lost[0]])} of A" if lost.size else "b"
    offsets = Offsets(constant, of_columns, of_b if of_b.size else np.zeros(1), null, lengths, ratio, what)
    return moved if lost.size else A, moved_b, offsets


def _used_rows(weights: Any, n: int) -> Any:
    weights = None if weights is None else as_numbers("weights", weights)
    if weights is None or is_traced(weights) or is_sharded(weights) or weights.shape != (n,):
        return slice(None)
    is_used = np.asarray(weights) != 0
    return slice(None) if is_used.all() or not is_used.any() else is_used


def _lost(table: Any, rows: Any = slice(None)) -> np.ndarray:
    dtype = working_dtype(table.dtype)
    return offset_columns(table[rows], dtype)[0] if is_narrowed(table, dtype) else np.zeros(0, int)


def _moved(table: np.ndarray, columns: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """In float64, with these columns centred; and what was taken from each column."""
    moved, offsets = table.astype(np.float64), np.zeros(table.shape[1])
    part = shifted(table[:, columns]) if table.dtype.kind in "iu" else moved[:, columns]
    means = part[rows].mean(0)
    offsets[columns] = means + (table[:, columns].min(0) if table.dtype.kind in "iu" else 0)
    moved[:, columns] = part - means
    return moved, offsets


def _constant(
    A: np.ndarray, moved: np.ndarray, ratio: float, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The w with A w = 1 that leaves out the moved columns, and A's null space; both free of the ridge.

    The offsets magnify an error in A w by this ratio.
    """
    gram = A.T @ A
    scales = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    gram, is_kept = gram / scales / scales[:, None], is_free & ~np.isin(np.arange(len(gram)), moved)
    inverse = (
        np.linalg.pinv(gram * is_kept * is_kept[:, None], _NULL, hermitian=True) * is_kept * is_kept[:, None]
    )
    w = np.zeros(len(gram))
    for _ in range(3):
        w += inverse @ ((1 - A @ w) @ A / scales) / scales
    if not np.abs(1 - A @ w).max() <= max(LOST / 16 / ratio, 4 * np.finfo(float).eps):
        return None
    values, vectors = np.linalg.eigh(gram + np.diag(~is_free))
    return w, vectors[:, values <= _NULL * values[-1]] / scales[:, None]


def uncentred(solution: S, offsets: Offsets | None) -> S:
    """The solution of the problem as it was given. Its x has a column for each of b."""
    if offsets is None:
        return solution
    dtype, lib = solution.x.dtype, module_for(solution.x)
    product: Any = np.matmul if lib is np else la.matmul
    x = np.asarray(solution.x).astype(np.result_type(dtype, float)) if lib is np else solution.x
    x = x + offsets.constant[:, None] * (offsets.of_b - product(offsets.of_columns, x))
    x = x - product(offsets.null, product(offsets.null.T, x))
    is_delicate = offsets.ratio * np.finfo(dtype).eps / 2 > _PREDICTED
    if is_delicate and lib is jnp:
        cause = f"{offsets.what} is so far from 0 that a traced x, in {dtype}, has too few digits to predict"
        warn(cause, CENTRE, dtype)
    if lib is jnp or not is_delicate:
        x = jnp.asarray(x, dtype)
    residual = solution.residual * offsets.lengths.astype(solution.residual.dtype)
    return dataclasses.replace(solution, x=x, residual=residual)
