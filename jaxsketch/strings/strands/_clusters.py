"""Clusters of reads on the host: their drafts, their channel and their strands."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsketch.strings._events import Events, softened, widened
from jaxsketch.strings._reads import Reads
from jaxsketch.strings.alignment._learn import first_rates, fitted, rates_from_lengths, table_shape
from jaxsketch.strings.alignment._polish import Polished, polish
from jaxsketch.strings.alignment._scorer import Job, Scorer, band_for, check_length
from jaxsketch.strings.channels._channel import Channel, as_channel
from jaxsketch.strings.strands._draft import most_central_first

PATIENCE = 8
_READS_FOR_DRAFT = 5
_SYMBOLS_TO_LEARN_FROM = 600_000
_READS_TO_LEARN_FROM = 6
# What a read differs by from a draft, beyond its own errors.
_DRAFT_ERROR = 0.02
_MOST_ROUNDS = 8
# Tables that are fitted to guessed strands tend to repeat the guesses. So a coarser table counts for a
# sighting of each rare event if the reads hold this many errors, and for more if they hold fewer.
_AMPLE_ERRORS = 2000
# It counts for the most where the guesses are blind: two reads do not show which has the error, nor a few
# strands that all their reads share one.
_MOST_SIGHTINGS, _FEWEST_STRANDS = 100.0, 30
# The band holds this share of a cluster's reads at least.
_IN_BAND = 0.8


def usable(reads: Reads, length: int | None) -> Reads:
    """Without the reads that are empty, or far too long to be copies."""
    lengths = np.sort(reads.lengths[reads.lengths > 0])
    usual = length or (lengths[(len(lengths) - 1) // 2] if len(lengths) else 0)
    is_kept = (reads.lengths > 0) & (reads.lengths <= 2 * usual + 16)
    return reads if is_kept.all() else reads[is_kept]


class Clusters:
    """None of them is empty. `strings` holds the best guess for each: at first, its most central read."""

    def __init__(self, clusters: Sequence[Reads], length: int | None, has_memory: bool) -> None:
        self.length, self.alphabet, self.size = length, clusters[0].alphabet, clusters[0].alphabet_size
        self.shape = table_shape(self.size, has_memory)
        self.scorer = Scorer(clusters, self.size)
        self.usual = [
            check_length(int(np.median(reads.lengths)), "A cluster's length") if length is None else length
            for reads in clusters
        ]
        firsts = np.cumsum([0, *map(len, clusters)])
        self.members = [
            a + most_central_first(c, n) for a, c, n in zip(firsts, clusters, self.usual, strict=False)
        ]
        self.strings = [np.maximum(self.scorer.read(reads[0]), 0) for reads in self.members]

    def job(self, k: int, reads: np.ndarray, rates: np.ndarray) -> Job:
        band = band_for(self.scorer.lengths[self.members[k]], self.usual[k], min(rates[:2]), _IN_BAND)
        return Job(self.strings[k], reads, self.scorer.unrelated(reads), band)

    def improve(
        self,
        chosen: Sequence[int],
        events: Events,
        rates: np.ndarray,
        most: int | None,
        patience: int,
        on_done: Callable[[], object] = lambda: None,
    ) -> list[Polished]:
        """Polish these clusters' strings against their `most` central reads."""
        jobs = [self.job(k, self.members[k][:most], rates) for k in chosen]
        found = polish(self.scorer, events, jobs, self.length, patience, on_done)
        for k, result in zip(chosen, found, strict=True):
            self.strings[k] = result.string
        return found

    def draft(self, chosen: Sequence[int], rates: np.ndarray) -> None:
        events = widened(softened(np.minimum(rates + _DRAFT_ERROR, 0.9), self.size), *self.shape)
        self.improve(chosen, events, rates, _READS_FOR_DRAFT, 0)

    def learn(self, is_thorough: bool = False) -> tuple[Channel, list[int]]:
        """The channel, by turns with the strings of some clusters; and those clusters."""
        rates = first_rates(float(np.median(self.scorer.lengths)) / self.length if self.length else 1)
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
        events = widened(softened(rates + _DRAFT_ERROR, self.size), *self.shape)
        for _ in range(_MOST_ROUNDS):
            before = rates
            events, rates = fitted(self.scorer, events, rates, jobs, 2, sightings(rates))
            # The strings are good enough if they were made for about these rates.
            if abs(rates - before).sum() < 0.25 * before.sum():
                break
            self.improve(chosen, events, rates, max(map(len, reads)) + _READS_FOR_DRAFT, 0)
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
        sizes = np.array(list(map(len, self.members)))
        chosen = np.flatnonzero(sizes > (2 if sizes[sizes > 2].sum() > sizes[sizes == 2].sum() else 1))
        wanted = _SYMBOLS_TO_LEARN_FROM / max(1.0, float(np.mean(self.usual)))
        chosen = _spread(chosen, wanted / _READS_TO_LEARN_FROM)
        return chosen.tolist(), [_spread(self.members[k], wanted / len(chosen)) for k in chosen]


def _spread(items: np.ndarray, most: float) -> np.ndarray:
    count = min(len(items), max(2, round(most)))
    return items[((np.arange(count) + 0.5) * len(items) / max(1, count)).astype(int)]
