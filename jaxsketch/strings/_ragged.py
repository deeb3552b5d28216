"""Reads end to end on the host, without padding: a byte for a symbol, and one for its quality."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsketch.strings._reads import UNKNOWN, Alphabet, Reads, complements, counts_of, is_inside

_SYMBOLS_IN_CACHE = 2**18


@dataclasses.dataclass(frozen=True)
class RaggedReads:
    """The flat arrays have a spare entry at the end, so that there is always one to take.

    Attributes:
        qualities: Phred scores, with −1 for none; or None.
        is_open: (reads, 2). At an open end, a read may go on beyond its string with any symbols.
        counts: How many equal reads each stands for.
    """

    symbols: np.ndarray
    qualities: np.ndarray | None
    lengths: np.ndarray
    starts: np.ndarray
    is_open: np.ndarray
    alphabet: Alphabet
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    def read(self, number: int) -> np.ndarray:
        return self.symbols[self.starts[number] :][: self.lengths[number]]

    def rows(self, numbers: np.ndarray, width: int, first: np.ndarray | int = 0) -> np.ndarray:
        """(reads, width) symbols, from each read's place `first` on. Outside it they are unknown."""
        first = np.broadcast_to(first, np.shape(numbers)).astype(np.int64)
        found = windows(self.symbols, self.starts[numbers] + first, width)
        # An unknown symbol has all its bits set.
        edges = np.repeat(np.array([UNKNOWN, 0, UNKNOWN], found.dtype), width)
        found |= windows(edges, 2 * width - np.clip(self.lengths[numbers] - first, 0, width), width)
        if first.min(initial=0) < 0:
            found |= windows(edges, width + np.clip(first, -width, 0), width)
        return found

    def scores(self) -> "RaggedReads":
        """With the qualities in place of the symbols, if there are any."""
        return self if self.qualities is None else dataclasses.replace(self, symbols=self.qualities)

    def taken(
        self,
        numbers: np.ndarray,
        is_reversed: np.ndarray | None = None,
        spans: np.ndarray | None = None,
        is_open: np.ndarray | None = None,
    ) -> "RaggedReads":
        """These reads, some as reverse complements, and then cut to (reads, 2) spans or padded to them."""
        whole = self.lengths[numbers]
        spans = np.stack([0 * whole, whole], 1) if spans is None else spans
        reverse_complemented = np.zeros(len(whole), bool) if is_reversed is None else is_reversed
        lengths = np.maximum(spans[:, 1] - spans[:, 0], 0).astype(np.int32)
        symbols: list[np.ndarray] = []
        qualities = [] if self.qualities is None else [self.qualities[:0]]
        first = np.where(reverse_complemented, whole - spans[:, 0], spans[:, 0])
        scores = self.scores()
        for part in _tables_of(lengths):
            flips, is_used = (
                reverse_complemented[part],
                np.arange(width := lengths[part].max()) < lengths[part, None],
            )
            for source, pieces in ((self, symbols), (scores, qualities))[: 1 + (self.qualities is not None)]:
                table = source.rows(numbers[part], width, first[part] - flips * width)
                if flips.any():
                    turned = table[flips, ::-1]
                    table[flips] = complements(self.alphabet).take(turned) if source is self else turned
                pieces.append(table[is_used])
        return _ragged(symbols, qualities, lengths, self.alphabet, is_open, self.counts[numbers])

    def known(self) -> np.ndarray:
        """How many symbols of each read are known."""
        ends = np.append(self.starts, [len(self.symbols) - 1])
        return self.lengths - np.diff(np.searchsorted(np.flatnonzero(self.symbols < 0), ends))

    def digests(self) -> np.ndarray:
        """A 64-bit hash of each read."""
        factors = np.random.default_rng(0).integers(2**64, size=self.lengths.max(initial=0), dtype=np.uint64)
        found = [np.zeros(0, np.uint64)]
        for part in _tables_of(self.lengths):
            table = self.rows(np.arange(part.start, part.stop), width := self.lengths[part].max())
            is_used = np.arange(width) < self.lengths[part, None]
            found.append(
                np.einsum(
                    "ij,j",
                    (table + np.int32(2)) * is_used,
                    factors[:width],
                    dtype=np.uint64,
                    casting="unsafe",
                )
            )
        return np.concatenate(found)

    def as_reads(self) -> Reads:
        is_used = np.arange(self.lengths.max(initial=0)) < self.lengths[:, None]
        symbols, qualities = np.zeros(is_used.shape, np.int32), None
        symbols[is_used] = self.symbols[:-1]
        if self.qualities is not None:
            qualities = np.full(is_used.shape, UNKNOWN, np.int8)
            qualities[is_used] = self.qualities[:-1]
        counts = self.counts.astype(np.int32) if (self.counts > 1).any() else None
        return Reads(symbols, self.lengths, self.alphabet, qualities, counts)

    def copied(self, copies: np.ndarray) -> "RaggedReads":
        """Each read so many times in a row, without counts."""
        numbers = np.repeat(np.arange(len(self)), copies)
        found = self if (copies == 1).all() else self.taken(numbers, is_open=self.is_open[numbers])
        return dataclasses.replace(found, counts=np.ones(len(found), np.int64))


