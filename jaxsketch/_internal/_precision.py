"""Finding the data that JAX's precision would spoil, from a few of its rows unless those look suspect."""

import functools
import sys
import warnings
from typing import Any

import numpy as np

from jaxsketch._internal._frames import labels_of

# Rounding by more than this share of a column's standard deviation leaves under four digits of what varies.
LOST = 2.0**-13
_SAMPLE = 32
# Fewer values than this may lie close together by chance, unless this share of all columns does so.
_FEWEST_VALUES = 8
_COMMON = 1 / 8
CENTRE = "centre it beforehand by subtracting an offset, such as its mean"
WIDEN = "or compute in float64 after jax.config.update('jax_enable_x64', True)"


class PrecisionWarning(UserWarning):
    """An argument loses its information in the precision that JAX computes in, so the result may be wrong.

    The usual cause is NumPy's float64 or int64 with x64 off, in a column that varies little for its size:
    time stamps, map coordinates or ids. Subtract an offset first, or turn on `jax_enable_x64`.
    """


def warn_caller(message: str, category: type[Warning]) -> None:
    """From the first line outside this package, so that Python shows it once for each such line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxsketch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def warn(cause: str, remedy: str, dtype: Any) -> None:
    ending = f", {WIDEN}." if np.finfo(dtype).bits < 64 else "."
    warn_caller(f"{cause}, so the result may be wrong; {remedy}{ending}", PrecisionWarning)


def warn_of_range(name: str, how: str, dtype: Any) -> None:
    warn(f"{name} has numbers that are too {how} for {np.dtype(dtype)}", "change their unit", dtype)


def warn_of_offset(what: str, values: np.ndarray, dtype: Any, others: int = 0) -> None:
    low, high = np.nanmin(values.real), np.nanmax(values.real)
    step = np.spacing(np.finfo(dtype).dtype.type(min(max(abs(float(low)), abs(float(high))), 1e38)))
    more = f" (and {others} more)" if others else ""
    cause = (
        f"{what}{more} loses precision: it runs from {low:.15g} to {high:.15g}, where {np.dtype(dtype)} has "
        f"steps of {step:.2g}"
    )
    warn(cause, CENTRE, dtype)


def column_name(source: Any, at: int) -> str:
    labels = labels_of(source)
    return str(at) if labels is None else repr(labels[at])


def name_of(name: str, source: Any, ndim: int, at: int) -> str:
    return name if ndim == 1 else f"Column {column_name(source, at)} of {name}"


def is_narrowed(values: Any, dtype: Any) -> bool:
    """Whether these are on the host, in a dtype with more digits than this one."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc" or not values.size:
        return False
    bits = np.finfo(values.dtype).nmant if values.dtype.kind in "fc" else 8 * values.dtype.itemsize
    return bool(bits > np.finfo(dtype).nmant)


@functools.lru_cache(maxsize=64)
def spread_out(n: int, count: int = _SAMPLE) -> np.ndarray:
    """Positions below n that follow no period of the data."""
    return np.arange(n) if n <= count else (np.arange(count) * (5**0.5 - 1) / 2 % 1 * n).astype(np.intp)


def shifted(table: np.ndarray) -> np.ndarray:
    """Each column less one of its values, in floats. Integers are subtracted first, so no digit is lost."""
    if table.dtype.kind in "fc":
        return table - np.fmin.reduce(table.real)
    return (table - table.min(0)).view(f"u{table.dtype.itemsize}").astype(np.float64)


