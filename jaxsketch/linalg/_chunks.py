"""Dividing work into pieces of one shape, so that a loop over them is compiled once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._tree_array import Block, grouped, ungrouped


def in_chunks(size: int, *arrays: Array) -> tuple[Array, ...]:
    """The arrays as stacks of equal chunks of at most `size` rows, filled up with zeros."""
    length = len(arrays[0])
    count = -(-length // max(1, size))
    padded = (jnp.pad(a, [(0, -length % count)] + [(0, 0)] * (a.ndim - 1)) for a in arrays)
    return tuple(a.reshape(count, -1, *a.shape[1:]) for a in padded)


def by_columns(function: Callable[[Block], Block], block: Block, size: int) -> Block:
    """`function(block)`, for one that treats columns alike, on at most `size` at once. Zeros fill them up."""
    if (width := block.shape[1]) <= size:
        return function(block)
    groups = grouped(block, -(-width // size))
    return ungrouped(lax.map(jax.checkpoint(function, prevent_cse=False), groups))[:, :width]


def in_batches(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`lax.map` with this `batch_size`, but with no second program for a short last batch."""
    length = len(jax.tree.leaves(items)[0])
    if length <= size:
        return jax.vmap(function)(items)
    count = -(-length // size)
    places = jnp.minimum(jnp.arange(length + -length % count, dtype=jnp.int32), length - 1)
    padded = jax.tree.map(lambda leaf: leaf[places], items) if length % count else items
    results = lax.map(function, padded, batch_size=len(places) // count)
    return jax.tree.map(lambda leaf: leaf[:length], results)


def row(stack: Any, index: Array) -> Any:
    """`leaf[index]` of each leaf, without the kernels that wrap a negative index."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False), stack
    )


def with_row(stack: Any, index: Array, new: Any) -> Any:
    """Likewise `leaf.at[index].set`, for an index within bounds."""
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0, allow_negative_indices=False), stack, new
    )


def largest_divisor(count: int, most: int) -> int:
    """The size of the largest equal pieces that need no filling; at least 1."""
    return next(size for size in range(max(1, min(most, count)), 0, -1) if count % size == 0)
