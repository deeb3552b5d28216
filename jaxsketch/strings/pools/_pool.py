"""A whole pool: its families are cleared of stray reads, and each gets its strands."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.strings._ragged import RaggedReads, joined, ragged_from_rows, slices_of, usual_length
from jaxsketch.strings.alignment._scorer import Scorer
from jaxsketch.strings.channels._channel import Channel, ContextChannel, rates_of
from jaxsketch.strings.pools._dark import are_dark, without_tails
from jaxsketch.strings.pools._keep import DOUBTFUL, LIGHT, reads_needed, usual_depth
from jaxsketch.strings.pools._link import Families, link
from jaxsketch.strings.pools._overlaps import by_ends, is_within
from jaxsketch.strings.strands._placement import SAMPLE
from jaxsketch.strings.strands._strands import Finder, Guess, Strands
from jaxsketch.strings.variants._model import FEWEST, Knowledge, Model
from jaxsketch.strings.variants._sites import Sites
from jaxsketch.strings.variants._table import Table

_SYMBOLS_AT_ONCE = 2**22
_MOST_ROUNDS, _ROUNDS_TO_STRICTEST, _TURNS_TO_LEARN = 48, 4, 4
# The channel is learned again if this share of the reads were in clusters that held several strands.
_MIXED = 0.3
_LONG, _DEEP = 512, 16
# A light family is not searched if its reads' lengths are off by this part, and by so many symbols.
_OFF_LENGTH, _OFF_SYMBOLS = 0.02, 3
# Nor if each is expected to have so many errors, unless `FEWEST` have one length.
_ERRORS = 10


class Pool(NamedTuple):
    """The strands, with the most reads first; and for each read its strand or −1, and its direction."""

    strands: RaggedReads
    confidence: np.ndarray
    labels: np.ndarray
    is_reversed: np.ndarray
    channel: Channel | None
    is_settled: bool


class _Group(NamedTuple):
    """The two parts of a trial split are twins.

    Once the model of close strands has judged it, it has a `chance` of being real and unmixed. If
    its family has other strands, `relatives` is the reads of the heaviest, or 1 if that is not known.
    """

    reads: np.ndarray
    is_twin: bool = False
    may_split_by_ends: bool = True
    chance: float | None = None
    guess: Guess | None = None
    relatives: float = 0


@dataclasses.dataclass
class Splitter:
    """`tails` are the reads' poly-G tails, and `advance` gets the number of reads that are done.

    Variants of fewer than `fewest_edits` stay with their parents.
    """

    ragged: RaggedReads
    tails: np.ndarray
    finder: Finder
    rng: np.random.Generator
    advance: Callable[[int], object]
    fewest_edits: int = 1
    keeps_doubtful: bool = False

    def __call__(self, families: Families) -> Pool:
        channel, counts = self.finder.channel, self.ragged.counts
        self.is_settled, self.is_learning = True, channel is None
        is_independent = channel is not None and not isinstance(channel, ContextChannel)
        self.knowledge = Knowledge(
            Sites(is_independent, self.ragged.qualities is not None), channel is not None
        )
        self.labels, self.is_reversed = np.full(len(counts), -1, np.int32), np.zeros(len(counts), bool)
        self.strands: list[RaggedReads] = [ragged_from_rows([], self.ragged.alphabet)]
        self.confidence: list[float] = []
        self.relatives: list[float] = []
        order, sizes = np.argsort(families.labels, kind="stable"), np.bincount(families.labels)
        depths = np.bincount(families.labels, counts)
        self.light = LIGHT * usual_depth(depths)
        self.usual = usual_length(self.ragged)
        # Deep families of long reads are as a rule mixtures, from which a channel would be learned in vain.
        # So a cheap one, with the rate that their pairs suggest, serves until they are split.
        self.drafter = None
        if channel is None and self.usual >= _LONG and usual_depth(depths) >= _DEEP:
            rate = max(1 - families.agreement, 0.01) / 8
            self.drafter = Finder(self.finder.placer, Channel(rate, rate, rate), self.finder.unmerged)
        starts = np.cumsum(sizes) - sizes
        # In a random order, so that the first part is a fair sample to learn from.
        chosen = self.rng.permutation(len(sizes))
        work = np.bincount(families.labels, self.ragged.lengths) * np.maximum(
            np.minimum(depths, SAMPLE) / sizes, 1
        )
        for part in slices_of(work[chosen].astype(int), _SYMBOLS_AT_ONCE):
            self._finish([_Group(order[starts[k] :][: sizes[k]]) for k in chosen[part].tolist()])
            self.is_learning = self.finder.channel is None
        return self._merged()

    def _finish(self, groups: list[_Group]) -> None:
        total = self.ragged.counts[np.concatenate([group.reads for group in groups])].sum()
        for turn in range(_MOST_ROUNDS):
            hopeless = [self._is_hopeless(group) for group in groups]
            self.advance(sum(len(group.reads) for group, flag in zip(groups, hopeless, strict=True) if flag))
            if not (groups := [group for group, flag in zip(groups, hopeless, strict=True) if not flag]):
                return
            sizes = [len(group.reads) for group in groups]
            reads = np.concatenate([group.reads for group in groups])
            owners, ragged = np.repeat(np.arange(len(groups)), sizes), self.ragged.taken(reads)
            if self.is_learning and 0 < turn <= _TURNS_TO_LEARN and ragged.counts.sum() > _MIXED * total:
                self.finder.channel = None
            ragged = without_tails(
                ragged, self.tails[reads] * are_dark(self.tails[reads], ragged.counts, owners)
            )
            guesses = {k: group.guess for k, group in enumerate(groups) if group.guess is not None}
            finder = self.finder if turn else self.drafter or self.finder
            found = finder(ragged, owners, functools.partial(self._count, sizes), guesses)
            following: dict[int, list[_Group]] = {}
            if turn < _MOST_ROUNDS - 1:
                following = self._following(groups, found, reads, owners, turn)
            if finder is not self.finder:
                following = {k: [group._replace(is_twin=False)] for k, group in enumerate(groups)} | following
            self.is_settled &= turn < _MOST_ROUNDS - 1
            is_done = ~np.isin(np.arange(len(groups)), list(following))
            numbers = np.append(np.where(is_done, len(self.confidence) + np.cumsum(is_done) - 1, -1), [-1])
            self.labels[reads], self.is_reversed[reads] = numbers[found.owners], found.placed.is_reversed
            self.strands.append(found.strands.taken(np.flatnonzero(is_done)))
            chances = [1.0 if group.chance is None else group.chance for group in groups]
            self.relatives += [groups[k].relatives for k in np.flatnonzero(is_done)]
            self.confidence += (found.confidence * chances)[is_done].tolist()
            groups = [group for parts in following.values() for group in parts]
            self.advance(-sum(len(group.reads) for group in groups))

    def _count(self, sizes: list[int], k: int) -> None:
        self.advance(sizes[k])

    def _is_hopeless(self, group: _Group) -> bool:
        length = self.finder.placer.length
        if len(group.reads) >= 2 * self.light or group.is_twin:
            return False
        lengths, depth = self.ragged.lengths[group.reads], self.ragged.counts[group.reads].sum()
        if depth >= 2 * self.light:
            return False
        channel = self.finder.channel or (self.drafter and self.drafter.channel)
        if channel and not self.keeps_doubtful and rates_of(channel).sum() * lengths.min() > _ERRORS:
            is_alike = abs(lengths - np.median(lengths)) <= _OFF_SYMBOLS + _OFF_LENGTH * lengths
            if self.ragged.counts[group.reads] @ is_alike < FEWEST:
                return True
        if length is None or self.keeps_doubtful:
            return depth == 1 and lengths[0] > 2 * self.usual + 16 and not self.keeps_doubtful
        slack = _OFF_SYMBOLS + _OFF_LENGTH * length
        return lengths.max() < length - slack or (
            depth <= 2 and lengths.min() > max(length, self.usual) + slack
        )

    def _following(
        self, groups: list[_Group], found: Strands, reads: np.ndarray, owners: np.ndarray, turn: int
    ) -> dict[int, list[_Group]]:
        """For each group that is not done, those that take its place. The others get their chances."""
        placer, placed, is_stray = self.finder.placer, found.placed.ragged, found.owners < 0
        starts = np.cumsum([0, *(len(group.reads) for group in groups)])
        depths = np.bincount(owners, placed.counts)
        following: dict[int, list[_Group]] = {}
        twins = np.array([k for k, group in enumerate(groups) if group.is_twin], int).reshape(-1, 2)
        is_weak = ((depths < 2 * self.light) & (found.confidence < DOUBTFUL))[twins].any(1)
        undone = twins[is_weak | is_within(found.strands, twins[:, 0], twins[:, 1], placer.is_two_way)]
        for a, b in undone.tolist():
            following |= {
                a: [_Group(np.append(groups[a].reads, groups[b].reads), may_split_by_ends=False)],
                b: [],
            }

        differs = ~is_stray & (placed.digests() != found.strands.digests()[owners])
        has_strays, unlike = np.bincount(owners, is_stray) > 0, np.bincount(owners, differs * placed.counts)
        is_open = (has_strays | (unlike >= 2)) & (depths > 1)
        is_open[undone] = False
        # A variant takes two reads that are equal, or three that are not.
        may_vary = (unlike > 2) | (unlike > np.bincount(owners, differs))
        strays, families = {}, []
        for k in np.flatnonzero(is_open).tolist():
            group, own = groups[k]._replace(is_twin=False), slice(starts[k], starts[k + 1])
            if group.may_split_by_ends and (others := self._other_end(found, own, group.reads)) is not None:
                following[k] = [_Group(group.reads[side], is_twin=True) for side in (others, ~others)]
                continue
            if has_strays[k]:
                strays[k] = group.reads[is_stray[own]]
                following[k] = [
                    group._replace(
                        reads=group.reads[~is_stray[own]],
                        guess=_guess(found, own.start + (~is_stray[own]).argmax(), found.clusters.strings[k]),
                    )
                ]
            if group.chance is None and may_vary[k] and depths[k] >= 4:
                families.append(k)
        for k, parts in self._close_strands(found, reads, families):
            if len(parts) > 1 or k in following:
                following[k] = parts
            else:
                groups[k] = parts[0]
        for k, parts in self._linked_anew(strays, min(1, (turn + 1) / _ROUNDS_TO_STRICTEST)):
            # If none is a copy and all are still linked, they have no strand.
            is_all = len(strays[k]) == len(groups[k].reads)
            following[k] = parts * (len(parts) > 1) if is_all else following[k] + parts
        return following

    def _other_end(self, found: Strands, own: slice, reads: np.ndarray) -> np.ndarray | None:
        """The reads of a group that may have an overlapping strand."""
        length, placed = self.finder.placer.length, found.placed
        others = by_ends(placed.reaches[own], placed.ragged.counts[own])
        if others is None or length is None:
            return others
        return (
            others
            if np.median(self.ragged.lengths[reads[others]]) >= (1 - 3 * _OFF_LENGTH) * length
            else None
        )

    def _close_strands(
        self, found: Strands, reads: np.ndarray, families: list[int]
    ) -> Iterator[tuple[int, list[_Group]]]:
        """A group for each strand that the model finds in these families."""
        if not families:
            return
        placed, clusters = found.placed, found.clusters
        members = np.flatnonzero(np.isin(found.owners, families))
        of_reads = np.searchsorted(families, found.owners[members])
        scorer = Scorer(placed.only(members, placed.ragged.counts[members]).ragged, clusters.scorer)
        start = [clusters.strings[k] for k in families], [clusters.band(k, found.rates) for k in families]
        table = Table(scorer, of_reads, *start)
        outcome = Model(table, self.knowledge, found.rates, clusters.length, clusters.shape).fit()
        self.is_settled &= outcome.is_settled
        labels = outcome.labels
        while (is_slight := ((outcome.parents >= 0) & (outcome.edits < self.fewest_edits))[labels]).any():
            labels = np.where(is_slight, outcome.parents[labels], labels)
        order = np.argsort(labels, kind="stable")
        strands, firsts = np.unique(labels[order], return_index=True)
        heaviest, of_strands = np.zeros(len(families)), table.of_strands[strands]
        np.maximum.at(heaviest, of_strands, np.bincount(labels, table.counts)[strands])
        relatives = heaviest * (np.bincount(of_strands) > 1)
        parts: list[list[_Group]] = [[] for _ in families]
        for k, family, own in zip(strands.tolist(), of_strands, np.split(order, firsts[1:]), strict=True):
            parent = outcome.strands[outcome.parents[k]] if outcome.parents[k] >= 0 else None
            guess = _guess(found, members[own[0]], outcome.strands[k], parent)
            parts[family].append(
                _Group(reads[members[own]], False, False, outcome.chances[k], guess, relatives[family])
            )
        yield from zip(families, parts, strict=True)

    def _linked_anew(self, strays: dict[int, Any], strictness: float) -> Iterator[tuple[int, list[_Group]]]:
        """Each group's reads that are no copies of its strand, among themselves."""
        if not strays:
            return
        sizes, reads = list(map(len, strays.values())), np.concatenate(list(strays.values()))
        ragged, within = (
            without_tails(self.ragged.taken(reads), self.tails[reads]),
            np.repeat(np.arange(len(sizes)), sizes),
        )
        labels = link(ragged, self.finder.placer.is_two_way, self.rng, within, strictness).labels
        for (k, reads), own in zip(strays.items(), np.split(labels, np.cumsum(sizes)[:-1]), strict=True):
            yield k, [_Group(reads[own == label], relatives=1) for label in np.unique(own)]

    def _merged(self) -> Pool:
        """Equal strands as one, and without those that are light and doubtful."""
        strands, confidence = joined(self.strands), np.array(self.confidence)
        numbers, is_used = np.arange(len(strands)), self.labels >= 0
        counts = np.bincount(self.labels[is_used], self.ragged.counts[is_used], len(strands))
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
        is_kept = (counts > 0) & (
            self.keeps_doubtful | (counts >= reads_needed(counts, confidence, np.array(self.relatives)))
        )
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


def _guess(found: Strands, first: int, string: np.ndarray, parent: np.ndarray | None = None) -> Guess:
    """For a group that begins with this read."""
    return Guess(string, parent, bool(found.placed.is_reversed[first]))