def as_ragged(batches: Sequence[Reads]) -> RaggedReads:
    """From reads in NumPy arrays."""
    has_qualities, dtype = any(reads.qualities is not None for reads in batches), _dtype(batches[0].alphabet)
    symbols, qualities = [], []
    for reads in batches:
        symbols.append(reads.symbols[is_used := is_inside(reads)].astype(dtype))
        if has_qualities:
            given = reads.qualities
            qualities.append(np.full(len(symbols[-1]), UNKNOWN, np.int8) if given is None else given[is_used])
    lengths, counts = (
        np.concatenate(part) for part in zip(*((r.lengths, counts_of(r)) for r in batches), strict=True)
    )
    return _ragged(symbols, qualities, lengths, batches[0].alphabet, counts=counts)


def ragged_from_rows(
    rows: Sequence[np.ndarray], alphabet: Alphabet, qualities: Sequence[np.ndarray] = ()
) -> RaggedReads:
    return _ragged(list(rows), list(qualities), np.array(list(map(len, rows)), np.int32), alphabet)


def joined(parts: Sequence[RaggedReads]) -> RaggedReads:
    qualities = []
    if any(ragged.qualities is not None for ragged in parts):
        qualities = [
            np.full(len(ragged.symbols) - 1, UNKNOWN, np.int8)
            if ragged.qualities is None
            else ragged.qualities[:-1]
            for ragged in parts
        ]
    lengths, is_open, counts = (
        np.concatenate([getattr(ragged, name) for ragged in parts])
        for name in ("lengths", "is_open", "counts")
    )
    symbols = [ragged.symbols[:-1] for ragged in parts]
    return _ragged(symbols, qualities, lengths, parts[0].alphabet, is_open, counts)


def sampled(counts: np.ndarray, most: int, owners: np.ndarray | None = None) -> np.ndarray:
    """The copies of each read in a systematic sample of up to `most` from each run of equal `owners`."""
    owners = np.zeros(len(counts), int) if owners is None else owners
    totals = np.bincount(owners, counts).astype(np.int64)
    ends, totals = np.cumsum(counts) - (np.cumsum(totals) - totals)[owners], totals[owners]
    step = np.maximum(totals / most, 1)
    return (np.floor(ends / step + 0.5) - np.floor((ends - counts) / step + 0.5)).astype(np.int64)


def usual_length(ragged: RaggedReads) -> float:
    """The median over the reads that are not empty, by their counts."""
    return float(
        np.median(np.repeat(ragged.lengths, sampled(ragged.counts * (ragged.lengths > 0), len(ragged))))
    )


def windows(flat: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """`flat[start : start + width]` for each, as rows. Beyond its ends it repeats them."""
    if len(flat) <= max(width, 1):
        flat = np.pad(flat, (0, width), "edge")
    inside, room = starts.clip(0, len(flat) - width), len(flat) - width + 1
    found = np.ndarray((room, width), flat.dtype, flat, strides=flat.strides * 2)[inside]
    if (is_cut := inside != starts).any():
        found[is_cut] = flat.take(starts[is_cut, None] + np.arange(width), mode="clip")
    return found


def _tables_of(lengths: np.ndarray) -> Iterator[slice]:
    """Consecutive reads that fill a small table, even when they are padded to the longest."""
    waiting = list(slices_of(lengths, _SYMBOLS_IN_CACHE))[::-1]
    while waiting:
        part = waiting.pop()
        if (count := part.stop - part.start) > 1 and count * int(lengths[part].max()) > 4 * _SYMBOLS_IN_CACHE:
            waiting += [slice(part.start + count // 2, part.stop), slice(part.start, part.start + count // 2)]
        else:
            yield part


def slices_of(sizes: np.ndarray, most: int) -> Iterator[slice]:
    """Consecutive items whose sizes add up to about `most`."""
    marks = (np.cumsum(sizes, dtype=np.int64) - sizes) // most
    ends = [0, *(np.flatnonzero(np.diff(marks)) + 1).tolist(), len(sizes)] if len(sizes) else []
    return itertools.starmap(slice, itertools.pairwise(ends))


def _dtype(alphabet: Alphabet) -> np.dtype:
    return np.min_scalar_type(-len(alphabet) - 1)


def _ragged(
    symbols: list[np.ndarray],
    qualities: list[np.ndarray],
    lengths: np.ndarray,
    alphabet: Alphabet,
    is_open: np.ndarray | None = None,
    counts: np.ndarray | None = None,
) -> RaggedReads:
    spare = np.full(1, UNKNOWN, np.int8)
    return RaggedReads(
        np.concatenate([*symbols, spare], dtype=_dtype(alphabet), casting="unsafe"),
        np.concatenate([*qualities, spare], dtype=np.int8, casting="unsafe") if qualities else None,
        lengths.astype(np.int32),
        np.cumsum(lengths, dtype=np.int64) - lengths,
        np.zeros((len(lengths), 2), bool) if is_open is None else is_open,
        alphabet,
        np.ones(len(lengths), np.int64) if counts is None else counts,
    )
