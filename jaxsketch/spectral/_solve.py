"""Linear systems with a positive definite matrix."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key, check_real
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._solution import Solution
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.operators._columns import as_columns, example_input
from jaxsketch.operators._convert import square_operator
from jaxsketch.spectral._preconditioner import (
    SOLVE_COPIES,
    Given,
    Preconditioner,
    affordable_rank,
    check_diagonal,
    check_preconditioner,
    known_diagonal,
    precondition,
    shifted_product,
)

_DEFAULT_RANK = 256
_MOST_ITERATIONS = 10_000
# Building a preconditioner takes so many times n·rank² operations, besides its products.
_BUILD_WORK = 16


class _Plan(NamedTuple):
    rank: int
    is_optional: bool  # whether a few products decide if the rest are spent
    patience: int  # the iterations before that; 0 to do it once for all solves
    width: int  # the most right-hand sides at once


@public
def solve(
    key: Array,
    A: Any,
    b: Any,
    shift: float | Array = 0.0,
    *,
    start: Any = None,
    rtol: float | Array | None = None,
    max_iterations: int | None = None,
    rank: int | None = None,
    diagonal: Any = None,
    preconditioner: Any = None,
    like: Any = None,
) -> Solution:
    """Solve (A + shift·I) x = b by conjugate gradients, where that matrix is Hermitian and positive definite.

    It starts with no preconditioner but the diagonal, if that is at hand. Once the iterations have cost as
    much as a Nyström preconditioner would, it builds one, if a few products show that the spectrum decays. So
    it takes at most about twice as long as the better choice. All right-hand sides share each block product.

    `converged` rests on the true residual. x is NaN if the iteration shows the matrix to be indefinite.
    Derivatives in A, b and the shift, of any order, come from further solves.

    Args:
        key: A JAX random key.
        A: A Hermitian matrix: anything that `as_operator` takes.
        b: A vector, an (n, k) block of right-hand sides, or a pytree shaped like A's input, or a batch of
            such along a first axis.
        shift: A real number.
        start: A guess in the form of b, such as the last step's solution. The iteration begins from its best
            multiple, so a bad one costs one product. It has no derivative.
        rtol: The largest accepted ‖b − (A + shift·I) x‖ / ‖b‖. By default √ε, which is 3e-4 in float32
            and 1e-8 in float64, and the iteration aims at ε^(3/4).
        max_iterations: By default 10 n, and at most 10,000.
        rank: Build the Nyström preconditioner at once, from so many products; 0 for none. By default it has
            256, or as many as the memory budget allows, and at most n/2.
        diagonal: The diagonal of A or an approximation, as in `logdet`.
        preconditioner: Your own, in place of those: a positive definite operator near (A + shift·I)⁻¹, in any
            form that A may have; or a pair, as in `logdet`. `js.spectral.preconditioner` builds one.
        like: An example input, if A is a function; b by default.

    Returns:
        A `Solution` whose `x` has the form of b.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> t = jnp.linspace(0, 1, 500)
        >>> K = jnp.exp(-20 * (t - t[:, None]) ** 2)
        >>> solution = js.spectral.solve(jax.random.key(0), K, jnp.sin(6 * t), shift=0.1)
        >>> print(solution.converged, f"{(K @ solution.x + 0.1 * solution.x)[-1]:.2f} {jnp.sin(6.0):.2f}")
        True -0.28 -0.28

    References:
        Frangella, Tropp and Udell, "Randomized Nyström preconditioning".
    """
    key = check_key(key)
    op = square_operator("A solve", A, example_input(A, "b", b) if like is None else like)
    columns = as_columns("b", b, op)
    b, count = columns.native, columns.native.shape[1]
    if start is not None:
        start = as_columns("start", start, op).native
        if start.shape != b.shape or (start.dtype.kind, b.dtype.kind) == ("c", "f"):
            raise ValueError(
                f"start has {start.shape[1]} vectors of {start.dtype}, but b {count} of {b.dtype}."
            )
    # The updated residual runs ahead of the true one.
    tolerances = _tolerances(op) if rtol is None else (check_real("rtol", rtol, 0) / 2, rtol)
    limit = iteration_limit(op) if max_iterations is None else check_count("max_iterations", max_iterations)
    own = check_diagonal(diagonal, op), check_preconditioner(preconditioner, op)
    plan = _plan(op, count, rank, own[1] is not None)
    solution = _solve(key, op, b, start, check_real("shift", shift), own, tolerances, limit, plan)
    residual = solution.residual[0] if columns.is_single else solution.residual
    return dataclasses.replace(solution, x=columns.restore(solution.x), residual=residual)


def preconditioner_rank(op: Operator, rank: Any, columns: int = 1) -> int:
    most = (
        min(_DEFAULT_RANK, affordable_rank(op, None, columns))
        if rank is None
        else check_count("rank", rank, 0)
    )
    return min(most, op.shape[0] // 2)


def _plan(op: Operator, count: int, rank: Any, is_given: bool) -> _Plan:
    n, width = op.shape[0], block_width(op, max(1, count), SOLVE_COPIES)
    size = preconditioner_rank(op, rank, width) * (not is_given)
    if rank is not None or width < count or not size:
        return _Plan(size, rank is None, 0, width)
    cost = size * (1 + _BUILD_WORK * n * size / op._work)
    return _Plan(size, True, max(1, int(cost / max(count, op._free_columns))), width)


@compiled("plan")
def _solve(
    key: Array,
    op: Operator,
    b: la.Block,
    start: la.Block | None,
    shift: Array,
    own: tuple[Operator | None, Given | None],
    tolerances: tuple[Array, Array],
    limit: Array,
    plan: _Plan,
) -> Solution:
    shift, count = jnp.asarray(shift, jnp.finfo(op.dtype).dtype), b.shape[1]
    fixed_op, fixed_shift, (diagonal, given), start = lax.stop_gradient((op, shift, own, start))
    build = partial(precondition, key, fixed_op, fixed_shift, known_diagonal(fixed_op, diagonal))
    S = build(0 if plan.patience else plan.rank, plan.is_optional, given)
    later = (plan.patience, partial(build, plan.rank, True)) if plan.patience else None

    def together(b: la.Block, start: la.Block | None) -> Solution:
        return solve_with(op, shift, S, b, lax.stop_gradient(tolerances), limit, start, later)[0]

    if count <= plan.width:
        return together(b, start)
    groups = -(-count // plan.width)
    stacks = [None if x is None else la.grouped(x, groups) for x in (b, start)]
    found = lax.map(lambda pair: together(*pair), stacks)
    spent = jnp.sum(found.num_matvecs - S.num_matvecs, dtype=jnp.int32) + S.num_matvecs
    x, residual = la.ungrouped(found.x)[:, :count], found.residual.ravel()[:count]
    return Solution(x, jnp.all(found.converged), residual, jnp.max(found.num_iterations), spent)


def _tolerances(op: Operator) -> tuple[float, float]:
    return la.epsilon(op.dtype) ** 0.75, max(la.epsilon(op.dtype), op._coarseness) ** 0.5


def iteration_limit(op: Operator) -> int:
    return min(10 * op.shape[0], _MOST_ITERATIONS)


def solve_with(
    op: Operator,
    shift: Array,
    S: Preconditioner,
    b: la.Block,
    tolerances: tuple[Any, Any] | None = None,
    limit: Array | None = None,
    start: la.Block | None = None,
    later: tuple[int, Callable[[], Preconditioner]] | None = None,
) -> tuple[Solution, la.Block]:
    """Also b − (A + shift·I) x. The tolerances are the residual to aim at, and the one that is accepted.

    `later` has a number of iterations, and builds a preconditioner that takes over from S after those.
    """
    aim, accepted = tolerances or _tolerances(op)
    multiply = partial(shifted_product, *lax.stop_gradient((op, shift)))
    most = iteration_limit(op) if limit is None else limit

    def iterate(b: la.Block) -> tuple[la.Block, tuple[Array, Array]]:
        guess = None if start is None else (start.astype(b.dtype), multiply(start.astype(b.dtype)))
        state = la.start_cg(b, S.solve, aim, guess)
        state = la.run_cg(multiply, S.solve, state, most if later is None else jnp.minimum(later[0], most))
        found, spent = la.cg_result(state), S.num_matvecs

        def further(better: Preconditioner) -> tuple[Any, Array]:
            resumed = la.when(better.has_basis, lambda: la.restart_cg(state, better.solve), state)
            return la.cg_result(la.run_cg(multiply, better.solve, resumed, most)), better.num_matvecs

        if later is not None:
            found, spent = la.when(la.cg_goes_on(state, most), lambda: further(later[1]()), (found, spent))
        return la.where(found.is_definite, found.x, jnp.nan), (found.iterations, spent)

    x, (iterations, spent) = la.implicit_solve(partial(shifted_product, op, shift), b, iterate)
    fixed_x, b = lax.stop_gradient((x, b))
    lengths = la.norm(b, axis=0)
    with la.full_precision():
        rest = b - multiply(fixed_x)
    residual = la.norm(rest, axis=0) / jnp.where(lengths == 0, 1, lengths)
    spent += (iterations + 1 + (start is not None)) * b.shape[1]
    return Solution(x, jnp.all(residual <= accepted), residual, iterations, spent), rest


def solved(op: Operator, shift: Array, S: Preconditioner | Given, aim: float, b: la.Block) -> la.Block:
    """x alone, which is linear in b. Having no report, it is NaN if the iterations run out."""
    multiply = partial(shifted_product, *lax.stop_gradient((op, shift)))

    def iterate(b: la.Block) -> tuple[la.Block, None]:
        x, iterations, is_definite = la.conjugate_gradients(multiply, b, S.solve, aim, iteration_limit(op))
        return la.where(is_definite & (iterations < iteration_limit(op)), x, jnp.nan), None

    return la.implicit_solve(partial(shifted_product, op, shift), b, iterate)[0]
