"""Strings to try as strands: reads that are repeated, and the consensus of a group of reads."""

import math

import numpy as np

from jaxsketch.strings._events import Events
from jaxsketch.strings._ragged import sampled
from jaxsketch.strings.alignment._grades import stated_rates
from jaxsketch.strings.alignment._polish import polish
from jaxsketch.strings.alignment._scorer import Scorer
from jaxsketch.strings.variants._pileup import Proposal, edit_cost
from jaxsketch.strings.variants._table import Table

_FEWEST_COPIES, _READS_FOR_DRAFT = 3, 16
# A repeated read must stand out from errors at these multiples of the fitted or of the stated rate.
_OVER_FITTED, _OVER_STATED = 3, 10
# An edit of a consensus must gain this part of its description length.
_LENIENCE = 0.7


def repeated_reads(table: Table, events: Events, rate: float, length: int | None) -> np.ndarray:
    """Those with more copies than errors in their family's most common read would give.

    Many variants inflate the fitted substitution `rate`, but not the copies of any one read. So this finds
    them before the channel can explain them away.
    """
    scorer, counts = Scorer(table.scorer.ragged, table.scorer), table.counts
    most = np.zeros(len(table.bands), int)
    np.maximum.at(most, table.families, counts)
    reads = np.flatnonzero((counts >= _FEWEST_COPIES) & _are_whole(table, np.arange(len(counts)), length))
    reads = np.array(
        [k for k in reads if not np.array_equal(scorer.ragged.read(k), table.strands[table.labels[k]])], int
    )
    scorer.factors = _OVER_FITTED * scorer.factors
    scorer.factors[0] = np.minimum(scorer.factors[0], _OVER_STATED * stated_rates() / rate)
    jobs = [table.job(table.labels[k], np.array([k])) for k in reads]
    jobs += [job._replace(string=scorer.ragged.read(job.reads[0])) for job in jobs]
    as_error, as_itself = np.reshape(scorer.likelihoods(events, jobs), (2, -1))
    excess = np.log(counts[reads] / most[table.families[reads]]) + np.fmin(as_itself - as_error, 1e3)
    return reads[counts[reads] * (excess - 1) > math.log(len(counts) + 1000)]


def strings_of(
    table: Table, events: Events, proposals: list[Proposal], length: int | None
) -> list[np.ndarray]:
    """For each group, a read that many of its reads equal; or its strand with the edits they pay for."""
    counts, ragged = table.counts, table.scorer.ragged
    common = np.array([reads[counts[reads].argmax()] for _, reads, *_ in proposals], int)
    totals = np.array([counts[reads].sum() for _, reads, *_ in proposals])
    strings = [ragged.read(k).astype(np.int32) for k in common]
    rest = np.flatnonzero((counts[common] < np.maximum(2, totals / 4)) | ~_are_whole(table, common, length))
    jobs = [
        table.job(strand, reads[sampled(counts[reads], _READS_FOR_DRAFT) > 0])
        for strand, reads, *_ in (proposals[j] for j in rest)
    ]

    def prior(string: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, -_LENIENCE * edit_cost(len(string), table.scorer.size, length is not None)

    for j, result in zip(rest, polish(table.scorer, events, jobs, length, 0, prior=prior), strict=True):
        strings[j] = result.string
    return strings


def _are_whole(table: Table, reads: np.ndarray, length: int | None) -> np.ndarray:
    ragged = table.scorer.ragged
    return (
        ~ragged.is_open.any(1)
        & (ragged.known() == (length or ragged.lengths))
        & (ragged.lengths == (length or ragged.lengths))
    )[reads]
