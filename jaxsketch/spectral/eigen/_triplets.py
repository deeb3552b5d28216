"""Singular triplets: their signs, and derivatives that stay finite at repeated and zero singular values."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator

Triplets = tuple[Array, Array, Array]  # u, s and v, with A v = s u

# Values within this many rounding errors of each other are equal.
_SAME = 64
_MOST_ITERATIONS = 500


def with_fixed_signs(u: Array, s: Array, v: Array) -> Triplets:
    signs = la.fixing_signs(u)
    return u * signs, s, v * signs


def differentiated(op: Operator, u: Array, s: Array, v: Array) -> Triplets:
    """Constant triplets, given the first derivatives that A v = s u and Aᴴ u = s v imply."""
    return la.with_derivatives(_linearized, (op, (u, s, v)), (u, s, v))


def _linearized(inputs: tuple[Operator, Triplets]) -> Triplets:
    op, (u, s, v) = inputs[0], lax.stop_gradient(inputs[1])
    fixed, n = lax.stop_gradient(op), len(u)
    forward, backward = op._matmat(v), op.H._matmat(u)
    core, least = la.inner(u, forward), _SAME * la.epsilon(s.dtype) * s[0]

    def over(part: Array, gaps: Array) -> Array:
        return part / 2 * jnp.where(jnp.abs(gaps) > least, 1 / gaps, 0)

    together = over(core + la.adjoint(core), s - s[:, None])
    apart = over(core - la.adjoint(core), s + s[:, None])

    # Outside the triplets' span, [[s, −A], [−Aᴴ, s]] is positive definite.
    def project(block: Array) -> Array:
        return jnp.vstack(
            [part - la.matmul(b, la.inner(b, part)) for part, b in ((block[:n], u), (block[n:], v))]
        )

    def multiply(block: Array) -> Array:
        return project(s * block - jnp.vstack([fixed._matmat(block[n:]), fixed.H._matmat(block[:n])]))

    def solve(b: Array) -> tuple[Array, None]:
        aim = la.epsilon(s.dtype) ** (2 / 3)
        return la.conjugate_gradients(
            multiply, project(b) * (s > least), project, aim, _MOST_ITERATIONS
        ).x, None

    outside = la.implicit_solve(multiply, project(jnp.vstack([forward, backward])), solve)[0]
    du, dv = la.matmul(u, together + apart) + outside[:n], la.matmul(v, together - apart) + outside[n:]
    if jnp.iscomplexobj(u):
        turns = 1j * la.pivots(du, u).imag / la.pivots(u, u).real
        du, dv = du - turns * u, dv - turns * v
    return du, jnp.diagonal(core).real, dv
