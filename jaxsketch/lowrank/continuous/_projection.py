"""Weighted least squares by damped variable projection.

The longer factor is eliminated, and Levenberg–Marquardt steps move the other, with Kaufman's approximation of
the Hessian. Unlike alternation it follows the narrow valleys of structured missing data. See Hong and
Fitzgibbon, "Secrets of matrix factorization: approximations, numerics, manifold optimization and random
restarts".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxsketch import linalg as la
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._alternate import Run, begin
from jaxsketch.lowrank.continuous._gauge import balancing, row_lengths
from jaxsketch.lowrank.continuous._irls_step import step
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._solve import Effort

_CHUNKS = la.Blocks(2**20)
_MOST_STEPS = 300
_AFFORDABLE = 2e10
_FIRST_DAMPING = 1e-3
# A start is eased by so many rounds of alternation, under a ridge that falls between these shares of ‖A‖.
_EASING_ROUNDS = 100
_EASING_RIDGES = 1e-2, 1e-5
# Two starts that end this near each other have found one minimum.
_SAME = 1e-6
# Small problems get further starts all the same, until their steps cost this much together.
_SPARE_COST = 1e7


def step_cost(shape: tuple[int, int], rank: int) -> float:
    """Floating-point operations in a step."""
    short, long = sorted(shape)
    return 2 * long * short**2 * rank * (rank + 1) + (short * rank) ** 3 / 3


def is_affordable(table: Table, rank: int) -> bool:
    # A list of entries must not be spread into a table that dwarfs it.
    is_sparse = table.shape[0] * table.shape[1] > max(2**20, 20 * table.values.size)
    return not is_sparse and step_cost(table.shape, rank) <= _AFFORDABLE


class _Point(NamedTuple):
    factors: Factors
    bases: Array  # for each row, an orthonormal basis of its weighted design, of shape (n, rank, d)
    residuals: Array
    loss: Array


@jax.jit
def _eliminate(table: Table, objective: Objective, right: Array) -> _Point:
    """By QR: the designs that make alternation stall are too ill-conditioned for normal equations."""
    k, weights = len(right), table.weigh(1.0)
    designs = weights[:, :, None] * right.T
    floors = 4 * la.epsilon(table.dtype) * la.magnitude(designs.reshape(len(designs), -1), axis=1)
    floors = floors if objective.ridge is None else jnp.maximum(floors, jnp.sqrt(objective.ridge))
    q, r = jnp.linalg.qr(jnp.hstack([floors[:, :, None] * jnp.eye(k, dtype=table.dtype), designs]))
    bases = q[:, k:].transpose(0, 2, 1)
    targets = table.weigh(table.values)
    along = la.matmul(bases, targets[:, :, None])
    factors = solve_triangular(r, along)[:, :, 0].T, right
    # Taken from the bases, the residuals stay accurate where large coefficients cancel.
    residuals = targets - la.matmul(q[:, k:], along)[:, :, 0]
    return _Point(factors, bases, residuals, jnp.sum(residuals**2) + objective.penalty(factors))


def _hessian(table: Table, point: _Point) -> Array:
    """The Schur complement of the Gauss–Newton matrix, without the ridge, for `right.ravel()`."""
    left, (_, k, d), weights = point.factors[0], point.bases.shape, table.weigh(1.0)

    def add(total: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        u, bases = rows
        # Fused, this sum takes half the time of a batch of thin products.
        projectors = sum(bases[:, a, :, None] * bases[:, a, None] for a in range(k))
        return total + la.matmul(la.outer_pairs(u.T), jnp.reshape(projectors, (len(u), -1))), None

    def in_chunks(size: int) -> Array:
        chunks = la.in_chunks(max(size, 64), left.T, weights[:, None] * point.bases)
        return la.scan(add, jnp.zeros((k * (k + 1) // 2, d * d), left.dtype), chunks)[0]

    coupling = _CHUNKS.run(in_chunks, left.shape[1], d * d).reshape(-1, d, d)
    direct = table.times(weights**2, la.outer_pairs(left), 1)[:, None] * jnp.eye(d, dtype=left.dtype)
    return la.from_pairs(direct - coupling, k).transpose(0, 2, 1, 3).reshape(k * d, k * d)


class _State(NamedTuple):
    point: _Point
    hessian: Array
    is_fresh: Array  # whether the point has moved since the Hessian was formed
    damping: Array
    iterations: Array
    converged: Array


def _descend(
    table: Table, objective: Objective, right: Array, rtol: Array, limit: Array
) -> tuple[Run, Array]:
    (k, d), dtype = right.shape, right.dtype
    eps, ridge = la.epsilon(dtype), 0.0 if objective.ridge is None else objective.ridge
    noise = (4 * eps) ** 2 * jnp.sum(table.weigh(table.values) ** 2)
    # The Hessian's own size is no guide: it leaps whenever one row's regression is nearly singular.
    size = la.magnitude(jnp.sum(table.weigh(table.values) ** 2) / d)

    def regauged(left: Array, right: Array) -> Array:
        if objective.ridge is None:
            return jnp.linalg.qr(right.T)[0].T
        return la.matmul(balancing((left, right))[1], right)

    def advance(s: _State) -> _State:
        (left, right), loss = s.point.factors, s.point.loss
        descent = table.times(table.weigh(s.point.residuals), left, 1) - ridge * right
        hessian = la.when(s.is_fresh, lambda: _hessian(table, s.point), s.hessian)
        shift = (ridge + s.damping * size) * jnp.eye(d, dtype=dtype)
        if objective.ridge is None:
            # A step within the row space changes nothing.
            shift += size * la.matmul(right.T, right)
        root = lax.linalg.cholesky(hessian + jnp.kron(jnp.eye(k, dtype=dtype), shift), symmetrize_input=False)
        change = cho_solve((root, True), descent.ravel()).reshape(k, d)
        promised = jnp.sum(change * (descent + s.damping * size * change))
        is_solved = jnp.isfinite(promised)
        trial = _eliminate(table, objective, regauged(left, jnp.where(is_solved, right + change, right)))
        # The last steps gain less than the rounding error of the loss.
        slack = 4 * eps * loss + jnp.sqrt(noise * loss / table.values.size)
        is_better = is_solved & (trial.loss <= loss + slack)
        # Nielsen's rule: the better the model's promise was kept, the less damping.
        kept = jnp.clip((loss - trial.loss) / promised, 0, 1)
        factor = jnp.where(is_better, jnp.maximum(1 - (2 * kept - 1) ** 3, 0.1), 5)
        converged = promised * jnp.sqrt(1 + s.damping / eps**0.5) <= rtol * loss + noise
        damping = jnp.maximum(s.damping * factor, eps**2)
        return _State(
            la.select(is_better, trial, s.point), hessian, is_better, damping, s.iterations + 1, converged
        )

    zero = jnp.zeros((), dtype)
    point = _eliminate(table, objective, regauged(right, right) if objective.ridge is None else right)
    start = _State(
        point,
        jnp.zeros((k * d, k * d), dtype),
        jnp.bool_(True),
        zero + _FIRST_DAMPING,
        jnp.int32(0),
        jnp.bool_(False),
    )
    limit = jnp.minimum(limit, _MOST_STEPS)
    end = la.while_loop(
        lambda s: ~s.converged & (s.iterations < limit) & (s.damping < 1 / eps), advance, start
    )
    return Run(end.point.factors, zero + 1, end.iterations, end.converged), end.point.loss


def _eased(table: Table, objective: Objective, right: Array, rounds: Array) -> Array:
    """A ridge keeps a start from the valleys in which some rows' coefficients grow without bound."""
    size = la.magnitude(jnp.sqrt(jnp.sum(table.weigh(table.values) ** 2) * jnp.mean(table.weigh(1.0) ** 2)))
    high, low = _EASING_RIDGES

    def advance(i: Array, factors: Factors) -> Factors:
        extra = size * high * (low / high) ** (i.astype(size.dtype) / _EASING_ROUNDS)
        eased = Objective(objective.loss, extra if objective.ridge is None else objective.ridge + extra)
        for side in (0, 1):
            factors = step(table, eased, factors, side, size).factors
        return factors

    right *= jnp.sqrt(la.magnitude(la.norm(table.filled)) / len(right)) / row_lengths(right)
    start = jnp.zeros((len(right), table.shape[0]), right.dtype), right
    return la.fori_loop(jnp.int32(0), rounds, advance, start)[1]


