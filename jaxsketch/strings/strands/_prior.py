"""What the strands of a pool tell about each other: common ends, overlaps, and k-mer frequencies.

The first two join a cluster as hints: reads that are unknown but for one stretch.
"""

import dataclasses
import math

import numpy as np

from jaxsketch.strings._minhash import kmer_length, neighbours, sketch
from jaxsketch.strings._ragged import RaggedReads, ragged_from_rows
from jaxsketch.strings._reads import UNKNOWN, Alphabet
from jaxsketch.strings.alignment._grades import trusted
from jaxsketch.strings.alignment._smith_waterman import Pairs, overlaps
from jaxsketch.strings.strands._ends import End

_MARGIN = 3
_LEAST_OVERLAP, _NEAR, _MOST_PARTNERS = 20, 8, 4
# Strands that overlap may have been made to differ.
_SUREST = 20
_LARGEST_TABLE, _FEWEST_STRANDS = 2**17, 20
# A Markov chain counts if it makes each unseen strand this much likelier, as a logarithm.
_WORTHWHILE = 0.5
_SMOOTHINGS = (1, 10, 100, 1000)


def end_hints(
    ends: tuple[End, End], lengths: np.ndarray, alphabet: Alphabet
) -> tuple[RaggedReads, np.ndarray]:
    """Hints for strands of these lengths, and for each strand the numbers of its own."""
    distinct, inverse = np.unique(lengths, return_inverse=True)
    rows, scores, is_open = [], [], []
    for length in distinct + _MARGIN:
        for side, (symbols, errors) in enumerate(ends):
            if len(symbols):
                rest = np.full(max(length - len(symbols), 0), UNKNOWN)
                rows.append(np.append(symbols, rest)[:: 1 - 2 * side])
                scores.append(trusted(np.append(-10 * np.log10(errors), 0 * rest + 20))[:: 1 - 2 * side])
                is_open.append([side == 1, side == 0])
    hints = dataclasses.replace(
        ragged_from_rows(rows, alphabet, scores), is_open=np.array(is_open, bool).reshape(-1, 2)
    )
    return hints, np.arange(len(rows)).reshape(len(distinct), -1)[inverse]


def parent_hints(strands: list[np.ndarray], alphabet: Alphabet) -> RaggedReads:
    """A variant differs from its parent only where its reads insist."""
    return ragged_from_rows(strands, alphabet, [trusted(np.full(len(strand), _SUREST)) for strand in strands])


def overlap_hints(
    strands: RaggedReads, is_wanted: np.ndarray, is_two_way: bool
) -> tuple[RaggedReads, np.ndarray]:
    """Hints from the strands that overlap the wanted ones, and whose each is.

    Those that lie in the same frame are left out: they are variants, which differ in earnest.
    """
    found = sketch(
        strands, kmer_length(strands, 32 * len(strands.symbols)), is_two_way, np.random.default_rng(0), 2
    )
    parts = []
    for column in range(found.kmers.shape[1]):
        for reverse in (False, True):
            pairs = neighbours(found, column, strands.lengths, reverse)[0]
            parts.append(pairs.only(is_wanted[pairs.first] & (abs(pairs.offset) > _NEAR)))
    pairs = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
    pairs = pairs.only(np.unique(pairs.first * len(strands) + pairs.second, return_index=True)[1])
    pairs = pairs.only(
        np.arange(len(pairs.first)) - np.searchsorted(pairs.first, pairs.first) < _MOST_PARTNERS
    )
    scores, own, other = overlaps(strands, pairs)
    # What is left of each strand on either side. An overlap that stops short of both is a chance repeat.
    rests = [
        abs(span - strands.lengths[k, None] * [0, 1])
        for span, k in ((own, pairs.first), (other, pairs.second))
    ]
    is_kept = (scores >= _LEAST_OVERLAP) & (np.minimum(*rests) <= _NEAR).all(1)
    pairs, spans = pairs.only(is_kept), (other + (rests[0] + _MARGIN) * [-1, 1])[is_kept]
    hints = strands.taken(pairs.second, pairs.is_reversed, spans, np.ones(spans.shape, bool))
    assert hints.qualities is not None
    scores = np.where(hints.symbols < 0, _SUREST, np.minimum(hints.qualities, _SUREST))
    return dataclasses.replace(hints, qualities=trusted(scores)), pairs.first


@dataclasses.dataclass
class MarkovChain:
    """A Markov chain, which knows of banned runs and biased content.

    `table` has log (q P(symbol | context)) for each k-mer in base q + 1. The digit q is outside the string.
    """

    table: np.ndarray
    size: int
    order: int

    def __call__(self, string: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-probability against a uniform string, and what each edit adds, laid out as in `Score`."""
        q, k, n = self.size, self.order, len(string)
        padded = np.concatenate([np.full(k, q), string, np.full(k + 2, q)])
        kmers = np.lib.stride_tricks.sliding_window_view(padded, k + 1) @ (q + 1) ** np.arange(k, -1, -1)
        sums = np.concatenate([[0], np.cumsum(self.table[kmers])])
        contexts = np.tile(kmers[: n + 1] // (q + 1), (2 * q + 1, 1))
        new = contexts[:-1] * (q + 1) + np.tile(np.arange(q), 2)[:, None]
        gains = np.vstack([self.table[new], np.zeros(n + 1)])
        contexts[:-1] = new % (q + 1) ** k
        following = np.arange(n + 1) + np.repeat([1, 0, 1], [q, q, 1])[:, None]
        for step in range(k):
            new = contexts * (q + 1) + padded[k + following + step]
            gains, contexts = gains + self.table[new], new % (q + 1) ** k
        return float(sums[-1]), gains - sums[following + k] + sums[: n + 1]


def learned_markov_chain(strands: RaggedReads) -> MarkovChain | None:
    """With the order and the smoothing by which half of the strands best predict the others, if they do."""
    q, numbers = len(strands.alphabet), np.arange(len(strands))
    longest = int(math.log(_LARGEST_TABLE, q + 1)) - 1
    if len(strands) < _FEWEST_STRANDS:
        return None
    padded = strands.taken(numbers, None, np.stack([0 * numbers - longest, strands.lengths], 1))
    digits = np.where(padded.symbols < 0, q, padded.symbols.astype(int))
    kmers = np.lib.stride_tricks.sliding_window_view(digits[:-1], longest + 1) @ (q + 1) ** np.arange(
        longest, -1, -1
    )
    halves = np.repeat(numbers % 2, padded.lengths)[longest:]
    counts = np.array(
        [np.bincount(kmers[halves == half], minlength=(q + 1) ** (longest + 1)) for half in (0, 1)]
    )
    chances, best, found = np.full((3, 1, q), 1 / q), _WORTHWHILE * len(strands), None
    for order in range(longest + 1):
        seen = counts.reshape(2, -1, (q + 1) ** order, q + 1).sum(1)[..., :q]
        # Each half, and then both.
        taught = np.array([*seen, seen.sum(0)])
        coarse = np.tile(chances, (1, seen.shape[1] // chances.shape[1], 1))
        trials = [
            (taught + weight * coarse) / (taught.sum(2, keepdims=True) + weight) for weight in _SMOOTHINGS
        ]
        gains = [float((seen[::-1] * np.log(q * trial[:2])).sum()) for trial in trials]
        chances = trials[int(np.argmax(gains))]
        if max(gains) > best:
            table = np.pad(np.log(q * np.maximum(chances[2], 1e-4 / q)), ((0, 0), (0, 1))).ravel()
            best, found = max(gains) + 0.1 * _WORTHWHILE * len(strands), MarkovChain(table, q, order)
    return found
