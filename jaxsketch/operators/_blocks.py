"""How many vectors go through an operator at once, and a walk over its columns."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch.operators._core import Operator

_BLOCK_COLUMNS = 128
_MIN_STORED = 8

T = TypeVar("T")


def block_width(op: Operator, most: int | None = None) -> int:
    """A power of two: rows that fill whole cache lines make sparse products over twice as fast."""
    fitting = la.share_of_budget(1 / 4, _vector_bytes(op))
    return min(most or _BLOCK_COLUMNS, 1 << (fitting.bit_length() - 1))


def storage_limit(op: Operator, max_stored_matvecs: Any) -> int:
    """How many products a method may keep: the caller's number, or as many as fill the memory budget."""
    if max_stored_matvecs is None:
        return max(_MIN_STORED, la.share_of_budget(1, _vector_bytes(op)))
    return check_count("max_stored_matvecs", max_stored_matvecs, _MIN_STORED)


def fits_densely(op: Operator, budget: int, max_stored_matvecs: Any) -> bool:
    """Whether the budget and the memory allow a product for each column, and so an exact answer."""
    return op.shape[1] <= min(budget, storage_limit(op, max_stored_matvecs))


def _vector_bytes(op: Operator) -> int:
    return max(1, *op.shape) * op.dtype.itemsize


def map_columns(op: Operator, summarise: Callable[[Array, Array], T]) -> T:
    """`summarise(columns, positions)` for all columns of A, a block at a time; it gives a row for each."""
    n = op.shape[1]

    def entries(start: Array | int, size: int) -> T:
        positions = start + jnp.arange(size, dtype=jnp.int32)
        return summarise(op._matmat(unit_vectors(n, positions, op.dtype)), positions)

    width = block_width(op)
    if n <= width:
        return entries(0, n)
    # A shorter last block is compiled apart.
    width = equal if 2 * (equal := la.largest_divisor(n, width)) > width else width
    starts = jnp.arange(n // width, dtype=jnp.int32) * width
    whole = lax.map(jax.checkpoint(lambda start: entries(start, width), prevent_cse=False), starts)
    parts = [jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), whole)]
    parts += [entries(n - n % width, n % width)] if n % width else []
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)


def unit_vectors(n: int, positions: Array, dtype: Any) -> Array:
    return (jnp.arange(n, dtype=jnp.int32)[:, None] == positions).astype(dtype)
