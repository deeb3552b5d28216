"""The trace of a function of a Hermitian matrix."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate, exact_estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._entries import real_diagonal
from jaxsketch.spectral._preconditioner import Given, check_preconditioner
from jaxsketch.spectral._solve import solved
from jaxsketch.spectral.quadrature._apply_function import DEEPEST, Depth, function_times, plan_depth
from jaxsketch.spectral.quadrature._deflation import Deflation, deflate
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, at_nodes, exact_rounding, exact_rule
from jaxsketch.spectral.quadrature._measure import Measure, integrate
from jaxsketch.spectral.quadrature._product_plan import Division, divide
from jaxsketch.spectral.quadrature._refinement import RTOL, check_limit, judged, quadrature_miss, refined
from jaxsketch.spectral.quadrature._sampling import Directions, Problem, sample_spectrum, summed_forms
from jaxsketch.spectral.quadrature._scalar_function import ScalarFunction, as_scalar_function

# The columns whose bases a derivative stores at once, if memory allows.
_GROUP = 4


@public
def trace_of(
    key: Array,
    f: Callable[[Array], Any],
    A: Any,
    num_matvecs: int,
    *,
    preconditioner: Any = None,
    rank: int | None = None,
    depth: int | None = None,
    max_iterations: int | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> Estimate:
    """Estimate tr f(A) = Σ f(λᵢ) over the eigenvalues λᵢ of a Hermitian A.

    Half of the products build a Krylov space, which takes both ends of the spectrum out of the problem. The
    rest go to Lanczos quadrature of ωᴴ f(A) ω for random probes ω, at a depth that the first probes choose.
    If the diagonal of A is at hand, tr A serves as a control variate.

    The standard error holds sampling, rounding and the bias of the quadrature. That bias is judged by its
    trend, which no theorem backs; `converged` is false if the trend shows no limit. The value is NaN if the
    products show that A is not Hermitian, or has an eigenvalue outside the domain of f. A budget of n or
    more, for an n × n matrix, gives the exact value, with the error that rounding of the eigenvalues causes.

    First derivatives, in A and in the arrays that f closes over, estimate those of the exact trace. Where
    the value's depth leaves one in A biased by over 1%, Lanczos computes f′(A) ω to 1% for 16 new probes,
    beyond the budget. If it misses that, the differentiated call is not `converged`; if by a factor of ten,
    the derivative is NaN.

    Args:
        key: A JAX random key.
        f: A real JAX function of one real number, such as `jnp.exp`. It should be smooth on an interval that
            holds the spectrum; `density(...).count` serves for steps.
        A: A Hermitian matrix: anything that `as_operator` takes.
        num_matvecs: The number of products for the value, never exceeded: at least 8.
        preconditioner: For a positive definite A and an f that is steepest near 0, such as a logarithm or a
            negative power: an operator near A⁻¹, as in `logdet`. The derivative's Lanczos then runs on A⁻¹,
            through preconditioned solves. The value does not use it.
        rank: How many of them go to deflation; 0 for none, which suits a flat spectrum.
        depth: The most Lanczos steps for a probe. By default about twice the root of the probes' budget.
        max_iterations: The most Lanczos steps for a derivative; by default 1,024, and at most
            `max_stored_matvecs`. With 0 there are none, and a derivative that is too rough shows only in
            `converged`.
        max_stored_matvecs: How many products may be kept. By default, as the memory budget allows.
        like: An example input, if A is a function.

    Returns:
        An `Estimate` of a real scalar.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.diag(10 / jnp.arange(1, 1001))
        >>> estimate = js.trace_of(jax.random.key(0), jnp.exp, A, 100)
        >>> print(f"{estimate.value:.3g} {jnp.sum(jnp.exp(jnp.diag(A))):.3g}")
        2.33e+04 2.33e+04

    References:
        Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos quadrature".
        Chen and Hallman, "Krylov-aware stochastic trace estimation".
    """
    key, op = check_key(key), square_operator("tr f(A)", A, like)
    division = divide(op, num_matvecs, rank, depth, max_stored_matvecs, may_skip=False)
    given, limit = check_preconditioner(preconditioner, op), check_limit(max_iterations, DEEPEST)
    effort = plan_depth(op, limit, limit, _GROUP, max_stored_matvecs)
    return estimate_trace_of(key, as_scalar_function(f, op.dtype), op, division, given, effort)


@compiled("division", "effort")
def estimate_trace_of(
    key: Array,
    f: ScalarFunction,
    op: Operator,
    division: Division | None,
    given: Given | None = None,
    effort: Depth | None = None,
) -> Estimate:
    """`effort` has the most steps and columns for a derivative. Without it the derivative is not judged."""
    if division is None:
        return _exact(f, op)

    def sample(inputs: Any, is_differentiated: bool) -> tuple[Measure, Directions, Array]:
        key, f, op, given = inputs
        slope = at_nodes(f.finite_derivative) if is_differentiated else None
        has_pole = jnp.isinf(f(zero := jnp.zeros((), jnp.finfo(op.dtype).dtype)))
        measure, deflation, found = deflate_and_sample(key, op, division, at_nodes(f), slope, has_pole)
        miss = zero
        if slope is not None and effort is not None:
            assert measure.hidden is not None
            miss = jnp.maximum(quadrature_miss(measure, slope), jnp.where(has_pole, measure.hidden**0.5, 0))
            if effort.capacity:
                apply_slope = partial(_slope_times, f, op, given, effort)
                found, _, miss = refined(la.branch(key, 2), found, miss, deflation, apply_slope, False)
        return (
            measure,
            Directions(la.hstack([deflation.left, found.left]), la.hstack([deflation.right, found.right])),
            miss,
        )

    measure, (left, right), miss = la.freeze(sample, (key, f, op, lax.stop_gradient(given)))
    estimate, left = judged(integrate(measure, at_nodes(f)), left, miss, effort.capacity if effort else 0)
    value = la.with_derivative_of(estimate.value + summed_forms(op, left, right), estimate.value)
    return dataclasses.replace(estimate, value=value)


def _slope_times(
    f: ScalarFunction, op: Operator, given: Given | None, depth: Depth, probes: la.Block
) -> tuple[la.Block, Array]:
    if given is None:
        return function_times(op._matmat, f.finite_derivative, RTOL, depth, probes)
    solve = partial(solved, op, jnp.zeros((), jnp.finfo(op.dtype).dtype), given, la.epsilon(op.dtype) ** 0.75)
    return function_times(solve, lambda x: f.finite_derivative(1 / x), RTOL, depth, probes)


def deflate_and_sample(
    key: Array,
    op: Operator,
    division: Division,
    integrand: Integrand | None,
    slope: Integrand | None,
    has_pole: Array | bool = False,
) -> tuple[Measure, Deflation, Directions]:
    """If f `has_pole` at 0, one overlooked eigenvalue there may outweigh all others."""
    deflation_key, probe_key = la.branches(key, 2)
    deflation = deflate(deflation_key, op._matmat, op._rows, op.dtype, division.rank, slope)
    diagonal = real_diagonal(op)
    trace = jnp.full_like(deflation.trace, jnp.nan if diagonal is None else diagonal.sum())
    is_declared = op.structure != "general"
    problem = Problem(
        op._matmat, deflation, integrand, slope, trace, 0.0, is_declared, has_pole, op._coarseness
    )
    measure, directions = sample_spectrum(probe_key, problem, division.plan, jnp.int32(division.budget))
    return measure, deflation, directions


def _exact(f: ScalarFunction, op: Operator) -> Estimate:
    matrix = op.to_dense()
    values, vectors = la.freeze(lambda matrix, _: la.eigh(matrix), matrix)
    rule = exact_rule(values, op._coarseness)
    value = jnp.sum(at_nodes(f)(rule))
    if op.structure == "general":
        value = jnp.where(la.is_hermitian(matrix), value, jnp.nan)
    forms = la.column_dots(vectors, la.matmul(matrix, vectors)).real
    surrogate = value + jnp.sum(lax.stop_gradient(at_nodes(f.finite_derivative)(rule)) * forms)
    rounding = exact_rounding(rule, at_nodes(lax.stop_gradient(f)))
    return exact_estimate(la.with_derivative_of(surrogate, value), op.shape[0], rounding)
