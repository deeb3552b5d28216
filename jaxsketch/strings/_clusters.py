"""Clusters of reads on the host: their drafts, their channel and their strands."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsketch.strings._channel import Channel, as_channel
from jaxsketch.strings._draft import most_central_first
from jaxsketch.strings._events import Events, softened, widened
from jaxsketch.strings._learn import first_rates, fitted, table_shape
from jaxsketch.strings._polish import Polished, polish
from jaxsketch.strings._reads import Reads
from jaxsketch.strings._scorer import Job, Scorer, band_for, check_length

PATIENCE = 8
_READS_FOR_DRAFT = 5
_SYMBOLS_TO_LEARN_FROM = 600_000
_READS_TO_LEARN_FROM = 6
# What a read differs by from a draft, beyond its own errors.
_DRAFT_ERROR = 0.02
_MOST_ROUNDS = 8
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

    def _job(self, k: int, reads: np.ndarray, rates: np.ndarray) -> Job:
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
        jobs = [self._job(k, self.members[k][:most], rates) for k in chosen]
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
            return Channel(*rates.tolist()), []

        def jobs(rates: np.ndarray) -> list[Job]:
            return [self._job(k, own, rates) for k, own in zip(chosen, reads, strict=True)]

        self.draft(chosen, rates)
        events = widened(softened(rates + _DRAFT_ERROR, self.size), *self.shape)
        for _ in range(_MOST_ROUNDS):
            before = rates
            events, rates = fitted(self.scorer, events, rates, jobs, 2)
            # The strings are good enough if they were made for about these rates.
            if abs(rates - before).sum() < 0.25 * before.sum():
                break
            self.improve(chosen, events, rates, max(map(len, reads)) + _READS_FOR_DRAFT, 0)
        if is_thorough:
            self.improve(chosen, events, rates, None, PATIENCE)
            events, rates = fitted(self.scorer, events, rates, jobs)
        return as_channel(events, rates, self.alphabet), chosen

    def _examples(self) -> tuple[list[int], list[np.ndarray]]:
        """Clusters from all over the input, with reads of every quality. A lone read shows no errors."""
        chosen = [k for k, reads in enumerate(self.members) if len(reads) > 1]
        wanted = _SYMBOLS_TO_LEARN_FROM / max(1.0, float(np.mean(self.usual)))
        chosen = _spread(np.array(chosen, int), wanted / _READS_TO_LEARN_FROM).tolist()
        return chosen, [_spread(self.members[k], wanted / len(chosen)) for k in chosen]


def _spread(items: np.ndarray, most: float) -> np.ndarray:
    count = min(len(items), max(2, round(most)))
    return items[((np.arange(count) + 0.5) * len(items) / max(1, count)).astype(int)]
