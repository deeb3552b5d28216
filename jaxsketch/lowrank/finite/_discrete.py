"""Fewest disagreements at a given rank, over a finite field or the Boolean semiring."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key, check_rank
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._frames import labels_of
from jaxsketch._internal._public import public
from jaxsketch.fields import GF, Algebra
from jaxsketch.lowrank._factorization import start_pair
from jaxsketch.lowrank.finite._decode import Decoder, make_decoder
from jaxsketch.lowrank.finite._evolve import Member, as_member, default_effort, evolve, settle
from jaxsketch.lowrank.finite._input import Symbols, as_symbols, check_algebra
from jaxsketch.lowrank.finite._result import DiscreteFactorization, as_result, check_codewords, full_rank


@public
def discrete(
    key: Array,
    A: Any,
    rank: int,
    algebra: Algebra = GF(2),
    mask: Any = None,
    *,
    num_starts: int | None = None,
    max_iterations: int | None = None,
    max_codewords: int | None = None,
    start: Any = None,
) -> DiscreteFactorization:
    """Factors whose product in `algebra` disagrees with A in as few entries as a search can find.

    A population of fits evolves. A child takes a few components from another member or from the residual,
    and then each row, and each column, takes the best of all q^rank codewords. The problem is NP-hard, so no
    guarantee holds, but that over a field a matrix of this rank without missing entries is fitted exactly.
    `discrete_exact` proves the optimum of a small one.

    Args:
        key: A JAX random key.
        A: A matrix of elements, dense or sparse. NaN marks an entry that is not seen.
        rank: The inner size of the factors.
        algebra: `js.fields.GF(q)` or `js.fields.BOOLEAN`.
        mask: True where an entry is seen. The others may hold anything.
        num_starts: The size of the population; by default 4 to 16.
        max_iterations: The most generations; by default up to about ten seconds' worth on a CPU. The search
            ends sooner at a loss of 0, or when all starts agree on the best loss.
        max_codewords: Above this many, an update is no longer exact. It then tries a few coefficients at a
            time, and over a field also exact fits through `rank` random entries. By default 4,096, or as few
            as 64 for a very large matrix.
        start: A `Factorization`, or a pair of factors, to go on from. The result is no worse.

    Returns:
        A `DiscreteFactorization`. `converged` says that a last round of updates gained nothing, not that the
        loss is the least possible.

    Examples:
        >>> import jax, jaxsketch as js
        >>> A = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
        >>> fit = js.lowrank.discrete(jax.random.key(0), A, 2, js.fields.BOOLEAN)
        >>> print(fit.loss, fit.entries(1, [0, 1, 2]))
        0 [1 1 1]
    """
    key, algebra = check_key(key), check_algebra(algebra)
    symbols, has_missing = as_symbols(A, algebra, mask)
    n, d = symbols.values.shape
    rank = check_rank(rank, (n, d))
    decoder = make_decoder(algebra, rank, (n, d), check_codewords(max_codewords), has_missing)
    starts, generations = default_effort(algebra, decoder, rank, (n, d))
    starts = starts if num_starts is None else check_count("num_starts", num_starts)
    generations = generations if max_iterations is None else check_count("max_iterations", max_iterations)
    if start is not None:
        left, right = start_pair(start, (n, d), rank)
        start = algebra._checked("start[0]", left), algebra._checked("start[1]", right)
    if rank == min(n, d):
        found = full_rank(algebra, symbols)
    else:
        found = _search(key, algebra, symbols, start, generations, decoder, rank, starts)
    return dataclasses.replace(found, _labels=labels_of(A))


@compiled("decoder", "rank", "starts")
def _search(
    key: Array,
    algebra: Algebra,
    symbols: Symbols,
    start: tuple[Array, Array] | None,
    generations: Array,
    decoder: Decoder,
    rank: int,
    starts: int,
) -> DiscreteFactorization:
    A, (first, second) = symbols.values, la.words(la.seed_of(key), 2)
    if start is None:
        given = Member(
            jnp.zeros((rank, len(A)), A.dtype), jnp.zeros((rank, A.shape[1]), A.dtype), jnp.int32(-1)
        )
    else:
        given = as_member(algebra, A, jnp.maximum(start[0].T, 0), jnp.maximum(start[1], 0))
    best, made = evolve(algebra, decoder, A, given, first, starts, generations)
    U, V, converged, _ = settle(algebra, decoder, A, best.U, best.V, second)
    return as_result(algebra, symbols, U, V, converged, made)
