"""Basis pursuit: PDHG, and a crossover to the exact vertex once the support shows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_positive, check_real, is_traced
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._solution import Solution
from jaxsketch.operators import Operator
from jaxsketch.operators._columns import relative_residual
from jaxsketch.operators._rows import dense_matrix, rough_norm, take_columns, weighted_gram
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.sensing._primal_dual import Pair, Pursuit, Run, iterate, start_run
from jaxsketch.sensing._support import (
    differentiated,
    fit_columns,
    gram_solver,
    in_layout,
    measurements,
)
from jaxsketch.sketches import Sketch
from jaxsketch.sketches._dense import held

_FIRST_JUMP = 24
_JUMP_ROUNDS = 6
_MOST_COLUMNS = 1024
_MOST_ENTRIES = 2**25
# After this many iterations, or two for each row, up to this many rows are made orthonormal.
_PATIENCE = 384
_MOST_ROWS = 2048


@public
def basis_pursuit(
    S: Any,
    y: Any,
    noise: float | Array = 0.0,
    *,
    rtol: float | None = None,
    max_iterations: int = 50_000,
    fallback: bool = True,
    like: Any = None,
) -> Solution:
    """Minimise ‖x‖₁ subject to ‖S x − y‖₂ ≤ noise. Nothing is random.

    If S has a RIP constant below √2 − 1 at sparsity 2k, then for every x₀ with ‖S x₀ − y‖ ≤ noise the result
    is within O(noise + ‖x₀ − x_k‖₁ / √k) of x₀ in ℓ2, where x_k keeps the k largest entries of x₀.

    `converged` means that x is feasible and that a dual vector proves it optimal, both to `rtol`. It is false
    if no x is feasible. Recoverable signals take tens to hundreds of iterations, of two products each; others
    thousands.

    For real input there are first derivatives in S, y and the noise, from the support and its signs.

    Args:
        S: Real or complex: a sketch, or anything that `as_operator` takes, with an adjoint.
        y: The measurements.
        noise: The largest norm of the residual.
        rtol: As a share of ‖y‖ and ‖x‖₁. By default 1e-5 in float32, and 1e-9 in float64. If the noise is a
            tiny share of y, rounding widens the second, up to √ε.
        max_iterations: The most iterations.
        fallback: A slow iteration on up to 2,048 rows goes on in the eigenbasis of S Sᴴ. False leaves that
            out of the program.
        like: An example input, if S is a function.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.gaussian(jax.random.key(0), 40, 200)
        >>> solution = js.sensing.basis_pursuit(S, S @ jnp.zeros(200).at[7].set(3))
        >>> print(jnp.flatnonzero(solution.x), f"{solution.x[7]:.3f}", solution.converged)
        [7] 3.000 True

    References:
        Candès, "The restricted isometry property and its implications for compressed sensing".
    """
    op, y = measurements(S, y, like)
    noise = check_real("noise", noise, 0)
    rtol = (1e-5 if la.epsilon(y.dtype) > 1e-9 else 1e-9) if rtol is None else check_positive("rtol", rtol)
    limit = check_count("max_iterations", max_iterations)
    has_noise = is_traced(noise) or noise > 0
    may_rotate = fallback and op.shape[0] <= _MOST_ROWS and not isinstance(op, Sketch)
    if jnp.iscomplexobj(y):
        op, y, noise = la.without_derivative((op, y, noise), "Complex basis pursuit has no derivative.")

    def solve(inputs: Any, _: bool) -> _Found:
        found, is_slow = _pursue(*inputs, may_rotate)
        return la.when(is_slow, lambda: _in_eigenbasis(*inputs, found), found) if may_rotate else found

    inputs = op, y, noise, rtol, limit
    # Outside a compiled program, freezing takes a millisecond.
    found = la.freeze(solve, inputs) if any(map(is_traced, jax.tree.leaves(inputs))) else solve(inputs, False)
    return in_layout(op, _solution(op, y, noise, found, has_noise))


class _Found(NamedTuple):
    run: Run  # for y of unit scale
    num_matvecs: Array  # besides the two of each iteration
    is_finite: Array


@compiled("has_noise")
def _solution(op: Operator, y: Array, noise: Array, found: _Found, has_noise: bool) -> Solution:
    run, noise = found.run, jnp.asarray(noise, y.real.dtype)
    x = jnp.where(found.is_finite, run.answer.x * la.magnitude(y), jnp.nan)
    x = x if jnp.iscomplexobj(y) else differentiated(op, y, x, noise if has_noise else None)
    spent = found.num_matvecs + 2 * run.iterations
    return Solution(x, run.is_solved & found.is_finite, relative_residual(op, x, y), run.iterations, spent)


def _posed(op: Operator, y: Array, noise: Array, rtol: Array) -> Pursuit:
    op, unit = held(op, y.real.dtype) if isinstance(op, Sketch) else op, la.magnitude(y)
    noise = jnp.asarray(noise, unit.dtype) / unit
    return Pursuit(op, y / unit, noise, jnp.ones(len(y), unit.dtype), rtol, la.norm(y / unit))


@compiled("may_rotate")
def _pursue(
    op: Operator, y: Array, noise: Array, rtol: Array, limit: Array, may_rotate: bool
) -> tuple[_Found, Array]:
    """Also whether it stopped short, to go on in the eigenbasis."""
    problem = _posed(op, y, noise, rtol)
    correlations = problem.op.H._matvec(problem.y)
    pull = la.norm(correlations)
    # The iteration raises this if it is too low.
    size = 1.1 * rough_norm(problem.op, (correlations / pull)[:, None], 6)
    weight = problem.length**2 * (jnp.max(jnp.abs(correlations)) / pull) / pull * size
    zero = Pair(0 * correlations, 0 * y, 0 * y, 0 * correlations)
    run = start_run(zero, weight, size, jnp.int32(0))._replace(is_solved=problem.length <= problem.noise)
    run, spent = _stages(
        problem, run, jnp.minimum(limit, max(_PATIENCE, 2 * len(y))) if may_rotate else limit
    )
    is_slow = ~run.is_solved & (run.iterations < limit) & jnp.isfinite(weight)
    return _Found(run, spent + 8, jnp.all(jnp.isfinite(correlations))), is_slow


def _stages(problem: Pursuit, run: Run, until: Array) -> tuple[Run, Array]:
    """Iterations, and a crossover whenever they have doubled. Also the products that the crossovers took."""
    m, n = problem.op.shape
    width = min(n, max(1, m // 2), _MOST_COLUMNS, max(1, _MOST_ENTRIES // m))

    def stage(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run = iterate(
            problem, state[0], jnp.minimum(until, jnp.maximum(_FIRST_JUMP, 2 * state[0].iterations))
        )
        # Any other operator's columns would cost more than the iterations that they save.
        if dense_matrix(problem.op) is None:
            return run, state[1]
        crosses = ~run.is_solved & (problem.noise == 0)
        pair, rounds = la.when(
            crosses, lambda: _crossover(problem, run.answer, width), (run.answer, jnp.int32(0))
        )
        landed = run._replace(answer=pair, is_solved=jnp.bool_(True))
        return la.select(crosses & problem.is_solved(pair), landed, run), state[1] + (width + 2) * rounds

    def goes_on(state: tuple[Run, Array]) -> Array:
        return ~state[0].is_solved & (state[0].iterations < until) & jnp.isfinite(state[0].answer.dual[0])

    return la.while_loop(goes_on, stage, (run, jnp.int32(0)))


@compiled()
def _in_eigenbasis(op: Operator, y: Array, noise: Array, rtol: Array, limit: Array, found: _Found) -> _Found:
    """That of A Aᴴ, whose eigenvalues then precondition the dual steps."""
    problem, run = _posed(op, y, noise, rtol), found.run
    values, vectors = la.eigh(weighted_gram(op.H, jnp.full(op.shape[1], 1 / run.size)) / run.size)
    metric = jnp.maximum(values, 0) + 16 * la.epsilon(y.dtype) * values[-1]
    problem = problem._replace(
        op=from_dense(la.adjoint(vectors)) @ op, y=la.inner(vectors, problem.y), metric=metric
    )
    pair = problem.pair(run.answer.x, la.inner(vectors, run.answer.dual))
    run, spent = _stages(problem, start_run(pair, run.weight, 1.02 * run.size, run.iterations), limit)
    return found._replace(run=run, num_matvecs=found.num_matvecs + spent + 2 * (len(y) + 1))


def _crossover(problem: Pursuit, pair: Pair, width: int) -> tuple[Pair, Array]:
    """Guess an exactly sparse solution and a dual vector for it, with `width` columns at a time."""
    op, y = problem.op, problem.y
    least = 4 * la.epsilon(y.dtype)

    def refit(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, scores, _, rounds = state
        support = lax.top_k(scores, width)[1]
        columns = take_columns(op, support)
        values = fit_columns(columns, y)
        lengths = la.norm(columns, axis=0)
        values = jnp.where(jnp.abs(values) * lengths > least * problem.length, values, 0)
        residual = y - la.matmul(columns, values)
        x = jnp.zeros_like(x).at[support].set(values)
        # A missing entry shows in the residual, less the share of its column that the others explain.
        scores = jnp.abs(x + op.H._matvec(residual) / jnp.mean(lengths) * (2 / jnp.mean(lengths)))
        return x, scores, la.norm(residual) <= problem.rtol * problem.length, rounds + 1

    scores = jnp.abs(pair.x) + least * la.magnitude(pair.x) * jnp.abs(pair.correlations)
    start = pair.x, scores, jnp.bool_(False), jnp.int32(0)
    x, _, is_exact, rounds = la.while_loop(lambda s: ~s[2] & (s[3] < _JUMP_ROUNDS), refit, start)

    def certify(state: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
        p, is_held, rounds = state
        sizes = jnp.abs(p.correlations)
        is_held |= sizes > 1
        chosen = lax.top_k(jnp.where(x != 0, jnp.inf, is_held * sizes), width)[1]
        # Off the support, aiming inside the bound leaves room for the next round's changes.
        aim = jnp.where(x != 0, jnp.sign(x), jnp.sign(p.correlations) * jnp.minimum(sizes, 0.9))
        columns = take_columns(op, chosen) * is_held[chosen]
        dual = p.dual + la.matmul(columns, gram_solver(columns)(((aim - p.correlations) * is_held)[chosen]))
        return p._replace(dual=dual, correlations=op.H._matvec(dual)), is_held, rounds + 1

    def is_open(state: tuple[Pair, Array, Array]) -> Array:
        return is_exact & ~problem.is_solved(state[0]) & (state[2] < rounds + _JUMP_ROUNDS)

    end = la.while_loop(is_open, certify, (pair._replace(x=x, image=op._matvec(x)), x != 0, rounds))
    return end[0], end[2]
