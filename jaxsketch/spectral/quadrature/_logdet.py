"""The log-determinant of a positive definite matrix."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_key, check_real
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate, exact_estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.spectral._preconditioner import (
    Given,
    Preconditioner,
    check_diagonal,
    check_preconditioner,
    has_low_rank,
    known_diagonal,
    precondition,
    preconditioned_product,
)
from jaxsketch.spectral._solve import iteration_limit
from jaxsketch.spectral.quadrature._deflation import deflate
from jaxsketch.spectral.quadrature._gauss_rules import Rule
from jaxsketch.spectral.quadrature._logdet_derivatives import Found, Point, differentiated
from jaxsketch.spectral.quadrature._measure import Measure, integrate
from jaxsketch.spectral.quadrature._product_plan import Division, divide
from jaxsketch.spectral.quadrature._refinement import (
    check_limit,
    judged,
    quadrature_miss,
    refined,
    solve_probes,
)
from jaxsketch.spectral.quadrature._sampling import Directions, Problem, sample_spectrum


@public
def logdet(
    key: Array,
    A: Any,
    num_matvecs: int,
    shift: float | Array = 0.0,
    *,
    diagonal: Any = None,
    preconditioner: Any = None,
    rank: int | None = None,
    depth: int | None = None,
    max_iterations: int | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Estimate log det(A + shift·I), where that matrix is Hermitian and positive definite.

    For any S, the value is log det(Sᴴ (A + shift·I) S) − 2 log |det S|. Lanczos quadrature estimates the
    first term, as in `trace_of`, and S makes it small:

    - If the diagonal of A is at hand, S scales it to 1.
    - If a few products show that the spectrum decays, half of the budget goes to its top: to a Nyström
      preconditioner if there is a shift, and else to deflation. The first is far more accurate and faster,
      so pass a kernel matrix and its noise apart.

    The standard error holds sampling, rounding and the bias of the quadrature. That bias is judged by its
    trend, which no theorem backs; `converged` is false if the trend shows no limit. The value is NaN if the
    diagonal or the products show that the matrix is not Hermitian and positive definite. A budget of n or
    more, for an n × n matrix, gives the exact value, with the rounding that the conditioning allows.

    First and second derivatives, in A and in the shift, estimate those of the exact value. Where the value's
    depth is too small for a first one, 16 new probes are solved for by conjugate gradients, beyond the
    budget, to a relative residual of 1/√(10 n). If they miss that, the differentiated call is not
    `converged`; if by a factor of ten, the derivative is NaN. A second derivative costs about `num_matvecs`
    solves for each direction.

    Args:
        key: A JAX random key.
        A: A Hermitian matrix: anything that `as_operator` takes.
        num_matvecs: The number of products for the value, never exceeded: at least 8.
        shift: A real number.
        diagonal: The diagonal of A or an approximation, for scaling. It is known already for arrays, sparse
            and kernel matrices, and their sums and multiples.
        preconditioner: Your own. A positive definite operator near (A + shift·I)⁻¹, in any form that A may
            have, speeds up the derivatives' solves. A pair (S, log |det S|), where S Sᴴ is such an operator,
            also serves the value, as the S above.
        rank: How many products go to the top of the spectrum, whether or not it decays.
        depth: The most Lanczos steps for a probe. By default about twice the root of the budget.
        max_iterations: For the solves of a first derivative. By default 10 n, and at most 10,000. With 0
            there are none, and a derivative that is too rough shows only in `converged`.
        max_stored_matvecs: How many products may be kept. By default, as the memory budget allows.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a real scalar.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> x = jnp.linspace(0, 1, 1000)
        >>> K = jnp.exp(-20 * (x - x[:, None]) ** 2)
        >>> estimate = js.logdet(jax.random.key(0), K, 100, shift=0.1)
        >>> print(f"{estimate.value:.0f} {jnp.linalg.slogdet(K + 0.1 * jnp.eye(1000))[1]:.0f}")
        -2250 -2250

    References:
        Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for Scalable Gaussian Process
        Hyperparameter Optimization".
    """
    key, op = check_key(key), square_operator("A determinant", A, like)
    # A JAX scalar counts as a shift even if it is 0, so that jit does not change the method.
    has_shift = isinstance(shift, jax.Array) or check_real("shift", shift) != 0
    division = divide(op, num_matvecs, rank, depth, max_stored_matvecs, may_skip=True)
    own = check_diagonal(diagonal, op), check_preconditioner(preconditioner, op)
    limit = check_limit(max_iterations, iteration_limit(op))
    return _logdet(key, op, check_real("shift", shift), own, division, has_shift, limit)


@compiled("division", "has_shift", "limit")
def _logdet(
    key: Array,
    op: Operator,
    shift: Array,
    own: tuple[Operator | None, Given | None],
    division: Division | None,
    has_shift: bool,
    limit: int,
) -> Estimate:
    shift = jnp.asarray(shift, jnp.finfo(op.dtype).dtype)
    if division is None:
        dense = dense_factor(op, shift)
        return exact_estimate(dense.logdet, op.shape[0], dense.rounding)

    def sample(fixed: Any, point: Point, is_differentiated: bool) -> tuple[Estimate, Found]:
        (key, (given, preconditioner)), (op, shift, nothing) = fixed, point
        first_key, second_key = la.branches(key, 2)
        diagonal = known_diagonal(op, given)
        has_factor = preconditioner is not None and preconditioner.factor is not None
        ranks = (division.rank, 0) if has_shift and not has_factor else (0, division.rank)
        S = precondition(first_key, op, shift, diagonal, ranks[0], division.is_optional, preconditioner)
        is_exact = given is None and diagonal is not None
        rest = division._replace(rank=ranks[1])
        estimate, sides = sample_logdet(
            second_key, op, shift, S, rest, S.num_matvecs, is_exact, limit if is_differentiated else None
        )
        return estimate, Found(*sides, nothing, S)

    return differentiated(sample, (key, own), Point(op, shift, la.zeros(op._rows, 0, op.dtype)))


