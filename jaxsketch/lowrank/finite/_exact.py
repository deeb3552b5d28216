"""The best discrete factorization of a small matrix, by trying every right factor."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import check_rank
from jaxsketch._internal._public import public
from jaxsketch.fields import GF, Algebra, Field
from jaxsketch.lowrank.finite._decode import all_coefficients, nearest
from jaxsketch.lowrank.finite._input import Symbols, as_symbols, check_algebra
from jaxsketch.lowrank.finite._result import DiscreteFactorization, as_result, full_rank
from jaxsketch.lowrank.finite._subspaces import Subspaces

_BATCHES = la.search_batches(2**21, most_on_cpu=4096)


@public
def discrete_exact(
    A: Any,
    rank: int,
    algebra: Algebra = GF(2),
    mask: Any = None,
    *,
    max_candidates: int = search.MAX_CANDIDATES,
    progress: bool = False,
) -> DiscreteFactorization:
    """Factors with the fewest disagreements possible, for a matrix with few rows or few columns.

    With d the shorter side, it tries every subspace of GF(q)^d of this dimension, or every set of `rank`
    Boolean rows, and gives each row of A its best codeword. That makes about q^(rank · (d − rank + 1))
    candidate codewords, or 2^(rank · (d + 1)) / rank!. This is a host driver: it cannot run under `jit`.

    Args:
        A: As for `discrete`.
        rank: The inner size of the factors.
        algebra: `js.fields.GF(q)` or `js.fields.BOOLEAN`.
        mask: True where an entry is seen.
        max_candidates: A search of more codewords is refused at once.
        progress: Show a progress bar on standard error.

    Returns:
        A `DiscreteFactorization`, whose `num_iterations` counts the right factors that were tried.

    Examples:
        >>> import jaxsketch as js
        >>> print(js.lowrank.discrete_exact([[1, 1, 0], [1, 1, 1], [0, 1, 1]], 2, js.fields.GF(2)).loss)
        1
    """
    search.check_on_host(A, mask)
    algebra = check_algebra(algebra)
    symbols, _ = as_symbols(A, algebra, mask)
    rank, d = check_rank(rank, symbols.values.shape), min(symbols.values.shape)
    if rank == d:
        return full_rank(algebra, symbols)
    is_field, q = isinstance(algebra, Field), algebra.order
    remedy = "use js.lowrank.discrete"
    check_digits(rank * (d - rank + 1) * math.log10(q), remedy)
    if not is_field and d > 30:
        raise ValueError(f"A has {d} entries on its shorter side, and a search takes at most 30; {remedy}.")
    space = Subspaces(q, rank, d) if is_field else search.combinations(2**d - 1, rank)
    search.check_size(space.count * q**rank, max_candidates, remedy)

    tall = upright(symbols)
    rows, counts = np.unique(np.asarray(tall), axis=0, return_counts=True)
    size = batch_size(q**rank * (len(rows) + d * q))
    best = search.minimize(
        _loss,
        space,
        algebra,
        rows,
        counts.astype(np.int32),
        good_enough=0,
        batch_size=size,
        max_candidates=max_candidates,
        progress=progress,
    )
    return completed(
        algebra, symbols, _as_factor(algebra, jnp.asarray(best.candidates[0]), d), best.num_scored
    )


def check_digits(digits: float, remedy: str) -> None:
    """Refuse a count that is too long even to compute."""
    if digits > 19:
        raise ValueError(f"The search has over 10^{int(digits)} candidates, too many to number; {remedy}.")


def batch_size(entries_each: int) -> int:
    return _BATCHES.size(entries_each)


def upright(symbols: Symbols) -> Array:
    """A or its transpose, whichever is tall."""
    return symbols.values.T if len(symbols.values) < symbols.values.shape[1] else symbols.values


def completed(algebra: Algebra, symbols: Symbols, V: Array, num_scored: int) -> DiscreteFactorization:
    """The result for this factor of the shorter side."""
    return _completed(algebra, symbols, V, min(num_scored, 2**31 - 1))


@jax.jit
def _completed(algebra: Algebra, symbols: Symbols, V: Array, num_scored: Array) -> DiscreteFactorization:
    tall = upright(symbols)
    U = nearest(algebra, tall, V)[0]
    V *= (tall >= 0).any(0)
    return as_result(
        algebra, symbols, *((U, V) if tall.shape == symbols.values.shape else (V, U)), True, num_scored
    )


def _as_factor(algebra: Algebra, candidate: Array, d: int) -> Array:
    return candidate.reshape(-1, d) if isinstance(algebra, Field) else all_coefficients(2, d, candidate + 1)


def _loss(candidate: Array, algebra: Algebra, rows: Array, counts: Array) -> Array:
    agreed = nearest(algebra, rows, _as_factor(algebra, candidate, rows.shape[1]))[1]
    return jnp.sum(counts * ((rows >= 0).sum(1) - agreed))
