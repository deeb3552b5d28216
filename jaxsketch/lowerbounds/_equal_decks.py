"""The shortest strings that a k-deck cannot tell apart."""

import itertools

import numpy as np

from jaxsketch._internal._checks import check_count
from jaxsketch._internal._public import public
from jaxsketch.search import MAX_CANDIDATES, check_size
from jaxsketch.strings import Reads, deck

# Published: no pair shorter than 30 has equal 6-decks. It serves only to refuse a hopeless search at once.
_DEAR_FROM, _DEAR_LENGTH = 6, 30


@public
def equal_decks(k: int, *, max_candidates: int = MAX_CANDIDATES) -> Reads:
    """Two different bit strings of the least length at which two have the same k-deck.

    All strings of each length from k on are searched, so none shorter exist, over any alphabet. The lengths
    are 2, 4, 7, 12, 16 and 30 for k from 1 to 6. This runs on the host.

    Args:
        k: The length of the deck's patterns.
        max_candidates: A length with more strings is refused. k = 6 needs 2**30.

    Examples:
        >>> import jaxsketch as js
        >>> js.strings.decode(js.lowerbounds.equal_decks(2))
        ['0110', '1001']

    References:
        Dudík and Schulman, "Reconstruction from subsequences".
    """
    k = check_count("k", k)
    if k >= _DEAR_FROM:
        check_size(2 ** max(_DEAR_LENGTH, min(k, 4096)), max_candidates, "lower k")
    for length in itertools.count(k):
        check_size(2**length, max_candidates, "lower k")
        if (pair := _pair_of_length(k, length)) is not None:
            return pair
    raise AssertionError


def _pair_of_length(k: int, length: int) -> Reads | None:
    """Strings meet by a linear hash of their decks, and those that meet are compared exactly.

    A pattern's weight in the hash is a product, of one random factor for each of its symbols and places. The
    hash of a string is then an inner product of two short vectors, one from each half.
    """
    factors, tail = np.random.default_rng(0).integers(2**64, size=(k, 2), dtype=np.uint64) | 1, length // 2
    heads, tails = _half_hashes(factors, length - tail), _half_hashes(factors[::-1], tail)[:, ::-1]
    # The second half was read backwards.
    tail_numbers = _bits(np.arange(2**tail), tail)[:, ::-1] @ (1 << np.arange(tail)[::-1])
    head_ones, tail_ones = np.bitwise_count(np.arange(len(heads))), np.bitwise_count(tail_numbers)
    # Equal decks have as many ones, and flipping all bits keeps decks equal.
    for ones in range(length // 2 + 1):
        blocks = [
            (np.flatnonzero(head_ones == own), np.flatnonzero(tail_ones == ones - own))
            for own in range(ones + 1)
        ]
        hashes = np.concatenate([(heads[i] @ tails[j].T).ravel() for i, j in blocks])
        hashes.sort()
        repeated = hashes[1:][hashes[1:] == hashes[:-1]]
        if not len(repeated):
            continue
        numbers = []
        for i, j in blocks:
            rows, columns = np.nonzero(np.isin(heads[i] @ tails[j].T, repeated))
            numbers += (i[rows] << tail | tail_numbers[j[columns]]).tolist()
        strings = Reads(_bits(np.sort(numbers), length), np.full(len(numbers), length, np.int32))
        seen: dict[tuple[int, ...], int] = {}
        for place, counts in enumerate(deck(strings, k, exact=True).tolist()):
            if (earlier := seen.setdefault(tuple(counts), place)) != place:
                return strings[[earlier, place]]
    return None


def _half_hashes(factors: np.ndarray, length: int) -> np.ndarray:
    """For all strings in lexicographic order, the weighted counts of patterns of each length from 0 to k."""
    sums = np.eye(1, len(factors) + 1, dtype=np.uint64)
    for _ in range(length):
        longer = np.repeat(sums[:, None], 2, axis=1)
        longer[:, :, 1:] += sums[:, None, :-1] * factors.T
        sums = longer.reshape(-1, len(factors) + 1)
    return sums


def _bits(numbers: np.ndarray, length: int) -> np.ndarray:
    return (numbers[:, None] >> np.arange(length)[::-1] & 1).astype(np.int32)
