"""The marginal likelihood of a Gaussian process."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate, exact_estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._columns import example_input
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._entries import is_kernel, real_diagonal
from jaxsketch.spectral._preconditioner import Given, check_preconditioner, precondition, shifted_product
from jaxsketch.spectral._solve import iteration_limit
from jaxsketch.spectral.gp._model import check_noise, observations
from jaxsketch.spectral.gp._neighbours import with_neighbours
from jaxsketch.spectral.quadrature._logdet import dense_factor, sample_logdet
from jaxsketch.spectral.quadrature._logdet_derivatives import Found, Point, differentiated
from jaxsketch.spectral.quadrature._product_plan import Division, divide
from jaxsketch.spectral.quadrature._refinement import RTOL, check_limit, judged

# The solve may take a quarter of the budget, and needs at least an iteration and its residual.
_SOLVE_SHARE = 4
_FEWEST_SOLVE_STEPS = 2
# The error of the quadratic term is the square of the residual's, but that of its derivative is not.
_RTOL = 1e-4
# With neighbours in the preconditioner. A product with a kernel costs little more for a wide block.
_KERNEL_DEPTH = 12


@public
def gp_log_likelihood(
    key: Array,
    K: Any,
    y: Any,
    num_matvecs: int,
    noise: Any,
    *,
    preconditioner: Any = None,
    rank: int | None = None,
    max_iterations: int | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Estimate log N(y | 0, K + diag(noise)), the marginal likelihood of a Gaussian process.

    With C = K + diag(noise) it is −(yᵀ C⁻¹ y + log det C + n log 2π) / 2. One Nyström preconditioner, from
    half of the budget, serves both conjugate gradients for the first term and `logdet` for the second. For K
    from `operators.kernel`, regressions on nearest neighbours take out what that leaves. The solve takes up
    to a quarter of the budget, and leaves to the probes what it does not need.

    The standard error is that of `logdet`, with a bound on the error of the solve. `converged` needs both
    parts to have converged. A budget of n or more gives the exact value, by Cholesky's method, and
    the standard error is then that of rounding, which a small noise magnifies.

    First and second derivatives, in K, y and the noise, estimate those of the exact value, as in `logdet`:
    their solves, that for y too, go on beyond the budget where they must, and a miss shows in `converged` or
    as NaN. For K from `operators.kernel`, no mode stores the matrix.

    Args:
        key: A JAX random key. Use a new one at each step of Adam, but one throughout L-BFGS or NUTS.
        K: The real covariance of the process at the n points: anything that `as_operator` takes.
        y: The observations less their mean: a vector, or an (n, k) block of independent outputs.
        num_matvecs: The number of products for the value, never exceeded.
        noise: The variance of the observation noise, above 0: one number, or one for each point.
        preconditioner: Your own for C, as in `logdet`. It serves the solve for y too.
        rank: How many products go to the Nyström preconditioner, whether or not the spectrum decays.
        max_iterations: For the solves of a first derivative, as in `logdet`.
        max_stored_matvecs: How many products may be kept. By default, as the memory budget allows.
        like: An example input, if K is a function; y by default.

    Returns:
        An `Estimate` of a scalar.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> x = jnp.linspace(0, 1, 500)
        >>> K = js.operators.kernel(lambda a, b: jnp.exp(-20 * (a - b) ** 2), x)
        >>> estimate = js.spectral.gp_log_likelihood(jax.random.key(0), K, jnp.sin(6 * x), 100, noise=0.1)
        >>> print(f"{estimate.value:.0f}", estimate.converged)
        92 True

    References:
        Gardner, Pleiss, Bindel, Weinberger and Wilson, "GPyTorch: Blackbox Matrix-Matrix Gaussian Process
        Inference with GPU Acceleration".
    """
    key = check_key(key)
    op = square_operator("A covariance", K, example_input(K, "y", y) if like is None else like, "K")
    block, noise = observations(y, op).native, check_noise(noise, op.shape[0])

    def reserve(budget: int) -> int:
        return block.shape[1] * max(_FEWEST_SOLVE_STEPS, budget // _SOLVE_SHARE // max(1, block.shape[1]))

    given = check_preconditioner(preconditioner, op)
    rank = 0 if given is not None and given.factor is not None else rank
    division = divide(
        op,
        num_matvecs,
        rank,
        None,
        max_stored_matvecs,
        True,
        reserve,
        _KERNEL_DEPTH if is_kernel(op) and rank != 0 and given is None else None,
    )
    steps = 0 if division is None else reserve(division.budget) // max(1, block.shape[1])
    return _likelihood(
        key, op, block, noise, given, division, steps, check_limit(max_iterations, iteration_limit(op))
    )


@compiled("division", "steps", "limit")
def _likelihood(
    key: Array,
    op: Operator,
    y: la.Block,
    noise: Array,
    given: Given | None,
    division: Division | None,
    steps: int,
    limit: int,
) -> Estimate:
    noise = jnp.asarray(noise, op.dtype)
    n, outputs = y.shape
    constant = n * math.log(2 * math.pi)
    if division is None:
        dense = dense_factor(op, noise)
        whitened = solve_triangular(dense.factor, la.joined(y) / dense.scales[:, None], trans="T")
        quadratic = jnp.sum(whitened**2)
        # An error E in C moves the quadratic term by xᵀ E x, for x = C⁻¹ y.
        x = solve_triangular(*jax.lax.stop_gradient((dense.factor, whitened)))
        rounding = dense.noise * jnp.sum(x**2) + 2 * la.epsilon(y.dtype) * (quadratic + outputs * constant)
        value = quadratic + outputs * (dense.logdet + constant)
        return exact_estimate(-value / 2, n, (rounding + outputs * dense.rounding) / 2)

    def sample(fixed: Any, point: Point, is_differentiated: bool) -> tuple[Estimate, Found]:
        (key, given), (op, noise, y) = fixed, point
        first_key, second_key = jax.random.split(key)
        # The search for neighbours takes the place of one product.
        has_search = is_kernel(op) and division.rank > 0 and given is None
        diagonal = real_diagonal(op)
        S = precondition(
            first_key, op, noise, diagonal, division.rank - has_search, division.is_optional, given
        )
        S = with_neighbours(la.branch(key, 0), S, op, noise) if has_search else S
        multiply = partial(shifted_product, op, noise)
        rtol = min(_RTOL, la.epsilon(y.dtype) ** 0.5)
        x, iterations, is_definite = la.conjugate_gradients(multiply, y, S.solve, rtol, steps - 1)
        x = la.where(is_definite, x, jnp.nan)
        spent, rest = S.num_matvecs + (iterations + 1) * outputs, division._replace(rank=0)
        logdet, (left, right) = sample_logdet(
            second_key, op, noise, S, rest, spent, diagonal is not None, limit if is_differentiated else None
        )
        # yᵀ C⁻¹ y is the maximum of 2 yᵀx − xᵀ C x. That is missed by rᵀ C⁻¹ r, and C ⪰ diag(noise).
        residual = y - multiply(x)
        value = (x * (y + residual)).sum() + outputs * (logdet.value + constant)
        shortfall = la.norm(residual / jnp.sqrt(noise)[..., None]) ** 2
        rounding = 4 * la.epsilon(y.dtype) * (abs(x * y).sum() + outputs * constant)
        if diagonal is not None:
            # Rounding K's entries by E moves the quadratic term by xᵀ E x.
            rounding = jnp.hypot(rounding, la.epsilon(y.dtype) / 4 * (diagonal[:, None] * x**2).sum())
        others = jnp.hypot(outputs * logdet.stderr, rounding)
        is_solved = (shortfall <= others) | (la.norm(residual) <= 2 * _RTOL * la.norm(y))
        converged = logdet.converged & is_solved & jnp.isfinite(value)
        stderr = jnp.where(jnp.isfinite(value), jnp.hypot(others, shortfall / 2) / 2, jnp.nan)
        estimate = dataclasses.replace(logdet, value=value, stderr=stderr, converged=converged)
        if is_differentiated:
            x, miss = _solved_further(multiply, S.solve, noise, y, x, residual, limit)
            estimate, x = judged(estimate, x, miss, limit)
        return estimate, Found(outputs * left, right, x, S)

    estimate = differentiated(sample, (key, given), Point(op, noise, y))
    return dataclasses.replace(estimate, value=-estimate.value / 2)


def _solved_further(
    multiply: la.Multiply,
    precondition: la.Multiply,
    noise: Array,
    y: la.Block,
    x: la.Block,
    residual: la.Block,
    limit: int,
) -> tuple[la.Block, Array]:
    """x = C⁻¹ y for a derivative, and its miss. Its error counts in the norm of C, which the noise bounds."""

    def miss_of(x: la.Block, residual: la.Block) -> Array:
        size = jnp.sqrt(jnp.abs((x * y).sum()) + y.size)
        bound = la.norm(residual / jnp.sqrt(noise)[..., None]) / (RTOL * size)
        # A mere jitter bounds nothing.
        return (
            jnp.fmin(bound, la.norm(residual) / (2 * _RTOL * la.norm(y))) if y.size else jnp.zeros_like(size)
        )

    def further() -> tuple[la.Block, Array]:
        step, _, is_definite = la.conjugate_gradients(multiply, residual, precondition, 0.25 / miss, limit)
        new = la.where(is_definite, x + step, jnp.nan)
        return new, miss_of(new, y - multiply(new))

    miss = miss_of(x, residual)
    return la.when(miss > 1, further, (x, miss)) if limit else (x, miss)
