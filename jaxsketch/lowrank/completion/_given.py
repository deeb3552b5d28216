"""What users pass to `complete`: the table to be fitted, and their own form of it once it is filled."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_numbers, is_array_like
from jaxsketch._internal._checks import is_instance, is_sparse, is_traced, module_for, working_dtype
from jaxsketch._internal._precision import is_narrowed, offset_columns
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowrank._input import Observed, as_table
from jaxsketch.lowrank._table import Listed, Table
from jaxsketch.operators.matrices._sparse_product import Pattern

# Rows or columns without entries are left out of a list's fit if they are this share of all.
_MOSTLY_EMPTY = 1 / 4


@dataclasses.dataclass(frozen=True, eq=False)
class _Frame:
    """A DataFrame, which JAX can neither hash nor take apart."""

    frame: Any


@pytree
class Given:
    data: Any  # an `Observed`, or a matrix with all its digits and NaN where one is missing
    shifts: Any  # what was taken from each column before JAX's precision could spoil it, or None
    is_text: Any  # for each column, or None
    labelled: _Frame | None = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[-2], self.data.shape[-1]


def as_given(A: Any, fitted: Given | None = None) -> tuple[Given, Table]:
    """With the table in the order of `Table`. New rows are read like those that were `fitted`."""
    if is_sparse(A):
        raise ValueError(
            "A is a sparse matrix, in which an entry that is not stored is a known 0. If those are missing, "
            "pass js.lowrank.observed(*scipy.sparse.find(A), A.shape)."
        )
    if not isinstance(A, Observed) and not is_array_like(A):
        raise ValueError(f"A is of type {type(A).__name__}; pass an array, a DataFrame or observed entries.")
    labelled, is_text = None, None
    if is_instance(A, "pandas", "DataFrame"):
        labelled = _Frame(A.copy())
        A, is_text = _numbers_of(_aligned(A, fitted))
    elif not isinstance(A, Observed):
        A = as_numbers("A", A)
        if isinstance(A, np.ndarray):
            # A copy, since the caller may write into theirs.
            A = (
                np.ma.filled(A.astype(np.result_type(A.dtype, np.float32)), np.nan)
                if np.ma.isMA(A)
                else A.copy()
            )
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"A has shape {A.shape}; pass a matrix with entries, and jax.vmap over a stack.")
    if fitted is not None and A.shape[1] != fitted.shape[1]:
        raise ValueError(f"A has shape {A.shape}; pass rows of {fitted.shape[1]} entries, as the fit had.")
    shifts = _shifts(A) if fitted is None else fitted.shifts
    if shifts is None:
        table = as_table(A, None)
    elif isinstance(A, Observed):
        raise ValueError("The fit had columns far from 0, whose digits observed entries lose; pass a table.")
    else:
        table = as_table(A - shifts, None)
    return Given(A, shifts, is_text, labelled), table


def _shifts(A: Any) -> np.ndarray | None:
    if not isinstance(A, np.ndarray) or A.dtype.kind == "c" or not is_narrowed(A, working_dtype(A.dtype)):
        return None
    if not (lost := offset_columns(A, working_dtype(A.dtype))[0]).size:
        return None
    shifts = np.zeros(A.shape[1])
    shifts[lost] = np.nanmedian(A[:, lost], axis=0)
    return shifts


def _order(frame: Any, fitted: Given | None) -> np.ndarray:
    """The positions in a DataFrame of the columns that were fitted."""
    if (
        fitted is None
        or fitted.labelled is None
        or frame.columns.equals(wanted := fitted.labelled.frame.columns)
    ):
        return np.arange(frame.shape[1])
    if set(frame.columns) != set(wanted) or not (wanted.is_unique and frame.columns.is_unique):
        odd = wanted.symmetric_difference(frame.columns, sort=False)[:5].tolist() or "their repeats"
        raise ValueError(f"A's columns differ from those of the fit in {odd}; pass the same ones.")
    return frame.columns.get_indexer(wanted)


def _aligned(frame: Any, fitted: Given | None) -> Any:
    return frame.iloc[:, _order(frame, fitted)]


def _numbers_of(frame: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """With NaN for the columns of text, dates or categories, and which those are."""
    import pandas

    columns: list[Any] = []
    is_text = np.zeros(frame.shape[1], bool)
    for at, (label, column) in enumerate(frame.items()):
        try:
            is_text[at] = isinstance(column.dtype, pandas.CategoricalDtype) or column.dtype.kind == "m"
            numbers = None if is_text[at] else as_numbers("A", column)
        except ValueError:
            is_text[at], known = True, column.dropna()
            is_word = pandas.to_numeric(known.astype(str), errors="coerce").isna()
            if is_word.mean() < 0.5:
                example = known[is_word].iloc[0] if is_word.any() else known.iloc[0]
                raise ValueError(
                    f"Column {label!r} of A is mostly numbers, but holds text, such as {example!r}. Convert "
                    "it with pandas.to_numeric(..., errors='coerce') or, to skip it, .astype('category')."
                ) from None
        columns.append(np.full(len(frame), np.nan, np.float32) if is_text[at] else numbers)
    if is_text.all():
        raise ValueError("A has no column of numbers.")
    return np.stack(columns, axis=1), is_text if is_text.any() else None


def compacted(table: Table) -> tuple[Table, tuple[Array | None, Array | None]]:
    """A list without its empty rows and columns, but for one at each end; and where each has gone."""
    if not isinstance(table, Listed) or any(map(is_traced, table.pattern)):
        return table, (None, None)
    pattern = jax.tree.map(np.asarray, table.pattern)
    parts: Any = [pattern.starts, pattern.transposed_starts], [pattern.transposed_indices, pattern.indices]
    places: Any = [None, None]
    for side, (starts, members) in enumerate(zip(*parts, strict=True)):
        if 1 - (is_seen := np.diff(starts) > 0).mean() > _MOSTLY_EMPTY:
            places[side] = np.where(is_seen, np.cumsum(is_seen) - 1, is_seen.sum()).astype(np.int32)
            parts[0][side] = np.append(starts[:-1][is_seen], [starts[-1]] * 2)
            parts[1][side] = places[side][members]
    if places[0] is None and places[1] is None:
        return table, (None, None)
    (starts, transposed_starts), (rows, columns) = parts
    indices = starts, columns, transposed_starts, rows, pattern.transposed_order
    pattern = Pattern(*(jnp.asarray(index, jnp.int32) for index in indices))
    shape = len(starts) - 1, len(transposed_starts) - 1
    pattern = pattern._replace(rows=pattern.row_indices)
    return Listed(table.values, None, pattern.row_indices, pattern.indices, pattern, shape), jax.tree.map(
        jnp.asarray, tuple(places)
    )


def in_given_order(given: Given, x: Array) -> Array:
    order = given.data._order if isinstance(given.data, Observed) else None
    return x if order is None else jnp.zeros_like(x).at[order].set(x)


def with_gaps_filled(given: Given, predictions: Any, is_dropped: Any, fitted: Given | None) -> Any:
    """The known entries stay as they are, unless they are dropped."""
    data = given.data
    if isinstance(data, Observed):
        table = as_table(data, None)
        is_dropped = is_dropped if data._order is None else is_dropped[data._order]
        data = table.replace(jnp.where(is_dropped, jnp.nan, table.values), None).dense().values
        is_dropped = False
    lib = module_for(predictions, is_dropped) if isinstance(data, np.ndarray) else jnp
    is_missing = lib.isnan(data) | lib.asarray(is_dropped)
    values = lib.where(is_missing, lib.asarray(predictions), data)
    if given.labelled is None:
        return values
    if is_traced(values):
        raise ValueError("A DataFrame cannot hold traced values; call filled() outside jit, vmap and grad.")
    frame, values, is_missing = given.labelled.frame.copy(), np.asarray(values), np.asarray(is_missing)
    for at, position in enumerate(_order(frame, fitted)):
        if is_missing[:, at].any() and (given.is_text is None or not given.is_text[at]):
            column = frame.iloc[:, position]
            dtype = column.dtype if column.dtype.kind == "f" else np.float64
            frame.isetitem(
                position, column.astype(dtype).mask(is_missing[:, at], _like(values[:, at], dtype))
            )
    return frame


def _like(values: np.ndarray, dtype: Any) -> np.ndarray:
    return values.astype(getattr(dtype, "numpy_dtype", dtype))
