"""Alternation from several starts, and from the truncated SVD should that be better than them all."""

import jax
import jax.numpy as jnp
from jax import Array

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
    """Filled entries for a start: those of low weight count less, and the rest make up for all that lack."""
    trust, count = table.weigh(1.0), jnp.sum(table.counts(1))
    if table.weights is not None:
        trust = jnp.minimum(trust / la.magnitude(jnp.sum(trust) / jnp.maximum(count, 1)), 1)
        values, count = values * trust, jnp.sum(trust)
    return values / la.magnitude(count / float(table.shape[0] * table.shape[1]))


def first_width(objective: Objective, sample: Table, factors: Factors) -> Array:
    if objective.p == 2:
        return jnp.ones((), sample.dtype)  # a parabola needs no smoothing
    sizes = jnp.abs(sample.residuals(factors))
    return jnp.maximum(
        jnp.max(sizes) / 2 if objective.is_steep else typical(sizes), la.epsilon(sizes.dtype) ** 2
    )


def _sketched(key: Array, table: Table, values: Array, rank: int, picks: Array | None) -> Factors:
    """The rows of a Cauchy sketch S A as the right factor, and 0 as the left.

    With `picks`, each sketch keeps only its largest entries, and so picks rows and columns. The start then
    fits those exactly, as the minima of a sharp loss tend to.
    """
    angles = jnp.pi * (la.fractions(la.seed_of(key), rank, sum(table.shape)).astype(table.dtype) - 0.5)
    S, T = jnp.split(jnp.tan(angles), table.shape[:1], axis=1)
    if picks is not None:
        rows, columns = ((jnp.abs(X) == la.magnitude(X, axis=1)).astype(X.dtype) for X in (S, T))
        S = jnp.where(picks, rows, S)
    right = table.times(values, S, 1)
    right /= la.magnitude(right, axis=1)
    if picks is None:
        return jnp.zeros_like(S), right
    u, s, vh = la.dense_svd(la.matmul(columns, right.T))
    left = la.matmul(la.matmul(vh.T / s, u.T), table.times(values, columns, 0))
    return jnp.where(picks & (jnp.max(jnp.abs(left)) < la.epsilon(left.dtype) ** -0.5), left, 0), right


def _hopped(key: Array, table: Table, objective: Objective, factors: Factors) -> Factors:
    def both_sides(factors: Factors, keys: Array) -> tuple[Factors, None]:
        return hop(keys[1], table, objective, hop(keys[0], table, objective, factors, 0), 1), None

    return la.scan(both_sides, factors, jax.random.split(key, (_HOPS, 2)))[0]


def _is_recovered(sample: Table, factors: Factors) -> Array:
    """Whether most nonzero entries are fitted to rounding. It tells if they far outnumber the unknowns."""
    sizes = jnp.abs(sample.weigh(sample.values))
    is_exact = jnp.abs(sample.residuals(factors)) < la.epsilon(sizes.dtype) ** 0.5 * sizes
    return jnp.sum(jnp.where(is_exact, 1, -jnp.sign(sizes))) > 0


def best_run(
    key: Array,
    table: Table,
    sample: Table,
    objective: Objective,
    rank: int,
    num_starts: Array,
    rtol: Array,
    limit: Array,
    may_pick: bool = True,
) -> Run:
    """The jobs share one compiled loop: each start, then the best of them to the end, then the SVD.

    Only starts after the second pick rows and columns, which `may_pick=False` leaves out.
    """
    svd_key, hop_key, key = la.branches(key, 3)
    dtype, values = table.dtype, table.filled
    bound = _CLIP * typical(jnp.abs(sample.filled)) if (objective.p or 1) < 2 else 0
    clipped = tempered(table, jnp.where(bound > 0, jnp.clip(values, -bound, bound), values))
    is_ample = jnp.sum(values != 0, dtype=dtype) >= 4 * float(rank * sum(table.shape))

    def work(state: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        job, best, best_score = state
        is_start, is_last = job < num_starts, job > num_starts
        factors = la.when(
            (job == 0) | is_last,
            lambda: truncated_svd(svd_key, table, jnp.where(is_last, values, clipped), rank),
            _sketched(la.branch(key, job), table, clipped, rank, job % 4 >= 2 if may_pick else None),
        )
        # A wide smoothing would lead every start to one minimum.
        narrowing = jnp.where(is_last, 0.01, jnp.array([1, 1, 0.1, 0.01], dtype)[job % 4])
        start = begin(factors, narrowing * first_width(objective, sample, factors))
        start = la.select(job == num_starts, best, start)
        # The plain SVD is refined only if it beats all the starts.
        start_score = la.when(is_last, lambda: objective.score(table, factors), best_score)
        wins = is_last & (start_score < best_score)
        tolerance = jnp.where(is_start, jnp.maximum(rtol, _SCREEN_RTOL), rtol)
        rounds = jnp.where(is_start, jnp.minimum(limit, _SCREEN_ROUNDS), limit * (wins | ~is_last))
        run = alternate(table, sample, objective, start, tolerance, rounds)
        if (objective.p or 1) < 1 and table.values.size <= _MOST_HOPPED:
            run = run._replace(factors=_hopped(la.branch(hop_key, job), table, objective, run.factors))
        score = objective.score(table, run.factors)
        run = run._replace(factors=la.select(wins & (start_score < score), factors, run.factors))
        is_best = jnp.where(is_last, wins, (score < best_score) | (job == 0) | (job == num_starts))
        best, best_score = la.select(is_best, (run, score), (best, best_score))
        is_found = is_start & is_ample & _is_recovered(sample, best.factors)
        return jnp.where(is_found, num_starts, job + 1), best, best_score

    left, right = (jnp.zeros((rank, size), dtype) for size in table.shape)
    start = jnp.int32(0), begin((left, right), left[0, 0]), left[0, 0]
    return la.while_loop(lambda state: state[0] <= num_starts + 1, work, start)[1]
