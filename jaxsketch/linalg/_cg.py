"""Preconditioned conjugate gradients for a block of right-hand sides, and implicit derivatives of a solve."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import column_dots, magnitude, norm
from jaxsketch.linalg._loops import linear_solve, while_loop
from jaxsketch.linalg._tree_array import Block, each, where, zeros_like

Multiply = Callable[[Block], Block]


class Iterate(NamedTuple):
    x: Block
    iterations: Array
    is_definite: Array  # for each column, whether all directions so far had positive curvature


class CGState(NamedTuple):
    x: Block
    residual: Block
    direction: Block
    energy: Array  # rᴴ P⁻¹ r
    iterations: Array
    is_definite: Array
    # With b and P⁻¹ b divided by these, the inner products fit the dtype at any scale of A and b.
    scale: Array
    gain: Array
    target: Array


def start_cg(
    b: Block, precondition: Multiply, rtol: Array | float, guess: tuple[Block, Block] | None = None
) -> CGState:
    """From 0; or, given a `guess` g and A g, from the multiple of g that is nearest in the energy norm."""
    scale = magnitude(b, axis=0)
    b = b / scale
    x, residual = zeros_like(b), b
    if guess is not None:
        g, product = (part / magnitude(guess[0], axis=0) for part in guess)
        curvature = column_dots(g, product).real
        length = column_dots(g, b) / curvature
        is_usable = (curvature > 0) & jnp.isfinite(length)
        x, residual = where(is_usable, length * g, 0), where(is_usable, b - length * product, b)
    ones = jnp.ones_like(scale)
    state = CGState(x, residual, b, ones[0], jnp.int32(0), ones[0] > 0, scale, ones, rtol * norm(b, axis=0))
    return restart_cg(state, precondition)


def restart_cg(s: CGState, precondition: Multiply) -> CGState:
    """From the same iterate, with this preconditioner."""
    first = precondition(s.residual)
    gain = magnitude(first, axis=0)
    energy = column_dots(s.residual, first := first / gain).real
    return s._replace(
        direction=first, energy=energy, is_definite=s.is_definite & ~jnp.isnan(energy), gain=gain
    )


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
    residual = where(moves, s.residual - length * product, s.residual)
    preconditioned = precondition(residual) / s.gain
    energy = column_dots(residual, preconditioned).real
    direction = where(moves, preconditioned + energy / s.energy * s.direction, 0)
    return CGState(
        s.x + length * s.direction, residual, direction, energy, s.iterations + 1, is_definite, *s[6:]
    )


def cg_result(s: CGState) -> Iterate:
    return Iterate(s.x * s.scale, s.iterations, s.is_definite)


def run_cg(multiply: Multiply, precondition: Multiply, s: CGState, max_iterations: Array | int) -> CGState:
    return while_loop(lambda s: cg_goes_on(s, max_iterations), partial(cg_step, multiply, precondition), s)


def conjugate_gradients(
    multiply: Multiply, b: Block, precondition: Multiply, rtol: Array | float, max_iterations: Array | int
) -> Iterate:
    """Each column goes on until its updated residual is at most rtol·‖b‖. There is no derivative."""
    return cg_result(run_cg(multiply, precondition, start_cg(b, precondition, rtol), max_iterations))


def implicit_solve(
    multiply: Multiply, b: Block, solve: Callable[[Block], tuple[Block, Any]]
) -> tuple[Block, Any]:
    """`solve(b)`, which returns A⁻¹ b and a report, differentiated through A x = b for Hermitian A."""
    if b.dtype.kind != "c":
        return linear_solve(multiply, b, solve)

    # On real and imaginary parts A is symmetric, so that JAX need not transpose it.
    def parts(block: Block) -> tuple[Block, Block]:
        return block.real, block.imag

    def solve_parts(pair: tuple[Block, Block]) -> tuple[tuple[Block, Block], Any]:
        x, report = solve(each(lax.complex, *pair))
        return parts(x), report

    pair, report = linear_solve(lambda pair: parts(multiply(each(lax.complex, *pair))), parts(b), solve_parts)
    return each(lax.complex, *pair), report
