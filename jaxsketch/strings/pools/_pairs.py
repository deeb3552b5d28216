"""Paired-end reads, merged by their overlap."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.strings._ragged import RaggedReads, as_ragged, joined, slices_of
from jaxsketch.strings._reads import UNKNOWN, Reads, check_same_alphabet, is_nucleic, on_host
from jaxsketch.strings._threads import blocks_by_width, in_threads
from jaxsketch.strings.alignment._grades import excess_of
from jaxsketch.strings.pools._dark import poly_g_tails, without_tails

LONGEST = 2048
# Scores are log-likelihood ratios in Phred's units, in which a base that agrees gains 6. An overlap needs
# that of 10 bases, and a lead of 2 bases over any other offset; and twice the score of one that would do
# too, as in a tandem repeat.
_MATCH, _LEAST, _LEAD = 6, 60, 12
# Bases without a score, and the best: errors from before the sequencer are in both reads.
_UNSCORED, _BEST = 20, 60
# The poorest base that counts, and the most that a mismatch costs.
_NOISE, _MOST_COST = 3, 30
_DARK = 10
_SYMBOLS = la.Blocks(2**16, most_elsewhere=2**13)
_SYMBOLS_AT_ONCE = 2**23


@public
def merge_pairs(forward: Reads, reverse: Reads) -> Reads:
    """Each pair of reads as one, in the direction of the forward read.

    The overlap is the likeliest one without gaps, given the qualities. Where both reads have a base, the
    better one is taken, with the posterior quality of Edgar and Flyvbjerg, "Error filtering, pair assembly
    and error correction for next-generation sequencing reads". What a read has beyond its mate's start is
    adapter, and is cut. This is a host driver: it cannot run under `jit` or `vmap`.

    Args:
        forward: DNA or RNA, of up to 2,048 bases. Their counts are kept.
        reverse: Their mates in the same order, as the sequencer wrote them.

    Returns:
        One read for each pair. It is empty if they overlap by under 10 bases, or in more than one way.

    Examples:
        >>> import jaxsketch as js
        >>> forward = js.strings.encode(["GATTACAGGCTTACCGA"])
        >>> reverse = js.strings.encode(["TGCTATCGGTAAGCCTG"])
        >>> js.strings.decode(js.strings.merge_pairs(forward, reverse))
        ['GATTACAGGCTTACCGATAGCA']
    """
    forward, reverse = on_host(forward, "forward"), on_host(reverse, "reverse")
    check_same_alphabet(forward, reverse)
    return merged(as_ragged([forward]), as_ragged([reverse])).as_reads()


def merged(forward: RaggedReads, reverse: RaggedReads) -> RaggedReads:
    if len(forward) != len(reverse):
        raise ValueError(
            f"There are {len(forward):,} forward and {len(reverse):,} reverse reads; give each its mate."
        )
    if not is_nucleic(forward.alphabet) or len(forward.alphabet) != 4:
        raise ValueError(f"Paired reads must be DNA or RNA, not over alphabet={forward.alphabet!r}.")
    if (longest := np.maximum(forward.lengths, reverse.lengths)).max(initial=0) > LONGEST:
        raise ValueError(f"A paired read has {longest.max():,} bases; the limit is {LONGEST:,}.")
    excess = [0 if own.qualities is None else excess_of(own.qualities) for own in (forward, reverse)]
    parts = [forward.taken(np.arange(0))]
    for part in slices_of(np.maximum(longest, 320), _SYMBOLS_AT_ONCE):
        numbers = np.arange(part.start, part.stop)
        first, second = (
            without_tails(own, poly_g_tails(own, _DARK))
            for own in (forward.taken(numbers), reverse.taken(numbers))
        )
        second = second.taken(numbers - part.start, numbers >= 0)
        parts.append(_merged_part(first, second, excess, len(forward.symbols) > _SYMBOLS_AT_ONCE))
    return joined(parts)


def _merged_part(first: RaggedReads, second: RaggedReads, excess: list[int], is_long: bool) -> RaggedReads:
    """The second reads are reverse-complemented by now."""
    has_qualities = first.qualities is not None or second.qualities is not None

    def work(block: tuple[int, int, np.ndarray]) -> tuple[np.ndarray, RaggedReads]:
        width, lanes, chosen = block
        table = np.full((2, 2, width, lanes), UNKNOWN, np.int8)
        lengths = np.zeros((2, lanes), np.int32)
        for side, own in enumerate((first, second)):
            lengths[side, : len(chosen)], table[side, 0, :, : len(chosen)] = (
                own.lengths[chosen],
                own.rows(chosen, width).T,
            )
            if own.qualities is not None:
                table[side, 1, :, : len(chosen)] = own.scores().rows(chosen, width).T - np.int8(excess[side])
        symbols, scores, lengths = (
            np.asarray(part)[: len(chosen)] for part in merge(table, lengths, is_long=is_long)
        )
        reads = Reads(
            symbols, lengths, first.alphabet, scores if has_qualities else None, first.counts[chosen]
        )
        return chosen, as_ragged([reads])

    blocks = blocks_by_width(np.maximum(first.lengths, second.lengths), _SYMBOLS)
    numbers, parts = zip(*in_threads(work, blocks), strict=True)
    return joined(parts).taken(np.argsort(np.concatenate(numbers)))


@compiled()
def merge(table: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """From (read, symbols or scores, width, lanes): (lanes, 2 width) symbols and scores, and the lengths.

    Offset d puts the second read's start at the first's place width − d.
    """
    width, lanes = table.shape[2:]
    symbols = table[:, 0]
    scores = jnp.where(symbols < 0, 0, jnp.where(table[:, 1] < 0, _UNSCORED, table[:, 1]))
    second, sureness = (jnp.pad(part[1], ((width, width), (0, 0))) for part in (symbols, scores))

    def step(t: Array, sums: Array) -> Array:
        own, score = (
            lax.dynamic_slice_in_dim(part[0], t, 1, allow_negative_indices=False)
            for part in (symbols, scores)
        )
        other, rival = (
            lax.dynamic_slice_in_dim(part, t, 2 * width, allow_negative_indices=False)
            for part in (second, sureness)
        )
        poorer = jnp.minimum(score, rival)
        gain = jnp.where(own == other, jnp.minimum(poorer, _MATCH), _NOISE - jnp.minimum(poorer, _MOST_COST))
        return sums + jnp.where(poorer < _NOISE, 0, gain).astype(jnp.int32)

    sums: Any = la.bounded_loop(lengths[0].max(), width, step, jnp.zeros((2 * width, lanes), jnp.int32))
    best, places = sums.argmax(0).astype(jnp.int32), jnp.arange(2 * width, dtype=jnp.int32)[:, None]
    top, runner_up = sums.max(0), jnp.where(places == best, 0, sums).max(0)
    is_clear = (top - runner_up >= _LEAD) & ((runner_up < _LEAST) | (top > 2 * runner_up))
    length = jnp.where((top >= _LEAST) & is_clear, width - best + lengths[1], 0)

    a, p = (jnp.pad(part[0], ((0, width), (0, 0))) for part in (symbols, scores))
    b, q = (jnp.take_along_axis(part, places + best, 0, mode="clip") for part in (second, sureness))
    a, b = jnp.where(places < lengths[0], a, UNKNOWN), jnp.where(places + best >= width, b, UNKNOWN)
    wrong, worse = (
        jnp.minimum(10 ** (-part.astype(jnp.float32) / 10), 0.75)
        for part in (jnp.maximum(p, q), jnp.minimum(p, q))
    )
    # The odds that the better base is wrong. An unknown base, of chance 3/4, leaves them as they were.
    factor = jnp.where(a == b, worse / 3 / (1 - worse), ((1 - worse) + 2 * worse / 3) / worse)
    score = jnp.log1p((1 - wrong) / (wrong * factor)) * (10 / math.log(10))
    symbol = jnp.where((b < 0) | ((p > q) & (a >= 0)) | (a == b), a, jnp.where((p < q) | (a < 0), b, UNKNOWN))
    return symbol.T, jnp.round(jnp.minimum(score, _BEST)).astype(jnp.int8).T, length
