"""The coefficients by which each row of A agrees best with a combination of the rows of V.

Here an entry of A that is not seen is −1, which agrees with nothing. Factors have the rank as their first
axis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.fields import Algebra, Field
from jaxsketch.fields._elimination import eliminate
from jaxsketch.fields._finite import remainder

_MOST_WORK = 2 * 10**10
# Up to this order, agreements are a product of indicator matrices. Beyond, comparing is faster.
_MOST_BY_PRODUCT = 8
_CHUNKS, _ROWS = la.Blocks(2**22, most_elsewhere=2**12), la.Blocks(2**26, most_on_cpu=1024)
_CACHED_ENTRIES = 2**15


class Decoder(NamedTuple):
    """How rows are updated: exactly in `block` coefficients at a time, after `trials` information sets."""

    block: int
    trials: int = 0
    has_missing: bool = False

    def work(self, order: int, rank: int, shape: tuple[int, int]) -> int:
        """Multiplications, or their worth, in an update of either factor."""
        entries, blocks = math.prod(shape), math.ceil(rank / self.block) if self.block else 0
        per_word = entries * (min(order, _MOST_BY_PRODUCT) - 1) + 20 * sum(shape)
        per_trial = (64 + rank) * entries + 100 * rank**2 * sum(shape) * (rank if self.has_missing else 1)
        return blocks * (order**self.block * per_word + 64 * entries) + self.trials * per_trial


def make_decoder(
    algebra: Algebra, rank: int, shape: tuple[int, ...], max_codewords: int | None, has_missing: bool
) -> Decoder:
    if max_codewords is None:
        affordable = _MOST_WORK // (math.prod(shape) * (min(algebra.order, _MOST_BY_PRODUCT) - 1))
        max_codewords = min(max(affordable, 64), 4096)
    if algebra.order**rank <= max_codewords:
        return Decoder(rank)
    # Once the update is not exact anyway, several small blocks do more than a large one.
    block = sum(algebra.order**size <= min(max_codewords, 64) for size in range(1, 7))
    return Decoder(block, 8, has_missing) if isinstance(algebra, Field) else Decoder(max(block, 1))


def agreements(algebra: Algebra, U: Array, V: Array, A: Array) -> Array:
    """For each row."""
    return jnp.sum(algebra._product(U.T, V) == A, axis=1, dtype=jnp.int32)


def all_coefficients(order: int, rank: int, codes: Array) -> Array:
    """Of shape (len(codes), rank): the digits of each code."""
    return remainder(lax.div(codes[:, None], order ** np.arange(rank, dtype=np.int32)[None]), order)


def nearest(algebra: Algebra, A: Array, V: Array, seed: Array | None = None) -> tuple[Array, Array]:
    """The best of all q^k codewords, and each row's agreements. Ties go by the seed, or else towards 0."""
    (n, d), q, k = A.shape, algebra.order, len(V)

    def varied_on(platform: str) -> int:
        most = _CHUNKS.size(n + d * min(q, _MOST_BY_PRODUCT), platform)
        if platform == "cpu":
            most = min(most, max(q, min(max(_CACHED_ENTRIES // max(n, d), 128), 512)))
        # A count and a place share an integer.
        return sum(q**count <= min(most, 2**30 // (d + 1)) for count in range(1, k + 1))

    return la.for_platform(varied_on, partial(_nearest, algebra, A, V, seed))


def _nearest(algebra: Algebra, A: Array, V: Array, seed: Array | None, low: int) -> tuple[Array, Array]:
    """A chunk has every value of the first `low` coefficients, and one of the others."""
    n, q, k = len(A), algebra.order, len(V)
    offset = jnp.zeros(k, jnp.int32) if seed is None else la.integers(seed, q, k)
    size = q**low
    places = jnp.arange(size, dtype=jnp.int32)

    def coefficients(codes: Array) -> Array:
        return remainder(all_coefficients(q, k, codes) + offset, q)

    is_low = np.arange(k) < low
    first_words, agreements_with = algebra._product(coefficients(places) * is_low, V), _counter(q, A)

    def chunk(best: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        shift = algebra._product(coefficients(first[None]) * ~is_low, V)
        agreed = agreements_with(algebra._add(first_words, shift))
        # One maximum finds the value and the place, several times as fast as argmax.
        packed = (agreed * size + places[::-1, None]).max(0)
        value, code = lax.div(packed, np.int32(size)), first + size - 1 - remainder(packed, size)
        return (jnp.maximum(value, best[0]), jnp.where(value > best[0], code, best[1])), None

    unset = jnp.full(n, -1, jnp.int32)
    agreed, codes = la.scan(chunk, (unset, unset), size * jnp.arange(q ** (k - low), dtype=jnp.int32))[0]
    return coefficients(codes).T, agreed


def _counter(q: int, A: Array) -> Callable[[Array], Array]:
    """The function that gives the agreements of each codeword with each row of A."""

    def compare(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (columns[0][:, None] == columns[1]), None

    if q > _MOST_BY_PRODUCT:
        return lambda codewords: la.scan(
            compare, jnp.zeros((len(codewords), len(A)), jnp.int32), (codewords.T, A.T)
        )[0]
    zeros, symbols = jnp.sum(A == 0, axis=1, dtype=jnp.int32), jnp.arange(1, q, dtype=jnp.int32)[:, None]
    # What a row gains where a codeword has this symbol instead of 0.
    gains = ((symbols[:, None] == A.T).astype(jnp.float32) - (A.T == 0)).reshape(-1, len(A))

    def by_product(codewords: Array) -> Array:
        indicators = (codewords[:, None] == symbols).astype(jnp.float32).reshape(len(codewords), -1)
        return la.matmul(indicators, gains).astype(jnp.int32) + zeros

    return by_product


def improve(
    algebra: Algebra, decoder: Decoder, A: Array, U: Array, V: Array, seed: Array, is_tidy: bool = False
) -> tuple[Array, Array]:
    """New coefficients, which in no row do worse than U, and each row's agreements.

    Ties are broken at random, which crosses plateaus, unless the result `is_tidy`.
    """
    if decoder.block == len(V):
        return nearest(algebra, A, V, None if is_tidy else seed)
    first, second = la.words(seed, 2)
    if decoder.trials:
        assert isinstance(algebra, Field)
        U = _by_information_sets(algebra, decoder, A, U, V, first)
    if decoder.block:
        U = _by_blocks(algebra, decoder.block, A, U, V, second, is_tidy)
    return U * (A >= 0).any(1), agreements(algebra, U, V, A)


def left_over(algebra: Algebra, A: Array, product: Array) -> Array:
    """What further components have to match. Where they can change nothing, it counts as not seen."""
    if isinstance(algebra, Field):
        return jnp.where(A < 0, -1, algebra._subtract(A, product))
    return jnp.where(product > 0, -1, A)


def _by_blocks(
    algebra: Algebra, block: int, A: Array, U: Array, V: Array, seed: Array, is_tidy: bool
) -> Array:
    count, (first, second) = math.ceil(len(V) / block), la.words(seed, 2)
    blocks = jnp.resize(la.permutation(first, len(V)), (count, block))

    def update(U: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        chosen, seed = inputs
        rest = left_over(algebra, A, algebra._product(U.at[chosen].set(0).T, V))
        return U.at[chosen].set(nearest(algebra, rest, V[chosen], None if is_tidy else seed)[0]), None

    return la.scan(update, U, (blocks, la.words(second, count)))[0]


def _by_information_sets(field: Field, decoder: Decoder, A: Array, U: Array, V: Array, seed: Array) -> Array:
    """Prange's decoder: fit k random columns exactly, which succeeds if none of them is corrupt."""
    k, d = V.shape

    def through(columns: Array, rows: Array, is_seen: Array) -> Array:
        reduced = eliminate(
            field, jnp.hstack([V[:, columns] * is_seen, jnp.eye(k, dtype=V.dtype)]), len(columns)
        )
        targets = jnp.where(reduced.pivots >= 0, rows[..., columns[reduced.pivots]], 0)
        return field._dot(jnp.moveaxis(targets, -1, 0)[..., None], reduced.matrix[:, len(columns) :])

    def trial(best: tuple[Array, Array], seed: Array) -> tuple[tuple[Array, Array], None]:
        order = la.permutation(seed, d)

        def own(row: Array) -> Array:
            """A row with missing entries takes the first columns that it has, with some to spare."""
            wanted = jnp.arange(1, min(d, k + 8) + 1)
            places = jnp.searchsorted(jnp.cumsum(row[order] >= 0), wanted)
            return through(order[places.clip(max=d - 1)], row, places < d)

        new = (
            _ROWS.map(own, A, d + k * (k + 8)) if decoder.has_missing else through(order, A, jnp.bool_(True))
        ).T
        agreed = agreements(field, new, V, A)
        return (jnp.where(agreed > best[1], new, best[0]), jnp.maximum(agreed, best[1])), None

    return la.scan(trial, (U, agreements(field, U, V, A)), la.words(seed, decoder.trials))[0][0]
