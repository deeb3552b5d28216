"""Preconditioned conjugate gradients for a block of right-hand sides, and implicit derivatives of a solve."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import column_dots, magnitude, norm
from jaxsketch.linalg._loops import linear_solve, while_loop

Multiply = Callable[[Array], Array]


class Iterate(NamedTuple):
    x: Array
    iterations: Array
    is_definite: Array  # for each column, whether all directions so far had positive curvature


class CGState(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # rᴴ P⁻¹ r
    iterations: Array
    is_definite: Array
    # With b and P⁻¹ b divided by these, the inner products fit the dtype at any scale of A and b.
    scale: Array
    gain: Array
    target: Array


def start_cg(b: Array, precondition: Multiply, rtol: Array | float) -> CGState:
    scale = magnitude(b, axis=0)
    b = b / scale
    first = precondition(b)
    gain = magnitude(first, axis=0)
    energy = column_dots(b, first := first / gain).real
    constants = scale, gain, rtol * norm(b, axis=0)
    return CGState(jnp.zeros_like(b), b, first, energy, jnp.int32(0), ~jnp.isnan(energy), *constants)


def _is_active(s: CGState) -> Array:
    return s.is_definite & (norm(s.residual, axis=0) > s.target) & (s.energy > 0)


def cg_goes_on(s: CGState, max_iterations: Array | int) -> Array:
    return jnp.any(_is_active(s)) & (s.iterations < max_iterations)


def cg_step(multiply: Multiply, precondition: Multiply, s: CGState) -> CGState:
    product = multiply(s.direction)
    curvature = column_dots(s.direction, product).real
    is_definite = s.is_definite & ((curvature > 0) | ~_is_active(s))
    moves = _is_active(s) & is_definite
    length = jnp.where(moves, s.energy / curvature, 0)
    residual = jnp.where(moves, s.residual - length * product, s.residual)
    preconditioned = precondition(residual) / s.gain
    energy = column_dots(residual, preconditioned).real
    direction = jnp.where(moves, preconditioned + energy / s.energy * s.direction, 0)
    return CGState(
        s.x + length * s.direction, residual, direction, energy, s.iterations + 1, is_definite, *s[6:]
    )


def cg_result(s: CGState) -> Iterate:
    return Iterate(s.x * s.scale, s.iterations, s.is_definite)


def conjugate_gradients(
    multiply: Multiply, b: Array, precondition: Multiply, rtol: Array | float, max_iterations: Array | int
) -> Iterate:
    """Each column goes on until its updated residual is at most rtol·‖b‖. There is no derivative."""
    step, start = partial(cg_step, multiply, precondition), start_cg(b, precondition, rtol)
    return cg_result(while_loop(lambda s: cg_goes_on(s, max_iterations), step, start))


def implicit_solve(
    multiply: Multiply, b: Array, solve: Callable[[Array], tuple[Array, Any]]
) -> tuple[Array, Any]:
    """`solve(b)`, which returns A⁻¹ b and a report, differentiated through A x = b for Hermitian A."""
    if not jnp.iscomplexobj(b):
        return linear_solve(multiply, b, solve)

    # On real and imaginary parts A is symmetric, so that JAX need not transpose it.
    def parts(block: Array) -> tuple[Array, Array]:
        return block.real, block.imag

    def solve_parts(pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], Any]:
        x, report = solve(lax.complex(*pair))
        return parts(x), report

    pair, report = linear_solve(lambda pair: parts(multiply(lax.complex(*pair))), parts(b), solve_parts)
    return lax.complex(*pair), report
