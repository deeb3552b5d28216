"""A channel from reads, with or without the strings that they came from."""

from collections.abc import Iterable

import numpy as np

from jaxsketch._internal._checks import check_choice, check_count
from jaxsketch._internal._public import public
from jaxsketch.strings._events import softened, widened
from jaxsketch.strings._ragged import as_ragged, sampled
from jaxsketch.strings._reads import (
    Reads,
    check_both_directions,
    check_same_alphabet,
    counts_of,
    on_host,
    to_rows,
)
from jaxsketch.strings.alignment._learn import USUAL_RATES, first_rates, fitted, table_shape
from jaxsketch.strings.alignment._scorer import Job, Scorer, band_for, check_length
from jaxsketch.strings.channels._channel import Channel, as_channel
from jaxsketch.strings.strands._clusters import Clusters
from jaxsketch.strings.strands._consensus import gathered, parts_of
from jaxsketch.strings.strands._placement import SAMPLE, Placer, are_repeated

_MODELS = ("deletion", "rates", "context")


@public
def fit_channel(
    reads: Reads | Iterable[Reads],
    sources: Reads | None = None,
    length: int | None = None,
    model: str = "rates",
) -> Channel:
    """Estimate a channel by maximum likelihood. This is a host driver: it cannot run under `jit`.

    Without `sources`, the strands are found along with the channel, as in `consensus`, from a sample of the
    reads. For pooled reads of several strings, take the channel that `recover` returns. Unrelated reads have
    no say, except in the model "deletion".

    Args:
        reads: The reads of one string, or a list of clusters.
        sources: One string for each cluster. For a single `Reads`, one for each read or one for all.
        length: The length of the strings, if they are not given.
        model: "rates" for a `Channel`; "context" for a `ContextChannel`; or "deletion" for the deletion
            channel, whose rate is 1 − the mean length of the reads / that of their sources.

    Examples:
        >>> import jaxsketch as js
        >>> js.strings.fit_channel(js.strings.encode(["0110", "010", "11"]), length=4, model="deletion")
        Channel(deletion_rate=0.25, insertion_rate=0, substitution_rate=0)
    """
    check_choice("model", model, _MODELS)
    parts = parts_of([reads] if isinstance(reads, Reads) else reads)
    # Without sources, the first few thousand clusters are ample.
    clusters = next(parts, []) if sources is None and model != "deletion" else [c for p in parts for c in p]
    if not sum(map(len, clusters)):
        raise ValueError("reads is empty; a channel needs at least one.")
    if sources is None:
        return _from_reads(clusters, length, model)

    sources = on_host(sources, "sources")
    check_same_alphabet(clusters[0], sources)
    counts = [1] * len(reads) if isinstance(reads, Reads) and len(sources) > 1 else list(map(len, clusters))
    if len(sources) != len(counts):
        raise ValueError(
            f"sources has {len(sources)} strings; pass {len(counts)}, one for each read or cluster."
        )
    if model == "deletion":
        return _deletion_channel(clusters, np.repeat(sources.lengths, counts))
    return _from_pairs(Scorer(as_ragged(clusters)), sources, counts, model == "context")


def _from_reads(clusters: list[Reads], length: int | None, model: str) -> Channel:
    if model == "deletion":
        if length is None:
            raise ValueError("model='deletion' needs the sources, or their length.")
        return _deletion_channel(clusters, np.full(sum(map(len, clusters)), check_count("length", length)))
    length = None if length is None else check_length(length)
    clusters = [reads for reads in clusters if counts_of(reads)[reads.lengths > 0].sum() > 1]
    if not clusters:
        raise ValueError("Without sources, errors show only between reads; pass a cluster of two or more.")
    ragged, owners, _ = gathered(clusters)
    copies = sampled(ragged.counts, max(SAMPLE, len(ragged)), owners)
    has_repeats = are_repeated(ragged.counts, owners)
    ragged, owners = ragged.copied(copies), np.repeat(owners, copies)
    placed = Placer(length, check_both_directions(None, ragged.alphabet))(ragged, owners, has_repeats)
    found = Clusters(placed, owners, length, model == "context", Scorer(placed.ragged), owners >= 0)
    return found.learn(is_thorough=True)[0]


def _deletion_channel(clusters: list[Reads], lengths: np.ndarray) -> Channel:
    kept = np.concatenate([reads.lengths for reads in clusters])
    if (kept > lengths).any():
        raise ValueError(
            "A read is longer than its source, so model='deletion' cannot hold; use model='rates'."
        )
    counts = np.concatenate(list(map(counts_of, clusters)))
    return Channel(float(counts @ (lengths - kept) / max(1, counts @ lengths)))


def _from_pairs(scorer: Scorer, sources: Reads, counts: list[int], has_memory: bool) -> Channel:
    check_length(max(1, sources.width), "A source's length")
    size, members = scorer.size, np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    strings = [
        np.where(row[:, None] < 0, 1 / size, row[:, None] == np.arange(size)) for row in to_rows(sources)
    ]

    def jobs(rates: np.ndarray) -> list[Job]:
        return [
            Job(
                string,
                own,
                scorer.unrelated(own),
                band_for(scorer.lengths[own], len(string), min(rates[:2]), 0.99),
            )
            for string, own in zip(strings, members, strict=True)
            if len(own)
        ]

    growth = np.median(scorer.lengths / np.maximum(1, np.repeat(sources.lengths, counts)))
    rates = first_rates(float(growth)) + USUAL_RATES
    events = widened(softened(rates, size), *table_shape(size, has_memory))
    return as_channel(*fitted(scorer, events, rates, jobs), sources.alphabet)
