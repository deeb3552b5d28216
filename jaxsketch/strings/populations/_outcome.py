"""From a few strings to the `Population` that accounts for every read."""

import dataclasses

import numpy as np

from jaxsketch.strings._events import softened
from jaxsketch.strings._population import Population
from jaxsketch.strings._ragged import RaggedReads, joined, ragged_from_rows, usual_length
from jaxsketch.strings.alignment._learn import first_rates
from jaxsketch.strings.alignment._scorer import Scorer, check_length
from jaxsketch.strings.channels._channel import Channel, as_channel, check_channel, rates_of
from jaxsketch.strings.pools._cluster import PoolJob
from jaxsketch.strings.pools._dark import are_dark, without_tails
from jaxsketch.strings.pools._pool import Pool
from jaxsketch.strings.populations._mixture import Mixture, best_weights, shares
from jaxsketch.strings.strands._confidence import among_near_rivals, errors_by_place, phred

# A fit that leaves more of the reads unexplained has not converged.
_MOST_UNRELATED = 0.1
# Without a size, poor reads and rare strands are left out as a matter of course.
_MOST_LEFT_OUT = 0.5


def empty_mixture(
    ragged: RaggedReads, length: int | None, channel: Channel | None, unmerged: np.ndarray | None = None
) -> Mixture:
    """It explains every read as unrelated."""
    usual = usual_length(ragged)
    if channel is None:
        rates = first_rates(1 if ragged.is_open.any() else usual / (length or usual))
        events = softened(rates, len(ragged.alphabet))
    else:
        events, rates = check_channel(channel, ragged.alphabet), rates_of(channel)
        usual *= (1 - rates[1]) / max(1 - rates[0], 1e-3)
    usual = length or check_length(max(1, round(usual)), "The strings' length")
    setting = (
        Scorer(ragged, None, unmerged),
        np.arange(len(ragged)),
        length,
        usual,
        events,
        rates,
        channel is not None,
    )
    return Mixture(*setting, in_band=0.98, strings=[], weights=np.ones(1), table=np.zeros(0)).rescored()


def of_mixture(
    mixture: Mixture,
    strings: list[np.ndarray],
    weights: np.ndarray,
    channel: Channel | None,
    is_settled: bool,
    known: tuple[RaggedReads, np.ndarray] | None = None,
) -> Population:
    """These strings against the mixture's reads, in a band that holds nearly all of them.

    `known` has the strings with their qualities, and their confidence, if those have been found.
    """
    order, alphabet = np.argsort(-weights, kind="stable"), mixture.scorer.ragged.alphabet
    strings, weights = [strings[k] for k in order], weights[order] / weights.sum()
    table = dataclasses.replace(mixture, strings=strings, in_band=0.9999).rescored().table
    related = np.logaddexp.reduce(table[:-1] + np.log(weights)[:, None])
    share, unrelated = best_weights(np.array([related, table[-1]]), np.array([0.99, 0.01]), mixture.counts)
    mixture = dataclasses.replace(
        mixture, strings=strings, table=table, weights=np.append(share * weights, [unrelated])
    )
    posterior, likelihoods = shares(table, mixture.weights)
    strands, confidence = _judged(mixture) if known is None else (known[0].taken(order), known[1][order])
    return Population(
        strands.as_reads(),
        weights,
        responsibilities=posterior[:-1].T,
        log_likelihood=likelihoods @ mixture.counts,
        channel=channel or as_channel(mixture.events, mixture.rates, alphabet),
        converged=np.bool_(is_settled and unrelated <= _MOST_UNRELATED),
        num_reads=(posterior[:-1] @ mixture.counts).round().astype(int),
        confidence=confidence,
        labels=np.append(np.arange(len(strings), dtype=np.int32), np.int32(-1))[posterior.argmax(0)],
        is_reversed=np.zeros(len(mixture.reads), bool),
    )


def _judged(mixture: Mixture) -> tuple[RaggedReads, np.ndarray]:
    """Each string against its near rivals, as if the others were right."""
    found, has_length = mixture.unchanged(), mixture.length is not None
    lengths = None if has_length else dict.fromkeys(map(len, mixture.strings), 1)
    scores = [phred(errors_by_place(result, has_length, 1.0)) for result in found]
    confidence = np.array([among_near_rivals(result, lengths, 1.0) for result in found])
    return ragged_from_rows(mixture.strings, mixture.scorer.ragged.alphabet, scores), confidence


def of_pool(found: Pool, size: int | None, copies: np.ndarray) -> Population:
    """Its heaviest strands, from reads with these counts. They may be too many for responsibilities."""
    kept = np.arange(len(found.strands))[:size]
    labels = np.where(found.labels < len(kept), found.labels, -1)
    counts = np.bincount(labels + 1, copies, len(kept) + 1)[1:].astype(int)
    most = _MOST_UNRELATED if size else _MOST_LEFT_OUT
    return Population(
        found.strands.taken(kept).as_reads(),
        counts / max(1, int(counts.sum())),
        channel=found.channel,
        converged=np.bool_(
            found.is_settled and found.channel is not None and 1 - counts.sum() / copies.sum() <= most
        ),
        num_reads=counts,
        confidence=found.confidence[kept],
        labels=labels,
        is_reversed=found.is_reversed,
    )


def of_small_pool(job: PoolJob, found: Pool, size: int, channel: Channel | None) -> Population:
    """Its heaviest strands as a mixture, with the simplest channel that the reads support."""
    labels, count = found.labels[job.kept], min(size, len(found.strands))
    order = np.argsort(np.where((labels >= 0) & (labels < count), labels, count), kind="stable")
    own, others = np.split(order, [np.count_nonzero((labels >= 0) & (labels < count))])
    placer = dataclasses.replace(job.finder.placer, is_two_way=False, orienter=None)
    counts, tails = job.ragged.counts[own], job.tails[own]
    oriented = without_tails(job.ragged.taken(own), tails * are_dark(tails, counts, labels[own]))
    oriented = oriented.taken(np.arange(len(own)), (found.is_reversed ^ job.is_reversed)[job.kept][own])
    ragged = joined(
        [
            placer.with_counts(oriented, labels[own]).ragged,
            job.ragged.taken(others),
            ragged_from_rows([np.zeros(0)], oriented.alphabet),
        ]
    )
    # Back in the order given, with an empty read for each that was not kept.
    places = np.full(len(found.labels), len(order))
    places[job.kept[order]] = np.arange(len(order))
    ragged = ragged.taken(places, is_open=ragged.is_open[places])
    ragged = dataclasses.replace(ragged, counts=job.distinct.ragged.counts)

    strings = [found.strands.read(k).astype(np.int32) for k in range(count)]
    mixture = dataclasses.replace(
        empty_mixture(ragged, placer.length, channel, job.distinct.unmerged), usual=len(strings[0])
    )
    mixture = mixture.adding(strings, 1.0).with_final_channel().with_deletions_alone_if_enough()
    known = found.strands, found.confidence
    result = of_mixture(mixture, strings, mixture.weights[:-1], channel, found.is_settled, known)
    return dataclasses.replace(result, is_reversed=found.is_reversed)
