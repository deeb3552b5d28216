"""Regression with any loss, by Newton's method with a line search.

A kink at 0, or a quadratic part too narrow to hold many residuals, is smoothed at first, and then less and
less.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.losses import Loss, exponent
from jaxsketch.regression._problem import Inverse, Problem, Solved, estimate_scale, invert
from jaxsketch.regression._ridge import stiffness

_MOST_TRIALS = 40
# A line search ends when the slope has fallen to this share.
_FLAT = 0.1
# Smoothing starts if the loss is this many times as curved near 0 as at the median residual.
_SHARP = 8
_FAST = 0.2


def _halves(t: Array, width: Array) -> tuple[Array, Array, Array]:
    """p, q > 0 with p − q = t and p q = width²/4, and their sum. The smoothed loss is ρ(p) + ρ(−q)."""
    total = jnp.hypot(t, width)
    large = (total + jnp.where(t < 0, -t, t)) / 2
    small = width * (width / (4 * large))
    return jnp.where(t < 0, small, large), jnp.where(t < 0, large, small), total


def smoothed_slope(loss: Loss, t: Array, width: Array) -> Array:
    p, q, total = _halves(t, width)
    return loss.derivative(p) * (p / total) + loss.derivative(-q) * (q / total)


def _smoothed(loss: Loss, t: Array, width: Array) -> Array:
    p, q, _ = _halves(t, width)
    return loss(p) + loss(-q)


def _secant(loss: Loss, t: Array, width: Array) -> Array:
    """ρ′(t)/t as the width vanishes: the weight of reweighted least squares."""
    p, q, total = _halves(t, width)
    return (loss.derivative(p) - loss.derivative(-q)) / total


def _slope_and_curvature(loss: Loss, t: Array, width: Array) -> tuple[Array, Array]:
    # A tangent of 1 would be squared away at extreme scales.
    size = jnp.hypot(t, width)
    slope, change = jax.jvp(lambda t: smoothed_slope(loss, t, width), (t,), (size,))
    return slope, change / size


def least_width(problem: Problem, z: Array) -> Array:
    """The rounding error of each residual, or less than any other's where that is 0."""
    noise = problem.noise(z)
    return jnp.where(noise > 0, noise, la.epsilon(z.dtype) * la.magnitude(noise))


class _State(NamedTuple):
    z: Array
    measured: tuple[Array, Array, Array]  # the residuals of z, their rounding errors and their scale
    earlier_scale: Array
    width: Array
    damping: Array  # the least curvature, as a share of the secant's
    inverse: Inverse
    descent: Array  # the length of the last gradient, as the inverse measures it
    iterations: Array
    converged: Array


