"""The close strands of some families: a mixture, fitted with its channel by penalised likelihood.

Each round assigns the reads by EM, refits the channel, drops the strands that do not pay for their
description, and tries new ones. A strand's gain is its Bayes factor against errors in the reads of its
neighbours, with each site's rate integrated over the prior of `_sites.py`.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsketch.strings._events import Events, softened, widened
from jaxsketch.strings._ragged import ragged_from_rows, sampled
from jaxsketch.strings.alignment._grades import stated_rate
from jaxsketch.strings.alignment._learn import USUAL_RATES, rates_from
from jaxsketch.strings.alignment._scorer import Scorer
from jaxsketch.strings.variants._candidates import by_length, repeated_reads, strings_of
from jaxsketch.strings.variants._evidence import Verdicts, judged
from jaxsketch.strings.variants._pileup import Pileup, Proposal, Supports, mattering
from jaxsketch.strings.variants._sites import Sites, Text
from jaxsketch.strings.variants._table import Table

# The channel is fixed after some rounds, or doubtful strands could come and go with it for ever.
_MOST_ROUNDS, _ROUNDS_TO_LEARN = 40, 10
# A strand with a mere trace of the reads of others needs the fewest reads.
TRACE, FEWEST = 0.025, 3
# A proposal that was refused at these log-odds would be at any.
_DECISIVE = 10.0
_LEAST_FACTOR, _LEAST_RATE = 2.0, 1e-5
_SYMBOLS_TO_LEARN_FROM = 2**18
# The stated qualities count for so many substitutions.
_TRUST = 20.0
# The channel is fitted again when as many reads have moved as this share of those with an error. It is
# replaced if the logarithms of its rates change by this much on average.
_MOVED, _CHANGED = 0.05, 0.25


@dataclasses.dataclass
class Knowledge:
    """What earlier families have shown. `variants` of `strands` deep ones are close to another.

    `channel` has the three rates and the grades' factors: no contexts, which a site could bend to itself.
    """

    sites: Sites
    is_given: bool
    channel: tuple[np.ndarray, np.ndarray] | None = None
    variants: float = 0.0
    strands: float = 0.0


class Outcome(NamedTuple):
    """The strands begin with those given. One that is dropped has no reads.

    Attributes:
        labels: Each read's strand.
        parents: The heavier strand that each is nearest to, or −1.
        edits: By how many it differs from that.
        chances: That it is real, and that its reads hold no other.
    """

    strands: list[np.ndarray]
    labels: np.ndarray
    parents: np.ndarray
    edits: np.ndarray
    chances: np.ndarray
    is_settled: bool


class Model:
    """The table's scorer and `rates` are a start for the channel, unless earlier families have shown better.

    `shape` is that of the channel's tables, so that the programs of the search for strands serve here too.
    """

    def __init__(
        self,
        table: Table,
        knowledge: Knowledge,
        rates: np.ndarray,
        length: int | None,
        shape: tuple[int, int],
    ) -> None:
        self.table, self.knowledge, self.length, self.shape = table, knowledge, length, shape
        self.scorer, self.is_learning = table.scorer, knowledge.channel is None
        self.is_guessed = shape[0] == 1 and not knowledge.is_given
        self.symbols = self.scorer.symbols_by_grade()
        start = self._with_stated(rates, table.counts @ self.scorer.lengths), self.scorer.factors
        self.rates, self.scorer.factors = knowledge.channel or start
        none = np.zeros(0, int)
        self.supports, self.scanned = Supports(none, none, none, np.zeros(0)), 0 * table.labels - 1
        self.tried: dict[tuple[object, ...], float] = {}
        self.refused: dict[tuple[int, bytes], tuple[int, float, float]] = {}

    @property
    def events(self) -> Events:
        return widened(softened(self.rates, self.scorer.size, _LEAST_RATE), *self.shape)

    def fit(self) -> Outcome:
        table, known, has_length = self.table, self.knowledge, self.length is not None
        learned, seeds = (
            table.labels - self.is_guessed,
            repeated_reads(table, self.events, self.rates[2], self.length),
        )
        table.add(
            self.events, list(seeds[:, None]), [self.scorer.ragged.read(k).astype(np.int32) for k in seeds]
        )
        if not has_length:
            table.add(self.events, *by_length(table, self.events))
        # Under a channel that these strands still inflate, EM for the weights would give their reads back.
        for _ in range(_ROUNDS_TO_LEARN * (self.is_learning and bool(table.changed))):
            table.assign(self.events, 1)
            learned = table.labels.copy()
            if not self._learn():
                break
        for turn in range(_MOST_ROUNDS):
            table.assign(self.events)
            erring = table.counts @ np.minimum(self.rates.sum() * self.scorer.lengths, 1)
            has_moved = table.counts @ (table.labels != learned) > _MOVED * erring
            if self.is_learning and has_moved and turn < _ROUNDS_TO_LEARN:
                learned = table.labels.copy()
                if self._learn():
                    table.assign(self.events)
            pileup = self._pileup()
            verdicts = judged(pileup.rates, table.strands, table.weights, *table.posterior(), has_length)
            # Shallow strands cannot show whether they have variants.
            deep = (1 - np.sqrt(3 / np.maximum(pileup.depths, 3))).sum()
            prior, variants = _prior(verdicts.odds[verdicts.is_variant], known.variants, known.strands + deep)
            odds = pileup.odds(prior, has_length)
            if turn < _MOST_ROUNDS - 1:
                proposals = self._new(pileup.proposals(odds))
                self._drop(
                    verdicts, verdicts.odds + prior, [p.strand for p in proposals if p.odds >= _DECISIVE]
                )
                self._try([p for p in proposals if table.weights[p.strand] > 0])
            if not table.changed:
                break
        known.sites, known.channel = pileup.rates.sites, (self.rates, self.scorer.factors)
        known.variants, known.strands = known.variants + variants, known.strands + deep

        doubts = pileup.doubts(odds) + self._doubts(verdicts)
        realness = np.exp(-np.logaddexp(0, np.where(verdicts.is_variant, -verdicts.odds - prior, -np.inf)))
        parents = np.where(verdicts.is_variant, verdicts.parents, -1)
        return Outcome(
            table.strands,
            table.labels,
            parents,
            verdicts.edits,
            realness / (1 + doubts),
            turn < _MOST_ROUNDS - 1,
        )

    def _doubts(self, verdicts: Verdicts) -> np.ndarray:
        """For each strand, the odds of those that were dropped into it. Many rare ones matter together."""
        alive = set(map(self.table.name, np.flatnonzero(verdicts.edits).tolist()))
        heirs, odds, shares = np.reshape(
            [v for name, v in self.refused.items() if name not in alive], (-1, 3)
        ).T
        heirs, count = heirs.astype(int), len(verdicts.odds)
        hidden = np.bincount(heirs, shares * odds / (1 + odds), count)
        return np.bincount(heirs, odds * mattering(np.maximum(shares, hidden[heirs])), count)

    def _with_stated(self, rates: np.ndarray, symbols: float) -> np.ndarray:
        """The rates that so many symbols show, with the qualities as a prior for the substitutions."""
        if self.knowledge.is_given or not (stated := stated_rate(self.symbols)):
            return rates
        return np.append(rates[:2], (rates[2] * symbols + _TRUST) / (symbols + _TRUST / stated))

    def _learn(self) -> bool:
        """A step of EM for the channel, and whether it changes much. If not, the likelihoods stand."""
        table, rates = self.table, self.rates
        copies = sampled(table.counts, math.ceil(_SYMBOLS_TO_LEARN_FROM / self.scorer.lengths.mean()))
        reads = np.flatnonzero(copies)
        scorer = Scorer(dataclasses.replace(self.scorer.ragged, counts=copies), self.scorer)
        counts = scorer.counts(self.events, table.jobs(reads, table.labels[reads])[0])
        if not self.knowledge.is_given:
            rates = self._with_stated(rates_from(counts, USUAL_RATES, 1), counts.emit.sum())
        # By kind of error and grade.
        old, new = (
            np.maximum(a[::-1, None], _LEAST_RATE) * b.factors
            for a, b in ((self.rates, self.scorer), (rates, scorer))
        )
        errors = (old + new) * (self.symbols if self.symbols.any() else 1)
        if is_changed := bool((abs(np.log(new / old)) * errors).sum() > _CHANGED * errors.sum()):
            self.rates, self.scorer.factors, self.scanned[:], self.tried = rates, scorer.factors, -1, {}
            table.rescore(self.events)
        return is_changed

    def _pileup(self) -> Pileup:
        """Only reads that have moved, and that differ from their strands, are aligned anew."""
        table, ragged, size = self.table, self.scorer.ragged, self.scorer.size
        reads = np.flatnonzero(is_stale := self.scanned != table.labels)
        digests = ragged_from_rows(table.strands, ragged.alphabet).digests()
        reads = reads[ragged.taken(reads).digests() != digests[table.labels[reads]]]
        jobs = table.jobs(reads, table.labels[reads])[0]
        parts = [Supports(*(part[~is_stale[self.supports.read]] for part in self.supports))]
        for job, own in zip(jobs, self.scorer.supports(self.events, jobs, _LEAST_FACTOR), strict=True):
            lane, kind, place = own[:3].astype(int)
            parts.append(Supports(job.reads[lane], kind, np.minimum(place, len(job.string) + 1), own[3]))
        self.supports, self.scanned = (
            Supports(*map(np.concatenate, zip(*parts, strict=True))),
            table.labels.copy(),
        )
        usual = np.repeat(np.maximum(self.rates[::-1], _LEAST_RATE) / [size - 1, size, 1], [size, size, 1])
        text = Text(table.strands, size)
        return Pileup(self.knowledge.sites, text, table.labels, table.counts, self.supports, usual)

    def _drop(self, verdicts: Verdicts, odds: np.ndarray, mixed: list[int]) -> None:
        """Those that are more likely false than not. One that is `mixed` is split before it is judged."""
        table, parents, is_false = self.table, verdicts.parents, odds < 0
        is_false[mixed] = False
        # Of two neighbours the worse goes first, since its reads may save the other.
        ranks, heirs = np.argsort(np.lexsort((table.weights, odds))), np.arange(len(odds))
        is_pair = is_false & is_false[parents]
        is_false[np.where(ranks[parents] < ranks, heirs, parents)[is_pair]] = False
        dropped = np.flatnonzero(is_false)
        for k in dropped[np.argsort(-ranks[dropped])].tolist():
            heirs[k] = heirs[parents[k]]
            share = table.weights[k] / (table.weights[k] + table.weights[heirs[k]])
            self.refused[table.name(k)] = heirs[k], math.exp(odds[k]), share
        table.drop(heirs)

    def _new(self, proposals: Iterable[Proposal]) -> list[Proposal]:
        """Those that have not been tried, or are more promising than they were."""
        table, heaviest = self.table, np.zeros(len(self.table.bands))
        np.maximum.at(heaviest, table.of_strands, table.weights)
        fewest = np.minimum(FEWEST, TRACE * heaviest)[table.of_strands]
        return [
            p
            for p in proposals
            if table.counts[p.reads].sum() >= fewest[p.strand]
            and min(p.odds, _DECISIVE) > self.tried.get((*table.name(p.strand), p.edits), -math.inf) + 1
        ]

    def _try(self, proposals: list[Proposal]) -> None:
        self.tried |= {(*self.table.name(p.strand), p.edits): p.odds for p in proposals}
        strings = strings_of(self.table, self.events, proposals, self.length)
        self.table.add(self.events, [p.reads for p in proposals], strings)


def _prior(odds: np.ndarray, variants: float, strands: float) -> tuple[float, float]:
    """The log-odds that a strand has a further variant, by Laplace's rule; and how many of these are real."""
    found = float(len(odds))
    for _ in range(20):
        prior = math.log((variants + found + 1) / (strands + 1))
        found = float(np.exp(-np.logaddexp(0, -odds - prior)).sum())
    return min(prior, 0.0), found
