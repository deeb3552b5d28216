"""A mixture of strings fitted to reads on the host: its weights, its channel, and which strings it needs."""

import dataclasses
import functools
import math

import numpy as np

from jaxsketch.strings._events import Events, softened, widened
from jaxsketch.strings.alignment._edits import Edits, as_key, edit_distance
from jaxsketch.strings.alignment._learn import fitted, table_shape
from jaxsketch.strings.alignment._polish import Polished, polish
from jaxsketch.strings.alignment._scorer import UNRELATED, Job, Scorer, band_for

# A read whose log-odds for a string are below this has no say in its edits.
_IRRELEVANT = -12.0
_FEW_ERRORS = 0.005
_LITTLE = 0.02
_LAST_STEPS = 6
_LEAST_WEIGHT = 1e-7
_MOST_STEPS, _SETTLED = 200, 1e-3


def shares(table: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From log-likelihoods (explanations, reads): the posterior of each, and each read's log-likelihood."""
    top = table.max(0)
    joint = np.exp(table - top) * weights[:, None]
    sums = np.maximum(joint.sum(0), 1e-300)
    return joint / sums, top + np.log(sums)


def best_weights(table: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The likeliest weights, by EM. `counts` are those of the reads."""
    chances, weights, value = np.exp(table - table.max(0)), weights / weights.sum(), -math.inf
    for _ in range(_MOST_STEPS):
        sums = weights @ chances
        before, value = value, float(counts @ np.log(sums))
        if value - before < _SETTLED:
            break
        weights = np.maximum(weights * (chances @ (counts / sums)) / counts.sum(), _LEAST_WEIGHT)
        weights /= weights.sum()
    return weights


@dataclasses.dataclass(frozen=True)
class Mixture:
    """`table` has the log-likelihoods of `reads` under each string, and in its last row as unrelated ones.

    `weights` has an entry for each row. `events` is the channel, which is fitted unless `is_given`.
    """

    scorer: Scorer
    reads: np.ndarray
    length: int | None
    usual: int
    events: Events
    rates: np.ndarray
    is_given: bool
    in_band: float
    strings: list[np.ndarray]
    weights: np.ndarray
    table: np.ndarray

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return self.scorer.ragged.counts[self.reads]

    @functools.cached_property
    def _band(self) -> int:
        return band_for(self.scorer.lengths[self.reads], self.usual, min(self.rates[:2]) / 2, self.in_band)

    def job(self, string: np.ndarray, reads: np.ndarray, rivals: np.ndarray | None = None) -> Job:
        return Job(string, reads, self.scorer.unrelated(reads) if rivals is None else rivals, self._band)

    def rows(self, strings: list[np.ndarray]) -> list[np.ndarray]:
        return self.scorer.likelihoods(self.events, [self.job(string, self.reads) for string in strings])

    def rescored(self) -> "Mixture":
        table = np.array([*self.rows(self.strings), self.scorer.unrelated(self.reads) - UNRELATED])
        return dataclasses.replace(self, table=table)

    def reweighted(self) -> "Mixture":
        return dataclasses.replace(self, weights=best_weights(self.table, self.weights + 1e-3, self.counts))

    def adding(self, strings: list[np.ndarray], weight: float) -> "Mixture":
        weights = np.concatenate([np.full(len(strings), weight), self.weights])
        table = np.array([*self.rows(strings), *self.table])
        return dataclasses.replace(
            self, strings=strings + self.strings, weights=weights, table=table
        ).reweighted()

    def without(self, k: int) -> "Mixture":
        strings, weights = self.strings[:k] + self.strings[k + 1 :], np.delete(self.weights, k)
        table = np.delete(self.table, k, 0)
        return dataclasses.replace(self, strings=strings, weights=weights, table=table).reweighted()

    def log_likelihood(self) -> float:
        return float(shares(self.table, self.weights)[1] @ self.counts)

    def description_length(self, k: int, others: list[int]) -> float:
        """What it takes to describe string k and its weight: from scratch, or as edits of another string."""
        string, size = self.strings[k], self.scorer.size
        edits = min((edit_distance(string, self.strings[j]) for j in others if j != k), default=math.inf)
        spelling = min(len(string) * math.log(size), edits * math.log(2 * size * (len(string) + 1)))
        return spelling + math.log(self.counts.sum()) / 2 + 2

    def penalized_log_likelihood(self) -> float:
        order = np.argsort(-self.weights[:-1]).tolist()
        return self.log_likelihood() - sum(
            self.description_length(k, order[:rank]) for rank, k in enumerate(order)
        )

    def pruned(self, size: int, strictness: float = 1.0) -> "Mixture":
        """With at most `size` strings, each of which gains this multiple of its description length."""
        mixture, worth = self, np.full(len(self.strings), -np.inf)
        is_fresh = np.zeros(len(worth), bool)
        # A string can only gain in worth when another goes, so old values are bounds.
        while len(worth) > 1 and (len(worth) > size or worth.min() <= 0):
            fewer = mixture.without(k := int(worth.argmin()))
            if is_fresh[k]:
                mixture, worth, is_fresh = fewer, np.delete(worth, k), np.zeros(len(worth) - 1, bool)
            else:
                loss, is_fresh[k] = mixture.log_likelihood() - fewer.log_likelihood(), True
                worth[k] = loss - strictness * mixture.description_length(k, list(range(len(worth))))
        return mixture

    def _against_others(self, k: int, share: float = 1.0) -> Job:
        """The job of a string that takes this share of string k's weight."""
        others = self.weights.copy()
        others[k] *= 1 - share
        others[-1] = max(others[-1], 1 / (100 * self.counts.sum()))
        rivals = shares(self.table, others)[1] - math.log(share * self.weights[k])
        odds = self.table[k] - rivals
        is_relevant = odds >= min(_IRRELEVANT, odds.max())
        return self.job(self.strings[k], self.reads[is_relevant], rivals[is_relevant])

    def independent(self, among: list[int]) -> list[int]:
        """Some of these strings, the heaviest first, that share hardly any reads."""
        posterior = shares(self.table, self.weights)[0]
        chosen, taken = [], np.zeros(len(self.reads))
        for k in sorted(among, key=lambda k: -self.weights[k]):
            if posterior[k] @ (taken * self.counts) <= _LITTLE * posterior[k] @ self.counts:
                chosen.append(k)
                taken += posterior[k]
        return chosen

    def polished(self, chosen: list[int], patience: int) -> "Mixture":
        """With these strings edited while that raises the likelihood, each as if the others stayed."""
        found = polish(
            self.scorer, self.events, list(map(self._against_others, chosen)), self.length, patience
        )
        strings, table = list(self.strings), self.table.copy()
        new = {
            k: r.string for k, r in zip(chosen, found, strict=True) if as_key(r.string) != as_key(strings[k])
        }
        for k, row in zip(new, self.rows(list(new.values())), strict=True):
            strings[k], table[k] = new[k], row
        return dataclasses.replace(self, strings=strings, table=table).reweighted()

    def unchanged(self) -> list[Polished]:
        """Each string with the worth of its edits, as if a search had stopped there."""
        jobs = list(map(self._against_others, range(len(self.strings))))
        cost = math.log(self.scorer.size) if self.length is None else 0.0
        found = zip(jobs, self.scorer.scores(self.events, jobs), strict=True)
        return [Polished(job, own, Edits(job.string, own.gains, cost), np.zeros(1)) for job, own in found]

    def variants(self, share: float, patience: int) -> list[np.ndarray]:
        """For each string, the best one to give a share of its weight to, unless that is there already."""
        counts = self.weights[:-1] * self.counts.sum()
        jobs = [
            self._against_others(k, max(share, 1 / (count + 1)))
            for k, count in enumerate(counts)
            if count > 2
        ]
        found = {
            as_key(r.string): r.string for r in polish(self.scorer, self.events, jobs, self.length, patience)
        }
        return [string for key, string in found.items() if key not in map(as_key, self.strings)]

    def with_fitted_channel(self, most_steps: int) -> "Mixture":
        if self.is_given:
            return self
        jobs = [self._against_others(k) for k in range(len(self.strings))]
        events, rates = fitted(self.scorer, self.events, self.rates, lambda _: jobs, most_steps)
        events = events if events.num_states > 1 else softened(rates, self.scorer.size)
        return dataclasses.replace(self, rates=rates, events=events).rescored().reweighted()

    def with_final_channel(self) -> "Mixture":
        return self.with_fitted_channel(_LAST_STEPS)._with_bursts_if_seen()

    def _with_bursts_if_seen(self) -> "Mixture":
        """Otherwise a few reads with the same burst of errors would pass for a string of their own."""
        if self.is_given or self.rates[1:].min() < _FEW_ERRORS:
            return self
        events = widened(self.events, table_shape(self.scorer.size, True)[0], 0)
        other = dataclasses.replace(self, events=events).with_fitted_channel(4)
        # Akaike's criterion.
        gain = other.log_likelihood() - self.log_likelihood()
        return other if gain > events.insert.size + events.emit.size else self

    def with_deletions_alone_if_enough(self) -> "Mixture":
        """EM takes for ever to bring a rate to 0."""
        if self.is_given or self.events.num_states > 1:
            return self
        posterior = shares(self.table, self.weights)[0][:-1] * self.counts
        whole = posterior.sum(1) @ [len(string) for string in self.strings]
        kept = posterior.sum(0) @ self.scorer.lengths[self.reads] / max(whole, 1e-9)
        rates = np.array([max(0, round(1 - kept, 9)), 0, 0])
        other = dataclasses.replace(self, rates=rates, events=softened(rates, self.scorer.size, 1e-9))
        other = other.rescored().reweighted()
        return other if other.log_likelihood() > self.log_likelihood() - math.log(self.counts.sum()) else self
