"""Rows in a few counts only, so that a plain call on a new count of them compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._compile import is_plain

# Up to so many entries, twice the work is cheap; from so many on, the work outweighs a compilation.
_SMALL, _LARGE = 2**18, 2**24


def may_pad(*trees: Any) -> bool:
    """Whether this is a plain call on arrays that JAX is free to place, as it is those from the host."""
    is_placed = any(
        isinstance(x, jax.Array) and not is_traced(x) and x.committed for x in jax.tree.leaves(trees)
    )
    return not is_placed and is_plain(trees)


def on_device(array: Any, dtype: Any = None) -> jax.Array:
    """As `jnp.asarray`, which compiles a copy for each shape; but a small array is copied on the host."""
    if (
        isinstance(array, np.ndarray)
        and array.size <= _SMALL
        and jax.sharding.get_abstract_mesh().empty
        and is_plain()
    ):
        return jax.device_put(np.array(array, dtype))
    return jnp.asarray(array, dtype)


def padded_count(count: int, width: int = 1) -> int:
    """A power of two, at least 16; or for many entries, at most an eighth more."""
    if count * width <= _SMALL:
        return max(16, 1 << (count - 1).bit_length())
    return count + -count % (1 << max(count.bit_length() - 4, 0))


def padded(array: Any, count: int, value: Any) -> np.ndarray:
    array = np.asarray(array)
    return np.concatenate([array, np.full((count - len(array), *array.shape[1:]), value, array.dtype)])


def head(array: Any, count: int) -> Any:
    """`array[:count]`, for which JAX would compile a kernel."""
    if len(array) == count:
        return array
    return jax.device_put(np.asarray(array)[:count]) if may_pad(array) else array[:count]


def by_rows(function: Callable[..., Any], model: Any, *arrays: Any, least: int, pieces: int = 4) -> Any:
    """`function(model, *arrays)`, which treats rows apart, in up to so many pieces of least · 4ᵏ rows."""
    count = len(arrays[0])
    if not 0 < arrays[0].size < _LARGE or not may_pad(model, arrays):
        return function(model, *arrays)
    size = least
    while size * pieces < count:
        size *= 4
    whole = [padded(array, count + -count % size, np.asarray(array)[-1]) for array in arrays]
    results = [function(model, *(array[at : at + size] for array in whole)) for at in range(0, count, size)]
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)[:count]), *results)


def by_places(function: Callable[..., Any], model: Any, rows: Any, columns: Any) -> Any:
    """As `by_rows`, for indices that broadcast."""
    if not 0 < np.prod(shape := np.broadcast_shapes(rows.shape, columns.shape)) < _LARGE or not may_pad(
        model, rows, columns
    ):
        return function(model, rows, columns)
    flat = (np.broadcast_to(index, shape).ravel() for index in (rows, columns))
    return jax.device_put(np.asarray(by_rows(function, model, *flat, least=1024)).reshape(shape))
