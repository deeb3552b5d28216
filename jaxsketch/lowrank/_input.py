"""What users pass as A and as weights, checked and made a `Table`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._internal._arrays import as_data, as_float_array, check_indices, is_array_like
from jaxsketch._internal._checks import MAX_ENTRIES, check_shape, is_sparse, is_traced, readable
from jaxsketch._internal._frames import Labels, labels_of, matched, positions_of
from jaxsketch._internal._padding import may_pad, on_device, padded, padded_count
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.lowrank._groups import Grouped, GroupedTable, check_groups
from jaxsketch.lowrank._table import Listed, Table
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators._rows import as_array
from jaxsketch.operators.matrices._sparse import make_pattern
from jaxsketch.operators.matrices._sparse_product import Pattern

_USE_NAN, _BAD_WEIGHT = "; mark an unknown entry with NaN", "; weights must be finite and 0 or more"


@pytree
class Observed:
    """The known entries of a matrix of the given `shape`, in the order given. Make one with `observed`."""

    values: Array
    _order: Array | None
    _pattern: Pattern
    shape: tuple[int, int] = static()


@public
def observed(rows: Any, columns: Any, values: Any, shape: tuple[int, int] | None = None) -> Observed:
    """A matrix of which only the listed entries are known, for `weighted`, `lp` and `nonnegative`.

    Time and memory then follow the number of entries, not the shape. Weights go with it as one number for
    each entry. A place that is listed twice is observed twice. In a sparse matrix, by contrast, an entry that
    is not stored is a known 0.

    Args:
        rows: The row of each entry, from 0.
        columns: Its column.
        values: Its value.
        shape: By default just large enough. It is needed if the positions are traced; one that lies outside
            it then gives a loss of NaN.

    Examples:
        >>> import jax, jaxsketch as js
        >>> known = js.lowrank.observed([0, 0, 1], [0, 1, 0], [1, 2, 2])
        >>> print(f"{js.lowrank.weighted(jax.random.key(0), known, 1).entries(1, 1):.3f}")
        4.000
    """
    values, places = _real("values", values), [check_indices("rows", rows), check_indices("columns", columns)]
    if values.ndim != 1 or values.size == 0 or any(index.shape != values.shape for index in places):
        raise ValueError(
            f"rows, columns and values have shapes {places[0].shape}, {places[1].shape} and {values.shape}; "
            "pass three vectors of one length, at least 1."
        )
    if shape is None:
        if any(map(is_traced, places)):
            raise ValueError("shape=None, but the positions are traced; pass shape=(n, d).")
        shape = int(places[0].max()) + 1, int(places[1].max()) + 1
    shape = check_shape(shape)
    for side, name in enumerate(("rows", "columns")):
        index = places[side]
        is_outside = (index < 0) | (index >= shape[side])
        if is_traced(index):
            values = jnp.where(is_outside, jnp.inf, values)
        elif is_outside.any():
            at = is_outside.argmax()
            raise ValueError(f"{name}[{at}]={index[at]} lies outside shape={shape}; positions count from 0.")
        places[side] = index.clip(0, shape[side] - 1).astype(np.int32)
    if any(map(is_traced, places)):
        places = [jnp.asarray(index) for index in places]
    order, pattern = make_pattern(places[0], places[1], shape)
    return Observed(values, None if order is None else on_device(order, jnp.int32), pattern, shape)


def check_places(rows: Any, columns: Any, shape: tuple[int, int], labels: Labels = None) -> tuple[Any, Any]:
    """Positions that broadcast, and lie in the shape unless they are traced."""
    columns = columns if labels is None else positions_of("columns", columns, labels)
    rows, columns = check_indices("rows", rows), check_indices("columns", columns)
    for name, index, size in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
        if not is_traced(index) and (is_outside := (index < -size) | (index >= size)).any():
            raise ValueError(
                f"{name} holds {index[is_outside].flat[0]}, outside the shape {shape}. A row or column that "
                "has no known entry needs a place in the shape that is fitted."
            )
    np.broadcast_shapes(rows.shape, columns.shape)
    return rows.astype(np.int32), columns.astype(np.int32)


def _real(name: str, values: Any) -> Array:
    if np.ma.isMaskedArray(values) and values.dtype.kind in "biufc":
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    values = as_float_array(name, values) if name == "weights" else as_data(name, values)
    if jnp.iscomplexobj(values):
        raise ValueError(f"{name} is complex, but these factorizations are real; js.svd takes complex input.")
    return values


def is_implicit(A: Any) -> bool:
    """Whether A is held in a form from which its full table would have to be made."""
    return is_sparse(A) or isinstance(A, Operator) or callable(A)


def dense_entries(name: str, A: Any, like: Any, max_entries: int) -> Array:
    if not is_implicit(A):
        if not (is_array_like(A) or np.isscalar(A)):
            raise ValueError(f"{name} is of type {type(A).__name__}; pass an array or a sparse matrix.")
        return _real(name, A)
    op = operator_of(name, A, like)
    if op.shape[0] * op.shape[1] > max_entries:
        raise ValueError(
            f"{name} has shape {op.shape}, and this fit visits every entry, but max_entries={max_entries:,}. "
            "Raise that limit or, if only some entries are known, list them with js.lowrank.observed."
        )
    return _real(name, as_array(op))


def as_table(
    A: Any,
    weights: Any,
    like: Any = None,
    max_entries: int = MAX_ENTRIES,
    if_negative: str | None = None,
    keeps_groups: bool = False,
) -> Table:
    """The entries as they were given: `prepared` completes the work inside compiled code.

    With `if_negative`, a negative entry is refused with that remedy.
    """
    is_listed = isinstance(A, Observed)
    values = _real("values", A.values) if is_listed else dense_entries("A", A, like, max_entries)
    if not is_listed and (values.ndim != 2 or values.size == 0):
        raise ValueError(
            f"A has shape {values.shape}; pass a matrix with entries, and jax.vmap over a stack."
        )
    if isinstance(weights, Grouped):
        table = _with_groups(A, values, weights)
        if keeps_groups and not is_listed:
            _refuse("A", values, table.weights, _is_infinite, _USE_NAN, table.expand)
            return table
        weights = _listed_weights(A, table) if is_listed else table.dense().weights
    if weights is not None:
        weights = (
            matched("weights", weights, labels_of(A), "A") if len(labels_of(weights) or ()) > 1 else weights
        )
        weights = _checked_weights(dense_entries("weights", weights, None, max_entries), values)
    name = "values" if is_listed else "A"
    _refuse(name, values, weights, _is_infinite, _USE_NAN)
    if if_negative is not None:
        _refuse(name, values, weights, lambda x: x < 0, if_negative)
    if not is_listed:
        return Table(values, weights)
    if A._order is not None:
        values = values[A._order]
        weights = weights[A._order] if weights is not None and weights.size > 1 else weights
    return Listed(values, weights, A._pattern.row_indices, A._pattern.indices, A._pattern, A.shape)


def _with_groups(A: Any, values: Array, weights: Grouped) -> GroupedTable:
    check_groups(weights, A.shape if isinstance(A, Observed) else values.shape)
    _refuse("values", weights.values, None, lambda x: ~(x >= 0) | _is_infinite(x), _BAD_WEIGHT)
    groups, is_whole = (weights.row_groups, weights.column_groups), jnp.bool_(False)
    return GroupedTable(values, weights.values.astype(values.dtype), groups, is_whole)


def _listed_weights(A: Observed, table: GroupedTable) -> Array:
    """In the order in which the entries were given."""
    found = table.weights_at(A._pattern.row_indices, A._pattern.indices)
    return found if A._order is None else found.at[A._order].set(found)


def _checked_weights(weights: Array, values: Array) -> Array:
    if weights.ndim not in (0, values.ndim) or any(
        size not in (1, full) for size, full in zip(weights.shape, values.shape, strict=False)
    ):
        others = (
            f", {len(values), 1} for rows or {1, values.shape[1]} for columns" if values.ndim == 2 else ""
        )
        raise ValueError(f"weights has shape {weights.shape}; pass {values.shape} for entries{others}.")
    if not is_traced(weights):
        with jax.ensure_compile_time_eval():
            given = readable(weights)
            is_bad, is_nan = (given < 0) | _is_infinite(given), given != given
            if not is_traced(values) and is_nan.any():
                entries = readable(values)
                is_bad = is_bad | (is_nan & (entries == entries))
            if is_bad.any():
                raise ValueError(f"{_first('weights', given, is_bad)}{_BAD_WEIGHT}.")
    return weights.astype(values.dtype)


def _is_infinite(values: Any) -> Any:
    """By NumPy or by JAX, whichever holds the values."""
    return values.__array_namespace__().isinf(values)


def _refuse(
    name: str,
    values: Array,
    weights: Array | None,
    is_bad: Callable[[Any], Any],
    remedy: str,
    expand: Callable[[Any], Any] = lambda weights: weights,
) -> None:
    """Name the first bad entry that counts. Traced input passes."""
    if is_traced(values) or is_traced(weights):
        return
    with jax.ensure_compile_time_eval():
        given = readable(values)
        found = is_bad(given)
        if weights is not None and found.any():
            found = found & expand(readable(weights) != 0)
        if not is_traced(found) and found.any():
            raise ValueError(_first(name, given, found) + remedy + ".")


def _first(name: str, values: Any, is_bad: Any) -> str:
    at = np.unravel_index(int(is_bad.argmax()), is_bad.shape)
    place = f"[{', '.join(map(str, at))}]" if at else ""
    # An axis of length 1 is broadcast.
    return f"{name}{place} is {values[tuple(i % size for i, size in zip(at, values.shape, strict=False))]:g}"


def with_empty_rows(table: Table) -> Table:
    """In a plain call, with missing entries up to one of a few shapes."""
    if not may_pad(table):
        return table
    (n, d), is_listed = table.shape, isinstance(table, Listed)
    count, weights = padded_count(len(table.values), 1 if is_listed else d), table.weights
    if weights is not None and weights.shape[:1] == table.values.shape[:1]:
        weights = on_device(padded(weights, count, np.asarray(weights)[-1]))
    table = table.replace(on_device(padded(table.values, count, np.nan)), weights)
    if not isinstance(table, Listed):
        return table
    shape = padded_count(n), d
    pattern = make_pattern(padded(table.rows, count, shape[0] - 1), padded(table.columns, count, 0), shape)[1]
    return Listed(table.values, weights, pattern.row_indices, pattern.indices, pattern, shape)


def prepared(table: Table) -> Table:
    """An entry of weight 0 becomes missing, and one of a weight that is not allowed becomes infinite."""
    table = table.surveyed() if isinstance(table, GroupedTable) else table
    if table.weights is None:
        return table
    is_allowed = jnp.isfinite(table.weights) & (table.weights >= 0)
    values = jnp.where(table.expand(is_allowed) | ~table.is_seen, table.values, jnp.inf)
    weights = jnp.where(is_allowed, table.weights, 1)
    return table.replace(jnp.where(table.expand(lax.stop_gradient(weights) == 0), jnp.nan, values), weights)
