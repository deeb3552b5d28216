"""Where each read of a cluster lies on its strand: its direction, its flanks, and what it lacks.

Reads are aligned with the cluster's most telling one, the guide. Places are the guide's.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsketch.strings._minhash import Sketch, kmer_length, offsets, sketch
from jaxsketch.strings._ragged import RaggedReads, ragged_from_rows, sampled
from jaxsketch.strings._reads import complements, is_nucleic
from jaxsketch.strings.alignment._smith_waterman import Overlaps, Pairs, local_ends, overlaps
from jaxsketch.strings.strands._bounds import FLANK, bounds_of, medians
from jaxsketch.strings.strands._ends import Orienter, common_ends
from jaxsketch.strings.strands._primers import SHORTEST, Primers

# What is left of a flank, or added to a fragment, so that the search can still move the strand's end.
# Less will do where most reads end with the strand.
MARGIN, _SMALL_MARGIN = 10, 3
# A shorter overhang is taken for errors, unless the cluster has flanks.
_OVERHANG = 6
# An alignment that stops so near an end has reached it.
_NEAR = 12
_SIGNIFICANT = 14
# Errors change a read's length by up to about this part.
_SPREAD = 0.01
_ROUNDS, _FEW_KMERS = 2, 3
# If fewer reads than this need reverse-complementing, the strands' directions are those of their reads.
_MIXED = 0.1
# Over fewer symbols, chance agreements are too long.
_SMALLEST_ALPHABET = 4
# A sample of so many reads decides a strand. The rest are only placed on it.
SAMPLE = 1024


class Placed(NamedTuple):
    """The reads oriented and cut to their strands but for margins; and the span in which each agrees."""

    ragged: RaggedReads
    margins: np.ndarray
    is_reversed: np.ndarray
    reaches: np.ndarray

    def only(self, chosen: np.ndarray, counts: np.ndarray) -> "Placed":
        """These reads, in rising order, with these counts."""
        ragged = self.ragged
        if len(chosen) < len(ragged):
            ragged = ragged.taken(chosen, is_open=ragged.is_open[chosen])
        return Placed(dataclasses.replace(ragged, counts=counts), *(part[chosen] for part in self[1:]))


@dataclasses.dataclass
class Placer:
    """It learns the direction of a pool, and what lies beyond the strands, from the first clusters."""

    length: int | None
    is_two_way: bool
    orienter: Orienter | None = None
    adapters: Primers | None = None
    knows_adapters: bool = False
    orients_by_adapters: bool = False

    def __call__(self, ragged: RaggedReads, owners: np.ndarray, has_repeats: np.ndarray) -> Placed:
        """`owners` rises from 0 by steps of 1, and `has_repeats` is from `are_repeated`."""
        numbers = np.arange(len(ragged))
        if len(ragged.alphabet) < _SMALLEST_ALPHABET:
            return Placed(ragged, nothing := np.zeros((len(ragged), 2), int), numbers < 0, nothing)
        is_reverse = numbers < 0
        if self.adapters is not None:
            seen, spans = self.adapters.spans(ragged)
            is_reverse = seen & self.orients_by_adapters & self.is_two_way
            spans = _mirrored(spans, ragged.lengths, seen ^ is_reverse)
            ragged = ragged.taken(
                numbers, is_reverse, np.where(np.diff(spans) > 0, spans, ragged.lengths[:, None] * [0, 1])
            )
        pairs, found = _aligned(ragged, owners, self.length, self.is_two_way)
        lengths, is_placed = ragged.lengths, found.scores >= _SIGNIFICANT
        extents = found.in_first + np.stack([-found.in_second[:, 0], lengths - found.in_second[:, 1]], 1)
        guides = pairs.first[np.searchsorted(owners, np.arange(owners[-1] + 1))]
        bounds, has_flanks, has_spacers = bounds_of(
            owners, found, extents, is_placed, numbers == pairs.first, has_repeats, self.length
        )
        bounds = np.where(np.bincount(owners, is_placed)[:, None] > 0, bounds, lengths[guides, None] * [0, 1])

        is_flipped = self._flips(ragged.taken(guides, None, bounds), owners, pairs.is_reversed, is_placed)
        if not self.knows_adapters:
            strands = ragged.taken(guides, is_flipped, _mirrored(bounds, lengths[guides], is_flipped))
            self.adapters, self.knows_adapters = _adapters(strands, self.length), True
            if self.adapters is not None:
                # What showed the direction is about to be cut off.
                self.orients_by_adapters, self.orienter = self.orienter is not None, None
                return self(ragged, owners, has_repeats)
        bounds, has_flanks, has_spacers = bounds[owners], has_flanks[owners], has_spacers[owners]

        over = (bounds - extents) * [1, -1]
        is_flank = np.where(
            has_flanks, over >= 0, (over >= _OVERHANG) & ((found.in_first - bounds) * [1, -1] <= _NEAR)
        )
        is_short = (over <= np.where(has_flanks, -1, -_OVERHANG)) & (abs(found.in_first - extents) <= _NEAR)
        is_open = (is_flank | is_short) & is_placed[:, None]
        chosen = np.flatnonzero(is_open.any(1))
        is_open[chosen] &= has_flanks[chosen] | ~_end_alike(ragged, pairs.only(chosen), bounds[chosen])
        # Spacers are few, so what was left of them would be shared by many reads.
        is_cut = is_open & has_spacers & is_flank
        is_open &= ~is_cut
        margins = (
            np.minimum(np.where(has_flanks, MARGIN, _SMALL_MARGIN), np.where(is_short, MARGIN, over))
            * is_open
        )
        cuts = (over - margins) * (is_open | is_cut)
        spans, flips = np.stack([cuts[:, 0], lengths - cuts[:, 1]], 1), is_flipped[owners]
        is_reversed, is_open = pairs.is_reversed ^ flips, np.where(flips[:, None], is_open[:, ::-1], is_open)
        placed = ragged.taken(numbers, is_reversed, _mirrored(spans, lengths, flips), is_open)
        # Reads that agree nowhere must not seem to agree in that.
        return Placed(
            placed,
            np.where(flips[:, None], margins[:, ::-1], margins),
            is_reversed ^ is_reverse,
            np.where(is_placed[:, None] & ~is_cut, found.in_first, bounds),
        )

    def with_counts(self, ragged: RaggedReads, owners: np.ndarray) -> Placed:
        """Each read votes by its count."""
        copies = np.maximum(sampled(ragged.counts, SAMPLE, owners), 1)
        return self(
            ragged.copied(copies), np.repeat(owners, copies), are_repeated(ragged.counts, owners)
        ).only(np.cumsum(copies) - copies, ragged.counts)

    def _flips(
        self, strands: RaggedReads, owners: np.ndarray, is_reversed: np.ndarray, is_placed: np.ndarray
    ) -> np.ndarray:
        """Which strands to reverse: by their ends if the reads go both ways, and else as most reads go."""
        sizes, reverse_complemented = np.bincount(owners, is_placed), np.bincount(owners, is_reversed)
        # In a tie, the first read decides.
        leaning = (
            sizes
            - 2 * reverse_complemented
            + 0.5
            - is_reversed[np.searchsorted(owners, np.arange(len(sizes)))]
        )
        is_mixed = (
            np.minimum(reverse_complemented, sizes - reverse_complemented).sum() > _MIXED * (sizes // 2).sum()
        )
        if self.orienter is None and self.is_two_way and (is_mixed or sizes.max() < 2):
            self.orienter = Orienter(strands, leaning)
        votes = np.zeros(len(sizes)) if self.orienter is None else self.orienter.votes(strands)
        return np.where(votes == 0, leaning, votes) < 0


def are_repeated(counts: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each cluster, whether most of its reads equal two others or more."""
    return 2 * np.bincount(owners, counts * (counts > 2)) > np.bincount(owners, counts)


