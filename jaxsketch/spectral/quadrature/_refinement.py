"""The directions for a derivative, where those from the value's own products are too rough.

f′(A) ω converges later than ωᴴ f(A) ω does. If the value's depth leaves it short of a tolerance, new probes
go on to that, beyond the budget. What the deflation knows of f′(A) serves them as a control variate.

A `miss` is an error as a multiple of its tolerance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._estimate import Estimate
from jaxsketch.spectral.quadrature._deflation import Deflation
from jaxsketch.spectral.quadrature._extrapolation import extrapolate_bias
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, terms
from jaxsketch.spectral.quadrature._measure import JUDGE_FROM, Measure
from jaxsketch.spectral.quadrature._pilot import OVERLOOKED
from jaxsketch.spectral.quadrature._sampling import Directions

# The accepted bias of a derivative: below the sampling error of so many probes on most spectra.
RTOL, _PROBES = 0.01, 16
# Beyond this miss the derivative is NaN.
_GROSS = 10
# As a share of the mean diagonal. It bounds the condition number of the Nyström core, for float32.
_RIDGE = 0.03


def check_limit(max_iterations: Any, default: int) -> int:
    return default if max_iterations is None else check_count("max_iterations", max_iterations, minimum=0)


def quadrature_miss(measure: Measure, slope: Integrand) -> Array:
    """That of the derivatives along I and along A, which are tr f′(A) and tr A f′(A)."""

    def miss(integrand: Integrand) -> Array:
        pilot, deflated = terms(measure.pilot, integrand), jnp.sum(terms(measure.deflated, integrand))
        bias = 2 * extrapolate_bias(jnp.mean(jnp.sum(pilot, axis=-1), axis=1), measure.level).error
        bias = jnp.where(measure.has_ended, 0, jnp.where(measure.depth < JUDGE_FROM, jnp.inf, bias))
        bias += jnp.abs(deflated - jnp.sum(terms(measure.coarse, integrand)))
        size = jnp.sum(jnp.abs(la.row(pilot, measure.level))) / pilot.shape[1] + jnp.abs(deflated)
        return jnp.where(bias == 0, 0, bias / (RTOL * size))

    return jnp.maximum(miss(slope), miss(lambda rule: rule.nodes * slope(rule)))


def refined(
    key: Array,
    rough: Directions,
    miss: Array,
    deflation: Deflation,
    apply_slope: Callable[[la.Block], tuple[la.Block, Array]],
    is_positive: bool,
) -> tuple[Directions, Array, Array]:
    """The directions, which of their columns are probes, and their miss.

    `apply_slope(probes)` gives f′(A) probes, and a miss. `is_positive` says that f′(A) is positive definite,
    and stays so without the deflated part.
    """
    n, columns = rough.right.shape
    count = min(_PROBES, columns // 2)

    def anew() -> tuple[Directions, Array, Array]:
        probes = la.draw_probes(key, "rademacher", la.rows_of(rough.right), count, rough.right.dtype) / n**0.5
        images, miss = apply_slope(probes)
        images -= la.matmul(deflation.left, la.inner(deflation.right, probes))
        found = _leave_one_out(probes, images) if is_positive else Directions(images * (n / count), probes)
        left, right = (la.pad_columns(side, 0, columns - side.shape[1]) for side in found)
        return Directions(left, right), jnp.arange(columns) < count, miss

    return la.when(miss > 1, anew, (rough, jnp.ones(columns, bool), miss))


def _leave_one_out(probes: la.Block, images: la.Block) -> Directions:
    """Each probe samples only what a Nyström approximation from the others leaves.

    A few small eigenvalues may hold most of an inverse. See Epperly, Tropp and Webber, "XTrace: making the
    most of every sample in stochastic trace estimation".
    """
    (n, count), size = probes.shape, la.magnitude(images)
    images = images / size
    core = la.inner(images, probes)
    ridge = _RIDGE * la.magnitude(jnp.trace(core) / count)
    inverse = jnp.linalg.inv(core + ridge * jnp.eye(count, dtype=core.dtype))
    rest = inverse / jnp.diagonal(inverse)
    shared = la.matmul(images, inverse - la.matmul(rest, inverse) / count)
    return Directions(
        size * la.hstack([la.matmul(images, rest) * (n / count), shared]), la.hstack([probes, images])
    )


def solve_probes(
    multiply: la.Multiply, precondition: la.Multiply, limit: int, probes: la.Block
) -> tuple[la.Block, Array]:
    """Until the residual is well below a probe's usual part along one eigenvector: none is overlooked."""
    accepted = (OVERLOOKED / len(probes)) ** 0.5
    x, _, is_definite = la.conjugate_gradients(multiply, probes, precondition, accepted / 2, limit)
    residuals = jnp.where(is_definite, la.norm(probes - multiply(x), axis=0), jnp.inf)
    return x, jnp.max(residuals) / accepted


def judged(estimate: Estimate, left: la.Block, miss: Array, limit: int) -> tuple[Estimate, la.Block]:
    """A limit of 0 asks for the rough directions, however rough."""
    estimate = dataclasses.replace(estimate, converged=estimate.converged & (miss <= 1))
    return estimate, la.where(miss <= _GROSS, left, jnp.nan) if limit else left
