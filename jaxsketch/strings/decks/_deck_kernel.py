"""Sums of k-decks as matrix products.

An occurrence of a pattern has its middle symbol at some position. So the deck is a sum, over the positions,
of outer products: the patterns of half the length that end there, times those that follow. Only these small
tables are updated for each position, and a product over a block of strings does the rest.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, module_for
from jaxsketch.search import spelled
from jaxsketch.strings._soft import Strings, by_position, dimensions, float_type

_TABLES = la.Blocks(2**24, bytes_each=12, most_on_cpu=256)
# From this size on, a group fills a product by itself at each position.
_LARGE_GROUP = 48


def check_deck_size(size: int, k: Any, rows: int, max_entries: int) -> int:
    k = check_count("k", k, 0)
    if k > 4096 or max(rows, 1) * size**k > max_entries:
        entries = spelled(max(rows, 1) * size**k) if k <= 4096 else f"over {size}^{k}"
        raise ValueError(
            f"The decks for k={k} have {entries} entries, more than max_entries={max_entries:,}; raise that "
            "limit, lower k, or use count for single patterns."
        )
    return k


def most_lanes(strings: Strings, k: int, platform: str) -> int:
    """How many strings a block may hold."""
    _, width, size = dimensions(strings)
    return _TABLES.size((width + 1) * size ** ((k + 1) // 2), platform)


def grown(table: Any, symbol: Any) -> Any:
    """Counts of all patterns up to some length, after one more symbol (q, lanes).

    The table is a heap, with lanes last: the empty pattern is at q − 1, and pattern p followed by c is at
    q (p − q + 2) + c. The longest patterns are thus at the end, in lexicographic order.
    """
    size = len(symbol)
    parents = table[size - 2 : size - 2 + len(table) // size]
    return table + (parents[:, None] * symbol).reshape(table.shape)


def empty_table(size: int, depth: int, start: Any) -> Any:
    rows = size + sum(size**level for level in range(1, depth + 1))
    return (module_for(start).arange(rows) == size - 1)[:, None] * start


def choose_ratio(length: Array, k: int, other: Any) -> Array:
    """C(length, k) / C(other, k), where other ≥ k."""
    steps = jnp.arange(k, dtype=length.dtype)
    return (jnp.maximum(length[..., None] - steps, 0) / (jnp.asarray(other)[..., None] - steps)).prod(-1)


def halvings(lengths: Array, k: int) -> Array:
    """How often each symbol's weight is halved, to keep the counts of all short patterns near 1."""
    return jnp.frexp(jnp.maximum(lengths, max(k, 1)) * (math.e / max(k, 1) / 2))[1]


@jax.jit(static_argnames=("k", "num_groups"))
def summed_decks(strings: Strings, weights: Array | None, k: int, num_groups: int) -> Array:
    """The weighted sum of the normalised decks in each of equal, consecutive groups: (num_groups, qᵏ).

    Without weights it is the sum of the counts, each halved k × `halvings` times, which rounds nothing.
    """
    values, lengths = by_position(strings, dtype := float_type(strings))
    (width, size, _), lengths = values.shape, lengths.astype(dtype)
    scale = jnp.ldexp(jnp.ones_like(lengths), -halvings(lengths, k))
    steps = jnp.arange(k, dtype=dtype)[:, None]
    shares = jnp.where(lengths < k, 0, ((steps + 1) / (scale * jnp.maximum(lengths - steps, 1))).prod(0))
    weights = jnp.ones_like(shares) if weights is None else weights.astype(dtype) * shares
    if k == 0 or k > width:
        return jnp.zeros((num_groups, size**k), dtype) + (k == 0) * weights.reshape(num_groups, -1, 1).sum(1)
    values, before, after = values * scale, (k - 1) // 2, k // 2
    sums = la.by_platform(
        cpu=lambda: _by_positions(values, weights, before, after, num_groups),
        default=lambda: _by_levels(values, weights, before, after, num_groups),
    ).reshape(num_groups, -1, *[size] * after)
    # Read backwards, the patterns come out with their digits reversed.
    return sums.transpose(0, 1, *range(after + 1, 1, -1)).reshape(num_groups, -1)


def _joined(ends: Array, following: Array, num_groups: int) -> Array:
    """The sum, over positions and the lanes of each group, of the outer products."""
    halves = (half.reshape(*half.shape[:2], num_groups, -1) for half in (ends, following))
    return jnp.einsum("tugr,tvgr->guv", *halves, precision=lax.Precision.HIGHEST)


def _by_levels(values: Array, weights: Array, before: int, after: int, num_groups: int) -> Array:
    """The counts of the patterns one symbol longer are a cumulative sum over the positions."""
    count, lanes = len(values) - before - after, len(weights)

    def times(table: Array, first: int) -> Array:
        return (table[:, :, None] * values[first : first + count, None]).reshape(count, -1, lanes)

    preceding, following = (
        jnp.broadcast_to(row, (count, 1, lanes)) for row in (weights, jnp.ones_like(weights))
    )
    for level in range(before):
        preceding = lax.cumsum(times(preceding, level))
    for level in range(after):
        following = lax.cumsum(times(following, before + after - level), reverse=True)
    return _joined(times(preceding, before), following, num_groups)


def _by_positions(values: Array, weights: Array, before: int, after: int, num_groups: int) -> Array:
    (width, size, lanes), dtype = values.shape, values.dtype

    def backward(table: Array, symbol: Array) -> tuple[Array, Array]:
        return grown(table, symbol), table[-(size**after) :]

    following = la.scan(
        backward, empty_table(size, after, jnp.ones_like(weights)), values[before:], reverse=True
    )[1]
    start = la.scan(
        lambda t, symbol: (grown(t, symbol), None), empty_table(size, before, weights), values[:before]
    )[0]

    def ending(table: Array, symbol: Array) -> Array:
        return (table[-(size**before) :, None] * symbol).reshape(-1, lanes)

    if num_groups == 1 and lanes >= _LARGE_GROUP:

        def step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (table, sums), symbol = carry, values[before + t]
            return grown(table, symbol), sums + la.matmul(ending(table, symbol), following[t].T)

        zeros = jnp.zeros((size ** (before + 1), size**after), dtype)
        return la.fori_loop(0, width - before - after, step, (start, zeros))[1][None]
    ends = la.scan(
        lambda t, symbol: (grown(t, symbol), ending(t, symbol)), start, values[before : width - after]
    )[1]
    return _joined(ends, following[: len(ends)], num_groups)
