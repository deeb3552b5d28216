"""One strand from each of many clusters of noisy reads."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.strings._ragged import RaggedReads, as_ragged, joined, ragged_from_rows
from jaxsketch.strings._reads import Reads, check_both_directions, check_same_alphabet, encode, on_host
from jaxsketch.strings.alignment._scorer import check_length
from jaxsketch.strings.channels._channel import Channel, check_channel
from jaxsketch.strings.strands._placement import Placer
from jaxsketch.strings.strands._primers import Primers, as_primers
from jaxsketch.strings.strands._strands import Finder

_SYMBOLS_AT_ONCE, _CLUSTERS_AT_ONCE = 2**22, 4096


@pytree
class Consensus:
    """The strands, in the order of the clusters. It is a pytree of NumPy arrays.

    Attributes:
        strings: `Reads`, with the Phred score of each symbol in `qualities`. A cluster without a usable read
            has the empty string.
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
    clusters: Iterable[Reads],
    length: int | None = None,
    channel: Channel | None = None,
    *,
    both_directions: bool | None = None,
    primers: Sequence[str] | None = None,
) -> Consensus:
    """The likeliest strand of each cluster, with a confidence.

    A draft from the most central reads is improved by a best-first search, in which one banded alignment of
    each read scores all single edits. Any read may be unrelated to its cluster, and then has no say. Over
    four symbols or more, reads may be fragments or have flanks. What the strands have in common is a prior
    for the doubtful ones. The search is local, so no guarantee holds. This is a host driver: it cannot run
    under `jit` or `vmap`.

    Args:
        clusters: `Reads` over one alphabet, which may be empty. Their qualities and counts are used, if they
            have any. An iterator is taken a few thousand clusters at a time.
        length: The length of every strand, up to 30,000. It helps much where reads are few. By default each
            strand has its likeliest length.
        channel: By default a `ContextChannel` is estimated from the first few thousand clusters.
        both_directions: Whether a read may be the reverse complement of its strand. By default it may, for
            DNA and RNA. A strand has the direction that common ends show, or else that of most of its reads.
        primers: The forward and the reverse primer, or the first alone. Reads are oriented by them, and cut
            to what lies between. `length` is that of the rest.

    Returns:
        The `Consensus`.

    Examples:
        >>> import jaxsketch as js
        >>> reads = js.strings.encode(["GATTACAGG", "GATACAGG", "GATTACTGG", "CGATTACAGG"])
        >>> js.strings.decode(js.strings.consensus([reads, reads[:0]]).strings)
        ['GATTACAGG', '']
    """
    parts = list(
        consensus_in_parts(clusters, length, channel, both_directions=both_directions, primers=primers)
    )
    if not parts:
        return Consensus(
            encode([], getattr(channel, "alphabet", None)), np.zeros(0), np.zeros(0, int), channel
        )
    return Consensus(
        as_ragged([part.strings for part in parts]).as_reads(),
        np.concatenate([part.confidence for part in parts]),
        np.concatenate([part.num_reads for part in parts]),
        parts[-1].channel,
    )


def consensus_in_parts(
    clusters: Iterable[Reads],
    length: int | None,
    channel: Channel | None,
    on_done: Callable[[], object] = lambda: None,
    both_directions: bool | None = None,
    primers: Sequence[str] | None = None,
) -> Iterator[Consensus]:
    """The result for a bounded number of clusters at a time. `on_done` is called once for each."""
    length = None if length is None else check_length(length)
    finder, trimmer = None, None
    for part in parts_of(clusters):
        if channel is not None:
            check_channel(channel, part[0].alphabet)
        if finder is None and any(reads.symbols.size for reads in part):
            alphabet = part[0].alphabet
            finder = Finder(Placer(length, check_both_directions(both_directions, alphabet)), channel)
            trimmer = None if primers is None else as_primers(primers, alphabet)
        yield _of_part(part, finder or Finder(Placer(length, False), channel), trimmer, on_done)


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
    return [dataclasses.replace(reads, alphabet=(first or part[0]).alphabet) for reads in part]


def gathered(
    part: Sequence[Reads], primers: Primers | None = None
) -> tuple[RaggedReads, np.ndarray, np.ndarray]:
    """The reads that are not empty; their clusters, counted among those with reads; and which those are."""
    ragged, owners = as_ragged(part), np.repeat(np.arange(len(part)), list(map(len, part)))
    ragged = ragged if primers is None else primers.trimmed(ragged)[0]
    kept = np.flatnonzero(ragged.lengths)
    filled, owners = np.unique(owners[kept], return_inverse=True)
    return ragged if len(kept) == len(ragged) else ragged.taken(kept), owners, filled


def _of_part(
    part: Sequence[Reads], finder: Finder, primers: Primers | None, on_done: Callable[[], object]
) -> Consensus:
    ragged, owners, filled = gathered(part, primers)
    confidence, used, strands = np.zeros(len(part)), np.zeros(len(part), int), ragged
    if len(filled):
        found = finder(ragged, owners, lambda _: on_done())
        confidence[filled], strands = found.confidence, found.strands
        used[filled] = np.bincount(found.owners + 1, ragged.counts, len(filled) + 1)[1:]
    for _ in range(len(part) - len(filled)):
        on_done()
    numbers = np.full(len(part), len(strands))
    numbers[used > 0] = np.flatnonzero(used[filled])
    strands = joined([strands, ragged_from_rows([np.zeros(0)], ragged.alphabet)]).taken(numbers)
    return Consensus(strands.as_reads(), confidence, used, finder.channel)
