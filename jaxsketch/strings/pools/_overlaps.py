"""Strands that overlap, whose reads are linked although they do not lie in one frame."""

import math

import numpy as np

from jaxsketch.strings._ragged import RaggedReads
from jaxsketch.strings.alignment._smith_waterman import Pairs, overlaps

_LEAST_SHARE = 0.15
# Strands differ in their ends if so many symbols do.
_OTHER_END = 8


def by_ends(reaches: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Reads that all stop agreeing with the rest at one place, from the (reads, 2) spans that agree."""
    fewest = max(2, math.ceil(_LEAST_SHARE * counts.sum()))
    for ends in (-reaches[:, 0], reaches[:, 1]):
        ordered, sums = np.sort(ends), np.append([0], np.cumsum(counts[np.argsort(ends)]))
        modes = ordered[sums[np.searchsorted(ordered, ordered + 2, "right")] - sums[:-1] >= fewest]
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
