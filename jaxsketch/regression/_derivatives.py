"""Derivatives of a robust fit, from its optimality condition."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.losses import Loss, exponent, is_piecewise_linear
from jaxsketch.operators import Operator
from jaxsketch.regression._newton import least_width, smoothed_slope
from jaxsketch.regression._problem import Inverse, Problem, Solved, estimate_scale
from jaxsketch.regression._ridge import pinball_factor, stiffness


@compiled()
def differentiated(
    op: Operator,
    P: Array,
    problem: Problem,
    loss: Loss,
    scale: Array | None,
    ridge: Array | None,
    solved: Solved,
    inverse: Inverse,
) -> tuple[Array, Array]:
    """x and the scale, with the derivative of one Newton step from the constant solution."""
    x, width = la.matmul(P, solved.z), lax.stop_gradient(least_width(problem, solved.z))
    has_scale = exponent(loss) is None and not is_piecewise_linear(loss)

    def residual(x: Array) -> Array:
        return problem.b - op._matvec(x)

    def stepped(scale: Array) -> Array:
        r, fixed = residual(x), solved.scale
        if is_piecewise_linear(loss):
            pulls = solved.curvatures * (r - lax.stop_gradient(r))
        else:
            pulls = (
                fixed
                * problem.weights
                * smoothed_slope(loss, r / (scale if has_scale else fixed), width / fixed)
            )
        if ridge is None:
            return la.with_derivative_of(la.matmul(P, inverse(la.inner(P, op.H._matvec(pulls)))), x)
        if solved.duals is None:
            push = stiffness(loss, scale, fixed) ** 2 * (fixed / scale if has_scale else 1) * ridge * x
        else:
            # Off a vertex, the slopes of the other rows move x too.
            q = loss(jnp.ones_like(fixed)) if exponent(loss) is None else 0
            slopes = solved.duals + q - lax.stop_gradient(q)
            pulls += problem.weights / la.magnitude(problem.weights) * slopes
            push = pinball_factor(loss, scale) * 2 * ridge * x / la.magnitude(problem.weights)
        return la.with_derivative_of(la.matmul(P, inverse(la.inner(P, op.H._matvec(pulls) - push))), x)

    def estimated(scale: Array) -> Array:
        return estimate_scale(problem, jnp.hypot(residual(stepped(scale)), width))

    if scale is None:
        # The scale is a fixed point, whose own change feeds back through x.
        feedback = 0.0
        if has_scale:
            feedback = lax.stop_gradient(
                jax.jvp(estimated, (solved.scale,), (jnp.ones_like(solved.scale),))[1]
            )
        value = estimated(solved.scale)
        scale = la.with_derivative_of(value / (1 - feedback), solved.scale if has_scale else value)
    return stepped(scale), scale
