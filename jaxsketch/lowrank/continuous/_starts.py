"""Alternation from several starts, and from the truncated SVD should that be better than them all."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._alternate import Run, alternate, begin
from jaxsketch.lowrank.continuous._gauge import typical
from jaxsketch.lowrank.continuous._irls_step import hop
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.spectral import svd

# Starts see entries cut off at this many medians.
_CLIP = 6
# Starts are compared at this accuracy, or after so many rounds.
_SCREEN_RTOL = 1e-3
_SCREEN_ROUNDS = 100
# A full table of up to so many entries gets an exact SVD.
_MOST_EXACT = 2**17
# For p < 1, each run on up to so many entries ends with so many hops. Long rows gain nothing from them.
_MOST_HOPPED, _HOPS = 2**12, 30


def truncated_svd(key: Array, table: Table, values: Array, rank: int) -> Factors:
    """(s uᵀ, vᵀ), so that a vector of a singular value 0 can still be used."""
    n, d = table.shape
    u, s, vh = svd(
        key, table.operator(values), rank, oversampling=min(n, d) if n * d <= _MOST_EXACT else None
    )
    return (u * s).T, vh


def tempered(table: Table, values: Array) -> Array:
    """Entries for a start: those of low weight count less, and the rest make up for them and the missing."""
    weights = table.weigh(1.0)
    trust = jnp.minimum(
        weights / la.magnitude(jnp.sum(weights) / jnp.maximum(jnp.sum(weights > 0, dtype=weights.dtype), 1)),
        1,
    )
    return values * trust / la.magnitude(jnp.sum(trust) / float(table.shape[0] * table.shape[1]))


def first_width(objective: Objective, sample: Table, factors: Factors) -> Array:
    sizes = jnp.abs(sample.residuals(factors))
    return jnp.maximum(
        jnp.max(sizes) / 2 if objective.is_steep else typical(sizes), la.epsilon(sizes.dtype) ** 2
    )


def _sketched(key: Array, table: Table, values: Array, rank: int, picks: Array) -> Factors:
    """The rows of a Cauchy sketch S A as the right factor, and 0 as the left.

    With `picks`, each sketch keeps only its largest entries, and so picks rows and columns. The start then
    fits those exactly, as the minima of a sharp loss tend to.
    """
    angles = jnp.pi * (la.fractions(la.seed_of(key), rank, sum(table.shape)).astype(table.dtype) - 0.5)
    S, T = jnp.split(jnp.tan(angles), table.shape[:1], axis=1)
    rows, columns = ((jnp.abs(X) == la.magnitude(X, axis=1)).astype(X.dtype) for X in (S, T))
    right = table.times(values, jnp.where(picks, rows, S), 1)
    right /= la.magnitude(right, axis=1)
    left = jnp.linalg.solve(la.matmul(columns, right.T), table.times(values, columns, 0))
    return jnp.where(picks & jnp.all(jnp.abs(left) < la.epsilon(left.dtype) ** -0.5), left, 0), right


def _hopped(key: Array, table: Table, objective: Objective, factors: Factors) -> Factors:
    def both_sides(factors: Factors, keys: Array) -> tuple[Factors, None]:
        return hop(keys[1], table, objective, hop(keys[0], table, objective, factors, 0), 1), None

    return la.scan(both_sides, factors, jax.random.split(key, (_HOPS, 2)))[0]


def _is_recovered(sample: Table, factors: Factors) -> Array:
    """Whether most nonzero entries are fitted to rounding. It tells if they far outnumber the unknowns."""
    sizes = jnp.abs(sample.weigh(sample.values))
    is_exact = (jnp.abs(sample.residuals(factors)) < la.epsilon(sizes.dtype) ** 0.5 * sizes) & (sizes > 0)
    return jnp.mean(is_exact) > jnp.mean(sizes > 0) / 2


def _prepared(
    key: Array, table: Table, sample: Table, objective: Objective, rank: int
) -> tuple[Array, Factors, Factors, Array]:
    """The entries for starts, their SVD, the plain SVD, and whether entries far outnumber unknowns."""
    dtype, values = table.dtype, table.filled
    bound = _CLIP * typical(jnp.abs(sample.filled)) if (objective.p or 1) < 2 else jnp.zeros((), dtype)
    clipped = tempered(table, jnp.where(bound > 0, jnp.clip(values, -bound, bound), values))
    svds = lax.map(
        lambda raw: truncated_svd(key, table, la.select(raw, values, clipped), rank),
        jnp.array([False, True]),
    )
    robust, plain = (svds[0][0], svds[1][0]), (svds[0][1], svds[1][1])
    is_ample = jnp.sum(values != 0) >= 4 * float(rank * sum(table.shape))
    return clipped, robust, plain, is_ample


def best_run(
    key: Array,
    table: Table,
    sample: Table,
    objective: Objective,
    rank: int,
    num_starts: Array,
    rtol: Array,
    limit: Array,
) -> Run:
    """The jobs share one compiled loop: each start, then the best of them to the end, then the SVD."""
    svd_key, hop_key, key = la.branches(key, 3)
    clipped, robust, plain, is_ample = _prepared(svd_key, table, sample, objective, rank)
    dtype, plain_score = table.dtype, objective.score(table, plain)

    def work(state: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        job, best, best_score = state
        is_start, is_last = job < num_starts, job > num_starts
        factors = la.cond(
            is_start & (job > 0),
            lambda: _sketched(la.branch(key, job), table, clipped, rank, job % 4 >= 2),
            lambda: la.select(is_last, plain, robust),
        )
        # A wide smoothing would lead every start to one minimum.
        narrowing = jnp.where(is_last, 0.01, jnp.array([1, 1, 0.1, 0.01], dtype)[job % 4])
        width = narrowing * first_width(objective, sample, factors)
        start = la.select(job == num_starts, best, begin(factors, width))
        tolerance = jnp.where(is_start, jnp.maximum(rtol, _SCREEN_RTOL), rtol)
        rounds = jnp.where(is_start, jnp.minimum(limit, _SCREEN_ROUNDS), limit)
        run = alternate(table, sample, objective, start, tolerance, rounds)
        if (objective.p or 1) < 1 and table.values.size <= _MOST_HOPPED:
            run = run._replace(factors=_hopped(la.branch(hop_key, job), table, objective, run.factors))
        score = objective.score(table, run.factors)
        best, best_score = la.select(
            (score < best_score) | (job == 0) | (job == num_starts), (run, score), (best, best_score)
        )
        return (
            jnp.where(is_start & is_ample & _is_recovered(sample, best.factors), num_starts, job + 1),
            best,
            best_score,
        )

    def goes_on(state: tuple[Array, Run, Array]) -> Array:
        return (state[0] <= num_starts) | ((state[0] == num_starts + 1) & (plain_score < state[2]))

    zero = jnp.zeros((), dtype)
    _, best, score = la.while_loop(goes_on, work, (jnp.int32(0), begin(robust, zero), zero))
    return best._replace(factors=la.select(plain_score < score, plain, best.factors))
