"""Dereplication: equal reads as one, with their count and their mean qualities."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, slices_of
from jaxsketch.strings.alignment._grades import NUM_GRADES, grades_of, histogram

_SYMBOLS_AT_ONCE = 2**20
# A grade that only means have, between the bins of a sequencer, must not seem to err in no trials.
_LEAST_UNMERGED = 0.2


class Distinct(NamedTuple):
    """The different reads in the order of their first copies, and which of them each given read is.

    Means hide the poorest scores. So `unmerged` says how many times as many symbols each grade had before.
    """

    ragged: RaggedReads
    numbers: np.ndarray
    unmerged: np.ndarray


def dereplicated(ragged: RaggedReads) -> Distinct:
    _, firsts, inverse = np.unique(ragged.digests(), return_index=True, return_inverse=True)
    if len(firsts) == len(ragged):
        return Distinct(ragged, np.arange(len(ragged)), np.ones(NUM_GRADES))
    numbers = np.argsort(np.argsort(firsts))[inverse]
    counts = np.bincount(numbers, ragged.counts).astype(np.int64)
    found = dataclasses.replace(ragged.taken(np.sort(firsts)), counts=counts)
    if found.qualities is None:
        return Distinct(found, numbers, np.ones(NUM_GRADES))
    _average_qualities(ragged, found, numbers)
    before, after = (histogram(own, grades_of(own.scores().symbols)) for own in (ragged, found))
    return Distinct(found, numbers, np.maximum((before + 1) / (after + 1), _LEAST_UNMERGED))


def _average_qualities(ragged: RaggedReads, found: RaggedReads, numbers: np.ndarray) -> None:
    """In place. The mean Phred score gives all copies together the likelihood that their own scores would."""
    from scipy.sparse import csr_array

    assert found.qualities is not None
    scores, sizes = ragged.scores(), np.bincount(numbers)
    members = np.flatnonzero(sizes[numbers] > 1)
    members = members[np.lexsort((numbers[members], ragged.lengths[members]))]
    last, carried = -1, np.zeros((2, 0))
    for part in slices_of(ragged.lengths[members], _SYMBOLS_AT_ONCE):
        own, width = members[part], int(ragged.lengths[members[part.stop - 1]])
        rows = np.cumsum(is_first := np.diff(numbers[own], prepend=-1) != 0) - 1
        table, chosen = scores.rows(own, width), numbers[own[is_first]]
        adding = csr_array((ragged.counts[own].astype(np.float32), (rows, np.arange(len(own)))))
        sums = np.stack([adding @ np.maximum(table, 0), adding @ (table >= 0)])
        # The copies of one read may fill several parts.
        if chosen[0] == last:
            sums[:, 0, : carried.shape[1]] += carried
        last, carried = chosen[-1], sums[:, -1]
        is_used = np.arange(width) < found.lengths[chosen, None]
        means = np.where(sums[1] > 0, np.round(sums[0] / np.maximum(sums[1], 1)), -1)
        found.qualities[(found.starts[chosen, None] + np.arange(width))[is_used]] = means[is_used]