def _measures(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, its standard deviation over its size, 0 if it is constant; and its count of values."""
    is_seen = table == table
    count, size = is_seen.sum(0), np.fmax.reduce(np.abs(table + 0.0))
    moved = np.where(is_seen, shifted(table), 0) / size
    spread = np.sqrt((np.abs(moved - moved.sum(0) / count) ** 2 * is_seen).sum(0) / count)
    noise = 16 * np.finfo(table.dtype).eps if table.dtype.kind in "fc" else 0
    return np.where(spread <= noise, 0, spread), count


def _suspects(table: np.ndarray, bound: float) -> np.ndarray:
    """The columns whose values lie close together, though not at one point, in a few rows."""
    # In a wide table, two rows rule most out for less.
    columns = np.arange(table.shape[1])
    if len(columns) > 8 * _SAMPLE:
        first, second = table[0] + 0.0, table[len(table) // 2] + 0.0
        columns = columns[~(np.abs(first - second) > 16 * bound * np.abs(first)) & (first != 0)]
    rows = spread_out(len(table))
    sample = (table[rows] if len(columns) == table.shape[1] else table[np.ix_(rows, columns)]).real
    low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
    is_close = ~(high - (low + 0.0) > 16 * bound * np.abs(high + 0.0))
    if is_close.any():
        # Among missing entries, one value shows nothing.
        is_close &= (low != high) | ((sample == sample).sum(0) < 2)
    return columns[is_close]


def offset_columns(table: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Those whose variation is lost beside their size; and how many values each has."""
    bound = float(np.finfo(dtype).eps) / 2 / LOST
    with np.errstate(all="ignore"):
        if not (suspects := _suspects(table, bound)).size:
            return suspects, suspects
        spread, count = _measures(table[:, suspects])
    is_lost = (spread > 0) & (spread < bound)
    return suspects[is_lost], count[is_lost]


def check_range(name: str, values: np.ndarray, dtype: Any) -> None:
    """Warn if all entries are so small that JAX takes them for 0, or nearly."""
    if values.dtype.kind not in "fc":
        return
    for part in (values[:1], values[:: max(1, len(values) // _SAMPLE)], values):
        if not (size := np.abs(part).max()) < float(np.finfo(dtype).tiny) / LOST:
            return
    if size:
        warn_of_range(name, "small", dtype)


def check_precision(name: str, values: Any, dtype: Any, source: Any = None) -> None:
    """Warn if this dtype spoils a vector or a matrix. The `source` may have labels for the columns."""
    if not is_narrowed(values, dtype) or values.ndim not in (1, 2):
        return
    table = np.asarray(values).reshape(len(values), -1)
    check_range(name, table, dtype)
    lost, count = offset_columns(table, dtype)
    if 0 < len(lost) < _COMMON * table.shape[1]:
        lost = lost[count >= _FEWEST_VALUES]
    if lost.size:
        warn_of_offset(name_of(name, source, values.ndim, lost[0]), table[:, lost[0]], dtype, len(lost) - 1)
    elif table.shape[1] > 1:
        # The variables may be the rows.
        stride = max(1, len(table) // _SAMPLE)
        lost, _ = offset_columns(rows := table[::stride].T, dtype)
        if len(lost) >= max(_COMMON * rows.shape[1], 1 + (len(table) > len(rows))):
            warn_of_offset(f"Row {lost[0] * stride} of {name}", rows[:, lost[0]], dtype)


def full_columns(entries: Any) -> np.ndarray:
    """Of a SciPy COO matrix. A column with a zero varies as much as it is large, and loses no digits."""
    n = entries.shape[0]
    if entries.nnz < n:
        return np.zeros(0, int)
    full = np.intersect1d(*(entries.col[entries.row == row] for row in (0, n // 2)))
    if full.size > 1:
        full = np.intersect1d(full, entries.col[entries.row == n - 1])
    return full[np.bincount(entries.col)[full] >= n] if full.size else full


def check_sparse_precision(name: str, entries: Any, dtype: Any) -> None:
    """For a SciPy COO matrix."""
    if not is_narrowed(entries.data, dtype):
        return
    check_range(name, entries.data, dtype)
    if entries.shape[0] >= _FEWEST_VALUES and (full := full_columns(entries)).size:
        table = entries.tocsr()[:, full].toarray()
        if (lost := offset_columns(table, dtype)[0]).size:
            warn_of_offset(f"Column {full[lost[0]]} of {name}", table[:, lost[0]], dtype, len(lost) - 1)
