"""A whole pool: its reads are linked into families, and these are split until each part has one strand."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, joined, ragged_from_rows, slices_of
from jaxsketch.strings.channels._channel import Channel, ContextChannel
from jaxsketch.strings.pools._link import Families, link
from jaxsketch.strings.pools._splits import Division, by_ends, by_length, divided, is_within
from jaxsketch.strings.pools._variants import Caller
from jaxsketch.strings.strands._strands import Finder, Strands

_SYMBOLS_AT_ONCE = 2**22
_MOST_ROUNDS, _ROUNDS_TO_STRICTEST = 48, 4
# The channel is learned again if this share of the reads were in clusters that held several strands.
_MIXED = 0.3
# A doubtful strand is left out if it has less than this part of the reads that the usual read's strand has,
# and a hopeless one if it has less than twice that.
_DOUBTFUL, _HOPELESS, _LIGHT = 0.5, 0.05, 0.25
# A light family is not searched if its reads' lengths are off by this part, and by so many symbols.
_OFF_LENGTH, _OFF_SYMBOLS = 0.02, 3


class Pool(NamedTuple):
    """The strands, with the most reads first; and for each read its strand or −1, and its direction."""

    strands: RaggedReads
    confidence: np.ndarray
    labels: np.ndarray
    is_reversed: np.ndarray
    channel: Channel | None
    is_settled: bool


class _Group(NamedTuple):
    """`realness` is the chance that it was rightly split off. The two parts of a trial split are twins."""

    reads: np.ndarray
    realness: float = 1.0
    is_twin: bool = False
    may_split_by_ends: bool = True
    parent: np.ndarray | None = None


@dataclasses.dataclass
class Splitter:
    """`advance` gets the number of reads that are done."""

    ragged: RaggedReads
    finder: Finder
    rng: np.random.Generator
    advance: Callable[[int], object]
    has_variants: bool = True
    keeps_doubtful: bool = False

    def __call__(self, families: Families) -> Pool:
        is_independent = self.finder.channel is not None and not isinstance(
            self.finder.channel, ContextChannel
        )
        self.caller, self.is_settled, self.is_learning = (
            Caller(is_independent),
            True,
            self.finder.channel is None,
        )
        self.labels, self.is_reversed = (
            np.full(len(self.ragged), -1, np.int32),
            np.zeros(len(self.ragged), bool),
        )
        self.strands: list[RaggedReads] = [ragged_from_rows([], self.ragged.alphabet)]
        self.confidence: list[float] = []
        order, sizes = np.argsort(families.labels, kind="stable"), np.bincount(families.labels)
        self.light, self.usual = _LIGHT * _usual_depth(sizes), np.median(self.ragged.lengths)
        starts = np.cumsum(sizes) - sizes
        # In a random order, so that the first part is a fair sample to learn from.
        chosen = self.rng.permutation(len(sizes))
        for part in slices_of(
            np.bincount(families.labels, self.ragged.lengths)[chosen].astype(int), _SYMBOLS_AT_ONCE
        ):
            self._finish([_Group(order[starts[k] :][: sizes[k]]) for k in chosen[part].tolist()])
            self.is_learning = self.finder.channel is None
        return self._merged()

    def _finish(self, groups: list[_Group]) -> None:
        total = sum(len(group.reads) for group in groups)
        for turn in range(_MOST_ROUNDS):
            hopeless = [self._is_hopeless(group) for group in groups]
            self.advance(sum(len(group.reads) for group, flag in zip(groups, hopeless, strict=True) if flag))
            if not (groups := [group for group, flag in zip(groups, hopeless, strict=True) if not flag]):
                return
            sizes = [len(group.reads) for group in groups]
            if self.is_learning and turn and sum(sizes) > _MIXED * total:
                self.finder.channel = None
            reads = np.concatenate([group.reads for group in groups])
            owners = np.repeat(np.arange(len(groups)), sizes)
            parents = {k: group.parent for k, group in enumerate(groups) if group.parent is not None}
            found = self.finder(
                self.ragged.taken(reads), owners, functools.partial(self._count, sizes), parents
            )
            following = dict(self._splits(groups, found, reads, turn)) if turn < _MOST_ROUNDS - 1 else {}
            self.is_settled &= turn < _MOST_ROUNDS - 1
            is_done = ~np.isin(np.arange(len(groups)), list(following))
            numbers = np.append(np.where(is_done, len(self.confidence) + np.cumsum(is_done) - 1, -1), -1)
            self.labels[reads], self.is_reversed[reads] = numbers[found.owners], found.is_reversed
            self.strands.append(found.strands.taken(np.flatnonzero(is_done)))
            self.confidence += (found.confidence * [group.realness for group in groups])[is_done].tolist()
            groups = [group for parts in following.values() for group in parts]
            self.advance(-sum(len(group.reads) for group in groups))

    def _count(self, sizes: list[int], k: int) -> None:
        self.advance(sizes[k])

    def _is_hopeless(self, group: _Group) -> bool:
        length = self.finder.placer.length
        if len(group.reads) >= 2 * self.light or group.is_twin:
            return False
        lengths = self.ragged.lengths[group.reads]
        if length is None or self.keeps_doubtful:
            return len(lengths) == 1 and lengths[0] > 2 * self.usual + 16 and not self.keeps_doubtful
        slack = _OFF_SYMBOLS + _OFF_LENGTH * length
        return lengths.max() < length - slack or (
            len(lengths) <= 2 and lengths.min() > max(length, self.usual) + slack
        )

    def _splits(
        self, groups: list[_Group], found: Strands, reads: np.ndarray, turn: int
    ) -> Iterator[tuple[int, list[_Group]]]:
        """For each group that is not done, those that take its place."""
        clusters, placer = found.clusters, self.finder.placer
        starts = np.cumsum([0, *(len(group.reads) for group in groups)])
        twins = np.array([k for k, group in enumerate(groups) if group.is_twin], int).reshape(-1, 2)
        sizes = np.diff(starts)
        is_weak = ((sizes < 2 * self.light) & (found.confidence < _DOUBTFUL))[twins].any(1)
        undone = twins[is_weak | is_within(found.strands, twins[:, 0], twins[:, 1], placer.is_two_way)]
        for a, b in undone.tolist():
            yield (
                a,
                [
                    _Group(
                        np.append(groups[a].reads, groups[b].reads),
                        groups[a].realness,
                        may_split_by_ends=False,
                    )
                ],
            )
            yield b, []

        has_strays = np.bincount(np.repeat(np.arange(len(groups)), sizes), found.owners < 0) > 0
        is_open = (has_strays | (sizes - clusters.agreeing >= 2)) & (sizes > 1)
        is_open[undone] = False
        strays, guesses, plain = {}, [], []
        for k in np.flatnonzero(is_open).tolist():
            group, own = groups[k]._replace(is_twin=False, parent=None), slice(starts[k], starts[k + 1])
            if (
                group.may_split_by_ends
                and (others := by_ends(found.reaches[own])) is not None
                and self._are_whole(group.reads, others)
            ):
                yield k, [group._replace(reads=group.reads[side], is_twin=True) for side in (others, ~others)]
            elif has_strays[k]:
                strays[k] = group, found.owners[own] < 0
            elif sizes[k] >= 4 and (
                sizes[k] - clusters.agreeing[k] > 2 or np.ptp(clusters.digests[clusters.members[k][-2:]]) == 0
            ):
                plain.append(k)
                guesses += [guess] if placer.length is None and (guess := by_length(found, k)) else []
        yield from self._without_strays(strays, min(1, (turn + 1) / _ROUNDS_TO_STRICTEST))

        divisions = divided(found, guesses)
        plain = sorted(set(plain) - {division.cluster for division in divisions})
        variants = self.caller(clusters, plain, found.events, found.rates)
        guesses = [
            Division(k, v.carriers, v.odds) for k, v in variants.items() if self.has_variants or v.is_linked
        ]
        for k, others, odds, is_by_length, strings in divisions + divided(found, guesses):
            is_major = bool(others.mean() > 0.5)
            fewer, more = (clusters.members[k][others != flag] for flag in (is_major, not is_major))
            parent = ragged_from_rows([strings[is_major]], self.ragged.alphabet).taken(
                np.arange(1), found.is_reversed[fewer[:1]]
            )
            realness = groups[k].realness / (1 + np.exp(-odds))
            variant = _Group(reads[fewer], realness, parent=None if is_by_length else parent.read(0))
            yield k, [groups[k]._replace(reads=reads[more], is_twin=False, parent=None), variant]

    def _are_whole(self, reads: np.ndarray, others: np.ndarray) -> bool:
        length = self.finder.placer.length
        return (
            length is None or np.median(self.ragged.lengths[reads[others]]) >= (1 - 3 * _OFF_LENGTH) * length
        )

    def _without_strays(self, mixed: dict[int, Any], strictness: float) -> Iterator[tuple[int, list[_Group]]]:
        """Reads that are no copies of their group's strand are linked anew, among themselves."""
        if not mixed:
            return
        parts = [group.reads[is_stray] for group, is_stray in mixed.values()]
        within = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        labels = link(
            self.ragged.taken(np.concatenate(parts)),
            self.finder.placer.is_two_way,
            self.rng,
            within,
            strictness,
        ).labels
        pieces = np.split(labels, np.cumsum(list(map(len, parts)))[:-1])
        for (k, (group, is_stray)), reads, own in zip(mixed.items(), parts, pieces, strict=True):
            new = [_Group(reads[own == label]) for label in np.unique(own)]
            # If none is a copy and all are still linked, they have no strand.
            yield (
                k,
                [group._replace(reads=group.reads[~is_stray]), *new]
                if not is_stray.all()
                else new * (len(new) > 1),
            )

    def _merged(self) -> Pool:
        """Equal strands as one, and without those that are light and doubtful."""
        strands, confidence = joined(self.strands), np.array(self.confidence)
        numbers, is_used = np.arange(len(strands)), self.labels >= 0
        counts = np.bincount(self.labels[is_used], minlength=len(strands))
        ahead = strands.digests()
        keys = (
            np.minimum(ahead, strands.taken(numbers, numbers >= 0).digests())
            if self.finder.placer.is_two_way
            else ahead
        )
        order = np.lexsort((-counts, -confidence))
        _, firsts, inverse = np.unique(keys[order], return_index=True, return_inverse=True)
        leaders = order[firsts[inverse]][np.argsort(order)]
        self.is_reversed[is_used] ^= (ahead != ahead[leaders])[self.labels[is_used]]
        counts = np.bincount(leaders, counts, len(strands)).astype(int)
        needed = (
            _LIGHT
            * _usual_depth(counts)
            * np.select([confidence >= _DOUBTFUL, confidence >= _HOPELESS], [0, 1], 2)
        )
        is_kept = (counts > 0) & (self.keeps_doubtful | (counts >= needed))
        kept = numbers[is_kept][np.lexsort((keys[is_kept], -confidence[is_kept], -counts[is_kept]))]
        ranks = np.full(len(strands), -1, np.int32)
        ranks[kept] = np.arange(len(kept))
        labels = np.append(ranks[leaders], np.int32(-1))[self.labels]
        return Pool(
            strands.taken(kept),
            confidence[kept],
            labels,
            self.is_reversed,
            self.finder.channel,
            self.is_settled,
        )


def _usual_depth(counts: np.ndarray) -> float:
    """The number of reads that the median read's cluster has."""
    ordered = np.sort(counts)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]) if len(counts) else 0.0
