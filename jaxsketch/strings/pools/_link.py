"""Single-linkage clustering by locality-sensitive hashing: reads with one MinHash join if they align."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsketch.strings._minhash import NUM_HASHES, kmer_length, neighbours, sketch
from jaxsketch.strings._ragged import RaggedReads
from jaxsketch.strings.alignment._smith_waterman import Pairs, local_ends

# So many k-mers for each symbol, so that a read meets about one other by chance under 32 hash functions.
_SPARSE = 32
# A bucket that a primer fills joins nothing. So it gets a few trials, and more only if this share succeeds.
_TRIALS, _FRUITFUL = 8, 0.25
# Scores are by the shorter read's length. A pair needs this part of a good pair's, and this much in any case.
_PART, _LEAST = 0.6, 0.25
# Chains of such pairs would join related strands. So a pair that falls short of 1 by this much, and by this
# multiple of a good pair's shortfall, serves only a read that would stay alone.
_SHORTFALL, _MULTIPLE = 0.1, 3.5
# Reads that end together and fall short by less than this, as those of a library of barcodes do, are one
# family too. Its strands must be judged together, since MinHash cannot tell which of them a read is nearest.
_CLOSE, _IN_FRAME = 48, 8
# If this share of the reads repeat an earlier one, a good pair is equal.
_REPEATED = 0.25
# A mere primer must not join the strands that have it.
_SHORTEST_PART = 0.25
_SAMPLE = 2048
# It ends when the later half of a round of hash functions joins less than this share of the families.
_SETTLED, _MOST_ROUNDS = 0.002, 8


class Families(NamedTuple):
    """`agreement` is the score of a good pair for each symbol: 1 for equal reads, and 0 if none was found."""

    labels: np.ndarray
    agreement: float


def link(
    ragged: RaggedReads,
    is_two_way: bool,
    rng: np.random.Generator,
    within: np.ndarray | None = None,
    strictness: float = 0.0,
    advance: Callable[[float], object] = lambda _: None,
) -> Families:
    """Only reads with the same number in `within` are joined. At a `strictness` of 1, only good pairs are."""
    labels, k = np.arange(len(ragged)), kmer_length(ragged, _SPARSE * len(ragged.symbols))
    partners, closest = labels.copy(), np.zeros(len(ragged), np.float32)
    agreement = float(1 - len(ragged) / ragged.counts.sum() >= _REPEATED)
    shortest = _SHORTEST_PART * float(np.median(ragged.lengths))

    def scored(pairs: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found, lengths = local_ends(ragged, pairs), ragged.lengths[np.stack([pairs.first, pairs.second])]
        is_in_frame = np.maximum(abs(pairs.offset), (lengths - found[1:]).max(0)) < _IN_FRAME
        return found[0], found[0] / lengths.min(0), is_in_frame & (lengths.max(0) - found[0] < _CLOSE)

    def join(pairs: Pairs) -> np.ndarray:
        """One pair stands for all between the same two families."""
        ends = np.sort([labels[pairs.first], labels[pairs.second]], axis=0).astype(np.int64)
        keys, chosen = np.unique(ends[0] * len(ragged) + ends[1], return_index=True)
        chosen = chosen[keys % (len(ragged) + 1) > 0]
        scores, shares, is_akin = scored(pairs.only(chosen))
        needed = max(_LEAST, (_PART + (1 - _PART) * strictness) * agreement)
        shares *= (shares >= needed) & (scores >= shortest)
        for own, other in itertools.permutations((pairs.first[chosen], pairs.second[chosen])):
            is_closer = shares > closest[own]
            partners[own[is_closer]], closest[own[is_closer]] = other[is_closer], shares[is_closer]
        is_close = shares > ~is_akin * max(0, 1 - max(_SHORTFALL, _MULTIPLE * (1 - agreement)))
        return _joined(labels, *ends[:, chosen[is_close]])

    for turn in range(_MOST_ROUNDS):
        advance(-len(ragged) * (turn > 0))
        found = sketch(ragged, k, is_two_way, rng)
        if within is not None:
            found.kmers[:] += 2 * within[:, None].astype(np.uint32)
        for column in range(NUM_HASHES):
            if column == NUM_HASHES // 2:
                before = labels.max()
            pairs, buckets = neighbours(found, column, ragged.lengths)
            is_trial = np.arange(len(buckets)) - np.searchsorted(buckets, buckets) < _TRIALS
            if not agreement:
                scores, shares, _ = scored(pairs.only(rng.permutation(np.flatnonzero(is_trial))[:_SAMPLE]))
                if (is_good := shares >= _LEAST).any():
                    agreement = float(np.quantile(shares[is_good], 0.75))
                    shortest = _SHORTEST_PART * float(np.quantile(scores[is_good], 0.75))
            labels = join(pairs.only(is_trial))
            successes = np.bincount(buckets, is_trial & (labels[pairs.first] == labels[pairs.second]))
            labels = join(pairs.only(~is_trial & (successes[buckets] >= _FRUITFUL * _TRIALS)))
            advance(len(ragged) / NUM_HASHES)
        if before - labels.max() <= _SETTLED * labels.max():
            break
    lone = np.flatnonzero(np.bincount(labels, ragged.counts)[labels] == 1)
    return Families(_joined(labels, labels[lone], labels[partners[lone]]), agreement)


def _joined(labels: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not len(first):
        return labels
    graph = coo_array((np.ones(len(first), bool), (first, second)), (labels.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1][labels]
