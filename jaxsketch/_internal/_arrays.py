"""The door through which users' arrays and tables enter."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import is_array, is_traced, working_dtype
from jaxsketch._internal._frames import columns_of, is_frame, labels_of
from jaxsketch._internal._padding import on_device
from jaxsketch._internal._precision import check_precision, column_name, warn_of_range

# The types of what tables put in place of a number.
MISSING = frozenset({"NoneType", "NAType", "NaTType"})


def is_array_like(value: Any) -> bool:
    return isinstance(value, list | tuple) or hasattr(value, "__array__") or is_array(value)


def is_missing(cell: Any) -> bool:
    return type(cell).__name__ in MISSING or cell != cell


def as_numbers(name: str, values: Any) -> Any:
    """A JAX array as it is, and anything else as a NumPy array of numbers with all their digits.

    A missing entry in a table becomes NaN, and a duration seconds. A masked array keeps its mask.
    """
    if isinstance(values, jax.Array):
        return values
    if isinstance(values, np.ma.MaskedArray) and values.dtype != object:
        return values
    if is_frame(values) and (labels := labels_of(values)):
        kinds = set(getattr(values, "dtypes", [None]))
        if len(kinds) > 1 or not all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in kinds):
            # As a whole, such a table would become a Python object for each cell.
            columns = zip(labels, columns_of(values), strict=True)
            return np.stack([_numeric(f"Column {label!r} of {name}", c) for label, c in columns]).T
    label = getattr(values, "name", None)
    return _numeric(f"{name} ({label!r})" if label and isinstance(label, str) else name, values)


def _numeric(name: str, values: Any) -> Any:
    try:
        array = np.asarray(np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else values)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values)
    if array.dtype.kind in "USTM":
        raise _refusal(name, array.flat[0] if array.size else array.dtype)
    if array.dtype.kind == "m":
        if np.datetime_data(array.dtype)[0] in ("Y", "M"):
            raise ValueError(f"{name} holds months or years, which have no fixed length; pass their number.")
        return array / np.timedelta64(1, "s")
    if array.dtype != object:
        return array
    cells = array.ravel().tolist()
    kinds = set(map(type, cells))
    missing = {kind for kind in kinds if kind.__name__ in MISSING}
    if others := {kind for kind in kinds - missing if not issubclass(kind, numbers.Number | np.bool_)}:
        at = next(i for i, cell in enumerate(cells) if type(cell) in others)
        if array.ndim == 2:
            name = f"Column {column_name(values, at % array.shape[1])} of {name}"
        raise _refusal(name, cells[at])
    if not array.ndim and missing:
        raise _refusal(name, cells[0])
    found = np.array([np.nan if type(cell) in missing else cell for cell in cells] if missing else cells)
    return (found.astype(np.float64) if found.dtype == object else found).reshape(array.shape)


def _refusal(name: str, cell: Any) -> ValueError:
    if isinstance(cell, np.datetime64) or hasattr(cell, "isoformat"):
        return ValueError(f"{name} holds dates, such as {cell}; subtract the first, and divide by a unit.")
    if isinstance(cell, str | bytes):
        return ValueError(
            f"{name} is not numeric: it holds text, such as {str(cell)[:40]!r}; drop it or encode it."
        )
    return ValueError(f"{name} is not numeric: it holds a {type(cell).__name__}; pass an array of numbers.")


def as_float_array(name: str, values: Any, dtype: Any = None) -> jax.Array:
    """In the dtype to compute in. Integers take `dtype`, if that is given."""
    values = as_numbers(name, values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; give them values with .filled().")
    dtype = dtype if dtype is not None and values.dtype.kind in "biu" else working_dtype(values.dtype)
    if isinstance(values, jax.Array):
        return values if values.dtype == dtype else jnp.asarray(values, dtype)
    try:
        # NumPy casts a small array far sooner than JAX does.
        with np.errstate(over="raise"):
            return on_device(np.asarray(values, dtype))
    except FloatingPointError:
        warn_of_range(name, "large", dtype)
        with np.errstate(over="ignore"):
            return on_device(np.asarray(values, dtype))


def as_data(name: str, values: Any, dtype: Any = None) -> jax.Array:
    """As `as_float_array`, for numbers whose differences matter: it warns if the conversion loses those."""
    numeric = as_numbers(name, values)
    array = as_float_array(name, numeric, dtype)
    check_precision(name, numeric, array.dtype, values)
    return array


def fits_jax(integers: Any) -> bool:
    """Whether JAX holds these as they are. Without x64 it would wrap them to 32 bits in silence."""
    dtype = jax.dtypes.canonicalize_dtype(integers.dtype.newbyteorder("="))
    if dtype.itemsize == integers.dtype.itemsize or not integers.size:
        return True
    return bool(np.iinfo(dtype).min <= integers.min() and integers.max() <= np.iinfo(dtype).max)


def check_fit(name: str, integers: Any) -> Any:
    """For integers that must stay integers."""
    if not fits_jax(integers):
        raise ValueError(
            f"{name} has integers from {integers.min()} to {integers.max()}, which 32 bits cannot hold; "
            "renumber them, pass floats, or turn on jax_enable_x64."
        )
    return integers


def check_indices(name: str, index: Any) -> Any:
    """Integers of at least 32 bits, as a NumPy array unless they are traced."""
    index = as_numbers(name, index)
    index = index if is_traced(index) else np.asarray(index)
    if index.dtype.kind not in "iu" and index.size:
        raise ValueError(f"{name} has dtype {index.dtype}; pass integers.")
    return index if index.size and index.dtype.itemsize >= 4 else index.astype(np.int32)
