"""The deck of a source, from its reads through the deletion channel."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import (
    MAX_ENTRIES,
    check_count,
    is_sharded,
    is_traced,
    module_for,
    readable,
    working_dtype,
)
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.strings._reads import Reads, check_reads, check_same_alphabet
from jaxsketch.strings._threads import in_threads
from jaxsketch.strings.channels._channel import check_rate
from jaxsketch.strings.decks._deck_kernel import (
    check_deck_size,
    choose_ratio,
    most_lanes,
    summed_decks,
)

# Up to this many patterns, the deck of each read is cheap enough to be formed.
_SMALL_DECK = 512
_FEWEST_GROUPS = 16
# The entries of the decks of a block's groups.
_DECKS = la.Blocks(2**22)
_BLOCKS_IN_PIECE = 8


class _Tally(NamedTuple):
    """Of groups with weights w and mean decks d. It is merged without cancellation.

    `mean` is Σ w d / Σ w, `centre` is Σ w² d / Σ w², and `spread` is Σ w² (d − centre)².
    """

    weight: Any
    square: Any
    mean: Any
    centre: Any
    spread: Any


@public
def estimate_deck(
    reads: Reads | Iterable[Reads],
    k: int,
    length: int | None = None,
    deletion_rate: Any = None,
    *,
    group_size: int | None = None,
    max_entries: int = MAX_ENTRIES,
) -> Estimate:
    """The k-deck of the string or population that these reads came from, by deletions alone.

    With a known rate δ, it is the mean count of each pattern in the reads, divided by (1 − δ)ᵏ C(length, k):
    Theorem 9.0.2 of Ban, "Sketches and Traces". Without one, the mean of C(read length, k) stands for that
    divisor. Both are unbiased. The second sums to 1 and usually has less variance, since a read of a given
    length is a uniform subsequence of its source.

    The time is linear in the reads and in their length. Memory does not grow with their number. It works
    under `jit` and `vmap`, and is about twice as fast on a CPU outside them, where blocks run in threads.

    Args:
        reads: `Reads`, or an iterator of them for a stream. An unknown symbol counts as uniform, and a
            read with a count as so many independent ones.
        k: The length of the patterns.
        length: The length of the sources. It is needed with `deletion_rate`.
        deletion_rate: δ, if it is known.
        group_size: Standard errors come from the spread between groups of up to this many consecutive reads,
            so shuffle reads that are sorted. The default is 1 for up to 512 patterns, and otherwise up to
            256, which is much faster, with at least 16 groups. Reads with counts are not grouped.
        max_entries: A larger deck is refused at once.

    Returns:
        An `Estimate` of shape (alphabet_sizeᵏ,). It is NaN if no read has k symbols and no rate is given, or
        if a traced read is longer than `length`.

    Examples:
        >>> import jax, jaxsketch as js
        >>> reads = js.strings.Channel(0.3).sample(jax.random.key(0), js.strings.encode(["00111"]), 4000)
        >>> print(js.strings.estimate_deck(reads, 2, length=5).value.round(1))
        [0.1 0.6 0.  0.3]
    """
    batches = iter([reads] if isinstance(reads, Reads) or not isinstance(reads, Iterable) else reads)
    first = check_reads(next(batches, None))
    k = check_deck_size(first.alphabet_size, k, 1, max_entries)
    if length is not None and check_count("length", length, 0) < k:
        raise ValueError(f"k={k} is more than length={length}; a string has no longer subsequences.")
    if deletion_rate is not None:
        deletion_rate = check_rate("deletion_rate", deletion_rate)
        if length is None or (not is_traced(deletion_rate) and deletion_rate == 1):
            raise ValueError(f"deletion_rate={deletion_rate} must be below 1, and needs the sources' length.")
    group = _group_size(first, k, group_size)
    dtype = working_dtype(float)
    # Weights are relative to a read of about the usual length, so that their squares stay in range.
    lib = jnp if any(map(is_sharded, jax.tree.leaves(first))) else module_for(first)
    some = lib.asarray(first.lengths)[:: len(first) // 1024 + 1]
    usual = lib.maximum(some.sum(dtype=dtype) / max(1, len(some)), 2 * k).astype(dtype)
    setting = usual, np.int32(2**31 - 1 if length is None else length), deletion_rate is not None

    def checked() -> Iterator[Reads]:
        for batch in itertools.chain([first], map(check_reads, batches)):
            check_same_alphabet(first, batch)
            with jax.ensure_compile_time_eval():
                if (
                    length is not None
                    and not is_traced(batch.lengths)
                    and (readable(batch.lengths) > length).any()
                ):
                    raise ValueError(
                        f"A read is longer than length={length}, so it did not arise by deletions alone."
                    )
            yield batch

    def tallied(piece: tuple[Reads, int]) -> _Tally:
        return _of_piece(*piece, *setting, k, group if piece[0].counts is None else 1)

    if lib is jnp:
        tallies: Any = (tallied((batch, len(batch))) for batch in checked() if len(batch))
    else:
        size = _piece_size(first, k, group)
        pieces = (piece for batch in checked() for piece in _pieces(batch, size))
        tallies = in_threads(lambda piece: jax.device_get(tallied(piece)), pieces)
    tally = next(tallies, None)
    if tally is None:
        raise ValueError("reads is empty; an estimate needs at least one.")
    if lib is np and module_for(tally) is np:
        tally = jax.tree.map(np.float64, tally)
    tally = jax.tree.map(lambda part: part.astype(dtype), functools.reduce(_merged, tallies, tally))
    return _finished(tally, usual, length, deletion_rate, k)


def _group_size(reads: Reads, k: int, group_size: int | None) -> int:
    """Standard errors depend on it, so it is that of a CPU on every platform."""
    most = most_lanes(reads, k, "cpu")
    if group_size is None:
        return 1 if reads.alphabet_size**k <= _SMALL_DECK else max(1, min(most, len(reads) // _FEWEST_GROUPS))
    return min(most, check_count("group_size", group_size))


def _groups_in_block(reads: Reads, k: int, group: int, platform: str) -> int:
    most = most_lanes(reads, k, platform)
    return min(most // group, _DECKS.size(reads.alphabet_size**k, platform)) if group < most // 4 else 1


def _piece_size(reads: Reads, k: int, group: int) -> int:
    """The reads for a call. On a CPU one size serves any batch; elsewhere that would be mostly filling."""
    groups = _BLOCKS_IN_PIECE * _groups_in_block(reads, k, group, platform := la.host_platform())
    return group * (groups if platform == "cpu" else min(groups, 1 << (len(reads) // group).bit_length()))


def _pieces(reads: Reads, size: int) -> Iterator[tuple[Reads, int]]:
    """Copies of one shape, with the number of reads in each."""
    reads = jax.tree.map(np.asarray, reads)
    for start in range(0, len(reads), size):
        yield reads[np.minimum(np.arange(start, start + size), len(reads) - 1)], min(size, len(reads) - start)


def _of_block(
    reads: Reads, is_real: Array, usual: Array, longest: Array, is_known: Array, k: int, group: int
) -> _Tally:
    masses = jnp.where(is_real, choose_ratio(reads.lengths.astype(usual.dtype), k, usual), 0)
    masses = jnp.where(reads.lengths > jnp.minimum(longest, reads.width), jnp.nan, masses)
    sums = summed_decks(reads, masses, k, len(reads) // group)
    weights = jnp.where(is_known, is_real, masses).reshape(-1, group, 1).sum(1)

    def total(terms: Array) -> Array:
        return (terms if reads.counts is None else terms * reads.counts[:, None].astype(terms.dtype)).sum(0)

    weight, square = total(weights)[0], total(weights**2)[0]
    centre = _over(total(weights * sums), square)
    return _Tally(weight, square, _over(total(sums), weight), centre, total((sums - weights * centre) ** 2))


@jax.jit(static_argnames=("k", "group"))
def _of_piece(
    reads: Reads, count: Array, usual: Array, longest: Array, is_known: Array, k: int, group: int
) -> _Tally:
    if (mesh := la.mesh_of(reads.symbols)) is not None:

        def own(reads: Reads, first: Array, count: Array, *setting: Array) -> _Tally:
            return _of_piece(reads, jnp.clip(count - first, 0, len(reads)), *setting, k, group)

        return la.on_shards(own, mesh, reads, count, usual, longest, is_known, combine=_merged)

    def lanes_on(platform: str) -> int:
        groups = -(-len(reads) // group)
        return group * -(-groups // -(-groups // _groups_in_block(reads, k, group, platform)))

    def in_blocks(lanes: int) -> _Tally:
        def add(number: Array, tally: _Tally) -> _Tally:
            numbers = number * lanes + jnp.arange(lanes, dtype=jnp.int32)
            block = reads[jnp.minimum(numbers, count - 1)]
            return _merged(tally, _of_block(block, numbers < count, usual, longest, is_known, k, group))

        zero, zeros = jnp.zeros_like(usual), jnp.zeros(reads.alphabet_size**k, usual.dtype)
        return la.fori_loop(0, -(-count // lanes), add, _Tally(zero, zero, zeros, zeros, zeros))

    return la.for_platform(lanes_on, in_blocks)


def _merged(*parts: _Tally, axis_name: Any = None) -> _Tally:
    """With those of all devices along these axes."""

    def total(term: Callable[[_Tally], Any]) -> Any:
        return lax.psum(sum(map(term, parts)), axis_name) if axis_name else sum(map(term, parts))

    weight, square = total(lambda t: t.weight), total(lambda t: t.square)
    centre = total(lambda t: t.centre * _over(t.square, square))
    spread = total(lambda t: t.spread + t.square * (t.centre - centre) ** 2)
    return _Tally(weight, square, total(lambda t: t.mean * _over(t.weight, weight)), centre, spread)


def _over(a: Any, b: Any) -> Any:
    return a / (b + (b == 0))


@jax.jit(static_argnames="k")
def _finished(tally: _Tally, usual: Array, length: Any, deletion_rate: Any, k: int) -> Estimate:
    weight, square, mean, centre, spread = tally
    # The number of equal groups that would be as good.
    groups = weight / square * weight
    stderr = jnp.sqrt((spread + square * (centre - mean) ** 2) * groups / (groups - 1)) / weight
    factor = jnp.where(weight > 0, 1, jnp.nan).astype(mean.dtype)
    if deletion_rate is not None:
        steps = jnp.arange(k, dtype=mean.dtype)
        factor = ((usual - steps) / ((length - steps) * (1 - deletion_rate))).prod().astype(mean.dtype)
    value, freedom = mean * factor, jnp.maximum(jnp.nan_to_num(groups).round() - 1, 1)
    stderr = lax.stop_gradient(jnp.where(groups > 1 + 1e-3, stderr, jnp.inf) * factor)
    return Estimate(
        value, stderr, jnp.int32(0), jnp.isfinite(value).all(), jnp.minimum(freedom, 2**30).astype(jnp.int32)
    )
