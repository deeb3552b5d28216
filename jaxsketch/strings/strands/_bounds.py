"""Where a cluster's strand ends: where most of its reads do, where they stop agreeing, or behind spacers.

Places are those of the cluster's guide. Arrays of ends have a column for each side.
"""

from typing import NamedTuple

import numpy as np

from jaxsketch.strings.alignment._smith_waterman import Overlaps

# A shorter disagreement at an end is taken for errors.
FLANK = 4
# Spacers are shorter than this. They put more of the reads off the median place than two lengths could, and
# nearly all reads have one. Errors do the same in a file with a lower score for each aligned symbol.
_SPACER, _OFF, _NEARLY_ALL, _ACCURATE = 12, 0.6, 0.9, 0.85
# Where the file's reads end counts for so many reads of a cluster.
_TRUST = 4


class Bounds(NamedTuple):
    """The strands' ends; whether most reads go on beyond them without agreeing; and whether by spacers."""

    places: np.ndarray
    has_flanks: np.ndarray
    has_spacers: np.ndarray


def bounds_of(
    owners: np.ndarray,
    found: Overlaps,
    extents: np.ndarray,
    is_placed: np.ndarray,
    is_guide: np.ndarray,
    has_repeats: np.ndarray,
    length: int | None,
) -> Bounds:
    """`extents` are the reads' own ends. In a cluster that `has_repeats`, most reads equal several others."""
    is_other, outwards = is_placed & ~is_guide, np.array([-1, 1])
    extents, agreed = extents * outwards, found.in_first * outwards
    stretch, usual = medians(owners, extents - agreed, is_other), medians(owners, extents, is_placed)
    has_others = np.bincount(owners, is_other) > 0
    # One cluster may seem to have flanks only because its guide has errors there.
    is_usual = has_others.any() and np.median(stretch[has_others].max(1)) >= FLANK
    is_ragged = medians(owners, abs(extents - usual[owners]), is_placed) >= 2
    # An end that many reads repeat is a barcode, unless the length leaves no room for it.
    has_barcodes = (has_repeats & (usual.sum(1) < (length or np.inf) + FLANK))[:, None]
    has_flanks = (stretch >= FLANK) & (is_usual & ~has_barcodes | is_ragged)

    votes = np.where(has_flanks[owners], agreed, extents)
    may_vote = np.where(has_flanks[owners], is_other[:, None], is_placed[:, None])
    places = np.zeros(has_flanks.shape, int)
    for turn, side in enumerate((0, 1, 0)):
        fits = abs(votes[:, side] + places[owners, 1 - side] - length) <= FLANK if length and turn else 0
        places[:, side] = _mode(owners, votes[:, side], may_vote[:, side], 1.5 * fits)

    innermost, has_spacers = _staggered(owners, extents, usual, is_placed)
    accuracy = medians(owners, found.scores / np.maximum(agreed.sum(1), 1), is_other)
    is_accurate = (
        np.minimum(accuracy, np.median(accuracy[has_others]) if has_others.any() else 0) >= _ACCURATE
    )
    # Reads that were trimmed by their qualities are staggered too, but only at their ends, and they agree.
    has_spacers[:, 1] &= has_spacers[:, 0] | (stretch[:, 1] > 0)
    shared = np.minimum(medians(owners, agreed, is_other), innermost)
    has_more = innermost - shared >= FLANK
    has_spacers &= is_accurate[:, None] & (has_barcodes | ~has_more)
    places, has_flanks = (
        np.where(has_spacers, np.where(has_more, innermost, shared), places),
        has_flanks | has_spacers,
    )
    if length is not None:
        # Errors near the guide's ends stop the alignments early, and a spacer leaves a read less room.
        may_grow = has_flanks & ~(has_spacers & (True, False) & has_flanks[:, 1:])
        places += (
            may_grow * (np.maximum(length - places.sum(1), 0) // np.maximum(may_grow.sum(1), 1))[:, None]
        )
    return Bounds(places * outwards, has_flanks, has_spacers)


def _staggered(
    owners: np.ndarray, extents: np.ndarray, usual: np.ndarray, is_placed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The place that nearly all reads reach, and whether they end in several places just beyond it."""

    def total(terms: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(owners, side * is_placed) for side in terms.T], 1)

    sizes, offsets = np.bincount(owners, is_placed)[:, None], extents - usual[owners]
    innermost = medians(owners, extents, is_placed & (abs(offsets) < _SPACER).all(1), (1 - _NEARLY_ALL) / 2)
    beyond, off, others = extents - innermost[owners], total(offsets != 0), np.maximum(sizes - 1, 0)
    share = (off + _TRUST * off.sum(0) / (others.sum() + _TRUST)) / (others + _TRUST)
    return innermost, (share > _OFF) & (total((beyond >= 0) & (beyond < _SPACER)) >= _NEARLY_ALL * sizes)


def medians(owners: np.ndarray, values: np.ndarray, is_counted: np.ndarray, level: float = 0.5) -> np.ndarray:
    """The lower one in each cluster, or the quantile at this level; and 0 in a cluster without values."""
    if values.ndim > 1:
        return np.stack([medians(owners, side, is_counted, level) for side in values.T], 1)
    order, counts = np.lexsort((values, ~is_counted, owners)), np.bincount(owners, is_counted)
    ranks = (level * np.maximum(counts - 1, 0)).astype(int)
    return values[order[np.searchsorted(owners, np.arange(len(counts))) + ranks]] * (counts > 0)


def _mode(
    owners: np.ndarray, values: np.ndarray, is_counted: np.ndarray, bonus: np.ndarray | float
) -> np.ndarray:
    """The value in each cluster with the most others near it. In a tie, the largest."""
    keys = (owners.astype(np.int64) << 32) + values
    known = np.sort(keys[is_counted])
    near = sum(np.searchsorted(known, keys + d, "right") - np.searchsorted(known, keys - d) for d in (0, 2))
    order = np.lexsort((-values, -np.add(near / 2, bonus), ~is_counted, owners))
    return values[order[np.searchsorted(owners, np.arange(owners[-1] + 1))]]