def sample_logdet(
    key: Array,
    op: Operator,
    shift: Array,
    S: Preconditioner,
    division: Division,
    spent: Array,
    is_diagonal_exact: bool,
    limit: int | None,
) -> tuple[Estimate, Directions]:
    """Sample the spectrum of M = Sᴴ (A + shift·I) S, with what is left of the budget.

    The `limit` is that of a derivative's solves, or None if no derivative is taken.
    """
    n = float(op.shape[0])
    is_diagonal_exact &= S.given is None or S.given.factor is None
    deflation_key, probe_key = la.branches(key, 2)
    multiply = partial(preconditioned_product, op, shift, S)
    slope = None if limit is None else _inverse
    is_worthwhile = partial(has_low_rank, n, division.rank // 2) if division.is_optional else None
    deflation = deflate(deflation_key, multiply, op._rows, op.dtype, division.rank, slope, is_worthwhile)
    trace = jnp.where(is_diagonal_exact & ~S.has_basis, n, jnp.nan).astype(shift.dtype)

    def sampled(has_basis: Array) -> tuple[Measure, Directions]:
        multiply = partial(preconditioned_product, op, shift, S._replace(has_basis=has_basis))
        is_declared = op.structure != "general"
        problem = Problem(multiply, deflation, _log, slope, trace, S.noise, is_declared, True, op._coarseness)
        return sample_spectrum(probe_key, problem, division.plan, division.budget - spent)

    measure, (left, right) = la.unswitched(S.has_basis, sampled) if S.basis.size else sampled(S.has_basis)
    estimate = integrate(measure._replace(num_matvecs=measure.num_matvecs + spent), _log, S.logdet)
    if limit is None:
        return estimate, Directions(left, right)

    assert measure.hidden is not None
    miss = jnp.maximum(quadrature_miss(measure, _inverse), jnp.sqrt(measure.hidden))
    miss, is_probe = jnp.where(jnp.isnan(estimate.value), jnp.nan, miss), jnp.ones(right.shape[1], bool)
    if limit:
        solve = partial(solve_probes, multiply, S.solve_whitened, limit)
        rough = Directions(left, right)
        (left, right), is_probe, miss = refined(
            la.branch(probe_key, 2**20), rough, miss, deflation, solve, True
        )
    estimate, left = judged(estimate, left, miss, limit)

    # M⁻¹ is near a multiple of I on the basis, so the derivative there need not be sampled.
    along = la.inner(S.basis, right) * is_probe
    weight = jnp.nan_to_num(jnp.sum(la.inner(S.basis, left).conj() * along).real / jnp.sum(la.squared(along)))
    left = left - la.matmul(S.basis, weight * along)
    left = la.hstack([weight * (la.squared(right) * is_probe).sum() / n * S.basis, deflation.left, left])
    right = la.hstack([S.basis, deflation.right, right])
    return estimate, Directions(S.apply(left), S.apply(right))


def _log(rule: Rule) -> Array:
    return jnp.log(jnp.where(rule.nodes > 0, rule.nodes, jnp.nan))


def _inverse(rule: Rule) -> Array:
    return 1 / rule.nodes


class Factored(NamedTuple):
    """A + shift·I = diag(scales) Rᴴ R diag(scales), for upper triangular R. NaN unless positive definite."""

    scales: Array
    factor: Array
    logdet: Array
    noise: Array  # the error of an entry of Rᴴ R
    rounding: Array  # that of the log-determinant


def dense_factor(op: Operator, shift: Array) -> Factored:
    matrix = op.to_dense() + shift * jnp.eye(op.shape[0], dtype=op.dtype)
    scales = jax.lax.stop_gradient(jnp.sqrt(jnp.diagonal(matrix).real))
    matrix = matrix / scales / scales[:, None]
    factor = la.cholesky(matrix)
    # Rounding may leave a singular matrix a pivot this large.
    is_valid = jnp.all(la.squared(jnp.diagonal(factor)) > 4 * len(matrix) ** 0.5 * la.epsilon(op.dtype))
    is_valid &= op.structure != "general" or la.is_hermitian(matrix)
    scales = jnp.where(is_valid, scales, jnp.nan)
    logs = 2 * (jnp.log(scales) + jnp.log(jnp.diagonal(factor).real))
    # An error E moves the value by tr C⁻¹ E. Equal entries round alike, so those of the diagonal may add up.
    inverse = solve_triangular(jax.lax.stop_gradient(factor), jnp.eye(len(factor), dtype=factor.dtype))
    eps = la.epsilon(op.dtype)
    noise = max(eps, op._coarseness / 4) * jnp.max(1 + jnp.maximum(-shift, 0) / scales**2, initial=1)
    rounding = noise * jnp.sum(la.squared(inverse)) + 2 * eps * jnp.sum(jnp.abs(logs))
    return Factored(scales, factor, jnp.sum(logs), noise, rounding)
