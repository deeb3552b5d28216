"""Alternation from several starts, and from the truncated SVD should that be better than them all."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.lowrank._groups import GroupedTable
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._alternate import Moving, Run, at_rest, begin, goes_on, rounds_of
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
    oversampling = min(n, d) if n * d <= _MOST_EXACT else None
    # With groups, a round of alternation costs less than an iteration here, and sees the weights.
    steps = 1 if isinstance(table, GroupedTable) else None
    u, s, vh = svd(key, table.operator(values), rank, oversampling=oversampling, num_iterations=steps)
    return (u * s).T, vh


def tempered(table: Table, values: Array) -> Array:
    """Filled entries for a start: those of low weight count less, and the rest make up for all that lack."""
    count = jnp.sum(table.counts(1))
    if table.weights is not None:
        mean = table.total_of(table.weights) / jnp.maximum(count, 1)
        trust = jnp.minimum(table.weights / la.magnitude(mean), 1)
        values, count = table.replace(table.values, trust).weigh(values), table.total_of(trust)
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


def _power_step(table: Table, left: Array) -> Factors:
    """Without weights. It is exact for a table of this rank, and NaN if an entry is missing."""
    right = jnp.linalg.qr(table.times(table.values, left, 1).T)[0].T
    return table.times(table.values, right, 0), right


def _hopped(key: Array, table: Table, objective: Objective, factors: Factors) -> Factors:
    def both_sides(factors: Factors, keys: Array) -> tuple[Factors, None]:
        return hop(keys[1], table, objective, hop(keys[0], table, objective, factors, 0), 1), None

    return la.scan(both_sides, factors, jax.random.split(key, (_HOPS, 2)))[0]


def _is_recovered(sample: Table, factors: Factors) -> Array:
    """Whether most nonzero entries are fitted to rounding. It tells if they far outnumber the unknowns."""
    sizes = jnp.abs(sample.weigh(sample.values))
    is_exact = jnp.abs(sample.residuals(factors)) < la.epsilon(sizes.dtype) ** 0.5 * sizes
    return jnp.sum(jnp.where(is_exact, 1, -jnp.sign(sizes))) > 0


class _Job(NamedTuple):
    number: Array
    factors: Factors  # from which it started
    start_score: Array
    rtol: Array
    limit: Array
    best: Run  # of the earlier jobs
    best_score: Array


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
    share = jnp.sum(sample.filled != 0, dtype=dtype) / jnp.maximum(jnp.sum(sample.is_seen, dtype=dtype), 1)
    is_ample = share * jnp.sum(table.counts(1)) > 4 * float(rank * sum(table.shape)) - 0.5

    # With groups the plain SVD would take as long as all rounds of a start. A power step stands in for it.
    has_svd = not isinstance(table, GroupedTable)
    svds = lax.map(
        lambda is_plain: truncated_svd(svd_key, table, jnp.where(is_plain, values, clipped), rank),
        jnp.arange(1 + has_svd) > 0,
    )

    def begun(number: Array, best: Run, best_score: Array) -> tuple[_Job, Moving]:
        is_start, is_last = number < num_starts, number > num_starts
        picks = number % 4 >= 2 if may_pick else None
        sketched = partial(_sketched, la.branch(key, number), table, clipped, rank, picks)
        from_svd = la.row(svds, (is_last & has_svd).astype(jnp.int32))
        factors = la.when(is_start & (number > 0), sketched, from_svd, is_cheap=True)
        may_win = is_last
        if not has_svd:
            factors = la.when(is_last, lambda: _power_step(table, best.factors[0]), factors, is_cheap=True)
            may_win &= objective.score(sample, factors) < objective.score(sample, best.factors)
        # A wide smoothing would lead every start to one minimum.
        narrowing = jnp.where(is_last, 0.01, jnp.array([1, 1, 0.1, 0.01], dtype)[number % 4])
        start = begin(factors, narrowing * first_width(objective, sample, factors))
        # The plain SVD is refined only if it beats all the starts.
        score = la.when(may_win, lambda: objective.score(table, factors), best_score, is_cheap=True)
        tolerance = jnp.where(is_start, jnp.maximum(rtol, _SCREEN_RTOL), rtol).astype(dtype)
        rounds = jnp.where(
            is_start, jnp.minimum(limit, _SCREEN_ROUNDS), limit * (~is_last | (score < best_score))
        )
        job = _Job(number, factors, score, tolerance, rounds.astype(jnp.int32), best, best_score)
        return job, at_rest(la.select(number == num_starts, best, start))

    def turn(job: _Job, end: Moving) -> tuple[_Job, Moving]:
        number, run, is_last = job.number, end.run, job.number > num_starts
        if (objective.p or 1) < 1 and table.values.size <= _MOST_HOPPED:
            run = run._replace(factors=_hopped(la.branch(hop_key, number), table, objective, run.factors))
        wins = job.start_score < job.best_score
        score = la.when(
            job.limit > 0, lambda: objective.score(table, run.factors), job.best_score, is_cheap=True
        )
        run = run._replace(factors=la.select(wins & (job.start_score < score), job.factors, run.factors))
        is_best = jnp.where(is_last, wins, (score < job.best_score) | (number == 0) | (number == num_starts))
        best, best_score = la.select(is_best, (run, score), (job.best, job.best_score))
        is_found = (number >= 0) & (number < num_starts) & is_ample & _is_recovered(sample, best.factors)
        return begun(jnp.where(is_found, num_starts, number + 1).astype(jnp.int32), best, best_score)

    # An empty job comes first, so that the program begins one in a single place.
    zeros, zero = jax.tree.map(lambda stack: jnp.zeros_like(stack[0]), svds), jnp.zeros((), dtype)
    empty = _Job(jnp.int32(-1), zeros, zero, zero, jnp.int32(0), begin(zeros, zero), zero)
    advance = rounds_of(table, sample, objective)
    # A round takes a GPU twenty times as long as a test does, so none is wasted to save tests.
    rounds = la.Inner(lambda job, s: goes_on(s, job.limit), lambda job, s: advance(s, job.rtol), 1)
    start = empty, at_rest(empty.best)
    return la.nested_loops(lambda job: job.number <= num_starts + 1, rounds, turn, start)[0].best
