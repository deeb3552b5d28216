"""A table whose columns have types: reading its cells, and writing new ones back in its own dtypes."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsketch._internal import _frames as frames
from jaxsketch._internal._arrays import is_array_like, is_missing
from jaxsketch._internal._compile import is_plain
from jaxsketch._internal._precision import warn_caller
from jaxsketch.lowrank._gaps import GapWarning
from jaxsketch.lowrank.completion._given import column_numbers
from jaxsketch.lowrank.completion._types import TYPES, Column, quantity

# Fewer values may be of two kinds by chance.
_FEWEST_BINARY = 10
# Normal scores take up components of their own, which need rows. At 80 columns they cost six times the time.
_MOST_COLUMNS, _ROWS_PER_COLUMN = 64, 5


@dataclasses.dataclass(frozen=True, eq=False)
class TypedTable:
    source: Any  # a copy of the input
    labels: frames.Labels  # in the order of the fit
    columns: tuple[Column, ...]
    values: np.ndarray  # NaN where a cell is missing, is ignored, or has a new level
    is_missing: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """Of each column among the model's."""
        return np.cumsum([0, *(column.width for column in self.columns)])

    @property
    def has_units(self) -> bool:
        return any(column.width > 1 or column.kind == "category" for column in self.columns)

    def encoded(self) -> np.ndarray:
        parts = [column.encoded(values) for column, values in zip(self.columns, self.values.T, strict=True)]
        if self.has_units:
            # Constant columns tell nothing, and let like tables share a compilation.
            parts.append(np.zeros((len(self.values), -self.starts[-1] % 8)))
        return np.hstack(parts, dtype="f4" if getattr(self.source, "dtype", 0) == np.float32 else float)

    def with_cells(self, values: np.ndarray) -> Any:
        """The input with those of these values that are not NaN."""
        table = frames.copy_of(self.source) if frames.is_frame(self.source) else np.array(self.source)
        order = frames.order_of("A", frames.labels_of(table), self.labels) or range(len(self.columns))
        for position, column, own in zip(order, self.columns, values.T, strict=True):
            rows = np.flatnonzero(~np.isnan(own)).tolist()
            new = list(map(int, own[rows])) if column.levels or column.is_whole else own[rows].tolist()
            cells = [column.levels[at] for at in new] if column.levels else new
            if not frames.is_frame(table):
                table[rows, position] = cells
            elif rows:
                table = frames.with_column(table, position, dict(zip(rows, cells, strict=True)))
        return jax.device_put(table) if isinstance(self.source, jax.Array) else table


def typed_table(A: Any, types: Any, fitted: TypedTable | None = None) -> TypedTable:
    """New rows are read like those that were `fitted`."""
    if not (is_frame := frames.is_frame(A)) and not (is_array_like(A) and is_plain(A)):
        raise ValueError("types needs a DataFrame or an array, and is read on the host, outside jit.")
    if np.ma.isMaskedArray(A):
        A = np.ma.filled(A.astype(np.result_type(A.dtype, np.float32)), np.nan)
    elif isinstance(A, list | tuple):
        A = np.array(A, object if np.array(A).dtype.kind in "US" else None)
    source = frames.copy_of(A) if is_frame else A if isinstance(A, jax.Array) else np.array(A)
    if len(shape := source.shape) != 2 or 0 in shape:
        raise ValueError(f"A has shape {shape}; pass a table with entries.")
    A = frames.matched("A", source, labels := fitted.labels if fitted else frames.labels_of(A))
    parts = frames.columns_of(A) if is_frame else list(np.asarray(A).T)
    names = [str(j) if labels is None else repr(labels[j]) for j in range(len(labels or parts))]
    if fitted is None:
        columns = list(map(_column, names, parts, _kinds(types, labels, shape[1])))
        if sum(column.width for column in columns) > min(_MOST_COLUMNS, shape[0] / _ROWS_PER_COLUMN):
            columns = [dataclasses.replace(column, knots=None) for column in columns]
        if not any(column.width for column in columns):
            raise ValueError("A has no column of numbers or categories with a known entry.")
    elif shape[1] != len(columns := list(fitted.columns)):
        raise ValueError(f"A has shape {shape}; pass rows of {len(columns)} entries, as the fit had.")
    values, is_absent = (np.stack(x, axis=1) for x in zip(*map(_read, names, parts, columns), strict=True))
    return TypedTable(source, labels, tuple(columns), values, is_absent)


def _kinds(types: Any, labels: frames.Labels, d: int) -> list[Any]:
    types = frames.by_column("types", types, labels, d, "auto") if isinstance(types, Mapping) else types
    kinds = [types] * d if isinstance(types, str) or not np.iterable(types) else list(types)
    for kind in (kinds := [tuple(kind) if isinstance(kind, list) else kind for kind in kinds]):
        is_pair = isinstance(kind, tuple) and len(kind) == 2 and np.asarray(kind).dtype.kind in "iuf"
        if not (kind[0] < kind[1] if is_pair else kind in TYPES):
            raise ValueError(f"types holds {kind!r}; pass (low, high), or one of {TYPES}.")
    if len(kinds) != d:
        raise ValueError(f"types has {len(kinds)} entries, but A has {d} columns; pass one each, or a dict.")
    return kinds


def _numbers(name: str, part: Any, are_needed: bool) -> Any:
    numbers = column_numbers(name, part)
    if are_needed if numbers is None else numbers.dtype.kind == "c" or np.isinf(numbers).any():
        raise ValueError(f"Column {name} of A must hold finite real numbers, and NaN for unknown ones.")
    return None if numbers is None else numbers.astype(float)


def _column(name: str, part: Any, kind: Any) -> Column:
    numbers = None if kind in ("boolean", "category", "ignore") else _numbers(name, part, kind != "auto")
    if numbers is not None and (known := numbers[~np.isnan(numbers)]).size:
        distinct = set(np.unique(known)[:3].tolist())
        is_binary = distinct <= {0, 1} or (len(distinct) == 2 and len(known) >= _FEWEST_BINARY)
        if kind != "auto" or not is_binary:
            dtype = str(getattr(part, "dtype", None) or part.type).lower().partition("[")[0]
            return quantity(name, known, kind, dtype)
    cells = [] if kind == "ignore" else [cell for cell in frames.cells_of(part) if not is_missing(cell)]
    is_text = kind == "auto" and numbers is None and not frames.is_categorical(part)
    counts = collections.Counter(cell for cell in cells if not is_text or isinstance(cell, str | bytes))
    if not counts or (is_text and not frames.is_category(list(counts.values()))):
        if kind != "ignore" and len(cells) < len(part):
            cause = "holds dates, names or free text" if cells else "has no known entry"
            warn_caller(f"Column {name} of A {cause}, and is not filled.", GapWarning)
        return Column("ignore")
    levels, times = zip(*counts.most_common(), strict=True)
    if kind == "boolean" and len(levels) > 2:
        raise ValueError(f"Column {name} of A holds {list(levels[:3])}, too many values for type 'boolean'.")
    kind = "boolean" if kind == "boolean" or set(levels) <= {0, 1} else "category"
    return Column(kind, levels=levels, counts=np.array(times))


def _read(name: str, part: Any, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The values, and where a cell is missing."""
    if column.width and not column.levels:
        return (numbers := _numbers(name, part, True)), np.isnan(numbers)
    cells, places = frames.cells_of(part), {level: at for at, level in enumerate(column.levels)}
    values = [places.get(cell, np.nan) if places else np.nan for cell in cells]
    return np.array(values, float), np.array(list(map(is_missing, cells)), bool)
