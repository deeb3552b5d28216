"""A nonnegative fit from end to end: the model, the starts and the derivatives."""

import dataclasses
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
from jaxsketch.lowrank.continuous._derivatives import newton_step
from jaxsketch.lowrank.continuous._gauge import row_lengths, scaled
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._solve import Effort, Fitted, flagged
from jaxsketch.lowrank.nmf._hals import descend, equalised
from jaxsketch.lowrank.nmf._poisson import Counts, multiply
from jaxsketch.lowrank.nmf._quadratic import Model, Ridged, Weighted, apply_gram, compressed, whole
from jaxsketch.operators import Operator
from jaxsketch.spectral import svd

Sides = tuple[int, ...]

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


def _rough_svd(key: Array, op: Operator, rank: int) -> tuple[Array, Array, Array]:
    """By subspace iteration, at unit scale. It is enough for a start, and halves a fit's compilation."""
    width, eps = min(rank + 10, *op.shape), la.epsilon(op.dtype)

    def step(_: Array, state: Factors) -> Factors:
        u = op._matmat(state[1])
        squares = la.diagonal(gram := la.inner(u, u))
        units = lax.rsqrt(jnp.where(squares > 0, squares, 1))[:, None]
        root = la.definite_root(gram * units * units.T, jnp.asarray(16 * eps, u.dtype), 16, 1 / eps)[0]
        return (u := la.matmul(u, units * la.invert_upper(root))), op.H._matmat(u)

    draws = (la.fractions(la.seed_of(key), op.shape[1], width) - 0.5).astype(op.dtype)
    u, v = la.fori_loop(0, 4, step, (jnp.zeros((op.shape[0], width), op.dtype), draws))
    squares, turn = la.eigh(-la.inner(v, v))
    s = jnp.sqrt(jnp.maximum(-squares, -eps * squares[0]))
    return la.matmul(u, turn), s, la.matmul(v, turn / jnp.where(s > 0, s, 1)).T


def _with_fixed(start: Factors, fixed: Array | None) -> Factors:
    """The fixed components come first, in place of those that are most like them."""
    if fixed is None:
        return start
    units = [f / row_lengths(f) for f in (fixed, start[1])]
    order = jnp.argsort(-jnp.max(la.matmul(units[0], units[1].T), axis=0))
    left, right = start[0][order], start[1][order]
    ratios = row_lengths(right[: len(fixed)]) / row_lengths(fixed)
    return left.at[: len(fixed)].multiply(ratios), right.at[: len(fixed)].set(fixed)


def _run(model: Any, start: Factors, rtol: Array, limit: Array, sides: Sides, held: int) -> Any:
    return (multiply if isinstance(model, Counts) else descend)(model, start, rtol, limit, sides, held)


def _best_run(key: Array, model: Any, fixed: Any, rank: int, effort: Effort, rows: int, sides: Sides) -> Run:
    """With so many `rows` in its sketch, if it has one."""
    svd_key, key = la.branches(key, 2)
    decompose = functools.partial(svd, num_iterations=1) if rows else _rough_svd
    u, s, vh = decompose(svd_key, model.guide(), rows or rank)
    first = _nndsvd(u[:, :rank], s[:rank], vh[:rank])
    if rows:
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
        new = la.select(job == 0, first, (left, right))
        new = _with_fixed(model.blurred(new) if isinstance(model, Counts) else new, fixed)
        start = la.select(job == effort.num_starts, best, begin(new, best.width))
        limit = jnp.where(is_last, effort.limit - start.iterations, jnp.minimum(effort.limit, _SCREEN_ROUNDS))
        run, loss = _run(model, start.factors, effort.rtol, limit, sides, 0 if fixed is None else len(fixed))
        run = run._replace(
            iterations=start.iterations + run.iterations, converged=run.converged | start.converged
        )
        return la.select((job == 0) | (job == effort.num_starts) | (loss < lowest), (run, loss), state)

    zero = jnp.zeros((), s.dtype)
    jobs = jnp.asarray(effort.num_starts + (effort.num_starts > 1), jnp.int32)
    return la.fori_loop(jnp.int32(0), jobs, work, (begin(first, zero), zero))[0]


