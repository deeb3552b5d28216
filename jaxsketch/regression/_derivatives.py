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


@compiled()
def differentiated(
    op: Operator,
    P: Array,
    problem: Problem,
    loss: Loss,
    scale: Array | None,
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
        step = la.matmul(P, inverse(la.inner(P, op.H._matvec(pulls))))
        return la.with_derivative_of(step, x)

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
