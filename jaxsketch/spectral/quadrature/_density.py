"""The spectral density of a Hermitian matrix, and counts of its eigenvalues."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_key, check_real, is_traced
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate, exact_estimate
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import static
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.operators._rows import as_array
from jaxsketch.spectral.quadrature._gauss_rules import (
    Integrand,
    Rule,
    at_nodes,
    exact_rounding,
    exact_rule,
    terms,
)
from jaxsketch.spectral.quadrature._measure import Measure, integrate
from jaxsketch.spectral.quadrature._product_plan import Division, divide
from jaxsketch.spectral.quadrature._scalar_function import ScalarFunction, as_scalar_function
from jaxsketch.spectral.quadrature._trace_of import deflate_and_sample

_POINTS = la.Blocks(2**24, bytes_each=64, most_on_cpu=64)
# An eigenvalue within this many rounding errors of an end of an interval counts as on it.
_ON_THE_END = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SpectralDensity:
    """An estimate of where the eigenvalues lie; make one with `density`. Its methods spend no product.

    It is a pytree. After `jax.vmap`, call its methods under `jax.vmap` too.

    Attributes:
        size: The number of eigenvalues.
        bounds: The least and the greatest eigenvalue seen. The true ones lie outside them, up to rounding.
        resolution: About the width of the finest feature that the depth of the quadrature can show
            throughout. It shows finer ones at the ends, and where Lanczos has converged.
    """

    _source: Measure | Rule
    bounds: tuple[Array, Array]
    resolution: Array
    size: int = static()

    @public
    def pdf(self, points: Any, bandwidth: float | Array | None = None) -> Estimate:
        """The density at these points, smoothed by a Gaussian, as an `Estimate` of their shape.

        It integrates to about 1. By default the bandwidth follows the quadrature: it is at most the
        resolution, and down to a thousandth of the spectrum's width for outliers and other sharp peaks. The
        Gaussians are then reflected just outside the `bounds`, so that no mass lies beyond.

        With a `bandwidth`, it is the plain convolution with a Gaussian of that standard deviation.
        """
        if bandwidth is not None and not is_traced(check_real("bandwidth", bandwidth, 0)) and bandwidth == 0:
            raise ValueError("bandwidth=0 must be above 0, or None to have it follow the quadrature.")
        return _pdf(self, _as_real("points", points), bandwidth)

    @public
    def count(self, low: Any = -math.inf, high: Any = math.inf) -> Estimate:
        """The number of eigenvalues from `low` to `high`, both included. Arrays of ends broadcast.

        An end that lies within the resolution of a sharp feature, such as a multiple eigenvalue inside a
        band, cannot be placed on one side of it.
        """
        return _count(self, _as_real("low", low), _as_real("high", high))

    @public
    def trace(self, f: Callable[[Array], Any]) -> Estimate:
        """tr f(A), as in `trace_of`, for any number of functions from the same products."""
        return _trace(self, as_scalar_function(f, self.resolution.dtype))

    @property
    def _finest(self) -> Array:
        return jnp.where((least := _least_width(*self.bounds)) > 0, least, self.resolution)

    @property
    def _support(self) -> tuple[Array, Array]:
        """That of the default `pdf`. It leaves room for the whole peak of an outlier."""
        return self.bounds[0] - 3 * self._finest, self.bounds[1] + 3 * self._finest

    def _bandwidths(self, at: Array) -> Array:
        if isinstance(self._source, Rule):
            # Outliers must not widen the bandwidth of exact eigenvalues.
            spread = 2 * jnp.ptp(jnp.percentile(self._source.nodes, jnp.array([5, 95], at.dtype)))
            return jnp.clip(spread / (8 * self.size) ** 0.5, self._finest, self.resolution)

        def spacing(rule: Rule) -> Array:
            """The width for which a probe's nodes stand there, but at least that for its mean eigenvalue."""
            nodes, unit = lax.cummax(rule.nodes), self._finest
            widths = jnp.where(nodes == rule.nodes, rule.high - rule.low, 0)
            near = jnp.interp(at / unit, nodes / unit, widths) - jnp.abs(
                at - jnp.clip(at, nodes[0], nodes[-1])
            )
            return jnp.maximum(2 / math.pi * near, jnp.average(widths, weights=rule.weights))

        spacings = jax.vmap(spacing)(la.row(self._source.pilot, self._source.level))
        return jnp.clip(jnp.mean(spacings, axis=0), self._finest, self.resolution)

    def _integrate(self, integrand: Integrand, is_count: bool = False) -> Estimate:
        if isinstance(self._source, Measure):
            return integrate(self._source, integrand, is_count=is_count)
        value = jnp.sum(terms(self._source, integrand))
        return exact_estimate(value, self.size, exact_rounding(self._source, integrand, is_count))

    def _integrate_each(self, integrand: Callable[..., Array], most: float, *arguments: Array) -> Estimate:
        """One estimate for each entry of the arguments, which follow the rule in a call of the integrand.

        The true values lie from 0 to `most`, so moving the estimates there can only help.
        """
        arguments = tuple(jnp.broadcast_arrays(*(x.astype(self.resolution.dtype) for x in arguments)))
        each = _POINTS.map(
            lambda entries: self._integrate(
                lambda rule: integrand(rule, *entries), is_count=most == self.size
            ),
            [x.ravel() for x in arguments],
            sum(leaf.size for leaf in jax.tree.leaves(self)) // len(Rule._fields),
        )
        common = self._integrate(lambda rule: jnp.ones_like(rule.nodes))
        value, stderr = (x.reshape(arguments[0].shape) for x in (jnp.clip(each.value, 0, most), each.stderr))
        return dataclasses.replace(
            common, value=value, stderr=stderr, converged=jnp.all(jnp.isfinite(stderr))
        )


