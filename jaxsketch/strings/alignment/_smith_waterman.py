"""Where two reads agree: banded Smith-Waterman alignment, with integer scores and no channel."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.strings._ragged import RaggedReads
from jaxsketch.strings._reads import complements
from jaxsketch.strings._threads import blocks_by_width, in_threads

# Only so many symbols of a read count, since a score and its row share an integer.
LONGEST = 2**15
_LONGEST_GAP = 3
_SYMBOLS = la.Blocks(2**16, most_elsewhere=2**13)


class Pairs(NamedTuple):
    """Numbers of reads. The second, or its reverse complement, starts near the first's place `offset`."""

    first: np.ndarray
    second: np.ndarray
    is_reversed: np.ndarray
    offset: np.ndarray

    def only(self, chosen: Any) -> "Pairs":
        return Pairs(*(part[chosen] for part in self))


class Overlaps(NamedTuple):
    """The scores, and the (pairs, 2) spans that are aligned, in the first read and in the second."""

    scores: np.ndarray
    in_first: np.ndarray
    in_second: np.ndarray


def overlaps(ragged: RaggedReads, pairs: Pairs, band: int | None = None) -> Overlaps:
    scores, *ends = local_ends(ragged, pairs, band)
    # Backwards from those ends, the alignment ends where it began.
    _, *backwards = local_ends(ragged, pairs, band, ends)
    return Overlaps(scores, *(np.stack([a - b, a], 1) for a, b in zip(ends, backwards, strict=True)))


def local_ends(
    ragged: RaggedReads, pairs: Pairs, band: int | None = None, back_from: list[np.ndarray] | None = None
) -> np.ndarray:
    """(3, pairs): the score, and the alignment's end in each read. A match scores 1, and an unknown symbol 0.

    With `back_from`, the reads are taken backwards from these places, from which the ends then count.
    """
    found, lengths = np.zeros((3, len(pairs.first)), np.int32), ragged.lengths[pairs.second]
    # Unrelated strings must lose on average.
    penalty = np.int32({2: 5, 3: 3}.get(len(ragged.alphabet), 2))

    def work(block: tuple[int, int, np.ndarray]) -> None:
        (width, lanes, chosen), rows = block, min(int(lengths[block[2]].max()), LONGEST - 1)
        own, cells = pairs.only(chosen), band or (32 if width <= 512 else 64 if width <= 4096 else 256)
        flips = own.is_reversed ^ (back_from is not None)
        if back_from is None:
            shift = own.offset - cells // 2
            first, skipped = ragged.rows(own.first, rows + cells, shift), np.zeros(len(chosen), np.int32)
        else:
            shift = np.full(len(chosen), -(cells // 2))
            first = ragged.rows(own.first, rows + cells, back_from[0][chosen] - shift - rows - cells)[:, ::-1]
            first[:, : cells // 2], skipped = -1, lengths[chosen] - back_from[1][chosen]
        second = ragged.rows(own.second, rows, np.where(flips, lengths[chosen] - skipped - rows, skipped))
        second[flips] = second[flips, ::-1]
        if own.is_reversed.any():
            second[own.is_reversed] = complements(ragged.alphabet)[second[own.is_reversed]]
        symbols = np.full((2, width + cells, lanes), -1, ragged.symbols.dtype)
        symbols[0, : rows + cells, : len(chosen)], symbols[1, :rows, : len(chosen)] = first.T, second.T
        best, cell = (
            np.asarray(part)[: len(chosen)]
            for part in banded_smith_waterman(symbols, np.int32(rows), penalty, cells)
        )
        row = LONGEST - 1 - best % LONGEST
        found[:, chosen] = best // LONGEST, shift + row + cell, row

    list(in_threads(work, blocks_by_width(np.minimum(lengths, LONGEST), _SYMBOLS)))
    return found


@compiled("cells")
def banded_smith_waterman(symbols: Array, rows: Array, penalty: Array, cells: int) -> tuple[Array, Array]:
    """From (2, width + cells, lanes) symbols. Cell w of row t faces t + w of the first with t of the second.

    Gives each lane's best score with its earliest row in the low bits, and the cell.
    """

    def step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, best = carry
        first = lax.dynamic_slice_in_dim(symbols[0], t, cells, allow_negative_indices=False)
        second = lax.dynamic_slice_in_dim(symbols[1], t, 1, allow_negative_indices=False)
        gain = jnp.where((first | second) < 0, 0, jnp.where(first == second, 1, -penalty))
        skips = (
            row[_LONGEST_GAP - n :][:cells] - (n > 0) * (penalty + n - 1) for n in range(_LONGEST_GAP + 1)
        )
        new = jnp.maximum(functools.reduce(jnp.maximum, skips) + gain, row[_LONGEST_GAP + 1 :] - penalty)
        row = jnp.pad(jnp.maximum(new, 0), ((_LONGEST_GAP, 1), (0, 0)))
        return row, jnp.maximum(best, jnp.where(t < rows, row * LONGEST + (LONGEST - 2 - t), 0))

    zeros = jnp.zeros((cells + _LONGEST_GAP + 1, symbols.shape[2]), jnp.int32)
    most = min(symbols.shape[1] - cells, LONGEST - 1)
    best = la.bounded_loop(rows, most, step, (zeros, zeros + (LONGEST - 1)))[1][_LONGEST_GAP:-1]
    return best.max(0), best.argmax(0).astype(jnp.int32)
