"""The chance that a strand is right: against its near rivals, another length, and no common source."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsketch.strings._events import Events
from jaxsketch.strings.alignment._edits import Edit, as_string
from jaxsketch.strings.alignment._polish import Polished
from jaxsketch.strings.strands._clusters import Clusters

# Real reads of one strand share errors beyond what a fitted channel explains, so each counts for less: a lone
# one in full, and from four on each for 1/1.4.
_SHARED, _MANY = 0.4, 4
# Beforehand: that a cluster mixes sources, and that a read of a sound one is spoilt.
_MIXED, _STRAY = 0.01, 0.03
# A read this much longer or shorter than the strand is more likely a fragment than a copy of another strand.
_OFF_LENGTH, _FRAGMENT = 0.25, 0.25
# Beforehand: that a cluster is plain, has a place where its reads tend to slip, or has another length.
_KINDS = np.array([0.98, 0.01, 0.01])
# Few reads give rough evidence, so only odds above this count for another length, until that is common.
_DECISIVE, _COMMON = 10.0, 0.25
_SLIP_RATES = (np.arange(20) + 0.5) / 20
# Runs of each length up to this one slip equally often in all, though the long ones are rare.
_LONG_RUN = 5
_LARGEST = 200.0
FEW_ERRORS = 0.01


def confidences(
    clusters: Clusters, found: dict[int, Polished], events: Events, is_fitted: bool
) -> np.ndarray:
    """For the clusters that were searched. `is_fitted` says that the reads are real."""
    chances, used = np.zeros(len(found)), np.zeros(len(found), int)
    lengths = collections.Counter(map(len, clusters.strings)) if clusters.length is None else None
    for j, (k, result) in enumerate(found.items()):
        is_copy = _copies(result, clusters, k)
        if count := int(is_copy.sum()):
            off = abs(
                clusters.scorer.lengths[result.job.reads[: len(is_copy)][~is_copy]] - len(result.string)
            )
            others = float(np.where(off > _OFF_LENGTH * len(result.string), _FRAGMENT, 1).sum())
            near = among_near_rivals(result, lengths, temperature_of(count, is_fitted))
            chances[j], used[j] = near * _of_common_source(count, others), count
    if clusters.length is not None and found:
        chances *= _of_given_length(clusters, list(found.values()), events, used)
    return chances


def odds_of_agreed(clusters: Clusters, rates: np.ndarray, is_fitted: bool) -> np.ndarray:
    """Of an error in a read that most others equal: one that all share, or where another differs.

    They are infinite for other clusters, and where errors are so common that their places matter.
    """
    sizes, lengths = (np.array(list(map(len, part))) for part in (clusters.members, clusters.strings))
    others, rate = sizes - clusters.agreeing, max(rates.sum(), 1e-4) / 4
    each = rate ** (1 / temperature_of(sizes, is_fitted))
    odds = 4 * lengths * each**sizes + others * each ** np.maximum(sizes - 2 * others, 0)
    return np.where((clusters.agreeing > 1) & (rates.sum() < FEW_ERRORS), odds, np.inf)


def errors_by_place(result: Polished, has_length: bool, temperature: float) -> np.ndarray:
    """The chance that each symbol is wrong or spurious, or that one is missing before it."""
    size, odds = result.edits.size, np.exp(np.minimum(result.edits.gains / temperature, 100))
    longer, shorter = odds[size:-1].sum(0), odds[-1]
    if has_length:
        # Insertions and deletions must pair off.
        pairs = 1 + longer.sum() * shorter.sum()
        longer, shorter = longer * shorter.sum() / pairs, shorter * longer.sum() / pairs
    odds = odds[:size].sum(0) + longer + shorter
    odds[-2:-1] += odds[-1]
    return (odds / (1 + odds))[:-1]


def phred(errors: np.ndarray) -> np.ndarray:
    return np.round(-10 * np.log10(np.maximum(errors, 1e-6))).astype(np.int8)


def _copies(result: Polished, clusters: Clusters, k: int) -> np.ndarray:
    """Among the reads that the search used, without the hints."""
    return result.is_copy[result.job.reads <= clusters.members[k].max()]


def temperature_of(count: Any, is_fitted: bool) -> Any:
    return 1 + is_fitted * _SHARED * np.clip((count - 1) / (_MANY - 1), 0, 1)


def among_near_rivals(result: Polished, lengths: Mapping[int, int] | None, temperature: float) -> float:
    """The posterior probability, with all log-likelihoods divided by the temperature.

    The rivals are those that the search met, or else all edits as if independent, whichever weigh more. If
    no length is given, the `lengths` of all strands show which are likely.
    """
    from scipy.special import i0

    size, odds = result.edits.size, np.exp(np.minimum(result.edits.gains / temperature, 100))
    if lengths is None:
        # Insertions and deletions must pair off.
        pairs = 2 * math.sqrt(odds[size:-1].sum() * odds[-1].sum())
        apart = np.log1p(odds[:size].sum(0)).sum() + math.log(i0(min(pairs, 100)))
    else:
        n = len(result.string)
        odds[size:-1] *= (lengths.get(n + 1, 0) + 1) / lengths[n]
        odds[-1] *= (lengths.get(n - 1, 0) + 1) / lengths[n]
        apart = np.log1p(odds.sum(0)).sum()
    return math.exp(-max(apart, np.logaddexp.reduce(-result.shortfalls / temperature)))


def _of_common_source(copies: int, others: float) -> float:
    """That the source of the copies is the cluster's: its only one, or that of most reads in a mixture."""
    from scipy.special import betainc, betaln, expit

    if not others:
        return 1.0
    if copies == 1:
        # No two reads agree.
        return _MIXED**others
    as_sound = math.log(1 - _MIXED) + others * math.log(_STRAY) + copies * math.log(1 - _STRAY)
    is_mixed = expit(math.log(_MIXED) + betaln(copies + 1, others + 1) - as_sound) if copies > others else 1
    return float(1 - is_mixed * betainc(copies, others, 0.5))