def _linearized(inputs: tuple[Model | Counts, Factors], sides: Sides, held: int) -> tuple[Factors, Array]:
    model, live = inputs
    frozen, factors = lax.stop_gradient(inputs)

    def descents(model: Any, at: Factors) -> Factors:
        if isinstance(model, Counts):
            return model.descent(at, 0), model.descent(at, 1)
        (left_gram, left), (right_gram, right) = (model.quadratic(at[1 - side], side) for side in (0, 1))
        return left - apply_gram(left_gram, at[0]), right - apply_gram(right_gram, at[1])

    def hessian(x: Factors) -> Factors:
        left, right = jax.jvp(functools.partial(descents, frozen), (factors,), (x,))[1]
        return -left, -right

    def grams(basis: Array, side: int) -> Array:
        # Zeros couple the rest differently in each column, so only the diagonal preconditions.
        if isinstance(frozen, Counts):
            gram = frozen.curvatures(factors, basis, side)
        else:
            gram = jnp.atleast_3d(frozen.quadratic(basis, side)[0])
        return gram * jnp.eye(len(basis), dtype=basis.dtype)[:, :, None] * jnp.ones_like(factors[side])

    def with_live(factors: Factors) -> Factors:
        return factors[0], factors[1].at[:held].set(live[1][:held])

    at = with_live(factors)
    steps = newton_step(hessian, descents(model, at), factors, grams, sides, True, held)
    return with_live(steps), model.loss(at)


def _fit(
    key: Array,
    data: Table | Operator | Counts,
    ridge: Array | None,
    given: Factors | None,
    fixed: Array | None,
    effort: Effort,
    rank: int,
    sketch_rows: int,
) -> Fitted:
    model: Any
    table, held = data.table if isinstance(data, Counts) else data, 0 if fixed is None else len(fixed)
    sides, degree = (0,) if held == rank else (0, 1), 1 if isinstance(data, Counts) else 2
    if isinstance(table, Table):
        table, objective, root = scaled(table, table, Objective(lp(degree), ridge))
        model, unit, ridge = Weighted(table), objective.unit, objective.ridge
    else:
        model = whole(key, table)
        root, unit = jnp.sqrt(model.divisor), model.divisor
        ridge = None if ridge is None else ridge / unit
    if isinstance(data, Counts):
        model = dataclasses.replace(data, table=model.table, ridge=ridge)
    elif ridge is not None:
        model = Ridged(model, ridge)
    frozen, still = lax.stop_gradient((model, None if fixed is None else fixed / root))
    if given is None and held < rank:
        run = _best_run(key, frozen, still, rank, effort, sketch_rows, sides)
    else:
        start: Any = given or [jnp.zeros((rank, size), root.dtype) for size in model.shape]
        left, right = (jnp.maximum(lax.stop_gradient(f) / root, 0) for f in start)
        start = left, right if still is None else right.at[:held].set(still)
        run = _run(frozen, start, effort.rtol, effort.limit, sides, held)[0]
    factors: Any = list(run.factors)
    if isinstance(data, Table):
        factors = [f * (data.counts(side) > 0) for side, f in enumerate(factors)]
    if len(sides) == 2:
        left, right = equalised(factors, held)
        order = jnp.argsort(-jnp.sum(left * left, axis=1).at[:held].set(jnp.inf))
        factors = left[order], right[order]
    factors = factors[0], factors[1] if fixed is None else factors[1].at[:held].set(fixed / root)
    linearized = functools.partial(_linearized, sides=sides, held=held)
    (left, right), loss = la.with_derivatives(linearized, (model, factors), (factors, model.loss(factors)))
    right = root * right if fixed is None else (root * right).at[:held].set(fixed)
    loss = loss * unit * unit ** (degree - 1)
    return flagged((root * left, right), loss, run, jnp.isfinite(model.energy()))


@compiled("rank", "sketch_rows", "may_be_whole")
def fit_nonnegative(
    key: Array,
    data: Table | Operator | Counts,
    ridge: Array | None,
    given: Factors | None,
    fixed: Array | None,
    effort: Effort,
    rank: int,
    sketch_rows: int,
    may_be_whole: bool,
) -> tuple[Fitted, Array]:
    """Also whether entries are missing. If none is, a table that `may_be_whole` serves as an operator.

    The first rows of the right factor are `fixed`.
    """

    def fit(data: Table | Operator | Counts) -> Fitted:
        return _fit(key, data, ridge, given, fixed, effort, rank, sketch_rows)

    if isinstance(data, Counts):
        table = prepared(data.table)
        return fit(dataclasses.replace(data, table=table)), table.has_missing
    if not isinstance(data, Table):
        return fit(data), jnp.bool_(False)
    table = prepared(data)
    if not may_be_whole or isinstance(table, Listed):
        return fit(table), table.has_missing
    fitted = la.cond(table.has_missing, lambda: fit(table), lambda: fit(table.operator(table.filled)))
    return fitted, table.has_missing
