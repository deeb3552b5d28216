"""Any entrywise loss where the missing entries have a pattern, such as a band, that stalls alternation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.losses import lp
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._alternate import alternate, begin
from jaxsketch.lowrank.continuous._gauge import balanced, typical
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._projection import is_affordable, project, step_cost
from jaxsketch.lowrank.continuous._solve import Effort
from jaxsketch.lowrank.continuous._starts import first_width, tempered, truncated_svd

# A walk from rows to columns through known entries forgets its start by a factor a step. Random missing
# entries give about 2 / √(entries in a row), and a band nearly 1. From this factor on, they count as a
# pattern.
_SLOW, _WALKS = 0.7, 6
_REWEIGHTINGS, _STEPS, _RTOL = 10, 15, 1e-5
_RIDGES, _EASING_ROUNDS = (1, 0.3, 0.1, 0.03, 0.01, 0.001), np.int32(50)
# All starts together may take about so many operations, at their most steps.
_BUDGET, _MOST_STEPS, _MOST_STARTS = 1e12, 300, 6


def affordable_starts(table: Table, rank: int) -> int:
    """None for a large table, where under jit the mere branch would take memory, and gather shards."""
    count = min(int(_BUDGET / _MOST_STEPS / step_cost(table.shape, rank)), _MOST_STARTS)
    return count * is_affordable(table, rank)


def is_patterned(table: Table) -> Array:
    def walk(is_seen: Array) -> Array:
        counts = [jnp.maximum(table.sums(is_seen, side), 1) for side in (0, 1)]
        x = jnp.cos(jnp.arange(table.shape[0], dtype=table.dtype) ** 2) * (table.sums(is_seen, 0) > 0)

        def step(_: Array, x: Array) -> Array:
            for side in (1, 0):
                x = x - jnp.sum(counts[1 - side] * x) / jnp.sum(counts[1 - side])
                x = x / la.magnitude(jnp.sqrt(jnp.sum(counts[1 - side] * x * x)))
                x = table.times(is_seen, x[None], side)[0] / counts[side]
            return x

        x = la.fori_loop(0, _WALKS, step, x)
        return jnp.sum(counts[0] * x * x) > _SLOW**2

    lacks_a_quarter = jnp.sum(table.counts(1)) < 0.75 * table.shape[0] * table.shape[1]
    return la.when(lacks_a_quarter, lambda: walk(table.is_seen.astype(table.dtype)), jnp.bool_(False))


def reweighted_projection(
    key: Array, table: Table, sample: Table, objective: Objective, first: Factors
) -> Factors:
    """Weighted least squares by variable projection, again and again with weights from the residuals."""
    rank, power = len(first[0]), min(objective.p or 1, 2)
    squares = Objective(lp(2), objective.ridge)
    effort = Effort(affordable_starts(table, rank), _RTOL, _MOST_STEPS)
    if power == 2:
        return project(key, table, squares, first, False, effort).factors

    def ease(factors: Factors, ridge: Array) -> tuple[Factors, None]:
        eased = Objective(lp(1), ridge)
        start = begin(factors, first_width(eased, sample, factors))
        return alternate(
            table, sample, eased, start, jnp.asarray(_RTOL, ridge.dtype), _EASING_ROUNDS
        ).factors, None

    # Outliers may lead least squares astray, and the pattern a ridge that falls. Seldom both. So there are
    # two series of reweightings, in one loop: from the plain fit, which is number −1, and from the eased one.
    plain = balanced(truncated_svd(key, table, tempered(table, table.filled), rank))
    eased = la.scan(ease, plain, jnp.asarray(_RIDGES, table.dtype))[0]

    def reweight(job: Array, state: tuple[Factors, Factors]) -> tuple[Factors, Factors]:
        factors, other = la.select(job == _REWEIGHTINGS, state[::-1], state)
        sizes, turn = jnp.abs(table.residuals(factors)), (job % _REWEIGHTINGS).astype(table.dtype)
        width = jnp.maximum(typical(sizes) * 0.6**turn, la.epsilon(sizes.dtype))
        roots = jnp.where(job < 0, 1, jnp.sqrt(power / 2) * jnp.maximum(sizes, width) ** (power / 2 - 1))
        weighted = table.replace(table.values, table.weigh(roots))
        steps = jnp.where(job < 0, _MOST_STEPS, _STEPS)
        return project(key, weighted, squares, factors, job >= 0, effort._replace(limit=steps)).factors, other

    eased, factors = la.fori_loop(jnp.int32(-1), jnp.int32(2 * _REWEIGHTINGS), reweight, (first, eased))
    return la.select(objective.score(table, eased) < objective.score(table, factors), eased, factors)