def _of_given_length(
    clusters: Clusters, found: Sequence[Polished], events: Events, used: np.ndarray
) -> np.ndarray:
    """That each strand has it. The clusters together show how common each of the three `_KINDS` is.

    Reads that favour an insertion or a deletion may come from a strand of another length. Or they slip at
    that place, as nanopore reads do in a long run; but then some of them may not.
    """
    from scipy.special import ive

    logs = np.zeros((len(found), len(_KINDS)))
    logs[:, 1] = -np.log1p(used)
    jobs, weights = {}, {}
    for k, result in enumerate(found):
        size = result.edits.size
        gains = result.edits.gains[size:]
        odds = np.exp(np.clip(gains, -_LARGEST, _LARGEST))
        # Of longer strings there are q times as many, and so each is that much rarer.
        longer, shorter = odds[:-1].sum() / size, odds[-1].sum() * size
        # Further insertions and deletions pair off, at this length as at the next.
        pairs = min(2 * math.sqrt(longer * shorter), 1e6)
        share = ive(1, pairs) / ive(0, pairs) / pairs
        logs[k, 2] = math.log((longer + shorter) * share)
        if gains.max() > 0:
            kind, place = map(int, np.unravel_index(gains.argmax(), gains.shape))
            other = as_string(result.edits.applied([Edit(size + kind, place, 0.0)]))
            jobs[k] = result.job._replace(string=other)
            ahead = result.string[place : place + _LONG_RUN]
            run = np.cumprod(ahead == ahead[:1]).sum() if kind == size else 1
            weights[k] = 2 * share * odds.sum() * size ** (run - 1.0) / _LONG_RUN / len(result.string)
    for (k, job), other in zip(
        jobs.items(), clusters.scorer.likelihoods(events, [*jobs.values()]), strict=True
    ):
        ratios = np.logaddexp(other, job.rivals) - np.logaddexp(found[k].score.likelihoods, job.rivals)
        mixed = np.logaddexp(np.log(_SLIP_RATES)[:, None], np.log1p(-_SLIP_RATES)[:, None] - ratios).sum(1)
        logs[k, 1] = np.logaddexp(logs[k, 1], np.logaddexp.reduce(mixed) + math.log(weights[k] / len(mixed)))
    evidence, shares = np.exp(logs - logs.max(1, keepdims=True)), _KINDS
    for _ in range(100):
        caution = _DECISIVE if shares[2] < _COMMON else 1
        chances = evidence[used > 0] * shares * (caution, caution, 1)
        # Clusters that needed no search are plain.
        shares = (
            (chances / chances.sum(1, keepdims=True)).sum(0) + _KINDS + [len(clusters) - len(found), 0, 0]
        )
        shares /= shares.sum()
    return evidence[:, :2] @ shares[:2] / (evidence @ shares)
