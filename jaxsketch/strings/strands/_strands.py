"""From the raw reads of a few thousand clusters to their strands. What is learned serves the next ones."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsketch.strings._events import Events, widened
from jaxsketch.strings._ragged import RaggedReads, ragged_from_rows, sampled
from jaxsketch.strings._reads import complements
from jaxsketch.strings.alignment._polish import Polished
from jaxsketch.strings.alignment._scorer import MOST_GRADED, Scorer
from jaxsketch.strings.channels._channel import Channel, ContextChannel, check_channel, rates_of
from jaxsketch.strings.strands._clusters import PATIENCE, Clusters
from jaxsketch.strings.strands._confidence import (
    FEW_ERRORS,
    confidences,
    errors_by_place,
    odds_of_agreed,
    phred,
    temperature_of,
)
from jaxsketch.strings.strands._ends import End, common_ends
from jaxsketch.strings.strands._placement import SAMPLE, Placed, Placer, are_repeated
from jaxsketch.strings.strands._prior import (
    MarkovChain,
    end_hints,
    learned_markov_chain,
    overlap_hints,
    parent_hints,
)

# A strand with smaller odds of an error needs no search, or no second one.
_CERTAIN = 3e-3
_FEWEST_TEACHERS = 20


class Guess(NamedTuple):
    """A cluster's strand, and that of which it is a variant; and whether its first read is reversed."""

    string: np.ndarray
    parent: np.ndarray | None
    is_reversed: bool


class Strands(NamedTuple):
    """`strands` has a quality for each symbol. `owners` is −1 for a read that is no copy of its strand."""

    strands: RaggedReads
    confidence: np.ndarray
    owners: np.ndarray
    placed: Placed
    clusters: Clusters
    rates: np.ndarray


