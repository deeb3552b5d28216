"""Linear systems with a positive definite matrix."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key, check_real
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._solution import Solution
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import storage_limit
from jaxsketch.operators._columns import as_columns, example_input
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._entries import real_diagonal
from jaxsketch.spectral._preconditioner import (
    Given,
    Preconditioner,
    check_diagonal,
    check_preconditioner,
    precondition,
    shifted_product,
)

_DEFAULT_RANK = 256
_MOST_ITERATIONS = 10_000


@public
def solve(
    key: Array,
    A: Any,
    b: Any,
    shift: float | Array = 0.0,
    *,
    rtol: float | Array | None = None,
    max_iterations: int | None = None,
    rank: int | None = None,
    diagonal: Any = None,
    preconditioner: Any = None,
    like: Any = None,
) -> Solution:
    """Solve (A + shift·I) x = b by conjugate gradients, where that matrix is Hermitian and positive definite.

    The preconditioner is a Nyström approximation of A, if a few products show that its spectrum decays, and
    the diagonal, if that is at hand. With a rank of about twice Σ λ / (λ + shift) over A's eigenvalues λ, the
    expected condition number is below 28. All right-hand sides share each block product.

    `converged` rests on the true residual. x is NaN if the iteration shows the matrix to be indefinite.
    Derivatives in A, b and the shift, of any order, come from further solves with the same preconditioner.

    Args:
        key: A JAX random key.
        A: A Hermitian matrix: anything that `as_operator` takes.
        b: A vector, an (n, k) block of right-hand sides, or a pytree shaped like A's input.
        shift: A real number.
        rtol: The largest accepted ‖b − (A + shift·I) x‖ / ‖b‖. By default √ε, which is 3e-4 in float32
            and 1e-8 in float64, and the iteration aims at ε^(3/4).
        max_iterations: By default 10 n, and at most 10,000.
        rank: The products spent on the Nyström approximation, whether or not the spectrum decays. By default
            256, and at most n/2.
        diagonal: The diagonal of A or an approximation, as in `logdet`.
        preconditioner: Your own, in place of those: a positive definite operator near (A + shift·I)⁻¹, in any
            form that A may have; or a pair, as in `logdet`.
        like: An example input, if A is a function; b by default.

    Returns:
        A `Solution` whose `x` has the form of b.

    Example:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> t = jnp.linspace(0, 1, 500)
        >>> K = jnp.exp(-20 * (t - t[:, None]) ** 2)
        >>> solution = js.spectral.solve(jax.random.key(0), K, jnp.sin(6 * t), shift=0.1)
        >>> print(solution.converged, solution.num_iterations < 5)
        True True

    References:
        Frangella, Tropp and Udell, "Randomized Nyström preconditioning".
    """
    key = check_key(key)
    op = square_operator("A solve", A, example_input(A, "b", b) if like is None else like)
    columns = as_columns("b", b, op)
    n = op.shape[0]
    # The updated residual runs ahead of the true one.
    tolerances = _tolerances(op) if rtol is None else (check_real("rtol", rtol, 0) / 2, rtol)
    limit = iteration_limit(op) if max_iterations is None else check_count("max_iterations", max_iterations)
    size = (
        min(_DEFAULT_RANK, storage_limit(op, None)) if rank is None else check_count("rank", rank, minimum=0)
    )
    arrays = columns.block, check_real("shift", shift), check_diagonal(diagonal, op), tolerances, limit
    given = check_preconditioner(preconditioner, op)
    solution = _solve(key, op, *arrays, given, min(size, n // 2) if given is None else 0, rank is None)
    residual = solution.residual[0] if columns.is_single else solution.residual
    return dataclasses.replace(solution, x=columns.restore(solution.x), residual=residual)


@compiled("rank", "is_optional")
def _solve(
    key: Array,
    op: Operator,
    b: Array,
    shift: Array,
    diagonal: Array | None,
    tolerances: tuple[Array, Array],
    limit: Array,
    given: Given | None,
    rank: int,
    is_optional: bool,
) -> Solution:
    shift = jnp.asarray(shift, jnp.finfo(op.dtype).dtype)
    fixed_op, fixed_shift, diagonal, given = lax.stop_gradient((op, shift, diagonal, given))
    diagonal = real_diagonal(fixed_op) if diagonal is None else diagonal
    S = precondition(key, fixed_op, fixed_shift, diagonal, rank, is_optional, given)
    return solve_with(op, shift, S, b, lax.stop_gradient(tolerances), limit)[0]


def _tolerances(op: Operator) -> tuple[float, float]:
    return la.epsilon(op.dtype) ** 0.75, max(la.epsilon(op.dtype), op._rounding) ** 0.5


def iteration_limit(op: Operator) -> int:
    return min(10 * op.shape[0], _MOST_ITERATIONS)


def solve_with(
    op: Operator,
    shift: Array,
    S: Preconditioner,
    b: Array,
    tolerances: tuple[Any, Any] | None = None,
    limit: Array | None = None,
) -> tuple[Solution, Array]:
    """Also b − (A + shift·I) x. The tolerances are the residual to aim at, and the one that is accepted."""
    aim, accepted = tolerances or _tolerances(op)
    multiply = partial(shifted_product, *lax.stop_gradient((op, shift)))

    def iterate(b: Array) -> tuple[Array, Array]:
        most = iteration_limit(op) if limit is None else limit
        x, iterations, is_definite = la.conjugate_gradients(multiply, b, S.solve, aim, most)
        return jnp.where(is_definite, x, jnp.nan), iterations

    x, iterations = la.implicit_solve(partial(shifted_product, op, shift), b, iterate)
    fixed_x, b = lax.stop_gradient((x, b))
    lengths = la.norm(b, axis=0)
    with la.full_precision():
        rest = b - multiply(fixed_x)
    residual = la.norm(rest, axis=0) / jnp.where(lengths == 0, 1, lengths)
    spent = S.num_matvecs + (iterations + 1) * b.shape[1]
    return Solution(x, jnp.all(residual <= accepted), residual, iterations, spent), rest


def solved(op: Operator, shift: Array, S: Preconditioner, aim: float, b: Array) -> Array:
    """x alone, which is linear in b. Having no report, it is NaN if the iterations run out."""
    multiply = partial(shifted_product, *lax.stop_gradient((op, shift)))

    def iterate(b: Array) -> tuple[Array, None]:
        x, iterations, is_definite = la.conjugate_gradients(multiply, b, S.solve, aim, iteration_limit(op))
        return jnp.where(is_definite & (iterations < iteration_limit(op)), x, jnp.nan), None

    return la.implicit_solve(partial(shifted_product, op, shift), b, iterate)[0]