def project(
    key: Array, table: Table, objective: Objective, first: Factors, is_given: Array | bool, effort: Effort
) -> Run:
    """From `first` and, unless the caller gave it, from random starts until the lowest loss is met twice."""
    table = table.dense()
    if table.shape[0] < table.shape[1]:
        best = project(key, jax.tree.map(jnp.transpose, table), objective, first[::-1], is_given, effort)
        return best._replace(factors=best.factors[::-1])
    if is_given is True:
        return _descend(table, objective, first[1], effort.rtol, effort.limit)[0]
    eps, fewest = la.epsilon(table.dtype), min(8, int(_SPARE_COST / step_cost(table.shape, len(first[0]))))
    noise = (16 * eps) ** 2 * jnp.sum(table.weigh(table.values) ** 2)

    def restart(state: tuple[Array, Run, Array, Array]) -> tuple[Array, Run, Array, Array]:
        count, best, lowest, was_repeated = state
        drawn = la.draw_probes(la.branch(key, count), "gaussian", len(first[1]), table.shape[1], table.dtype)
        # Eased starts tend to agree, so some are left as they are.
        rounds = jnp.where(is_given | ((count > 0) & (count % 2 == 0)), 0, jnp.int32(_EASING_ROUNDS))
        right = _eased(table, objective, jnp.where(count == 0, first[1], drawn), rounds)
        run, loss = _descend(
            table, objective, jnp.where(is_given, first[1], right), effort.rtol, effort.limit
        )
        is_same = jnp.abs(loss - lowest) <= jnp.maximum(max(_SAME, 100 * eps), 10 * effort.rtol) * loss
        is_better = (count == 0) | jnp.where(
            is_same & (run.converged != best.converged), run.converged, loss < lowest
        )
        best, lowest = la.select(is_better, (run, loss), (best, lowest))
        return count + 1, best, lowest, (is_same & best.converged) | (was_repeated & ~is_better)

    def goes_on(state: tuple[Array, Run, Array, Array]) -> Array:
        count, _, lowest, is_repeated = state
        is_open = (count < effort.num_starts) & (lowest > noise) & (~is_repeated | (count < fewest))
        return (count == 0) | (is_open & jnp.logical_not(is_given))

    zero = jnp.zeros((), table.dtype)
    return la.while_loop(
        goes_on, restart, (jnp.int32(0), begin(first, zero), zero + jnp.inf, jnp.bool_(False))
    )[1]
