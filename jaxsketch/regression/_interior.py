"""ℓ1 and quantile regression as a linear or quadratic program, by Mehrotra's predictor and corrector.

The dual is max bᵀa with Bᵀa = 0, for a between the two slopes of the weighted loss. See Portnoy and Koenker,
"The Gaussian hare and the Laplacian tortoise".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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
    """Minimise Σ w · max(q r, (q − 1) r) + ‖R z‖² / 2, from the start z. Without a quantile, q is 1/2."""
    q = jnp.asarray(0.5 if quantile is None else quantile, z.dtype)
    weights = problem.weights / la.magnitude(problem.weights)
    total, has_penalty = jnp.sum(weights), problem.penalty is not None
    problem = problem._replace(weights=weights).stiffened(lax.rsqrt(la.magnitude(problem.weights)))

    def mean(values: Array) -> Array:
        return jnp.sum(weights * values) / total

    def gap(p: _Point) -> Array:
        return mean(p.above * p.rest + p.below * p.share)

    def if_off_vertex(compute: Callable[[], Array], otherwise: Array) -> Array:
        if has_penalty:
            return compute()
        return otherwise if quantile is None else la.when(is_extreme, compute, otherwise)

    def infeasibility(p: _Point) -> Array:
        """As a multiple of what is accepted. Only a penalty or a start on the central path brings any."""

        def measured() -> Array:
            a = weights * dual_of(q, p.share, p.rest)
            return la.norm(problem.pull(a, p.z)) / (
                _INFEASIBLE * la.magnitude(jnp.sum(jnp.abs(a) * problem.row_norms))
            )

        return if_off_vertex(measured, jnp.zeros_like(q))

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
                return problem.pull(weights * slopes * problem.times(dz[:, 0]), -dz[:, 0])[:, None]

            def iterated() -> Array:
                found = la.conjugate_gradients(
                    multiply, pulls[:, None], lambda x: inverse(x[:, 0])[:, None], 0, _REFINEMENTS
                )
                return found.x[:, 0]

            return if_off_vertex(iterated, inverse(pulls))

        def direction(top: Array | float, bottom: Array | float) -> tuple[_Point, Array, Array]:
            """Newton's step to above·rest = top and below·share = bottom, with its longest lengths."""
            pull = r - top / p.rest + bottom / p.share
            dz = refined(problem.pull(weights * (dual_of(q, p.share, p.rest) + slopes * pull), p.z))
            change = slopes * (pull - problem.times(dz))
            above = (top + p.above * change) / p.rest - p.above
            below = (bottom - p.below * change) / p.share - p.below
            primal = jnp.max(jnp.where(weights > 0, jnp.maximum(-above / p.above, -below / p.below), 0))
            dual = jnp.max(jnp.where(weights > 0, jnp.maximum(-change / p.share, change / p.rest), 0))
            primal, dual = _REACH / jnp.maximum(jnp.stack([primal, dual]), _REACH)
            if has_penalty:
                # It ties the dual to z, so that both must go equally far.
                primal = dual = jnp.minimum(primal, dual)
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
    p = end.point
    solved = Solved(p.z, jnp.ones((), r.dtype), end.curvatures, end.iterations, end.error <= 1)
    if problem.penalty is None:
        return solved
    # The rows at the kink need be only so stiff as to dwarf the rest. More would drown the penalty.
    usual = mean(p.above + p.below + problem.noise(p.z) / la.epsilon(r.dtype) ** 0.5)
    soft = total / len(z) / usual + la.norm(problem.penalty) ** 2 / mean(problem.row_norms**2)
    is_at_kink = p.share * p.rest * usual > p.above + p.below
    curvatures = is_at_kink * jnp.minimum(end.curvatures, soft / la.epsilon(r.dtype) ** 0.5)
    return solved._replace(curvatures=curvatures, duals=dual_of(q, p.share, p.rest))
