"""Alternating least squares in which all the regressions of a side share one sketch."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._table import Factors, Table, with_side
from jaxsketch.lowrank.continuous._alternate import Run
from jaxsketch.lowrank.continuous._gauge import balancing, row_lengths, transformed
from jaxsketch.lowrank.continuous._objective import Objective

SKETCHES = ("count_sketch", "gaussian")
# The iteration ends after so many rounds without a new lowest loss.
_PATIENCE = 3


def _sketch(key: Array, kind: str, size: int, weights: Array, basis: Array, r: Array) -> tuple[Array, Array]:
    """S diag(wⱼ) Bᵀ and S rⱼ for each column j, of shapes (rank, size, d) and (size, d)."""
    n, dtype = len(r), r.dtype
    if size >= n:
        return basis[:, :, None] * weights, r
    if kind == "gaussian":
        S = la.draw_probes(key, "gaussian", size, n, dtype) / size**0.5
        return lax.map(lambda b: la.matmul(S * b, weights), basis), la.matmul(S, r)
    # Buckets of equal size make the sketch one batched product. Places from n on are empty.
    order_key, sign_key = jax.random.split(key)
    order = jax.random.permutation(order_key, jnp.arange(n + -n % size, dtype=jnp.int32)).reshape(size, -1)
    signs = jnp.where(order < n, la.draw_probes(sign_key, "rademacher", size, order.shape[1], dtype), 0)
    order = jnp.minimum(order, n - 1)
    designs = la.matmul((basis[:, order] * signs).transpose(1, 0, 2), weights[order])
    return designs.transpose(1, 0, 2), la.matmul(signs[:, None], r[order])[:, 0]


@compiled("kind", "size")
def alternate_sketched(
    key: Array,
    table: Table,
    objective: Objective,
    factors: Factors,
    kind: str,
    size: int,
    rtol: Array,
    limit: Array,
) -> Run:
    """Each step draws a new sketch, and so has a new error: the best round is kept."""
    weights, dtype = table.weigh(1.0), table.dtype
    ridge = 0.0 if objective.ridge is None else objective.ridge
    noise = (4 * la.epsilon(dtype)) ** 2 * jnp.sum(table.weigh(table.values) ** 2)

    def step(key: Array, factors: Factors, side: int) -> Factors:
        lengths, x = row_lengths(factors[1 - side]), factors[side]
        w, r = (a.T if side == 0 else a for a in (weights, table.residuals(factors)))
        designs, targets = _sketch(key, kind, size, w, factors[1 - side] / lengths, r)
        grams = la.matmul(designs.transpose(2, 0, 1), designs.transpose(2, 1, 0)).transpose(1, 2, 0)
        grams += jnp.diag(ridge / lengths[:, 0] ** 2)[:, :, None]
        b = jnp.sum(designs * targets, axis=1) - ridge * x / lengths
        return with_side(factors, side, x + la.solve_grams(grams, b) / lengths)

    def advance(
        state: tuple[Factors, Factors, Array, Array, Array],
    ) -> tuple[Factors, Factors, Array, Array, Array]:
        factors, best, lowest, idle, iterations = state
        for side, part in enumerate(jax.random.split(jax.random.fold_in(key, iterations))):
            factors = step(part, factors, side)
        factors = transformed(balancing(factors), factors)
        loss = objective.score(table, factors)
        idle = jnp.where(loss < (1 - rtol) * lowest - noise, 0, idle + 1)
        return factors, *la.select(loss < lowest, (factors, loss), (best, lowest)), idle, iterations + 1

    start = factors, factors, objective.score(table, factors), jnp.int32(0), jnp.int32(0)
    _, best, _, idle, iterations = la.while_loop(
        lambda s: (s[3] < _PATIENCE) & (s[4] < limit), advance, start
    )
    return Run(best, jnp.ones((), dtype), iterations, idle >= _PATIENCE)
