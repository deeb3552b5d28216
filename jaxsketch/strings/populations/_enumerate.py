"""The algorithm of Theorem 9.0.1 in Ban, "Sketches and Traces": try every population against the deck."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES
from jaxsketch._internal._estimate import Estimate
from jaxsketch.search import check_size, combinations, minimize, product
from jaxsketch.strings._reads import Alphabet, Reads
from jaxsketch.strings.decks._deck import deck
from jaxsketch.strings.decks._deck_kernel import check_deck_size

_BATCHES = la.search_batches(2**20)


def check_enumeration(
    num_symbols: int, k: int, length: int, size: int, resolution: int, max_candidates: int
) -> None:
    """Refuse a search that is too large."""
    strings, remedy = num_symbols**length, "lower length, size or resolution, or use method='likelihood'"
    check_size(strings, max_candidates, remedy)
    counts = (
        math.comb(strings, s) * math.comb(resolution - 1, s - 1) for s in _supports(strings, size, resolution)
    )
    check_size(sum(counts), max_candidates, remedy)
    check_deck_size(num_symbols, k, strings, MAX_ENTRIES)


def _supports(num_strings: int, size: int, resolution: int) -> range:
    return range(1, min(size, num_strings, resolution) + 1)


def by_enumeration(
    estimate: Estimate,
    k: int,
    alphabet: Alphabet,
    length: int,
    size: int,
    resolution: int,
    max_candidates: int,
    prefer_fewer: bool,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The strings and the weights, multiples of 1 / resolution, whose deck is nearest in ℓ∞.

    A smaller support wins a tie within rounding; with `prefer_fewer`, within two standard errors.
    """
    shape = (len(alphabet),) * length
    symbols = np.indices(shape, np.int8 if len(alphabet) < 128 else np.int32).reshape(length, -1).T
    decks = deck(Reads(symbols, np.full(len(symbols), length), alphabet), k)
    found = []
    for support in _supports(len(symbols), size, resolution):
        space = product(combinations(len(symbols), support), combinations(resolution - 1, support - 1))
        options = {
            "batch_size": max(64, _BATCHES.size(decks.shape[1])),
            "max_candidates": max_candidates,
        }
        best = minimize(_distance, space, decks, estimate.value, resolution, **options)  # type: ignore[arg-type]
        found.append((best.scores[0], best.candidates[0]))
    good_enough = min(score for score, _ in found) + 2 * prefer_fewer * float(np.max(estimate.stderr)) + 1e-6
    numbers, weights = _population(next(row for score, row in found if score <= good_enough), resolution)
    return list(symbols[np.asarray(numbers)].astype(np.int32)), np.asarray(weights)


def _population(row: Array, resolution: int | Array) -> tuple[Array, Array]:
    """A candidate is the numbers of its strings, and then the cuts that divide the weight among them."""
    support = (len(row) + 1) // 2
    return row[:support], jnp.diff(row[support:] + 1, prepend=0, append=resolution) / resolution


def _distance(row: Array, decks: Array, target: Array, resolution: Array) -> Array:
    numbers, weights = _population(row, resolution)
    return abs(sum(weights[s] * decks[numbers[s]] for s in range(len(numbers))) - target).max()