@public
def density(
    key: Array,
    A: Any,
    num_matvecs: int,
    *,
    rank: int | None = None,
    depth: int | None = None,
    max_stored_matvecs: int | None = None,
    like: Any = None,
) -> SpectralDensity:
    """Estimate the distribution of the eigenvalues of a Hermitian A.

    The method is that of `trace_of`, with every probe as deep as the budget allows. The result answers any
    number of questions: `pdf` for a plot, `count` for the eigenvalues in an interval, `trace` for tr f(A).
    A budget of n or more, for an n × n matrix, gives the exact eigenvalues.

    There is no derivative in A; `trace_of` has one.

    Args:
        key: A JAX random key.
        A: A Hermitian matrix: anything that `as_operator` takes.
        num_matvecs: The number of products, never exceeded: at least 8.
        rank: How many of them find the ends of the spectrum; half by default. With 0 the bulk is sharper.
        depth: The Lanczos steps for a probe. More gives a finer resolution, and fewer probes.
        max_stored_matvecs: How many products may be kept. By default, as the memory budget allows.
        like: An example input, if A is a function.

    Returns:
        A `SpectralDensity`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> spectrum = js.spectral.density(jax.random.key(0), jnp.diag(100 / jnp.arange(1, 1001)), 200)
        >>> print(f"{spectrum.count(low=9.5).value:.0f} {spectrum.bounds[1]:.0f}")
        10 100

    References:
        Lin, Saad and Yang, "Approximating spectral densities of large matrices".
    """
    key, op = check_key(key), square_operator("A spectral density", A, like)
    if op.shape[0] == 0:
        raise ValueError("A has shape (0, 0), and so no eigenvalue to have a density.")
    return _density(key, op, divide(op, num_matvecs, rank, depth, max_stored_matvecs, may_skip=False))


@compiled("division")
def _density(key: Array, op: Operator, division: Division | None) -> SpectralDensity:
    op = la.without_derivative(op, "A spectral density has no derivative in A; use trace_of with a smooth f.")
    n = op.shape[0]
    source: Measure | Rule
    if division is None:
        matrix = as_array(op)
        is_valid = la.is_hermitian(matrix) | (op.structure != "general")
        source = exact_rule(la.eigh(matrix)[0], op._coarseness)
        source = source._replace(weights=jnp.where(is_valid, source.weights, jnp.nan))
        nodes, bulk, depth = source.nodes, source.nodes, jnp.sqrt(jnp.asarray(8 * n, source.nodes.dtype))
    else:
        source = deflate_and_sample(key, op, division, None, None)[0]
        bulk, is_valid = source.pilot.nodes[source.level].ravel(), source.is_valid
        nodes, depth = jnp.concatenate([source.deflated.nodes, bulk]), source.depth.astype(bulk.dtype)
    low, high = (jnp.where(is_valid, end(nodes), jnp.nan) for end in (jnp.min, jnp.max))
    # Gauss nodes lie at most π/2 times their mean distance apart, and this much smoothing joins them.
    spacing = jnp.maximum(jnp.ptp(bulk) / depth, _least_width(low, high))
    return SpectralDensity(source, (low, high), jnp.where(spacing == 0, 1, spacing), n)


def _least_width(low: Array, high: Array) -> Array:
    """A point spectrum needs some width too."""
    return jnp.maximum(high - low, jnp.abs(high) / 10) / 1000


def _as_real(name: str, values: Any) -> Array:
    values = as_float_array(name, values)
    if jnp.iscomplexobj(values):
        raise ValueError(f"{name} is complex, but the eigenvalues of a Hermitian matrix are real.")
    return values


@compiled()
def _pdf(spectrum: SpectralDensity, points: Array, bandwidth: Array | None) -> Estimate:
    def gaussian(distance: Array, width: Array) -> Array:
        return jnp.exp(-((distance / width) ** 2) / 2) / (width * math.tau**0.5) / float(spectrum.size)

    def bump(rule: Rule, point: Array) -> Array:
        if bandwidth is not None:
            return gaussian(rule.nodes - point, jnp.asarray(bandwidth, point.dtype))
        (low, high), widths = spectrum._support, spectrum._bandwidths(rule.nodes)
        images = sum(gaussian(rule.nodes - x, widths) for x in (point, 2 * low - point, 2 * high - point))
        return jnp.where((point < low) | (point > high), 0, images)

    return spectrum._integrate_each(bump, math.inf, points)


@compiled()
def _count(spectrum: SpectralDensity, low: Array, high: Array) -> Estimate:
    def share(rule: Rule, low: Array, high: Array) -> Array:
        """Each node's weight is spread evenly over the eigenvalues for which it stands."""
        slack = _ON_THE_END * rule.rounding
        low, high, width = low - slack, high + slack, rule.high - rule.low
        covered = jnp.maximum(jnp.minimum(rule.high, high) - jnp.maximum(rule.low, low), 0)
        is_point = width <= slack
        return jnp.where(
            is_point, (low <= rule.nodes) & (rule.nodes <= high), covered / jnp.where(is_point, 1, width)
        )

    return spectrum._integrate_each(share, float(spectrum.size), low, high)


@compiled()
def _trace(spectrum: SpectralDensity, f: ScalarFunction) -> Estimate:
    return spectrum._integrate(at_nodes(f))
