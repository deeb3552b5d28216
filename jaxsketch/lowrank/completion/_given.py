"""What users pass to `complete`: the table to be fitted, and their own form of it once it is filled."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_numbers, is_array_like, is_missing
from jaxsketch._internal._checks import is_sharded, is_sparse, is_traced, module_for, working_dtype
from jaxsketch._internal._compile import is_plain
from jaxsketch._internal._frames import (
    Labels,
    columns_of,
    copy_of,
    is_categorical,
    is_frame,
    labels_of,
    matched,
    order_of,
    with_cells,
)
from jaxsketch._internal._precision import column_name, is_narrowed, offset_columns, warn_caller
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowrank._gaps import GapWarning
from jaxsketch.lowrank._input import Observed, as_table
from jaxsketch.lowrank._table import Listed, Table
from jaxsketch.operators.matrices._sparse_product import Pattern

# Rows or columns without entries are left out of a list's fit if they are this share of all.
_MOSTLY_EMPTY = 1 / 4
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclasses.dataclass(frozen=True, eq=False)
class _Frame:
    """A DataFrame, which JAX can neither hash nor take apart; or integers that floats cannot hold."""

    frame: Any


@pytree
class Given:
    data: Any  # an `Observed`, or a matrix with all its digits and NaN where one is missing
    shifts: Any  # what was taken from each column before JAX's precision could spoil it, or None
    is_text: Any  # for each column, whether it holds no number; or None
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
    if is_frame(A):
        labelled = _Frame(copy_of(A))
        A, is_text = _numbers_of(matched("A", A, names_in(fitted)))
    elif not isinstance(A, Observed):
        A = as_numbers("A", A)
        if isinstance(A, np.ndarray):
            if A.dtype.kind in "iu" and np.ma.filled(np.abs(A + 0.0), 0).max(initial=0) >= 2**53:
                labelled = _Frame(A.copy())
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


def names_in(given: Given | None) -> Labels:
    return None if given is None or given.labelled is None else labels_of(given.labelled.frame)


def _numbers_of(frame: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """With NaN for the columns of text, dates or categories, and which those are."""
    columns = list(map(column_numbers, map(repr, labels_of(frame) or ()), columns_of(frame)))
    if (is_text := np.array([column is None for column in columns], bool)).all():
        raise ValueError("A has no column of numbers.")
    empty = np.full(frame.shape[0], np.nan, np.float32)
    return np.stack([empty if c is None else c for c in columns], axis=1), is_text if is_text.any() else None


def column_numbers(name: str, column: Any) -> np.ndarray | None:
    if is_categorical(column) or (cells := np.asarray(column)).dtype.kind in "mM":
        return None
    try:
        return as_numbers("A", cells)
    except ValueError:
        known = [cell for cell in cells.tolist() if not is_missing(cell)]
    words = [cell for cell in known if not _NUMBER.fullmatch(str(cell))]
    if 2 * len(words) < len(known):
        raise ValueError(
            f"Column {name} of A is mostly numbers, but holds text, such as {(words or known)[0]!r}. "
            "Convert it, as pandas.to_numeric(..., errors='coerce') does; to skip it, make it categorical."
        )
    return None


def without_empty_columns(given: Given, table: Table) -> Given:
    """Nothing tells what a table's column holds that has no value. In a list it is a new item."""
    if isinstance(table, Listed):
        return given
    if not is_plain(table) or is_sharded(table.values):
        return dataclasses.replace(given, is_text=table.counts(1) == 0)
    is_empty = np.isnan(np.asarray(table.values)).all(axis=0)
    if (new := np.flatnonzero(is_empty & ~(np.False_ if given.is_text is None else given.is_text))).size:
        name = column_name(given.labelled and given.labelled.frame, new[0])
        more = f" (and {len(new) - 1} more)" * (len(new) > 1)
        warn_caller(f"Column {name}{more} of A has no known entry, and stays empty.", GapWarning)
    return dataclasses.replace(given, is_text=is_empty if is_empty.any() else None)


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
    frame, values = copy_of(given.labelled.frame), np.asarray(values)
    is_new = np.asarray(is_missing) & ~np.isnan(values)
    if not is_frame(frame):
        frame[is_new] = np.round(values[is_new])
        return frame if np.ma.is_masked(frame) else np.asarray(frame)
    order = order_of("A", labels_of(frame), names_in(fitted))
    for at, position in enumerate(order or range(values.shape[1])):
        if is_new[:, at].any():
            frame = with_cells(frame, position, is_new[:, at], values[:, at])
    return frame
