"""A nonnegative fit from end to end: the model, the starts and the derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.losses import lp
from jaxsketch.lowrank._input import prepared
from jaxsketch.lowrank._table import Factors, Listed, Table
from jaxsketch.lowrank.continuous._alternate import Run, begin
from jaxsketch.lowrank.continuous._derivatives import moved, newton_step
from jaxsketch.lowrank.continuous._gauge import scaled
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._solve import Effort, Fitted, flagged
from jaxsketch.lowrank.nmf._hals import descend, equalised
from jaxsketch.lowrank.nmf._quadratic import Model, Ridged, Weighted, Whole, apply_gram, compressed, whole
from jaxsketch.operators import Operator
from jaxsketch.spectral import svd

# Starts are compared after at most so many rounds.
_SCREEN_ROUNDS = 200


def _nndsvd(u: Array, s: Array, vh: Array) -> Factors:
    """NNDSVD: of each singular pair, the positive or the negative parts, whichever have the larger product.

    See Boutsidis and Gallopoulos, "SVD based initialization: a head start for nonnegative matrix
    factorization".
    """
    ups, downs = ([jnp.maximum(sign * f, 0) for f in (u.T, vh)] for sign in (1, -1))
    up, down = (la.norm(left, axis=1) * la.norm(right, axis=1) for left, right in (ups, downs))
    left, right = (jnp.where((up >= down)[:, None], *parts) for parts in zip(ups, downs, strict=True))
    # A component of size 0 could never grow.
    roots = jnp.sqrt(jnp.maximum(s, la.epsilon(s.dtype) * s[0]))[:, None]
    return roots * left, roots * right


def _best_run(key: Array, model: Model, rank: int, effort: Effort, sketch_rows: int) -> Run:
    svd_key, key = la.branches(key, 2)
    u, s, vh = svd(svd_key, model.guide(), sketch_rows or rank, num_iterations=1)
    first = _nndsvd(u[:, :rank], s[:rank], vh[:rank])
    if sketch_rows:
        model = (
            Ridged(compressed(u, s, vh), model.ridge) if isinstance(model, Ridged) else compressed(u, s, vh)
        )

    def work(job: Array, state: tuple[Run, Array]) -> tuple[Run, Array]:
        best, lowest = state
        # Random starts have the leading component's profile, so that rows and columns of 0 stay so.
        left, right = (
            la.fractions(la.seed_of(seed), *f.shape).astype(f.dtype) ** 2
            * (f[0] + f.mean(axis=0))
            * (3 / rank**0.5)
            for seed, f in zip(la.branches(la.branch(key, job), 2), first, strict=True)
        )
        is_last = (job == effort.num_starts) | (effort.num_starts == 1)
        start = la.select(
            job == effort.num_starts, best, begin(la.select(job == 0, first, (left, right)), best.width)
        )
        limit = jnp.where(is_last, effort.limit - start.iterations, jnp.minimum(effort.limit, _SCREEN_ROUNDS))
        run, loss = descend(model, start.factors, effort.rtol, limit)
        run = run._replace(
            iterations=start.iterations + run.iterations, converged=run.converged | start.converged
        )
        return la.select((job == 0) | (job == effort.num_starts) | (loss < lowest), (run, loss), state)

    zero = jnp.zeros((), s.dtype)
    jobs = jnp.asarray(effort.num_starts + (effort.num_starts > 1), jnp.int32)
    return la.fori_loop(jnp.int32(0), jobs, work, (begin(first, zero), zero))[0]


def _linearized(inputs: tuple[Model, Factors], sides: tuple[int, ...]) -> tuple[Factors, Array]:
    model, live = inputs
    fixed, factors = lax.stop_gradient(inputs)

    def descent(model: Model, at: Factors) -> Factors:
        (left_gram, left), (right_gram, right) = (model.quadratic(at[1 - side], side) for side in (0, 1))
        return left - apply_gram(left_gram, at[0]), right - apply_gram(right_gram, at[1])

    def hessian(x: Factors) -> Factors:
        left, right = jax.jvp(functools.partial(descent, fixed), (factors,), (x,))[1]
        return -left, -right

    def grams(basis: Array, side: int) -> Array:
        # Zeros couple the rest differently in each column, so only the diagonal preconditions.
        gram = (
            jnp.atleast_3d(fixed.quadratic(basis, side)[0])
            * jnp.eye(len(basis), dtype=basis.dtype)[:, :, None]
        )
        return jnp.broadcast_to(gram, (len(basis), *factors[side].shape))

    at = moved(live, factors, sides)
    steps = newton_step(hessian, descent(model, at), factors, grams, sides, is_nonnegative=True)
    return moved(live, steps, sides), model.loss(at)


def _fit(
    key: Array,
    data: Table | Operator,
    ridge: Array | None,
    given: Factors | None,
    effort: Effort,
    rank: int,
    sketch_rows: int,
    sides: tuple[int, ...],
) -> Fitted:
    plain: Weighted | Whole
    if isinstance(data, Table):
        table, objective, root = scaled(data, data, Objective(lp(2), ridge))
        plain, unit, ridge = Weighted(table), objective.unit, objective.ridge
    else:
        plain = whole(key, data)
        root, unit = jnp.sqrt(plain.divisor), plain.divisor
        ridge = None if ridge is None else ridge / unit
    model = plain if ridge is None else Ridged(plain, ridge)
    fixed = lax.stop_gradient(model)
    if given is None:
        run = _best_run(key, fixed, rank, effort, sketch_rows)
    else:
        given = given[0] / root, given[1] / root
        start = lax.stop_gradient((jnp.maximum(given[0], 0), jnp.maximum(given[1], 0)))
        run = descend(fixed, start, effort.rtol, effort.limit, sides)[0]
    factors: Any = list(run.factors)
    if isinstance(data, Table):
        for side in sides:
            factors[side] = factors[side] * (data.counts(side) > 0)
    if len(sides) == 2:
        left, right = equalised(factors)
        order = jnp.argsort(-jnp.sum(left * left, axis=1))
        factors = left[order], right[order]
    elif given is not None:
        factors = factors[0], given[1]
    linearized = functools.partial(_linearized, sides=sides)
    (left, right), loss = la.with_derivatives(linearized, (model, factors), (factors, model.loss(factors)))
    return flagged((root * left, root * right), loss * unit * unit, run, jnp.isfinite(model.energy()))


@compiled("rank", "sketch_rows", "sides", "may_be_whole")
def fit_nonnegative(
    key: Array,
    data: Table | Operator,
    ridge: Array | None,
    given: Factors | None,
    effort: Effort,
    rank: int,
    sketch_rows: int,
    sides: tuple[int, ...],
    may_be_whole: bool,
) -> tuple[Fitted, Array]:
    """Also whether entries are missing. If none is, a table that `may_be_whole` serves as an operator."""

    def fit(data: Table | Operator) -> Fitted:
        return _fit(key, data, ridge, given, effort, rank, sketch_rows, sides)

    if not isinstance(data, Table):
        return fit(data), jnp.bool_(False)
    table = prepared(data)
    if not may_be_whole or isinstance(table, Listed):
        return fit(table), table.has_missing
    fitted = la.cond(table.has_missing, lambda: fit(table), lambda: fit(table.operator(table.filled)))
    return fitted, table.has_missing
