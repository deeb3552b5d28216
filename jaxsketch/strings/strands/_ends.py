"""What the strands of a pool share at their ends, such as primers; and the direction that this shows."""

from typing import NamedTuple

import numpy as np

from jaxsketch.strings._ragged import RaggedReads

_KMER, _HEAD, _LONGEST = 8, 40, 160
_DRIFT = 3
# Each k-mer of a common end is in this share of the strands, which may be mere reads, and in so many.
_COMMON, _FEWEST = 0.35, 4
_ALIKE, _TELLING = 0.7, 0.1


class End(NamedTuple):
    """From the strands' end inwards, with the chance that a strand has something else at each place."""

    symbols: np.ndarray
    errors: np.ndarray


def common_ends(strands: RaggedReads) -> tuple[End, End]:
    numbers, size = np.arange(len(strands)), len(strands.alphabet)
    width = min(_LONGEST, int(np.median(strands.lengths)) // 2)
    heads, tails = strands.rows(numbers, width), strands.rows(numbers, width, strands.lengths - width)
    return _common_start(heads, size), _common_start(tails[:, ::-1], size)


def _common_start(rows: np.ndarray, size: int) -> End:
    """Symbol by symbol, among the rows that have the last k-mer near its place, so that indels do no harm."""
    nothing = End(np.zeros(0, int), np.zeros(0))
    if len(rows) < _FEWEST or rows.shape[1] <= _KMER:
        return nothing
    kmers = _kmers(rows, size)
    _, examples, counts = np.unique(kmers[:, 0], return_index=True, return_counts=True)
    example, count = examples[counts.argmax()], counts.max()
    if count < max(_FEWEST, _COMMON * len(rows)) or kmers[example, 0] < 0:
        return nothing
    symbols, errors = rows[example, :_KMER].tolist(), [(len(rows) - count + 1) / len(rows) / _KMER] * _KMER
    for place in range(kmers.shape[1] - 1):
        first = max(0, place - _DRIFT)
        row, column = np.nonzero(
            kmers[:, first:-1][:, : place + _DRIFT + 1 - first] == _kmers(np.array([symbols[place:]]), size)
        )
        counts = np.bincount(rows[row, first + column + _KMER] + 1, minlength=size + 1)[1:]
        if counts.max() < max(_FEWEST, _ALIKE * counts.sum(), _COMMON * len(rows)):
            break
        symbols.append(counts.argmax())
        errors.append((counts.sum() - counts.max() + 1) / (counts.sum() + 2))
    return End(np.array(symbols), np.array(errors))


def _kmers(rows: np.ndarray, size: int) -> np.ndarray:
    """Negative where a symbol is unknown."""
    windows = np.lib.stride_tricks.sliding_window_view(rows, _KMER, axis=1)
    return np.where(windows.min(2) < 0, -1, windows @ min(size, 128) ** np.arange(_KMER))


class Orienter:
    """Learns which k-mers begin the strands of DNA in one direction, and which in the other."""

    def __init__(self, strands: RaggedReads, leaning: np.ndarray) -> None:
        """`leaning` is by how many the reads in each strand's present direction outnumber the others."""
        heads = _heads(strands)
        self.weights = np.zeros(4**_KMER + 1)
        self.weights[np.bincount(heads[heads >= 0], minlength=1).argmax()] = 1
        for _ in range(4):
            signs = np.sign(self._votes(heads))[:, None] * np.array([1, -1])[:, None, None]
            sums = np.bincount(
                heads[heads >= 0], np.broadcast_to(signs, heads.shape)[heads >= 0], 4**_KMER + 1
            )
            self.weights = sums * (abs(sums) >= max(min(3, max(2, len(strands))), _TELLING * len(strands)))
        # A few strands share a few k-mers by chance.
        self.weights *= np.count_nonzero(self.weights) >= _FEWEST
        self.weights *= 1 if np.sign(self._votes(heads)) @ leaning >= 0 else -1

    def votes(self, strands: RaggedReads) -> np.ndarray:
        """Negative for a strand that should be reverse-complemented, and 0 where its ends do not tell."""
        return self._votes(_heads(strands))

    def _votes(self, heads: np.ndarray) -> np.ndarray:
        return np.subtract(*self.weights[heads].sum(2))


def _heads(strands: RaggedReads) -> np.ndarray:
    """(2, strands, k-mers): the first ones in either direction, with −1 for one that has occurred before."""
    numbers = np.arange(len(strands))
    spans = np.tile([0, _HEAD], (len(strands), 1))
    both = [
        strands.taken(numbers, numbers * 0 == turn, spans).symbols[:-1].reshape(-1, _HEAD) for turn in (1, 0)
    ]
    kmers = np.sort([_kmers(rows, 4) for rows in both], axis=2)
    kmers[..., 1:][kmers[..., 1:] == kmers[..., :-1]] = -1
    return kmers
