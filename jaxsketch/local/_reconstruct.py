"""Local reconstruction of a matrix that is near one of low rank in Hamming distance."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch import search
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_rank
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._renamed import renamed
from jaxsketch.fields import REALS, Field
from jaxsketch.local._core import Core, line_places
from jaxsketch.local._cross import Cross, error_rate, make_cross, predict, typical_size
from jaxsketch.local._enumerate import Evidence, best_core, planned
from jaxsketch.local._grow import NUM_STARTS, grow
from jaxsketch.local._sizes import (
    MAX_READS,
    check_epsilon,
    check_gap,
    check_reads,
    core_sizes,
    default_checks,
    greedy_sample_size,
)
from jaxsketch.local._source import Source, draw_places, grid


@public
@renamed(num_trials="num_starts")
def reconstruct(
    key: Array,
    entries: Any,
    shape: tuple[int, int] | None,
    rank: int,
    epsilon: float = 0.01,
    field: Field = REALS,
    *,
    method: str = "greedy",
    gap: float | None = None,
    sample_size: int | None = None,
    num_checks: int | None = None,
    num_starts: int = NUM_STARTS,
    max_reads: int = MAX_READS,
    max_candidates: int = search.MAX_CANDIDATES,
) -> Core:
    """A matrix M′ of at most this rank near M, any entry of which then costs 2 · rank entries of M.

    M should differ from some matrix of this rank in at most a share ε of its entries, by any amounts. The
    number of entries read does not depend on the shape. M′ typically differs from M in a share
    (2 · rank + 1) · ε, which is measured. A proof holds only for the sizes of `guarantee`.

    Args:
        key: A JAX random key.
        entries: M as an array, a memory map or a sparse matrix, or a function `entries(i, j)` of two int32
            vectors. Outside `jit` and `vmap` they are NumPy's, and it may be any Python. Over the reals, NaN
            and infinity are read as 0.
        shape: Of M, with sides below 2³¹. For an array it may be None.
        rank: The most that M′ may have.
        epsilon: The share ε. The reads grow as rank / ε.
        field: `js.fields.GF(q)` or `js.fields.REALS`. Two reals agree if they are within the field's `rtol`
            of the larger, or of a typical entry.
        method: "greedy" grows many cores a pivot at a time. "enumerate" tries all within a smaller sample, as
            the paper does; it is a host driver, and cannot run under `jit`.
        gap: A share of the entries in which M differs from every matrix of lower rank, if one is known. This
            is the setting of Theorem 3.8, in which a smaller sample will do and the bound is linear in ε.
        sample_size: The rows, and the columns, among which the core is sought.
        num_checks: The entries on which the error is measured, and as many for an enumeration to judge by.
        num_starts: The cores that "greedy" grows. One is clean with chance about (1 − ε)^(rank²).
        max_reads: A call that would read more entries is refused at once.
        max_candidates: So is an enumeration of more cores.

    Returns:
        A `Core`.

    Examples:
        >>> import jax, jaxsketch as js
        >>> def entries(i, j):
        ...     return (i % 7 * (j % 5) + (i % 1000 == j % 997)) % 7
        >>> core = js.local.reconstruct(jax.random.key(0), entries, (10**9, 10**9), 1, field=js.fields.GF(7))
        >>> print(entries(3, 3), core.query(entries, 3, 3), core.error < 0.01)
        3 2 True

    References:
        David, Goldenberg and Krauthgamer, "Local Reconstruction of Low-Rank Matrices and Subspaces".
    """
    key, source = check_key(key), Source("entries", entries, shape, field)
    check_choice("method", method, ("greedy", "enumerate"))
    rank, epsilon = check_rank(rank, source.shape), check_epsilon(epsilon)
    gap, trials = check_gap(gap, rank, epsilon), check_count("num_starts", num_starts)
    checks = default_checks(epsilon) if num_checks is None else check_count("num_checks", num_checks)
    size = None if sample_size is None else check_count("sample_size", sample_size, rank)
    if method == "greedy":
        size, judges = size or greedy_sample_size(rank, epsilon, gap), 0
    else:
        search.check_on_host(key, entries)
        size, judges = planned(rank, epsilon, gap, size, num_checks, max_candidates)
    reads = size**2 + judges * (2 * size + 1) + checks * (2 * rank + 1)
    check_reads(reads, max_reads, "raise epsilon, or set sample_size and num_checks")

    rows, columns = draw_places(key, 0, source.shape, size, is_covering=True)
    (sample,) = source.read(grid(rows, columns))
    scale = typical_size(field, sample)
    if method == "greedy":
        chosen: Any = grow(key, field, sample, scale, rank, trials)
    else:
        i, j = draw_places(key, 1, source.shape, judges)
        left, right, judged = source.read(*line_places(rows, columns, i, j), (i, j))
        evidence = Evidence(sample, left, right, judged, scale)
        chosen = best_core(field, evidence, core_sizes(rank, gap), max_candidates)
    rows, columns, cross = _taken(field, sample, rows, columns, *chosen)

    i, j = draw_places(key, 2, source.shape, checks)
    checked = source.read(*line_places(rows, columns, i, j), (i, j))
    expected = 1 - (1 - epsilon) ** (4 * rank)
    error, stderr, converged = _measured(field, cross, checked, sample, scale, expected)
    return Core(
        rows=rows,
        columns=columns,
        inverse=cross.inverse,
        size=jnp.asarray(chosen[2]),
        error=error,
        stderr=stderr,
        converged=converged,
        num_reads=jnp.int32(source.num_reads),
        _block=cross.block,
        _scale=scale,
        shape=source.shape,
        field=field,
    )


@compiled()
def _taken(
    field: Field, sample: Array, rows: Array, columns: Array, i: Array, j: Array, size: Array
) -> tuple[Array, Array, Cross]:
    """Spare places repeat the first, so that a query reads nothing for them that it would not read anyway."""
    i, j = (jnp.where(jnp.arange(len(index)) < size, index, index[0]) for index in (i, j))
    return rows[i], columns[j], make_cross(field, sample[i[:, None], j], size)


@compiled()
def _measured(
    field: Field, cross: Cross, checked: list[Array], sample: Array, scale: Array, expected: float
) -> tuple[Array, Array, Array]:
    left, right, entries = checked
    answers = predict(field, cross, left, right)
    error, stderr = error_rate(field, answers, entries, scale, (sample, left, right))
    return error, stderr, error - 2 * stderr <= expected
