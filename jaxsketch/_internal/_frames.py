"""Tables with named columns: pandas, polars and Arrow. None of them is imported before a user has done so."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsketch._internal._checks import is_instance, is_traced

Labels = tuple[Any, ...] | None


def _is_pandas(table: Any) -> bool:
    return is_instance(table, "pandas", "DataFrame")


def _is_polars(table: Any) -> bool:
    return is_instance(table, "polars", "DataFrame")


def _is_arrow(table: Any) -> bool:
    return is_instance(table, "pyarrow", "Table", "RecordBatch")


def is_frame(table: Any) -> bool:
    return _is_pandas(table) or _is_polars(table) or _is_arrow(table)


def labels_of(table: Any) -> Labels:
    labels = table.column_names if _is_arrow(table) else getattr(table, "columns", None)
    return tuple(labels) if labels is not None and hasattr(table, "__array__") else None


def columns_of(frame: Any) -> list[Any]:
    if _is_pandas(frame):
        return [column for _, column in frame.items()]
    return frame.get_columns() if _is_polars(frame) else frame.columns


def cells_of(column: Any) -> list[Any]:
    return next(getattr(column, way)() for way in ("to_pylist", "to_list", "tolist") if hasattr(column, way))


def is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", None) or column.type).lower().startswith(("categor", "enum", "dict"))


def is_category(counts: Sequence[int]) -> bool:
    """Whether text whose values are seen so often has levels, and is no names or free text.

    By Good and Turing's estimate, those seen once are the chance that a further value would be a new one.
    """
    return 3 * counts.count(1) <= sum(counts)


def copy_of(frame: Any) -> Any:
    """One that the user's later changes do not reach."""
    return frame if _is_arrow(frame) else frame.clone() if _is_polars(frame) else frame.copy()


def order_of(name: str, given: Labels, fitted: Labels, whose: str = "the fit") -> list[int] | None:
    """Where the fitted columns are among the given. None if they are in place, or if either has no names."""
    if given is None or fitted is None:
        return None
    # NaN is a label too, but does not equal itself.
    own, wanted = ([label if label == label else None for label in each] for each in (given, fitted))
    if own == wanted:
        return None
    places = {label: at for at, label in enumerate(own)}
    odd = {
        "lacks": [label for label in wanted if label not in places],
        "also has": sorted(places.keys() - set(wanted), key=places.__getitem__),
    }
    causes = [f"{verb} {labels[:5]}" for verb, labels in odd.items() if labels]
    if causes or not len(places) == len(own) == len(wanted):
        cause = " and ".join(causes) or "repeats a name in another order"
        raise ValueError(f"{name}'s columns differ from those of {whose}: it {cause}; pass the same ones.")
    return [places[label] for label in wanted]


def positions_of(name: str, columns: Any, labels: Labels) -> Any:
    """Of columns that are given by name, in their shape. An integer is a position, whatever the names are."""
    if is_traced(columns) or any(map(is_traced, columns if isinstance(columns, list | tuple) else ())):
        return columns
    if np.asarray(columns).dtype.kind not in "USTO":
        return np.asarray(columns)
    cells = np.asarray(columns, object)

    def position(cell: Any) -> int:
        if isinstance(cell, int | np.integer):
            return int(cell)
        if (labels or ()).count(cell) != 1:
            known = f"the columns are {list(labels[:8])}" if labels else "the columns have no names"
            raise ValueError(f"{name} holds {cell!r}, which names no single column; {known}.")
        return (labels or ()).index(cell)

    places = {cell: position(cell) for cell in dict.fromkeys(cells.ravel().tolist())}
    return np.array([places[cell] for cell in cells.ravel().tolist()], int).reshape(cells.shape)


