"""MinHash sketches of reads: for each of several hash functions, the k-mer of least hash and its place."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.strings._ragged import RaggedReads
from jaxsketch.strings._reads import complements
from jaxsketch.strings._threads import blocks_by_width, in_threads
from jaxsketch.strings.alignment._smith_waterman import Pairs

NUM_HASHES = 16
_PLACES, _LONGEST_KMER = 2**15, 48
_BASE, _NONE = np.uint32(0x9E3779B1), np.uint32(2**32 - 1)
_SYMBOLS = la.Blocks(2**17, bytes_each=32, most_elsewhere=2**14)


class Sketch(NamedTuple):
    """(reads, hashes) arrays. A k-mer's lowest bit says that it was met as its reverse complement."""

    kmers: np.ndarray
    places: np.ndarray  # −1 for a read without a k-mer
    kmer_length: int


def kmer_length(ragged: RaggedReads, num_kmers: float) -> int:
    """Long enough that there are so many different k-mers, if the reads allow it."""
    usual = int(np.median(ragged.lengths[ragged.lengths > 0]))
    return max(1, min(math.ceil(math.log(num_kmers, len(ragged.alphabet))), usual // 3, _LONGEST_KMER))


def sketch(
    ragged: RaggedReads, k: int, is_two_way: bool, rng: np.random.Generator, rounds: int = 1
) -> Sketch:
    """With `NUM_HASHES` new hash functions for each round. Only a read's first 32,768 symbols count."""
    factors = rng.integers(2**32, size=(rounds, NUM_HASHES), dtype=np.uint32) | 1
    kmers = np.zeros((len(ragged), factors.size), np.uint32)
    places = np.zeros(kmers.shape, np.int16)

    def work(block: tuple[int, int, np.ndarray]) -> None:
        width, lanes, numbers = block
        symbols = np.full((2, width + _LONGEST_KMER, lanes), -1, ragged.symbols.dtype)
        own = ragged.rows(numbers, min(width, ragged.lengths[numbers].max())).T
        symbols[0, : len(own), : len(numbers)] = own
        if is_two_way:
            symbols[1, : len(own), : len(numbers)] = complements(ragged.alphabet)[own]
        found = [minhash(symbols, np.int32(k), row, np.bool_(is_two_way)) for row in factors]
        kmers[numbers], places[numbers] = (
            np.concatenate(part).T[: len(numbers)] for part in zip(*found, strict=True)
        )

    list(in_threads(work, blocks_by_width(np.minimum(ragged.lengths, _PLACES), _SYMBOLS)))
    return Sketch(kmers, places, k)


def offsets(
    found: Sketch, first: np.ndarray, second: np.ndarray, lengths: np.ndarray, columns: slice
) -> tuple[np.ndarray, np.ndarray]:
    """If pairs share these k-mers: whether the second read is reversed, and where in the first it starts."""
    is_reversed = (found.kmers[first, columns] ^ found.kmers[second, columns]) & 1 > 0
    places = found.places[second, columns].astype(np.int32)
    places = np.where(is_reversed, lengths[second, None] - found.kmer_length - places, places)
    return is_reversed, found.places[first, columns] - places


def neighbours(
    found: Sketch, column: int, lengths: np.ndarray, reverse: bool = False
) -> tuple[Pairs, np.ndarray]:
    """A chain of pairs through each bucket of reads that share this k-mer, and each pair's bucket."""
    order = np.flatnonzero(found.places[:, column] >= 0)
    # The next k-mer brings like reads together within a bucket, and varies the pairs from column to column.
    kmers = found.kmers[order, column].astype(np.uint64) >> 1
    order = order[ranks := np.argsort(kmers << 32 | found.kmers[order, column - 1] >> 1)]
    is_same = np.diff(kmers[ranks]) == 0
    first, second = (order[:-1][is_same], order[1:][is_same])[:: -1 if reverse else 1]
    is_reversed, shifts = offsets(found, first, second, lengths, slice(column, column + 1))
    return Pairs(first, second, is_reversed[:, 0], shifts[:, 0]), np.cumsum(~is_same)[is_same]


@compiled()
def minhash(symbols: Array, k: Array, factors: Array, is_two_way: Array) -> tuple[Array, Array]:
    """From symbols and their complements, as (2, width + longest k-mer, lanes)."""
    width = symbols.shape[1] - _LONGEST_KMER

    def extend(t: Array, carry: Any) -> Any:
        ahead, back, is_whole, power = carry
        here = lax.dynamic_slice_in_dim(symbols, t, width, 1, allow_negative_indices=False)
        own, other = here.astype(jnp.uint32)
        longer = ahead * _BASE + own, back + other * power, is_whole & (here[0] >= 0), power * _BASE
        return la.by_platform(gpu=lambda: la.select(t < k, longer, carry), default=lambda: longer)

    zeros = jnp.zeros((width, symbols.shape[2]), jnp.uint32)
    ahead, back, is_whole, _ = la.bounded_loop(
        k, _LONGEST_KMER, extend, (zeros, zeros, zeros == 0, jnp.uint32(1))
    )
    is_reversed = is_two_way & (back < ahead)
    kmers = jnp.where(is_reversed, back, ahead) + _BASE
    kmers = (kmers ^ kmers >> 15) * np.uint32(0x85EBCA6B)
    kmers = (kmers ^ kmers >> 13) & ~np.uint32(1)
    places = jnp.where(is_whole, jnp.arange(width, dtype=jnp.uint32)[:, None], _NONE)

    def least_of(factor: Array) -> Array:
        return (kmers * factor & ~np.uint32(_PLACES - 1) | places).min(0)

    least = la.by_platform(factors, cpu=partial(lax.map, least_of), default=jax.vmap(least_of))
    chosen = (least % _PLACES).astype(jnp.int32)
    kmers = jnp.take_along_axis(kmers | is_reversed, chosen, axis=0, mode="clip")
    return kmers, jnp.where(least == _NONE, -1, chosen).astype(jnp.int16)
