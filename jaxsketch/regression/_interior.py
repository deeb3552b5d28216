"""ℓ1 and quantile regression as a linear program, by Mehrotra's predictor and corrector.

The dual is max bᵀa with Bᵀa = 0, for a between the two slopes of the weighted loss. See Portnoy and Koenker,
"The Gaussian hare and the Laplacian tortoise".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.regression._barrier import central, dual_of, follow_path
from jaxsketch.regression._problem import Problem, Solved, invert

# A step goes at most this share of the way to the boundary.
_REACH = 0.9995
_PATIENCE = 30
_NOISE = 4
# A quantile this near to 0 or 1 starts on the central path. Nearer the median, that saves no step.
_EXTREME = 0.25
# The dual infeasibility that may be left of such a start, as a share of the dual's size.
_INFEASIBLE = 1e-4
_REFINEMENTS = 3


class _Point(NamedTuple):
    """residual = above − below; the dual is weight · (share − (1 − q)), and rest = 1 − share."""

    z: Array
    above: Array
    below: Array
    share: Array
    rest: Array


class _State(NamedTuple):
    point: _Point
    curvatures: Array
    error: Array  # the duality gap or the infeasibility, as a multiple of what is accepted
    best: Array
    stalled: Array
    iterations: Array


@compiled()
def solve_quantile(
    problem: Problem, z: Array, quantile: Array | None, rtol: Array | float, limit: Array
) -> Solved:
    """Minimise Σ w · max(q r, (q − 1) r), from the start z. Without a quantile, q is 1/2."""
    q = jnp.asarray(0.5 if quantile is None else quantile, z.dtype)
    weights = problem.weights / la.magnitude(problem.weights)
    total = jnp.sum(weights)

    def mean(values: Array) -> Array:
        return jnp.sum(weights * values) / total

    def gap(p: _Point) -> Array:
        return mean(p.above * p.rest + p.below * p.share)

    def infeasibility(p: _Point) -> Array:
        """As a multiple of what is accepted. Only a start on the central path has any."""

        def measured() -> Array:
            a = weights * dual_of(q, p.share, p.rest)
            return la.norm(problem.back(a)) / (
                _INFEASIBLE * la.magnitude(jnp.sum(jnp.abs(a) * problem.row_norms))
            )

        return jnp.zeros_like(q) if quantile is None else la.when(is_extreme, measured, jnp.zeros_like(q))

    def advance(s: _State) -> _State:
        p = s.point
        r = problem.b - problem.times(p.z)
        # Near the end, chasing the rounding error of a residual would block the steps.
        noise = problem.noise(p.z)
        r = jnp.where(jnp.abs(r - (p.above - p.below)) <= _NOISE * noise, p.above - p.below, r)
        slopes = 1 / (p.above / p.rest + p.below / p.share)
        inverse = invert(problem, weights * slopes)

        def refined(pulls: Array) -> Array:
            """Near an edge of the polytope, the curvature along it is lost in the Gram matrix."""

            def multiply(dz: Array) -> Array:
                return problem.back(weights * slopes * problem.times(dz[:, 0]))[:, None]

            def iterated() -> Array:
                found = la.conjugate_gradients(
                    multiply, pulls[:, None], lambda x: inverse(x[:, 0])[:, None], 0, _REFINEMENTS
                )
                return found.x[:, 0]

            return inverse(pulls) if quantile is None else la.when(is_extreme, iterated, inverse(pulls))

        def direction(top: Array | float, bottom: Array | float) -> tuple[_Point, Array, Array]:
            """Newton's step to above·rest = top and below·share = bottom, with its longest lengths."""
            pull = r - top / p.rest + bottom / p.share
            dz = refined(problem.back(weights * (dual_of(q, p.share, p.rest) + slopes * pull)))
            change = slopes * (pull - problem.times(dz))
            above = (top + p.above * change) / p.rest - p.above
            below = (bottom - p.below * change) / p.share - p.below
            primal = jnp.max(jnp.where(weights > 0, jnp.maximum(-above / p.above, -below / p.below), 0))
            dual = jnp.max(jnp.where(weights > 0, jnp.maximum(-change / p.share, change / p.rest), 0))
            primal, dual = _REACH / jnp.maximum(jnp.stack([primal, dual]), _REACH)
            return _Point(dz, above, below, change, -change), primal, dual

        def stepped(d: _Point, primal: Array, dual: Array) -> _Point:
            lengths = primal, *(jnp.where(weights > 0, t, 0) for t in (primal, primal, dual, dual))
            return _Point(*(old + t * new for old, t, new in zip(p, lengths, d, strict=True)))

        guess, primal, dual = direction(0.0, 0.0)
        aim = gap(p) / 2 * (gap(stepped(guess, primal, dual)) / gap(p)) ** 3
        second_order = primal * dual
        top = aim - second_order * guess.above * guess.rest
        bottom = aim - second_order * guess.below * guess.share
        step, primal, dual = direction(top, bottom)
        new = stepped(step, primal, dual)

        # Rows far from the fit add a constant to the loss, and so must not loosen the tolerance.
        accepted = rtol * jnp.minimum(q, 1 - q) * (new.above + new.below) + noise / _NOISE
        error = jnp.maximum(gap(new) / la.rough_median(accepted, weights), infeasibility(new))
        is_sound = jnp.isfinite(error) & jnp.all(jnp.isfinite(new.z))
        stalled = jnp.where(is_sound, jnp.where(error < 0.9 * s.best, 0, s.stalled + 1), _PATIENCE)
        kept = la.select(is_sound, (new, weights * slopes, error), (p, s.curvatures, s.error))
        return _State(*kept, jnp.fmin(error, s.best), stalled, s.iterations + 1)

    r = problem.b - problem.times(z)
    margin, ones = mean(jnp.abs(r) + problem.noise(z)) / 2, jnp.ones_like(r)
    point = _Point(z, jnp.maximum(r, 0) + margin, jnp.maximum(-r, 0) + margin, (1 - q) * ones, q * ones)
    infinity, spent = jnp.asarray(jnp.inf, r.dtype), jnp.int32(0)
    if quantile is not None:
        z, weight, spent, _ = follow_path(problem, z, q, limit // 2 * (jnp.minimum(q, 1 - q) < _EXTREME))
        on_path = _Point(z, *central(problem.b - problem.times(z), weight))
        point = la.select((spent > 0) & (weight > 0), on_path, point)
    is_extreme = spent > 0
    end = la.while_loop(
        lambda s: (s.error > 1) & (s.stalled < _PATIENCE) & (s.iterations < limit),
        advance,
        _State(point, weights, infinity, infinity, jnp.int32(0), spent),
    )
    return Solved(end.point.z, jnp.ones((), r.dtype), end.curvatures, end.iterations, end.error <= 1)
