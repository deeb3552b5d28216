"""Signs that a cluster holds two strands, other than by their edits; and dividing its reads by likelihood."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsketch.strings._ragged import RaggedReads
from jaxsketch.strings.alignment._polish import polish
from jaxsketch.strings.alignment._scorer import Job, band_for
from jaxsketch.strings.alignment._smith_waterman import Pairs, overlaps
from jaxsketch.strings.pools._variants import FEWEST_CARRIERS, SHALLOW
from jaxsketch.strings.strands._confidence import FEW_ERRORS
from jaxsketch.strings.strands._strands import Strands

_LEAST_SHARE = 0.1
# Strands differ in their ends if so many symbols do, and in their lengths if by so many.
_OTHER_END, _OTHER_LENGTH = 8, 3
# The halves of a normal law lie 1.6 standard deviations apart, which is 2.7 of their own.
_BY_RATES, _BY_HALVES = 2.4, 3.4
_READS_FOR_DRAFT = 24
# Noisy reads lose a unit of a short repeat, of fewer symbols than this, in up to this share.
_SLIP, _SLIPPING = 6, 0.2


class Division(NamedTuple):
    """A guess at the members that have another strand, with the log-odds that there is one.

    Once it is tried, it has the `strings` of the rest and of those.
    """

    cluster: int
    others: np.ndarray
    odds: float = math.inf
    is_by_length: bool = False
    strings: Sequence[np.ndarray] = ()


def by_ends(reaches: np.ndarray) -> np.ndarray | None:
    """Reads that all stop agreeing with the rest at one place, from the (reads, 2) spans that agree."""
    fewest = max(2, math.ceil(1.5 * _LEAST_SHARE * len(reaches)))
    for ends in (-reaches[:, 0], reaches[:, 1]):
        ordered = np.sort(ends)
        near = np.searchsorted(ordered, ordered + 2, "right") - np.arange(len(ordered))
        modes = ordered[near >= fewest]
        if len(modes) and modes[-1] - modes[0] >= _OTHER_END:
            return ends < modes[-1] - _OTHER_END // 2
    return None


def is_within(strands: RaggedReads, first: np.ndarray, second: np.ndarray, is_two_way: bool) -> np.ndarray:
    """Whether in each pair one strand is a part of the other, but for a few errors."""
    is_swapped = strands.lengths[first] < strands.lengths[second]
    first, second = np.where(is_swapped, second, first), np.where(is_swapped, first, second)
    lengths, found = strands.lengths[second], np.zeros(len(first), bool)
    for is_reversed in {False, is_two_way}:
        for part in (0, 0.5, 1):
            offsets = (part * (strands.lengths[first] - lengths)).astype(int)
            spans = overlaps(
                strands, Pairs(first, second, np.full(len(first), is_reversed), offsets)
            ).in_second
            found |= (spans[:, 0] < _OTHER_END) & (lengths - spans[:, 1] < _OTHER_END)
    return found


def by_length(found: Strands, k: int) -> Division | None:
    """The whole reads in two groups, if their lengths lie further apart than errors would put them."""
    own = found.clusters.members[k]
    lengths, is_whole = found.clusters.lengths[own], ~found.clusters.scorer.ragged.is_open[own].any(1)
    ordered = np.sort(lengths[is_whole])
    fewest = max(FEWEST_CARRIERS, math.ceil(_LEAST_SHARE * len(ordered)))
    if len(ordered) < 2 * fewest or ordered[-fewest] - ordered[fewest - 1] < _OTHER_LENGTH:
        return None
    ordered = np.clip(ordered, ordered[fewest // 2], ordered[-1 - fewest // 2])
    sizes, sums = np.arange(fewest, len(ordered) - fewest + 1), np.cumsum(ordered)
    gaps = (sums[-1] - sums[sizes - 1]) / (len(ordered) - sizes) - sums[sizes - 1] / sizes
    best = np.argmax(gaps**2 * sizes * (len(ordered) - sizes))
    within = math.sqrt(
        sum(part.var() * len(part) for part in np.split(ordered, [sizes[best]])) / len(ordered)
    )
    expected = math.sqrt(2 * ordered[len(ordered) // 2] * found.rates[:2].sum())
    if gaps[best] < max(_OTHER_LENGTH, min(_BY_RATES * expected, _BY_HALVES * within)):
        return None
    return Division(k, is_whole & (lengths < ordered[sizes[best]]), is_by_length=True)


def divided(found: Strands, guesses: Sequence[Division]) -> list[Division]:
    """Those guesses whose two groups have different strands, with each read given to the likelier."""
    clusters, scorer = found.clusters, found.clusters.scorer

    def job(string: np.ndarray, reads: np.ndarray, k: int) -> Job:
        band = band_for(clusters.lengths[reads], len(string), min(found.rates[:2]), 0.9)
        return Job(
            string, reads, scorer.unrelated(reads), max(band, clusters.job(k, reads, found.rates).band)
        )

    guesses, jobs = [guess for guess in guesses if 0 < guess.others.sum() < len(guess.others)], []
    for k, others, _, is_by_length, _ in guesses:
        for reads in (
            clusters.members[k][~others][:_READS_FOR_DRAFT],
            clusters.members[k][others][:_READS_FOR_DRAFT],
        ):
            jobs.append(
                job(
                    np.maximum(scorer.ragged.read(reads[0]), 0) if is_by_length else clusters.strings[k],
                    reads,
                    k,
                )
            )
    strings = [result.string for result in polish(scorer, found.events, jobs, clusters.length, 0)]
    jobs = [
        job(string, clusters.members[k := guesses[j // 2].cluster], k) for j, string in enumerate(strings)
    ]
    logs, kept = scorer.likelihoods(found.events, jobs), []
    for j, guess in enumerate(guesses):
        first, second = strings[2 * j : 2 * j + 2]
        share = guess.others.mean()
        own, other = (np.logaddexp(logs[i], jobs[i].rivals) for i in (2 * j, 2 * j + 1))
        others = other - own > min(math.log((1 - share) / share), 2)
        differ = (
            abs(len(first) - len(second)) >= _OTHER_LENGTH
            if guess.is_by_length
            else not np.array_equal(first, second)
        )
        if guess.is_by_length and abs(len(first) - len(second)) < _SLIP and found.rates.sum() >= FEW_ERRORS:
            differ &= _SLIPPING <= others.mean() <= 1 - _SLIPPING
        if differ and min(others.sum(), (~others).sum()) >= (
            FEWEST_CARRIERS if guess.is_by_length or len(others) > SHALLOW else 2
        ):
            kept.append(guess._replace(others=others, strings=(first, second)))
    return kept
