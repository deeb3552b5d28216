"""Preconditioned conjugate gradients for a block of right-hand sides, and implicit derivatives of a solve."""

from collections.abc import Callable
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


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # rᴴ P⁻¹ r
    iterations: Array
    is_definite: Array


def conjugate_gradients(
    multiply: Multiply, b: Array, precondition: Multiply, rtol: Array | float, max_iterations: Array | int
) -> Iterate:
    """Each column goes on until its updated residual is at most rtol·‖b‖. There is no derivative."""
    # With b and P⁻¹ b both near 1, the inner products fit the dtype at any scale of A and b.
    scale = magnitude(b, axis=0)
    b = b / scale
    first = precondition(b)
    gain = magnitude(first, axis=0)
    target = rtol * norm(b, axis=0)

    def is_active(s: _State) -> Array:
        return s.is_definite & (norm(s.residual, axis=0) > target) & (s.energy > 0)

    def step(s: _State) -> _State:
        product = multiply(s.direction)
        curvature = column_dots(s.direction, product).real
        is_definite = s.is_definite & ((curvature > 0) | ~is_active(s))
        moves = is_active(s) & is_definite
        length = jnp.where(moves, s.energy / curvature, 0)
        residual = jnp.where(moves, s.residual - length * product, s.residual)
        preconditioned = precondition(residual) / gain
        energy = column_dots(residual, preconditioned).real
        direction = jnp.where(moves, preconditioned + energy / s.energy * s.direction, 0)
        return _State(s.x + length * s.direction, residual, direction, energy, s.iterations + 1, is_definite)

    first = first / gain
    energy = column_dots(b, first).real
    start = _State(jnp.zeros_like(b), b, first, energy, jnp.int32(0), ~jnp.isnan(energy))
    end = while_loop(lambda s: jnp.any(is_active(s)) & (s.iterations < max_iterations), step, start)
    return Iterate(end.x * scale, end.iterations, end.is_definite)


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
