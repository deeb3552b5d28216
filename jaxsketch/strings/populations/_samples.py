"""The reads of `recover` as it is given them, in samples and pairs; and its result in the same terms."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.strings._population import Population
from jaxsketch.strings._ragged import RaggedReads, as_ragged, joined
from jaxsketch.strings._reads import Reads, check_same_alphabet, on_host
from jaxsketch.strings.pools._chimeras import are_chimeras
from jaxsketch.strings.pools._pairs import merged


class Samples(NamedTuple):
    """All reads, with an empty one for a pair that does not overlap; and how many each sample has."""

    ragged: RaggedReads
    sizes: list[int] | None
    is_paired: bool


def as_samples(reads: Any, reverse: Any) -> Samples:
    is_list = isinstance(reads, list | tuple) and any(isinstance(own, Reads) for own in reads)
    given = {"reads": reads} if reverse is None else {"reads": reads, "reverse": reverse}
    if is_list and not all(
        isinstance(own, list | tuple) and len(own) == len(reads) for own in given.values()
    ):
        raise ValueError(f"reads has {len(reads)} samples; pass a list of as many Reads as reverse.")
    sides = [
        [on_host(own, f"{name}[{k}]") for k, own in enumerate(side)] if is_list else [on_host(side, name)]
        for name, side in given.items()
    ]
    # An empty sample that was encoded without an alphabet fits any.
    filled = [own for side in sides for own in side if own.symbols.size] or sides[0][:1]
    for own in filled:
        check_same_alphabet(filled[0], own)
    parts = [
        [as_ragged([dataclasses.replace(own, alphabet=filled[0].alphabet)]) for own in side] for side in sides
    ]
    return pooled(list(map(merged, *parts)) if parts[1:] else parts[0], is_list, reverse is not None)


def pooled(parts: Sequence[RaggedReads], has_table: bool, is_paired: bool) -> Samples:
    ragged = joined(parts) if len(parts) > 1 else parts[0]
    if is_paired and len(ragged) and not ragged.lengths.any():
        raise ValueError(
            f"None of the {len(ragged):,} pairs overlaps; pass the reverse reads as the sequencer wrote "
            "them, or recover each side alone."
        )
    return Samples(ragged, list(map(len, parts)) if has_table else None, is_paired)


def by_sample(
    found: Population, numbers: np.ndarray, samples: Samples, is_two_way: bool, keeps_chimeras: bool
) -> Population:
    """`found` is for the distinct reads, and `numbers` says which of them each given read is."""
    ragged, shares = samples.ragged, found.responsibilities
    is_chimera = are_chimeras(as_ragged([found.strings]), found.num_reads, is_two_way)
    kept = np.flatnonzero(~is_chimera | keeps_chimeras)
    ranks = np.full(len(is_chimera) + 1, -1, np.int32)
    ranks[kept] = np.arange(len(kept))
    labels, table, num_reads = ranks[found.labels[numbers]], None, found.num_reads[kept]
    if samples.sizes is not None:
        cells = (labels + 1) * np.int64(width := len(samples.sizes)) + np.repeat(
            np.arange(width), samples.sizes
        )
        table = np.bincount(cells, ragged.counts, (len(kept) + 1) * width).reshape(-1, width)[1:].astype(int)
        num_reads = table.sum(1)
    return dataclasses.replace(
        found,
        strings=found.strings[kept],
        weights=found.weights[kept] / (found.weights[kept].sum() if len(kept) < len(is_chimera) else 1),
        responsibilities=None if shares is None else shares[:, kept][numbers],
        num_reads=num_reads,
        confidence=found.confidence[kept],
        labels=labels,
        is_reversed=found.is_reversed[numbers],
        is_chimera=is_chimera[kept],
        table=table,
        num_unmerged=ragged.counts[ragged.lengths == 0].sum() if samples.is_paired else None,
    )
