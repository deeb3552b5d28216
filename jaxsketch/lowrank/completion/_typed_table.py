"""A table whose columns have types: reading its cells, and writing new ones back in its own dtypes."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._arrays import is_array_like, is_missing
from jaxsketch._internal._compile import is_plain
from jaxsketch._internal._frames import (
    Labels,
    cells_of,
    columns_of,
    copy_of,
    is_categorical,
    is_category,
    is_frame,
    labels_of,
    matched,
    order_of,
    positions_of,
    with_cells,
    with_column,
)
from jaxsketch._internal._precision import column_name, warn_caller
from jaxsketch.lowrank._gaps import GapWarning
from jaxsketch.lowrank.completion._given import column_numbers
from jaxsketch.lowrank.completion._types import TYPES, Column, quantity

# Fewer values may be of two kinds by chance.
_FEWEST_BINARY = 10
# Normal scores take up components of their own, of which there are at most so many; each needs some rows.
_MOST_COLUMNS, _ROWS_PER_COLUMN = 128, 5


@dataclasses.dataclass(frozen=True, eq=False)
class TypedTable:
    source: Any  # a copy of the input
    labels: Labels  # in the order of the fit
    columns: tuple[Column, ...]
    values: np.ndarray  # NaN where a cell is missing, is ignored, or has a new level
    is_missing: np.ndarray

    def encoded(self) -> np.ndarray:
        parts = [column.encoded(values) for column, values in zip(self.columns, self.values.T, strict=True)]
        return np.hstack(parts).astype(
            np.float32 if getattr(self.source, "dtype", 0) == np.float32 else float
        )

    def with_cells(self, is_new: np.ndarray, values: np.ndarray) -> Any:
        table = copy_of(self.source) if is_frame(self.source) else np.array(self.source)
        for at, position in enumerate(
            order_of("A", labels_of(table), self.labels) or range(len(self.columns))
        ):
            column, rows = self.columns[at], np.flatnonzero(is_new[:, at])
            new = [column.levels[int(x)] if column.levels else x for x in values[rows, at].tolist()]
            if not is_frame(table):
                table[rows, position] = np.round(new) if table.dtype.kind in "iu" else new
            elif rows.size and (column.levels or column.is_whole):
                new = new if column.levels else list(map(int, new))
                table = with_column(table, position, dict(zip(rows.tolist(), new, strict=True)))
            elif rows.size:
                table = with_cells(
                    table, position, is_new[:, at], np.where(is_new, values, self.values)[:, at]
                )
        return jnp.asarray(table) if isinstance(self.source, jax.Array) else table


def typed_table(A: Any, types: Any, fitted: TypedTable | None = None) -> TypedTable:
    """New rows are read like those that were `fitted`."""
    if not is_array_like(A) or not (is_frame(A) or is_plain(A)):
        raise ValueError(
            "types needs a DataFrame or an array, and is read on the host, outside jit and vmap."
        )
    if np.ma.isMaskedArray(A):
        A = np.ma.filled(A.astype(np.result_type(A.dtype, np.float32)), np.nan)
    elif isinstance(A, list | tuple):
        A = np.array(A, object if np.array(A).dtype.kind in "US" else None)
    source = copy_of(A) if is_frame(A) else A if isinstance(A, jax.Array) else np.array(A)
    if len(source.shape) != 2 or 0 in source.shape:
        raise ValueError(f"A has shape {source.shape}; pass a table with entries.")
    labels = fitted.labels if fitted else labels_of(A)
    parts = columns_of(matched("A", source, labels)) if is_frame(A) else list(np.asarray(source).T)
    if fitted is None:
        kinds = _kinds(types, labels, len(parts))
        columns = [_column(column_name(A, j), part, kinds[j]) for j, part in enumerate(parts)]
        if sum(column.width for column in columns) > min(_MOST_COLUMNS, source.shape[0] / _ROWS_PER_COLUMN):
            columns = [dataclasses.replace(column, knots=None) for column in columns]
        if not any(column.width for column in columns):
            raise ValueError("A has no column of numbers or categories with a known entry.")
    elif len(parts) != len(columns := list(fitted.columns)):
        raise ValueError(f"A has shape {source.shape}; pass rows of {len(columns)} entries, as the fit had.")
    values, is_absent = zip(
        *(_read(column_name(A, j), part, columns[j]) for j, part in enumerate(parts)), strict=True
    )
    for j in range(0 if fitted else len(parts)):
        if kinds[j] != "ignore" and not columns[j].width and is_absent[j].any():
            cause = "has no known entry" if is_absent[j].all() else "holds dates, names or free text"
            warn_caller(f"Column {column_name(A, j)} of A {cause}, and is not filled.", GapWarning)
    return TypedTable(source, labels, tuple(columns), np.stack(values, 1), np.stack(is_absent, 1))


def _kinds(types: Any, labels: Labels, d: int) -> list[Any]:
    if isinstance(types, Mapping):
        places = positions_of("types", np.array(list(types), object), labels)
        if np.any((places < -d) | (places >= d)):
            raise ValueError(f"types has the keys {list(types)[:8]}, but A has {d} columns.")
        named = dict(zip((places % d).tolist(), types.values(), strict=True))
        types = [named.get(at, "auto") for at in range(d)]
    kinds = [types] * d if isinstance(types, str) or not np.iterable(types) else list(types)
    kinds = [tuple(kind) if isinstance(kind, list) else kind for kind in kinds]
    for kind in kinds:
        is_pair = isinstance(kind, tuple) and len(kind) == 2 and np.asarray(kind).dtype.kind in "iuf"
        if not (kind[0] < kind[1] if is_pair else kind in TYPES):
            raise ValueError(
                f"types holds {kind!r}; choose from {', '.join(map(repr, TYPES))} or (low, high)."
            )
    if len(kinds) != d:
        raise ValueError(f"types has {len(kinds)} entries, but A has {d} columns; pass one each, or a dict.")
    return kinds


def _numbers(name: str, part: Any) -> np.ndarray | None:
    numbers = column_numbers(name, part)
    if numbers is not None and (numbers.dtype.kind == "c" or np.isinf(numbers).any()):
        raise ValueError(f"Column {name} of A is complex or infinite; mark an unknown entry with NaN.")
    return None if numbers is None else numbers.astype(float)


def _column(name: str, part: Any, kind: Any) -> Column:
    numbers = None if kind in ("boolean", "category", "ignore") else _numbers(name, part)
    if numbers is not None:
        if not (known := numbers[~np.isnan(numbers)]).size:
            return Column("ignore")
        ends = {known.min(), known.max()}
        is_binary = np.isin(known, list(ends)).all() and (ends <= {0, 1} or len(known) >= _FEWEST_BINARY)
        if kind != "auto" or not is_binary or not (len(ends) == 2 or ends <= {0, 1}):
            return _within_dtype(quantity(name, known, kind), part)
    elif kind not in ("auto", "boolean", "category", "ignore"):
        raise ValueError(f"Column {name} of A is of type {kind!r}, but holds no numbers.")
    cells = [] if kind == "ignore" else [cell for cell in cells_of(part) if not is_missing(cell)]
    is_text = kind == "auto" and numbers is None and not is_categorical(part)
    if not cells or (is_text and not isinstance(cells[0], str | bytes)):
        return Column("ignore")
    levels, counts = zip(*collections.Counter(cells).most_common(), strict=True)
    if is_text and not is_category(counts):
        return Column("ignore")
    if kind == "boolean" and len(levels) > 2:
        raise ValueError(f"Column {name} of A holds {list(levels[:3])}, too many values for type 'boolean'.")
    kind = "boolean" if kind == "boolean" or set(levels) <= {0, 1} else "category"
    return Column(kind, levels=levels, counts=np.array(counts))


def _within_dtype(column: Column, part: Any) -> Column:
    """A narrow type of integers bounds its column too."""
    name = str(getattr(part, "dtype", None) or part.type).lower().partition("[")[0]
    if not name.startswith(("int", "uint")):
        return column
    return dataclasses.replace(
        column, low=max(column.low, np.iinfo(name).min), high=min(column.high, np.iinfo(name).max)
    )


def _read(name: str, part: Any, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The values, and where a cell is missing."""
    if column.width and not column.levels:
        if (numbers := _numbers(name, part)) is None:
            raise ValueError(f"Column {name} of A holds no numbers, as that of the fit did.")
        return numbers, np.isnan(numbers)
    cells, places = cells_of(part), {level: at for at, level in enumerate(column.levels)}
    values = [places.get(cell, np.nan) if places else np.nan for cell in cells]
    return np.array(values, float), np.array(list(map(is_missing, cells)), bool)