@compiled()
def solve_smooth(
    problem: Problem, z: Array, loss: Loss, scale: Array | None, rtol: Array | float, limit: Array
) -> Solved:
    """A local minimum, from the start z. Without a scale, it is estimated at each step."""
    weights, eps = problem.weights / la.magnitude(problem.weights), la.epsilon(z.dtype)
    is_power = exponent(loss) is not None

    is_estimated = scale is None and not is_power
    given = scale

    def at_scale(working: Array) -> Problem:
        """With the penalty as it weighs against these weights, on z / working."""
        if problem.penalty is None:
            return problem
        factor = stiffness(loss, working if given is None else given, working)
        return problem.stiffened(factor / jnp.sqrt(2 * la.magnitude(problem.weights)))

    def measured(z: Array) -> tuple[Array, Array, Array]:
        r, noise = jnp.where(weights > 0, problem.b - problem.times(z), 0), least_width(problem, z)
        if is_power:
            # Every scale gives the same fit, and this one keeps the powers in range.
            return r, noise, la.magnitude(jnp.where(weights > 0, jnp.hypot(r, noise), 0))
        if scale is None:
            return r, noise, estimate_scale(problem, jnp.hypot(r, noise))
        return r, noise, scale

    def sharpness(width: Array) -> Array:
        return _secant(loss, 0 * width, width / 1000) / _secant(loss, 0 * width, width)

    def advance(s: _State) -> _State:
        r, noise, scale = s.measured
        t, noise, width = r / scale, noise / scale, jnp.maximum(s.width, noise) / scale
        slopes, curvatures = _slope_and_curvature(loss, t, width)
        curvatures = weights * jnp.maximum(curvatures, s.damping * _secant(loss, t, width))
        own = at_scale(scale)
        gradient = own.pull(weights * slopes, s.z / scale)
        # The last Hessian serves for as long as the gradient falls fast.
        is_stale = (s.width > 0) | ~(s.inverse.length(gradient) < _FAST * s.descent)
        inverse = la.when(is_stale, lambda: invert(own, curvatures), s.inverse)
        dz = inverse(gradient)
        move = problem.times(dz)
        stretches = None if own.penalty is None else (own.stretch(s.z / scale), own.stretch(dz))
        length, best_length = _line_search(loss, t, width, move, weights, slopes, stretches)

        level = la.rough_median(noise, weights)
        # An estimated scale has already put the median between 1/2 and 1.
        typical = jnp.minimum(jnp.abs(t), 0.5 if is_estimated else la.rough_median(jnp.abs(t), weights))
        roots = jnp.sqrt(curvatures / la.magnitude(curvatures))
        allowed = rtol * typical + jnp.minimum(noise, 16 * level)
        is_level = la.norm(gradient) <= 4 * eps * la.norm(weights * slopes * problem.row_norms)
        moved = la.norm(roots * move)
        if stretches is not None:
            # What is within the rounding of z does not count.
            beyond = jnp.maximum(la.norm(stretches[1]) - 4 * eps * la.norm(stretches[0]), 0)
            moved = jnp.hypot(moved, beyond / jnp.sqrt(la.magnitude(curvatures)))
        is_still = is_level | (moved <= la.norm(roots * allowed))
        if not is_power:
            is_still &= jnp.abs(scale - s.earlier_scale) <= 4 * scale * (rtol + level)
        progress = moved / la.norm(roots * width)
        narrower = s.width * jnp.where(
            is_still | (progress < 0.25), jnp.clip(jnp.nan_to_num(progress), 0.01, 0.2), 1
        )
        is_needed = (sharpness(narrower / scale) > 2) & (narrower > scale * level)
        damping = jnp.clip(s.damping * jnp.where(length >= 0.5, 0.1, 4), eps, 1)
        new = s.z + jnp.where(is_level, 0, length * scale * dz)
        # An old Hessian is off mostly by a common factor, which the line search has just measured.
        inverse = inverse._replace(size=inverse.size / jnp.clip(best_length, 0.5, 2))
        width, descent = jnp.where(is_needed, narrower, 0), inverse.length(gradient)
        return _State(
            new,
            measured(new),
            scale,
            width,
            damping,
            inverse,
            descent,
            s.iterations + 1,
            is_still & (s.width == 0),
        )

    r, noise, first_scale = first = measured(z)
    width = la.rough_median(jnp.hypot(r, noise), weights)
    is_smoothed = (loss.is_convex or is_power) & (sharpness(width / first_scale) > _SHARP)
    zero, width = jnp.zeros_like(width), jnp.where(is_smoothed, width, 0)
    inverse = Inverse(jnp.eye(len(z), dtype=z.dtype), zero + 1)
    start = _State(z, first, first_scale, width, zero + 0.1, inverse, zero, jnp.int32(0), jnp.bool_(False))
    end = la.while_loop(
        lambda s: ~s.converged & (s.iterations < limit) & jnp.isfinite(s.z[0]), advance, start
    )

    r, noise, last_scale = end.measured
    curvatures = problem.weights * _slope_and_curvature(loss, r / last_scale, noise / last_scale)[1]
    return Solved(end.z, last_scale, curvatures, end.iterations, end.converged)


def _line_search(
    loss: Loss, t: Array, width: Array, move: Array, weights: Array, slopes: Array, stretches: Any
) -> tuple[Array, Array]:
    """Along t − length · move. Slopes decide: outliers drown the values.

    `stretches` are R z and R dz, if there is a penalty.
    """
    pulls = weights * move / la.magnitude(move)

    def resistance(length: Array | float) -> Array | float:
        """The penalty's slope."""
        return 0.0 if stretches is None else jnp.sum(stretches[1] * (stretches[0] + length * stretches[1]))

    first = jnp.sum(pulls * slopes) - resistance(0) / la.magnitude(move)
    values = _smoothed(loss, t, width)

    def slope_left(length: Array) -> Array:
        moved = t - length * move
        pull = jnp.sum(pulls * smoothed_slope(loss, moved, width))
        left = (pull - resistance(length) / la.magnitude(move)) / first
        if not loss.is_convex:
            rise = jnp.sum(weights * (_smoothed(loss, moved, width) - values))
            rise += length * resistance(length / 2)
            left = jnp.where(rise <= 4 * la.epsilon(t.dtype) * la.norm(weights * values), left, -jnp.inf)
        return left

    return search_length(slope_left, first)


def search_length(slope_left: Callable[[Array], Array], first: Array) -> tuple[Array, Array]:
    """A length near a minimum, and an untried one that should be nearer still.

    `slope_left(length)` is the descent there as a share of the `first`.
    """

    def try_length(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, length, trials, _, _ = state
        left = slope_left(length)
        low, high = jnp.where(left > 0, length, low), jnp.where(left > 0, high, length)
        is_done = jnp.abs(left) <= _FLAT
        guess = jnp.where(jnp.isinf(high), 4 * length, jnp.where(low > 0, (low + high) / 2, high / 4))
        secant = length / (1 - left)
        guess = jnp.where((trials == 0) & (secant > 0.1) & (secant < 10), secant, guess)
        return low, high, jnp.where(is_done, length, guess), trials + 1, is_done, secant

    one = jnp.ones((), first.dtype)
    start: tuple[Array, ...] = 0 * one, jnp.inf * one, one, jnp.int32(0), ~(first > 0), one
    low, _, length, _, is_done, secant = la.while_loop(
        lambda s: ~s[4] & (s[3] < _MOST_TRIALS), try_length, start
    )
    return jnp.where(is_done, length, low), jnp.where(is_done, secant, 1)
