"""How many vectors go through an operator at once, how many may be kept, and a walk over its columns."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch.operators._core import Operator

_BLOCK_COLUMNS = 128
# Fewer stored products are of no use.
FEWEST_STORED = 8

T = TypeVar("T")


def room(op: Operator) -> float:
    """How many vectors fit the memory budget of a device, beside the activations of a user's function.

    A function that needs over three quarters of the budget leaves them a quarter all the same.
    """
    budget, (first, further) = la.memory_budget(), op._activations
    left = max(budget - first - min((_BLOCK_COLUMNS - 1) * further, budget / 4), budget / 4)
    shares = (1 if layout is None else layout.share for layout in op._layouts)
    return left / (max(1, *map(operator.mul, shares, op.shape)) * op.dtype.itemsize)


def block_width(op: Operator, most: int | None = None, copies: float = 8) -> int:
    """For work that takes so many vectors' room for each column, with whatever is stored meanwhile.

    It is a power of two: rows that fill whole cache lines make sparse products over twice as fast.
    """
    return min(most or _BLOCK_COLUMNS, 1 << (max(1, int(room(op) / copies)).bit_length() - 1))


def storage_limit(op: Operator, max_stored_matvecs: Any, copies: float = 4, besides: float = 8) -> int:
    """How many products a method may keep: the caller's number, or as many as the memory budget allows.

    Each takes the room of so many `copies`, by XLA's analysis, and the method needs some vectors `besides`.
    """
    if max_stored_matvecs is not None:
        return check_count("max_stored_matvecs", max_stored_matvecs, FEWEST_STORED)
    return max(0, int((room(op) - besides) / copies))


def fits_densely(op: Operator, budget: int, max_stored_matvecs: Any) -> bool:
    """Whether the budget and the memory allow a product for each column, and so an exact answer."""
    return op.shape[1] <= min(budget, max(FEWEST_STORED, storage_limit(op, max_stored_matvecs)))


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