@dataclasses.dataclass
class Finder:
    """`unmerged` is as in `Distinct`."""

    placer: Placer
    channel: Channel | None
    unmerged: np.ndarray | None = None
    scorer: Scorer | None = None
    is_calibrated: bool = False
    ends: tuple[End, End] | None = None
    markov_chain: MarkovChain | None = None

    def __call__(
        self,
        ragged: RaggedReads,
        owners: np.ndarray,
        on_done: Callable[[int], object],
        guesses: dict[int, Guess] | None = None,
    ) -> Strands:
        """A cluster's reads are adjacent, and none is empty. `on_done` gets each cluster's number once."""
        counts, copies = ragged.counts, sampled(ragged.counts, SAMPLE, owners)
        is_sampled, copies = copies > 0, np.maximum(copies, 1)
        has_repeats = are_repeated(counts, owners)
        ragged, owners = ragged.copied(copies), np.repeat(owners, copies)
        placed = self.placer(ragged, owners, has_repeats)
        is_reversed = placed.is_reversed[np.searchsorted(owners, np.arange(owners[-1] + 1))]
        starts: dict[int, np.ndarray] = {}
        parents: dict[int, np.ndarray] = {}
        for k, guess in (guesses or {}).items():
            for known, string in ((starts, guess.string), (parents, guess.parent)):
                if string is not None:
                    is_turned = guess.is_reversed != is_reversed[k]
                    known[k] = (
                        complements(ragged.alphabet)[string[::-1]].astype(np.int32) if is_turned else string
                    )
        clusters, events, model = self._drafted(placed, owners, np.repeat(is_sampled, copies), starts)
        rates, is_fitted = rates_of(model), isinstance(model, ContextChannel)
        if parents and clusters.size <= MOST_GRADED:
            hints = parent_hints(list(parents.values()), ragged.alphabet)
            clusters.add_hints(hints, np.array(list(parents)), np.arange(len(parents)))
        odds = odds_of_agreed(clusters, rates, is_fitted)
        errors: dict[int, np.ndarray] = {}
        for k in np.flatnonzero(odds < _CERTAIN).tolist():
            errors[k] = np.full(len(clusters.strings[k]), odds[k] / len(clusters.strings[k]))
            on_done(k)
        found: dict[int, Polished] = {}

        def search(chosen: list[int]) -> None:
            # Where errors are few, so are the rivals.
            patience = PATIENCE if rates.sum() >= FEW_ERRORS else 1
            results = clusters.improve(
                chosen, events, rates, clusters.ample, patience, lambda k: k in found or on_done(k)
            )
            for k, result in zip(chosen, results, strict=True):
                temperature = temperature_of(len(clusters.members[k]), is_fitted)
                found[k] = result
                errors[k] = errors_by_place(result, clusters.length is not None, temperature)

        # Unless most strands are known by now, a first search teaches the prior. Lone reads teach nothing.
        waiting = [k for k, own in enumerate(clusters.members) if len(own) > 1 and k not in errors]
        search(waiting if len(waiting) > len(errors) else [])
        doubtful = [
            k for k in range(len(clusters)) if k not in errors or (k in found and errors[k].sum() > _CERTAIN)
        ]
        self._give_prior(clusters, errors, doubtful)
        search([k for k in doubtful if k not in found or clusters.markov_chain or clusters.hints[k]])

        confidence, is_copy, unseen = 1 / (1 + odds), np.zeros(len(ragged), bool), {}
        confidence[list(found)] = confidences(clusters, found, events, is_fitted)
        others = np.split(
            clusters.others, np.searchsorted(owners[clusters.others], np.arange(1, len(clusters)))
        )
        for k, own in enumerate(clusters.members):
            seen = (
                found[k].is_copy[: min(len(own), clusters.ample)]
                if k in found
                else [True] * clusters.agreeing[k]
            )
            is_copy[own[: len(seen)]] = seen
            if len(seen) < len(own) + len(others[k]):
                unseen[k] = np.append(own[len(seen) :], others[k])
        is_copy[clusters.copies(unseen, events, rates)] = True
        firsts = np.cumsum(copies) - copies
        owners = np.where(np.logical_or.reduceat(is_copy, firsts), owners[firsts], -1)
        return Strands(
            _with_qualities(clusters, errors),
            confidence,
            owners,
            placed.only(firsts, counts),
            clusters,
            rates,
        )

    def _drafted(
        self, placed: Placed, owners: np.ndarray, is_sampled: np.ndarray, starts: dict[int, np.ndarray]
    ) -> tuple[Clusters, Events, Channel]:
        """With the channel, which is only a guess if all reads are alone."""
        alphabet = placed.ragged.alphabet
        events = None if self.channel is None else check_channel(self.channel, alphabet)
        has_memory = events is None or events.num_states > 1
        scorer = Scorer(placed.ragged, self.scorer, self.unmerged)
        clusters = Clusters(placed, owners, self.placer.length, has_memory, scorer, is_sampled)
        clusters.start_from(starts)
        model, drafted = clusters.learn() if self.channel is None else (self.channel, [])
        events, rates = events or check_channel(model, alphabet), rates_of(model)
        events = events if events.num_states > 1 else widened(events, *clusters.shape)
        if rates.sum() >= FEW_ERRORS or placed.ragged.is_open.mean() > 0.1:
            clusters.draft(sorted(set(range(len(clusters))) - set(drafted)), rates)
        if drafted or (
            self.channel is not None and not self.is_calibrated and clusters.calibrate(events, rates)
        ):
            self.channel, self.is_calibrated = model, True
        self.scorer = clusters.scorer
        return clusters, events, model

    def _give_prior(self, clusters: Clusters, errors: dict[int, np.ndarray], doubtful: list[int]) -> None:
        if not doubtful or len(clusters) < 2 or clusters.size > MOST_GRADED:
            return
        strands = _with_qualities(clusters, errors)
        # Sure strands alone would be a biased sample: those without long runs.
        teachers = np.array([k for k, own in errors.items() if self.ends is None and own.sum() < 2], int)
        if len(teachers) >= _FEWEST_TEACHERS:
            sure = np.array([k for k in teachers if errors[k].sum() < 0.1], int)
            self.ends = common_ends(strands.taken(sure if len(sure) >= _FEWEST_TEACHERS else teachers))
            head, tail = (len(end.symbols) for end in self.ends)
            spans = np.stack([0 * teachers + head, strands.lengths[teachers] - tail], 1)
            self.markov_chain = learned_markov_chain(strands.taken(teachers, None, spans))
        clusters.markov_chain = self.markov_chain
        if self.ends is not None:
            hints, numbers = end_hints(self.ends, strands.lengths[doubtful], clusters.alphabet)
            clusters.add_hints(hints, np.repeat(doubtful, numbers.shape[1]), numbers.ravel())
        if clusters.size >= 4:
            hints, owners = overlap_hints(
                strands, np.isin(np.arange(len(clusters)), doubtful), self.placer.is_two_way
            )
            clusters.add_hints(hints, owners, np.arange(len(hints)))


def _with_qualities(clusters: Clusters, errors: dict[int, np.ndarray]) -> RaggedReads:
    """A string that has not been searched counts as a poor read."""
    rows = [errors[k] if k in errors else np.full(len(own), 0.1) for k, own in enumerate(clusters.strings)]
    return ragged_from_rows(clusters.strings, clusters.alphabet, [phred(np.concatenate(rows))])