def _adapters(strands: RaggedReads, length: int | None) -> Primers | None:
    """Those that all reads have show only by making the strands too long, and by being common."""
    excess = int(np.median(strands.lengths)) - length if length else 0
    if excess < SHORTEST or not is_nucleic(strands.alphabet):
        return None
    head, tail = (end.symbols for end in common_ends(strands))
    # Where both ends have more in common, nothing shows how much of each is the strand's own.
    if len(head) + len(tail) < excess - FLANK or (
        len(head) and len(tail) and len(head) + len(tail) > excess + FLANK
    ):
        return None
    ends = [end[:excess] for end in (head, complements(strands.alphabet)[tail]) if len(end) >= SHORTEST]
    return Primers(ragged_from_rows(ends, strands.alphabet), is_checked=True) if ends else None


def _mirrored(spans: np.ndarray, lengths: np.ndarray, is_flipped: np.ndarray) -> np.ndarray:
    return np.where(is_flipped[:, None], lengths[:, None] - spans[:, ::-1], spans)


def _aligned(
    ragged: RaggedReads, owners: np.ndarray, length: int | None, is_two_way: bool
) -> tuple[Pairs, Overlaps]:
    """Each read with its guide."""
    numbers, lengths = np.arange(len(ragged)), ragged.lengths
    k = kmer_length(ragged, 256 * np.median(lengths))
    found = sketch(ragged, k, is_two_way, np.random.default_rng(0), _ROUNDS)
    guides = _guides(found, owners, lengths, length)[owners]
    is_shared = (
        (found.kmers[guides] >> 1 == found.kmers >> 1) & (found.places >= 0) & (found.places[guides] >= 0)
    )
    is_reverse, shifts = offsets(found, guides, numbers, lengths, slice(None))
    lead = (is_shared * (2 * is_reverse - 1)).sum(1)
    is_shared &= is_reverse == (lead > 0)[:, None]
    count, centred = is_shared.sum(1), (lengths[guides] - lengths) // 2
    shifts = np.sort(np.where(is_shared, shifts, 2**30), axis=1)[numbers, count // 2]
    pairs = Pairs(guides, numbers, lead > 0, np.where(count > 0, shifts, centred))

    # A few k-mers may be shared by chance, so the middle is tried too.
    unsure = np.flatnonzero((abs(lead) < _FEW_KMERS) & (guides != numbers))
    plain = pairs.only(unsure)._replace(is_reversed=unsure < 0, offset=centred[unsure])
    trials = [plain, pairs.only(unsure), plain._replace(is_reversed=np.full(len(unsure), is_two_way))]
    scores = np.array([local_ends(ragged, trial)[0] for trial in trials])
    best = np.where(scores.max(0) >= np.maximum(_SIGNIFICANT, scores[0] + FLANK), scores.argmax(0), 0)
    pairs.is_reversed[unsure] = np.choose(best, [trial.is_reversed for trial in trials])
    pairs.offset[unsure] = np.choose(best, [trial.offset for trial in trials])

    whole = lengths[:, None] * np.array([0, 1])
    digests = ragged.taken(numbers, pairs.is_reversed).digests()
    result, others = Overlaps(lengths.copy(), whole, whole.copy()), np.flatnonzero(digests != digests[guides])
    for part, own in zip(result, overlaps(ragged, pairs.only(others)), strict=True):
        part[others] = own
    return pairs._replace(is_reversed=pairs.is_reversed & (result.scores >= _SIGNIFICANT)), result


def _guides(found: Sketch, owners: np.ndarray, lengths: np.ndarray, length: int | None) -> np.ndarray:
    """In each cluster, the read that shares the most k-mers with the others.

    Among fragments it must be long. But if most reads have one length, a longer one is a chimera or the like.
    """
    usual = medians(owners, lengths, lengths > 0)[owners]
    is_usual = abs(lengths - usual) <= _SMALL_MARGIN + _SPREAD * usual
    has_usual = (np.bincount(owners, is_usual) > 2 + np.bincount(owners) / 2)[owners]
    worth = np.where(has_usual, np.where(is_usual, usual, usual / 2), lengths)
    keys = owners[:, None].astype(np.int64) << 32 | found.kmers >> 1
    shared = np.zeros(len(owners))
    for column, places in zip(keys.T, found.places.T, strict=True):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        shared += (counts[inverse] - 1) * (places >= 0)
    order = np.lexsort((abs(lengths - length) if length else -lengths, -shared * worth, owners))
    return order[np.searchsorted(owners, np.arange(owners[-1] + 1))]


def _end_alike(ragged: RaggedReads, pairs: Pairs, bounds: np.ndarray) -> np.ndarray:
    """(reads, 2): whether a read ends as its strand does. Then it differs within, as by a repeat."""
    lengths, alike = ragged.lengths[pairs.second], []
    for own, other in ((0 * lengths, bounds[:, 0]), (lengths - _NEAR, bounds[:, 1] - _NEAR)):
        ends = (
            ragged.taken(pairs.second, pairs.is_reversed, own[:, None] + [0, _NEAR])
            .symbols[:-1]
            .reshape(-1, _NEAR)
        )
        alike.append((ends == ragged.rows(pairs.first, _NEAR, other)).sum(1) >= _NEAR - 2)
    return np.stack(alike, 1)
