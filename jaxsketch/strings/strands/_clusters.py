"""Clusters of reads on the host: their drafts, their channel and their strands."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsketch.strings._events import Events, softened, widened
from jaxsketch.strings._ragged import RaggedReads, joined
from jaxsketch.strings.alignment._learn import (
    USUAL_RATES,
    first_rates,
    fitted,
    rates_from_lengths,
    table_shape,
)
from jaxsketch.strings.alignment._polish import Polished, Prior, polish
from jaxsketch.strings.alignment._scorer import Job, Scorer, band_for, check_length
from jaxsketch.strings.channels._channel import Channel, as_channel
from jaxsketch.strings.strands._bounds import medians
from jaxsketch.strings.strands._draft import in_order
from jaxsketch.strings.strands._placement import MARGIN, Placed

PATIENCE = 8
_READS_FOR_DRAFT = 5
# More than both of these do not change a strand.
_AMPLE_READS, _AMPLE_SYMBOLS = 48, 2**15
_SYMBOLS_TO_LEARN_FROM = 600_000
_READS_TO_LEARN_FROM = 6
# What a read differs by from a draft, beyond its own errors.
_DRAFT_ERROR, _FEW = 0.02, 0.001
_MOST_ROUNDS = 8
# Tables that are fitted to guessed strands tend to repeat the guesses. So a coarser table counts for a
# sighting of each rare event if the reads hold this many errors, and for more if they hold fewer.
_AMPLE_ERRORS = 2000
# It counts for the most where the guesses are blind: two reads do not show which has the error, nor a few
# strands that all their reads share one.
_MOST_SIGHTINGS, _FEWEST_STRANDS = 100.0, 30
# The band holds this share of a cluster's reads.
_IN_BAND = 0.8
# A band is wider than this only for most reads.
_WIDE = 128
_SOUND, _WHOLE = 0.7, 0.95
# A band that has room for both margins.
_WITH_MARGINS = 32


class Clusters:
    """None of them is empty. Reads that are far too long to be copies are left out, if others remain.

    Attributes:
        lengths: Of the reads, without their margins.
        members: The sampled reads of each, the most central first.
        others: The usable reads that are not sampled.
        agreeing: How many of those are equal, if they are a majority and have the right length; or else 0.
        strings: The best guess for each: at first, its most central read.
        ample: So many reads are enough for a search.
        hints, markov_chain: The prior.
    """

    def __init__(
        self,
        placed: Placed,
        owners: np.ndarray,
        length: int | None,
        has_memory: bool,
        scorer: Scorer,
        is_sampled: np.ndarray,
    ) -> None:
        ragged = placed.ragged
        self.length, self.alphabet, self.size = length, ragged.alphabet, len(ragged.alphabet)
        self.shape, self.scorer = table_shape(self.size, has_memory), scorer
        margins = placed.margins
        self.lengths = lengths = np.maximum(ragged.lengths - margins.sum(1), 1)
        usual = medians(owners, lengths, lengths > 0) if length is None else np.full(owners[-1] + 1, length)
        check_length(usual.max(), "A cluster's length")
        self.usual, self.growth = usual.tolist(), float(np.median(lengths / usual[owners]))
        is_usable = lengths <= 2 * usual[owners] + 16
        self.others, is_usable = np.flatnonzero(is_usable & ~is_sampled), is_usable & is_sampled
        self.members, self.agreeing = in_order(ragged, ragged.digests(), owners, usual, is_usable)
        self._has_margins = np.bincount(owners, (margins.sum(1) > MARGIN) & is_usable) > 0
        self.agreeing *= (lengths == (length or lengths))[[own[0] for own in self.members]]
        reach = np.diff(placed.reaches)[:, 0] / usual[owners]
        # Where reads agree from end to end as a rule, the others are chimeras or of related strands.
        self._is_sound = (reach >= _SOUND) | (np.median(reach) < _WHOLE)
        self.strings = []
        for k, own in enumerate(self.members):
            read = ragged.read(own[0])[margins[own[0], 0] :][: min(lengths[own[0]], 2 * self.usual[k] + 16)]
            self.strings.append(np.maximum(read, 0).astype(np.int32))
        self.ample = max(_AMPLE_READS, _AMPLE_SYMBOLS // int(np.median(usual)))
        self.hints: list[list[int]] = [[] for _ in self.members]
        self.markov_chain: Prior | None = None
        self._drafted: set[int] = set()
        self._bands: dict[tuple[int, float], int] = {}

    def __len__(self) -> int:
        return len(self.members)

    def start_from(self, strings: dict[int, np.ndarray]) -> None:
        """These need no draft, unless the reads have been placed with other ends."""
        for k, string in strings.items():
            if (
                not self.agreeing[k]
                and abs(len(string) - self.usual[k]) <= 2 + len(string) * _DRAFT_ERROR / 4
            ):
                self.strings[k] = string
                self._drafted.add(k)

    def add_hints(self, hints: RaggedReads, owners: np.ndarray, numbers: np.ndarray) -> None:
        for k, number in zip(owners.tolist(), (len(self.scorer.ragged) + numbers).tolist(), strict=True):
            self.hints[k].append(number)
        if len(hints):
            self.scorer = Scorer(joined([self.scorer.ragged, hints]), self.scorer)

    def band(self, k: int, rates: np.ndarray) -> int:
        if (setting := (k, min(rates[0], rates[1]))) not in self._bands:
            own = self.members[k]
            band = band_for(self.lengths[own], self.usual[k], setting[1], _IN_BAND)
            if band > _WIDE:
                band = min(band, max(_WIDE, 2 * band_for(self.lengths[own], self.usual[k], setting[1], 0.5)))
            self._bands[setting] = max(band, _WITH_MARGINS * bool(self._has_margins[k]))
        return self._bands[setting]

    def job(self, k: int, reads: np.ndarray, rates: np.ndarray, hints: Sequence[int] = ()) -> Job:
        reads = np.append(reads, hints) if hints else reads
        return Job(self.strings[k], reads, self.scorer.unrelated(reads), self.band(k, rates))

    def improve(
        self,
        chosen: Sequence[int],
        events: Events,
        rates: np.ndarray,
        most: int | None,
        patience: int,
        on_done: Callable[[int], object] = lambda _: None,
    ) -> list[Polished]:
        """Polish these clusters' strings against their `most` central reads."""
        jobs = [self.job(k, self.members[k][:most], rates, self.hints[k]) for k in chosen]
        found = polish(
            self.scorer, events, jobs, self.length, patience, lambda j: on_done(chosen[j]), self.markov_chain
        )
        for k, result in zip(chosen, found, strict=True):
            self.strings[k] = result.string
        return found

    def draft(self, chosen: Sequence[int], rates: np.ndarray) -> None:
        """A lone read, or one that most others equal, is its own draft."""
        events = widened(softened(np.minimum(rates + _DRAFT_ERROR, 0.9), self.size), *self.shape)
        chosen = [k for k in chosen if not self.agreeing[k] and k not in self._drafted]
        if self.length is not None:
            # Between flanks, a search that keeps the length would have to shift the string to mend its ends.
            loose = [k for k in chosen if self.scorer.ragged.is_open[self.members[k]].mean() >= 0.5]
            jobs = [self.job(k, self.members[k][: 2 * _READS_FOR_DRAFT], rates) for k in loose]
            for k, result in zip(loose, polish(self.scorer, events, jobs, None, 0), strict=True):
                self.strings[k] = result.string
            chosen = sorted(set(chosen) - set(loose))
        self.improve(chosen, events, rates, _READS_FOR_DRAFT, 0)

    def copies(self, reads: dict[int, np.ndarray], events: Events, rates: np.ndarray) -> np.ndarray:
        """Those of some clusters' reads that are copies of their strings."""
        jobs = [self.job(k, own, rates) for k, own in reads.items()]
        found = zip(jobs, self.scorer.likelihoods(events, jobs), strict=True)
        return np.concatenate([np.zeros(0, int), *(job.reads[own > job.rivals] for job, own in found)])

    def calibrate(self, events: Events, rates: np.ndarray) -> bool:
        """The qualities alone, for a channel that is given. False if there is nothing to learn from."""
        chosen, reads = self._examples() if self.scorer.grades.any() else ([], [])
        if chosen:
            self.scorer.counts(
                events, [self.job(k, own, rates) for k, own in zip(chosen, reads, strict=True)]
            )
        return bool(chosen)

    def learn(self, is_thorough: bool = False) -> tuple[Channel, list[int]]:
        """The channel, by turns with the strings of some clusters; and those clusters."""
        # If many reads are equal, errors are few.
        equal = self.agreeing[self.agreeing > 1].sum() / (len(self.lengths) - len(self.others))
        rates = first_rates(self.growth) * (
            _FEW / USUAL_RATES if equal > 0.25 and np.median(self.usual) > 50 else 1
        )
        chosen, reads = self._examples()
        if not chosen:
            guess = rates_from_lengths(self.scorer.lengths, self.length) if self.length else rates
            return Channel(*guess.tolist()), []

        def jobs(rates: np.ndarray) -> list[Job]:
            return [self.job(k, own, rates) for k, own in zip(chosen, reads, strict=True)]

        has_pairs = any(len(self.members[k]) == 2 for k in chosen)
        symbols = self.scorer.lengths[np.concatenate(reads)].sum()

        def sightings(rates: np.ndarray) -> float:
            if has_pairs or len(chosen) < _FEWEST_STRANDS:
                return _MOST_SIGHTINGS
            return min(_MOST_SIGHTINGS, _AMPLE_ERRORS / (symbols * rates.sum()))

        self.draft(chosen, rates)
        events = widened(softened(rates + np.minimum(rates, _DRAFT_ERROR), self.size), *self.shape)
        for _ in range(_MOST_ROUNDS):
            before = rates
            events, rates = fitted(self.scorer, events, rates, jobs, 2, sightings(rates))
            # The strings are good enough if they were made for about these rates.
            if abs(rates - before).sum() < 0.25 * before.sum():
                break
            self.improve(chosen, events, rates, min(self.ample, max(map(len, reads)) + _READS_FOR_DRAFT), 0)
        if is_thorough:
            self.improve(chosen, events, rates, None, PATIENCE)
            events, rates = fitted(self.scorer, events, rates, jobs, sightings=sightings(rates))
        if has_pairs and self.length is None:
            # A pair does not show whether one read gained a symbol or the other lost it.
            rates = np.array([rates[:2].mean(), rates[:2].mean(), rates[2]])
            events = widened(softened(rates, self.size), *self.shape)
        return as_channel(events, rates, self.alphabet), chosen

    def _examples(self) -> tuple[list[int], list[np.ndarray]]:
        """Clusters from all over the input, with reads of every quality.

        A lone read shows no errors, and pairs serve only if they hold most reads.
        """
        sound = [own[self._is_sound[own]] for own in self.members]
        sizes = np.array(list(map(len, sound)))
        chosen = np.flatnonzero(sizes > (2 if sizes[sizes > 2].sum() > sizes[sizes == 2].sum() else 1))
        wanted = _SYMBOLS_TO_LEARN_FROM / max(1.0, float(np.mean(self.usual)))
        chosen = _spread(chosen, wanted / _READS_TO_LEARN_FROM)
        return chosen.tolist(), [_spread(sound[k], wanted / len(chosen)) for k in chosen]


def _spread(items: np.ndarray, most: float) -> np.ndarray:
    count = min(len(items), max(2, round(most)))
    return items[((np.arange(count) + 0.5) * len(items) / max(1, count)).astype(int)]
