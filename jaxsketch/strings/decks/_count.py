"""How often single patterns occur as subsequences."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._public import public
from jaxsketch.strings._population import Population, weighted_strings
from jaxsketch.strings._reads import UNKNOWN, Reads, is_inside, on_host
from jaxsketch.strings._soft import (
    Strings,
    as_pattern,
    by_position,
    dimensions,
    flat,
    float_type,
)


@public
def count(
    strings: Strings | Population, pattern: Any, *, normalize: bool = False, exact: bool = False
) -> Any:
    """The number of ways to get `pattern` from each string by deleting symbols.

    It takes time length × k for a pattern of k symbols, and works under `jit`, `vmap` and `grad`.

    Args:
        strings: `Reads`; probabilities of shape (..., length, alphabet_size), for the expected count; or a
            `Population`, for the weighted mean.
        pattern: Text, or places in the alphabet. An unknown symbol matches any.
        normalize: Divide by C(length, k). That never overflows, while a count too large for a float is ∞.
        exact: Count in integers, on the host. The result is a NumPy array of int64 if all counts are sure to
            fit, and otherwise of Python integers.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.strings.count(js.strings.encode(["0101", "110"]), "01", exact=True))
        [3 0]
    """
    strings, weights = weighted_strings(strings)
    pattern = as_pattern(pattern, strings)
    if exact:
        symbols, lengths, kind = for_exact_counts(strings, weights, normalize, len(pattern))
        ways = np.zeros((len(pattern) + 1, len(lengths)), kind)
        ways[0] = 1
        for place, column in enumerate(symbols.T):
            ways[1:] += np.where(np.asarray(pattern)[:, column] & (place < lengths), ways[:-1], 0)
        return ways[-1]
    return _mean(_counts(flat(strings), pattern[None], normalize)[0], strings, weights)


@public
def summed_deck(
    strings: Strings | Population, k: int, symbol: Any = None, *, normalize: bool = True
) -> Array:
    """For each of k places, the share of the subsequences of length k that have `symbol` there.

    For bits it is the mean of the k-deck's members, the summed deck of Ban, "Sketches and Traces", §7.1. It
    takes time length × k², not 2ᵏ, and works under `jit`, `vmap` and `grad`.

    Args:
        strings: As for `count`.
        k: The length of the subsequences.
        symbol: By default the second of an alphabet of two.
        normalize: With False, the number of such subsequences.

    Returns:
        (..., k) for a batch of strings, and (k,) for a population.
    """
    (strings, weights), k = weighted_strings(strings), check_count("k", k)
    if symbol is None and dimensions(strings)[2] != 2:
        raise ValueError("symbol=None, but the alphabet has more than two; say which symbol to count.")
    is_text = isinstance(symbol, str) and isinstance(getattr(strings, "alphabet", ""), str)
    wanted = as_pattern(np.array([1]) if symbol is None else symbol if is_text else [symbol], strings)
    if len(wanted) != 1:
        raise ValueError(f"symbol={symbol!r} must be a single symbol.")
    patterns = wanted | ~np.eye(k, dtype=bool)[..., None]
    return _mean(_counts(flat(strings), patterns, normalize).T, strings, weights)


def for_exact_counts(
    strings: Strings, weights: Any, normalize: bool, k: int
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The symbols, the lengths, and a type that holds the counts of patterns of up to k symbols."""
    if not isinstance(strings, Reads) or weights is not None or normalize:
        raise ValueError("exact=True gives whole counts, so it takes Reads, and no normalize=True.")
    reads = on_host(strings, "strings")
    symbols = np.where(is_inside(reads), reads.symbols, 0)
    if (symbols == UNKNOWN).any():
        raise ValueError("exact=True, but a string has an unknown symbol, which counts as a fraction.")
    return (
        symbols,
        reads.lengths,
        np.int64 if math.comb(reads.width, min(k, reads.width // 2)) < 2**63 else object,
    )


def _mean(values: Array, strings: Strings, weights: Array | None) -> Array:
    if weights is None:
        return values.reshape(dimensions(strings)[0] + values.shape[1:])
    return la.matmul(weights, values)


@jax.jit(static_argnames="normalize")
def _counts(strings: Strings, patterns: Array, normalize: bool) -> Array:
    """(patterns, strings). Normalised, the ways are the chances of a uniform choice of k positions."""
    values, lengths = by_position(strings, dtype := float_type(strings))
    k = patterns.shape[1]
    missing = jnp.arange(k, -1, -1, dtype=dtype)[:, None]

    def step(ways: Array, inputs: Any) -> tuple[Array, None]:
        symbol, left = inputs
        matches = (patterns[..., None] * symbol).sum(2)
        if normalize:
            taking = jnp.minimum(missing / jnp.maximum(left, 1), 1)
            ways, more = ways * (1 - taking), (ways * taking)[:, :-1] * matches
        else:
            # A count that has overflowed may belong to a prefix that is never completed.
            more = jnp.where(jnp.isinf(ways[:, :-1]) & (matches == 0), 0, ways[:, :-1]) * matches
        return ways + jnp.pad(more, ((0, 0), (1, 0), (0, 0))), None

    start = jnp.zeros((len(patterns), k + 1, len(lengths)), dtype).at[:, 0].set(1)
    lefts = (lengths - jnp.arange(len(values))[:, None]).astype(dtype)
    return la.scan(step, start, (values, lefts))[0][:, -1]
