"""Strings to try as strands: reads that are repeated, and the consensus of a group of reads."""

import math

import numpy as np

from jaxsketch.strings._events import Events
from jaxsketch.strings._ragged import sampled
from jaxsketch.strings.alignment._grades import stated_rates
from jaxsketch.strings.alignment._polish import polish
from jaxsketch.strings.alignment._scorer import Job, Scorer
from jaxsketch.strings.variants._pileup import Proposal, edit_cost
from jaxsketch.strings.variants._table import Table

_FEWEST_COPIES, _READS_FOR_DRAFT = 3, 16
# A repeated read must stand out from errors at these multiples of the fitted or of the stated rate.
_OVER_FITTED, _OVER_STATED = 2, 10
# An edit of a consensus must gain this part of its description length.
_LENIENCE = 0.7
# Two groups of lengths are so many symbols apart, and so many of their standard deviations. The two halves
# of a normal law are 2.7 apart.
_OTHER_LENGTH, _DEVIATIONS, _LEAST_SHARE = 3, 4.0, 0.04


def repeated_reads(table: Table, events: Events, rate: float, length: int | None) -> np.ndarray:
    """Those with more copies than errors in their family's most common read would give.

    Many variants inflate the fitted substitution `rate`, but not the copies of any one read. So this finds
    them before the channel can explain them away.
    """
    scorer, counts = Scorer(table.scorer.ragged, table.scorer), table.counts
    most = np.zeros(len(table.bands), int)
    np.maximum.at(most, table.families, counts)
    reads = np.flatnonzero((counts >= _FEWEST_COPIES) & _are_whole(table, np.arange(len(counts)), length))
    is_new = [
        not np.array_equal(scorer.ragged.read(k), table.strands[table.labels[k]]) for k in reads.tolist()
    ]
    reads = reads[np.array(is_new, bool)]
    scorer.factors = _OVER_FITTED * scorer.factors
    scorer.factors[0] = np.minimum(scorer.factors[0], _OVER_STATED * stated_rates() / max(rate, 1e-9))
    jobs = [table.job(table.labels[k], np.array([k])) for k in reads]
    jobs += [job._replace(string=scorer.ragged.read(job.reads[0])) for job in jobs]
    as_error, as_itself = np.reshape(scorer.likelihoods(events, jobs), (2, -1))
    excess = np.log(counts[reads] / most[table.families[reads]]) + np.fmin(as_itself - as_error, 1e3)
    # Chernoff's bound for a Poisson count.
    excess = np.maximum(excess, 0)
    return reads[counts[reads] * (excess - 1 + np.exp(-excess)) > math.log(len(counts) + 1000)]


def strings_of(
    table: Table, events: Events, proposals: list[Proposal], length: int | None
) -> list[np.ndarray]:
    """For each group, a read that many of its reads equal; or its strand with the edits they pay for."""
    counts, ragged = table.counts, table.scorer.ragged
    common = np.array([reads[counts[reads].argmax()] for _, reads, *_ in proposals], int)
    totals = np.array([counts[reads].sum() for _, reads, *_ in proposals])
    strings = [ragged.read(k).astype(np.int32) for k in common]
    rest = np.flatnonzero((counts[common] < np.maximum(2, totals / 4)) | ~_are_whole(table, common, length))
    jobs = [_job(table, *proposals[j][:2]) for j in rest]
    for j, string in zip(rest, _polished(table, events, jobs, length), strict=True):
        strings[j] = string
    return strings


def by_length(table: Table, events: Events) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Both groups of a family whose reads have two lengths, and their strings.

    No single edit shows a long indel, least of all in a tandem repeat.
    """
    ragged, groups, jobs = table.scorer.ragged, [], []
    reads = np.flatnonzero(~ragged.is_open.any(1))
    reads = reads[np.lexsort((ragged.lengths[reads], table.families[reads]))]
    for own in np.split(reads, np.flatnonzero(np.diff(table.families[reads])) + 1):
        if (limit := _length_between(np.repeat(ragged.lengths[own], sampled(table.counts[own], 2**12)))) > 0:
            groups += np.split(own, [np.searchsorted(ragged.lengths[own], limit)])
    for own in groups:
        start = np.maximum(ragged.read(own[len(own) // 2]), 0).astype(np.int32)
        jobs.append(_job(table, table.labels[own[0]], np.sort(own))._replace(string=start))
    return groups, _polished(table, events, jobs, None)


def _length_between(lengths: np.ndarray) -> int:
    """The least of the upper group by Otsu's method, or 0 if there is one group. The lengths rise."""
    count, fewest = len(lengths), max(_FEWEST_COPIES, math.ceil(_LEAST_SHARE * len(lengths)))
    if count < 2 * fewest or lengths[-fewest] - lengths[fewest - 1] < _OTHER_LENGTH:
        return 0
    lengths = np.clip(lengths, lengths[fewest // 2], lengths[-1 - fewest // 2])
    sizes, sums = np.arange(fewest, count - fewest + 1), np.cumsum(lengths)
    gaps = (sums[-1] - sums[sizes - 1]) / (count - sizes) - sums[sizes - 1] / sizes
    best = np.argmax(between := gaps**2 * sizes * (count - sizes) / count**2)
    within = math.sqrt(max(lengths.var() - between[best], 0))
    is_apart = gaps[best] >= max(_OTHER_LENGTH, _DEVIATIONS * within) and lengths[sizes[best]] > lengths[0]
    return int(lengths[sizes[best]]) * is_apart


def _job(table: Table, strand: int, reads: np.ndarray) -> Job:
    return table.job(strand, reads[sampled(table.counts[reads], _READS_FOR_DRAFT) > 0])


def _polished(table: Table, events: Events, jobs: list[Job], length: int | None) -> list[np.ndarray]:
    def prior(string: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, -_LENIENCE * edit_cost(len(string), table.scorer.size, length is not None)

    return [result.string for result in polish(table.scorer, events, jobs, length, 0, prior=prior)]


def _are_whole(table: Table, reads: np.ndarray, length: int | None) -> np.ndarray:
    ragged = table.scorer.ragged
    return (
        ~ragged.is_open.any(1)
        & (ragged.known() == (length or ragged.lengths))
        & (ragged.lengths == (length or ragged.lengths))
    )[reads]
