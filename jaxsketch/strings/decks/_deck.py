"""k-decks: how often every pattern of length k occurs as a subsequence."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES
from jaxsketch._internal._public import public
from jaxsketch.strings._population import Population, weighted_strings
from jaxsketch.strings._reads import Reads
from jaxsketch.strings._soft import Strings, dimensions, flat, float_type
from jaxsketch.strings.decks._count import for_exact_counts
from jaxsketch.strings.decks._deck_kernel import (
    check_deck_size,
    choose_ratio,
    empty_table,
    grown,
    halvings,
    most_lanes,
    summed_decks,
)


@public
def deck(
    strings: Strings | Population,
    k: int,
    *,
    normalize: bool | None = None,
    exact: bool = False,
    max_entries: int = MAX_ENTRIES,
) -> Any:
    """The k-deck: for each pattern of length k, its share of a string's C(length, k) subsequences.

    Patterns are in lexicographic order. A string shorter than k has a deck of zeros. The time is
    length × alphabet_sizeᵏ for each string. It works under `jit`, `vmap` and `grad`. Strings that are sharded
    over a mesh stay in their shards, and so do their decks.

    Args:
        strings: `Reads`; probabilities of shape (..., length, alphabet_size), for the expected deck; or a
            `Population`, for the weighted mean of its strings' decks.
        k: The length of the patterns.
        normalize: With False, the counts themselves. One too large for a float is ∞.
        exact: Count in integers, on the host. The result is a NumPy array of int64 if all counts are sure to
            fit, and otherwise of Python integers.
        max_entries: A larger result is refused at once.

    Returns:
        (..., alphabet_sizeᵏ) for a batch of strings, and (alphabet_sizeᵏ,) for a population.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.strings.deck(js.strings.encode(["0110", "1001"]), 2, exact=True))
        [[1 2 2 1]
         [1 2 2 1]]
    """
    strings, weights = weighted_strings(strings)
    batch, _, size = dimensions(strings)
    k = check_deck_size(size, k, int(np.prod(batch)) if weights is None else 1, max_entries)
    if exact:
        symbols, lengths, kind = for_exact_counts(strings, weights, bool(normalize), k)
        table = empty_table(size, k, np.ones(len(lengths), kind))
        for place, column in enumerate(symbols.T):
            table = grown(table, (column == np.arange(size)[:, None]) & (place < lengths))
        return table[-(size**k) :].T
    decks = _decks(flat(strings), weights, k, normalize is None or bool(normalize))
    return decks.reshape(*batch, size**k) if weights is None else decks


@jax.jit(static_argnames=("k", "normalize"))
def _decks(strings: Strings, weights: Array | None, k: int, normalize: bool) -> Array:
    def own(rows: tuple[Strings, Array | None], _: Array) -> Array:
        return _in_blocks(*rows, k, normalize)

    values = strings.symbols if isinstance(strings, Reads) else strings
    if (mesh := la.mesh_of(values)) is None or not len(values):
        return _in_blocks(strings, weights, k, normalize)
    strings = Reads(values, strings.lengths, strings.alphabet) if isinstance(strings, Reads) else strings
    return la.on_shards(own, mesh, (strings, weights), combine=None if weights is None else lax.psum)


def _in_blocks(strings: Strings, weights: Array | None, k: int, normalize: bool) -> Array:
    ((count,), width, size), dtype = dimensions(strings), float_type(strings)
    if not count:
        return jnp.zeros((0, size**k), dtype)
    lengths = strings.lengths.astype(dtype) if isinstance(strings, Reads) else jnp.full(count, width, dtype)
    totals = jnp.ones(count, dtype) if normalize else choose_ratio(lengths, k, k)

    def block(numbers: Array) -> Array:
        own = jnp.minimum(numbers, count - 1)
        if weights is None:
            decks = summed_decks(strings[own], totals[own] if normalize else None, k, len(own))
            return decks if normalize else jnp.ldexp(decks, k * halvings(lengths[own, None], k))
        return summed_decks(strings[own], (numbers < count) * weights[own] * totals[own], k, 1)[0]

    def in_blocks(num_blocks: int) -> Array:
        numbers = jnp.arange(num_blocks * -(-count // num_blocks), dtype=jnp.int32).reshape(num_blocks, -1)
        if weights is None:
            decks = block(numbers[0]) if num_blocks == 1 else lax.map(jax.checkpoint(block), numbers)
            return decks.reshape(-1, size**k)[:count]
        start = jnp.zeros(size**k, dtype)
        return la.scan(lambda sums, own: (sums + jax.checkpoint(block)(own), None), start, numbers)[0]

    return la.for_platform(lambda platform: -(-count // most_lanes(strings, k, platform)), in_blocks)