def by_column(name: str, given: Mapping, labels: Labels, d: int, default: Any) -> list[Any]:
    """A value for each of d columns, from a dict by name or position."""
    places = positions_of(name, np.array(list(given), object), labels)
    if np.any((places < -d) | (places >= d)):
        raise ValueError(f"{name} has the keys {list(given)[:8]}, but A has {d} columns.")
    named = dict(zip((places % d).tolist(), given.values(), strict=True))
    return [named.get(at, default) for at in range(d)]


def matched(name: str, table: Any, wanted: Labels, whose: str = "the fit") -> Any:
    """With its columns in the wanted order. What has no names goes by position."""
    if not is_frame(table) or (order := order_of(name, labels_of(table), wanted, whose)) is None:
        return table
    if _is_arrow(table):
        return table.select(order)
    return table.iloc[:, order] if _is_pandas(table) else table[:, order]


def matched_row(name: str, row: Any, wanted: Labels) -> Any:
    """As `matched`, for what may also be one row of a pandas DataFrame."""
    if not is_instance(row, "pandas", "Series") or is_instance(row.index, "pandas", "RangeIndex"):
        return matched(name, row, wanted)
    order = order_of(name, tuple(row.index), wanted)
    return row if order is None else row.iloc[order]


def with_cells(frame: Any, position: int, is_new: np.ndarray, values: np.ndarray) -> Any:
    """A frame with these values in one column, where they are new. A pandas frame is changed in place.

    The column becomes one of floats, unless that would change a cell that stays.
    """
    column = frame.iloc[:, position] if _is_pandas(frame) else columns_of(frame)[position]
    dtype = column.type if _is_arrow(frame) else column.dtype
    cells = None
    if not str(dtype).lower().startswith(("float", "double", "half")):
        cells = cells_of(column)
        kept = [cell for cell, new in zip(cells, is_new, strict=True) if not new]
        if all(float(cell) == (cell.item() if isinstance(cell, np.generic) else cell) for cell in kept):
            cells, dtype = None, None
        else:
            cells = [
                _like(x, kept[0]) if new else cell
                for cell, new, x in zip(cells, is_new, values.tolist(), strict=True)
            ]
            values = np.array(cells, object)
    if _is_pandas(frame):
        frame.isetitem(
            position, sys.modules["pandas"].Series(values, frame.index).astype(dtype or np.float64)
        )
        return frame
    if _is_polars(frame):
        new = sys.modules["polars"].Series(column.name, values if cells is None else cells, dtype)
        return frame.with_columns(new)
    new = sys.modules["pyarrow"].array(values if cells is None else cells)
    return frame.set_column(position, frame.column_names[position], new if dtype is None else new.cast(dtype))


def with_column(frame: Any, position: int, new: dict[int, Any]) -> Any:
    """As `with_cells`, for cells by row, in the column's own dtype. One without a value has none to keep."""
    column = frame.iloc[:, position] if _is_pandas(frame) else columns_of(frame)[position]
    cells = [new.get(row, cell) for row, cell in enumerate(cells_of(column))]
    dtype = column.type if _is_arrow(frame) else column.dtype
    if hasattr(kept := next((cell for row, cell in enumerate(cells) if row not in new), None), "quantize"):
        cells = [_like(cell, kept) if row in new else cell for row, cell in enumerate(cells)]
    elif len(new) == len(cells) and str(dtype).lower().startswith(("float", "double", "null")):
        dtype = None
    if _is_pandas(frame):
        if is_categorical(column):
            dtype = column.cat.add_categories(list(set(new.values()) - set(dtype.categories))).dtype
        frame.isetitem(position, sys.modules["pandas"].Series(cells, frame.index, dtype))
        return frame
    if _is_polars(frame):
        return frame.with_columns(sys.modules["polars"].Series(column.name, cells, dtype, strict=False))
    array = sys.modules["pyarrow"].array(cells, dtype)
    return frame.set_column(position, frame.column_names[position], array)


def _like(value: float, cell: Any) -> Any:
    """A decimal with as many places as this cell, or else an integer."""
    return type(cell)(value).quantize(cell) if hasattr(cell, "quantize") else round(value)
