"""One strand from each of many clusters of noisy reads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxsketch._public import public
from jaxsketch._pytree import pytree
from jaxsketch.strings._events import widened
from jaxsketch.strings._reads import Reads, check_same_alphabet, encode, from_rows, on_host, to_rows
from jaxsketch.strings.alignment._scorer import check_length
from jaxsketch.strings.channels._channel import Channel, ContextChannel, check_channel, rates_of
from jaxsketch.strings.strands._clusters import PATIENCE, Clusters, usable
from jaxsketch.strings.strands._confidence import confidences

_SYMBOLS_AT_ONCE, _CLUSTERS_AT_ONCE = 2**22, 4096


@pytree
class Consensus:
    """The strands, in the order of the clusters. It is a pytree of NumPy arrays.

    Attributes:
        strings: `Reads`. A cluster without a usable read has the empty string.
        confidence: The probability that each strand is exactly right, and 0 for such a cluster. It weighs
            near rivals, that the length is another, and that the reads have no common source.
        num_reads: How many reads of each cluster were taken for copies of its strand.
        channel: The channel, as given or as estimated. It is None if there was nothing to estimate it from.
    """

    strings: Reads
    confidence: Any
    num_reads: Any
    channel: Channel | None

    def __repr__(self) -> str:
        return f"Consensus(strings={self.strings!r}, channel={self.channel!r})"


@public
def consensus(
    clusters: Iterable[Reads], length: int | None = None, channel: Channel | None = None
) -> Consensus:
    """The likeliest strand of each cluster, with a confidence.

    A draft from the most central reads is improved by a best-first search, in which one banded alignment of
    each read scores all single edits. Any read may be unrelated to its cluster, and then has no say. The
    search is local, so no guarantee holds. This is a host driver: it cannot run under `jit` or `vmap`.

    Args:
        clusters: `Reads` over one alphabet, which may be empty. Each read should cover its whole strand.
            An iterator is taken a few thousand clusters at a time.
        length: The length of every strand, up to 30,000. It helps much where reads are few. By default each
            strand has its likeliest length.
        channel: By default a `ContextChannel` is estimated from the first few thousand clusters.

    Returns:
        The `Consensus`.

    Example:
        >>> import jaxsketch as js
        >>> reads = js.strings.encode(["GATTACAGG", "GATACAGG", "GATTACTGG", "CGATTACAGG"])
        >>> js.strings.decode(js.strings.consensus([reads, reads[:0]]).strings)
        ['GATTACAGG', '']
    """
    parts = list(consensus_in_parts(clusters, length, channel))
    if not parts:
        return Consensus(
            encode([], getattr(channel, "alphabet", None)), np.zeros(0), np.zeros(0, int), channel
        )
    rows = [row for part in parts for row in to_rows(part.strings)]
    return Consensus(
        from_rows(rows, parts[0].strings.alphabet),
        np.concatenate([part.confidence for part in parts]),
        np.concatenate([part.num_reads for part in parts]),
        parts[-1].channel,
    )


def consensus_in_parts(
    clusters: Iterable[Reads],
    length: int | None,
    channel: Channel | None,
    on_done: Callable[[], object] = lambda: None,
) -> Iterator[Consensus]:
    """The result for a bounded number of clusters at a time. `on_done` is called once for each."""
    length = None if length is None else check_length(length)
    for part in parts_of(clusters):
        found = _of_part(part, length, channel, on_done)
        channel = found.channel
        yield found


def parts_of(clusters: Iterable[Reads]) -> Iterator[list[Reads]]:
    if isinstance(clusters, Reads) or not isinstance(clusters, Iterable):
        raise ValueError(
            f"clusters is of type {type(clusters).__name__}; pass a list of Reads, such as [reads]."
        )
    part: list[Reads] = []
    first, symbols = None, 0
    for number, cluster in enumerate(clusters):
        reads = on_host(cluster, f"clusters[{number}]")
        # An empty cluster that was encoded without an alphabet fits any.
        if reads.symbols.size:
            check_same_alphabet(first := first or reads, reads)
        part.append(reads)
        symbols += reads.symbols.size
        if symbols >= _SYMBOLS_AT_ONCE or len(part) == _CLUSTERS_AT_ONCE:
            yield _over(part, first)
            part, symbols = [], 0
    if part:
        yield _over(part, first)


def _over(part: list[Reads], first: Reads | None) -> list[Reads]:
    return [Reads(reads.symbols, reads.lengths, (first or part[0]).alphabet) for reads in part]


def _of_part(
    part: Sequence[Reads], length: int | None, channel: Channel | None, on_done: Callable[[], object]
) -> Consensus:
    events = None if channel is None else check_channel(channel, part[0])
    part = [usable(reads, length) for reads in part]
    filled = [k for k, reads in enumerate(part) if len(reads)]
    rows, confidence, used = (
        [np.zeros(0, np.int32)] * len(part),
        np.zeros(len(part)),
        np.zeros(len(part), int),
    )
    if filled:
        clusters = Clusters([part[k] for k in filled], length, events is None or events.num_states > 1)
        model, drafted = clusters.learn() if channel is None else (channel, [])
        channel = model if drafted else channel
        every, rates = range(len(filled)), rates_of(model)
        clusters.draft(sorted(set(every) - set(drafted)), rates)
        events = events or check_channel(model, part[0])
        events = events if events.num_states > 1 else widened(events, *clusters.shape)
        found = clusters.improve(every, events, rates, None, PATIENCE, on_done)
        is_fitted = isinstance(model, ContextChannel)
        confidence[filled], used[filled] = confidences(clusters, found, events, rates, is_fitted)
        for k, result in zip(filled, found, strict=True):
            rows[k] = result.string
    for _ in range(len(part) - len(filled)):
        on_done()
    return Consensus(from_rows(rows, part[0].alphabet), confidence, used, channel)
