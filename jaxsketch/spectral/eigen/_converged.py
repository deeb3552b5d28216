"""Singular triplets to a tolerance.

Lanczos on Aᴴ A, in narrow blocks, needs the fewest products and keeps vectors of the shorter side only. But
it squares the range of the values, and sees no more copies of one than a block has vectors. Where either
matters, wide blocks on both sides take over. They lock the triplets that are exact, so that the rounding
errors of a large value do not reach the small ones.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators import Operator
from jaxsketch.operators._algebra import _Unary
from jaxsketch.operators._centred import cancelled_norm, normal_times
from jaxsketch.spectral.eigen._ranges import block_iteration, exact_triplets, triplets_within
from jaxsketch.spectral.eigen._triplets import Triplets, differentiated, with_fixed_signs

MOST_RESTARTS = 100
# Vectors in a narrow block; such blocks that a restart keeps beyond the rank, and that it makes room for.
_NARROW, _KEPT, _FRESH = 16, 1, 4
# Vectors in a wide block beyond the rank, and such blocks between restarts.
_SPARE, _STEPS = 10, 3
# In rounding errors: the least tolerance, and what one product or factorization adds to a value.
_FINEST, _ROUNDING = 64, 4
# A triplet is locked at this share of the tolerance, since its error stays in the residuals of the others.
_LOCKED = 0.01


class Converged(NamedTuple):
    triplets: Triplets
    residuals: Array
    is_met: Array  # for each triplet


def converged_triplets(
    key: Array, op: Operator, rank: int, rtol: Array, restarts: int, fallback: bool = True
) -> Converged:
    """Without the `fallback` to wide blocks, what needs them has not met the tolerance."""
    fixed, rtol = lax.stop_gradient((op, rtol))
    if _is_small(op, rank):
        found, is_crowded, is_short = _exact(fixed, rank, rtol)
    else:
        found, is_crowded, is_short = _by_lanczos(key, fixed, rank, rtol, restarts, is_long=True)
    if fallback:
        wide = partial(block_krylov_restart, key, fixed, found, is_crowded, rtol, restarts)
        found = la.when(is_short, wide, found)
    return found._replace(triplets=differentiated(op, *found.triplets))


def _is_small(op: Operator, rank: int) -> bool:
    return min(op.shape) <= max((rank + _SPARE) * _STEPS, rank + (_KEPT + _FRESH + 2) * _NARROW)


@compiled("rank")
def _exact(op: Operator, rank: int, rtol: Array) -> tuple[Converged, Array, Array]:
    """As `_by_lanczos`."""
    triplets = exact_triplets(op, rank)
    found = _judged(op, triplets, 0 * triplets[1], rtol)
    return found, jnp.bool_(False), ~jnp.all(found.is_met)


def _attainable(op: Operator, rtol: Array) -> Array:
    return jnp.maximum(rtol, max(_FINEST * la.epsilon(op.dtype), op._coarseness))


def _judged(op: Operator, triplets: Triplets, residuals: Array, rtol: Array) -> Converged:
    """For triplets from one factorization, each of which may have the rounding error of the largest."""
    s = triplets[1]
    rounding = _ROUNDING * la.epsilon(s.dtype) * (s[0] + cancelled_norm(op))
    return Converged(triplets, residuals, residuals + rounding <= _attainable(op, rtol) * s)


@compiled("rank")
def _by_lanczos(
    key: Array, op: Operator, rank: int, rtol: Array, restarts: Array
) -> tuple[Converged, Array, Array]:
    """Also whether a value may have more copies than were found, and whether any triplet falls short."""
    tall, keys, eps = op if op.shape[0] >= op.shape[1] else op.H, la.branches(key, 3), la.epsilon(op.dtype)
    kept, fresh = (-(-rank // _NARROW) + _KEPT) * _NARROW, _FRESH * _NARROW
    block = la.draw_probes(keys[0], "gaussian", tall.shape[1], _NARROW, op.dtype)
    multiply = partial(normal_times, tall, size=la.magnitude(tall._matmat(block[:, :1])))

    def descending(matrix: Array) -> tuple[Array, Array]:
        values, vectors = la.quiet_eigh(matrix)
        return values[::-1], vectors[:, ::-1]

    def goes_on(state: la.Restarted) -> Array:
        aims = 0.9 * rtol * state.values[:rank] + 4 * eps * state.values[0]
        return jnp.any(state.residuals[:rank] > aims) & ((state.num_matvecs - kept) // fresh <= restarts)

    end = la.thick_restart_lanczos(keys[1], multiply, block, kept + fresh, kept, descending, goes_on)
    v = end.space.basis[:, :rank]
    image = la.orthonormalize(keys[2], tall._matmat(v / la.norm(v, axis=0)))
    u, s, vh = la.square_svd(image.r * image.scales)
    u, v = la.matmul(image.q, u), la.matmul(v / la.norm(v, axis=0), la.adjoint(vh))
    triplets = with_fixed_signs(u, s, v) if tall is op else with_fixed_signs(v, s, u)
    found = _judged(op, triplets, la.norm(tall.H._matmat(u) - s * v, axis=0), rtol)
    later = s[_NARROW - 1 : -1]
    is_crowded = jnp.any(s[: len(later)] - later <= (rtol + _FINEST * eps) * later)
    is_met = found.is_met & ~is_crowded
    return found._replace(is_met=is_met), is_crowded, ~jnp.all(is_met)


@pytree
class _Deflated(_Unary):
    """(I − U Uᴴ) A (I − V Vᴴ), for columns that are orthonormal or 0."""

    base: Operator
    left: Array
    right: Array

    @property
    def _layouts(self) -> tuple[None, None]:
        return None, None

    def _apply(self, block: Array) -> Array:
        return _outside(self.left, self.base._matmat(_outside(self.right, block)))

    def _adjoint(self) -> Operator:
        return _Deflated(self.base.H, self.right, self.left)


def _outside(basis: Array, block: Array) -> Array:
    """Twice, since a projection leaves rounding errors along the basis."""
    for _ in range(2):
        block -= la.matmul(basis, la.inner(basis, block))
    return block


class _Search(NamedTuple):
    found: Converged
    locked: Array  # how many of the leading triplets
    is_stuck: Array  # whether rounding is all that the unmet ones have left
    start: Array
    restarts: Array


@compiled()
def block_krylov_restart(
    key: Array, op: Operator, found: Converged, is_crowded: Array, rtol: Array, restarts: Array
) -> Converged:
    """Block Krylov iteration on both sides, restarted from its leading vectors. It begins at those found.

    A small matrix is factored instead.
    """
    (_, s, v), rtol = found.triplets, _attainable(op, rtol)
    rank, eps, places = len(s), la.epsilon(s.dtype), jnp.arange(len(s), dtype=jnp.int32)
    width, keys = rank + _SPARE, la.branches(key, 3)
    lengths = _rough_lengths(keys[1], op.H), _rough_lengths(keys[2], op)

    def restart(state: _Search) -> _Search:
        (u, _, v), is_locked, keys = (
            state.found.triplets,
            places < state.locked,
            la.branches(la.branch(key, state.restarts + 3), 3),
        )
        rest, block = _Deflated(op, u * is_locked, v * is_locked), state.start
        if _is_small(op, rank):
            new_u, _, new_v = exact_triplets(rest, rank)
        else:
            new_u, _, block = triplets_within(
                *block_iteration(keys[0], rest, width, _STEPS, True, block), width
            )
            new_v = block
        u, v = (
            la.orthonormalize(key, jnp.where(is_locked, old, new[:, jnp.maximum(places - state.locked, 0)])).q
            for key, old, new in ((keys[1], u, new_u), (keys[2], v, new_v))
        )
        (u, s, v), residuals = _decoupled(op, u, v)
        # A product rounds in proportion to the columns that it uses, or to the rows.
        used = jnp.minimum(*(la.norm(each * x, axis=0) for each, x in zip(lengths, (v, u), strict=True)))
        rounding = max(_ROUNDING * eps, op._coarseness) * (used + cancelled_norm(op, (u, s, v)))
        is_rounding = residuals <= _ROUNDING * rounding
        is_exact = (residuals <= jnp.maximum(_LOCKED * rtol, _FINEST * eps) * s) | is_locked
        # Noise adds to a value in squares. A value below it is 0, as far as the entries can tell.
        is_met = (residuals <= rtol * s) | (
            is_rounding & ((residuals <= jnp.sqrt(rtol) * s) | (s <= rounding / 2))
        )
        locked = jnp.sum(jnp.cumprod(is_exact), dtype=jnp.int32)
        is_stuck = jnp.all(is_met | is_rounding) | (_is_small(op, rank) & (locked == state.locked))
        return _Search(Converged((u, s, v), residuals, is_met), locked, is_stuck, block, state.restarts + 1)

    def goes_on(state: _Search) -> Array:
        # Locking a small matrix restarts nothing, and ends when it gains nothing.
        has_room = _is_small(op, rank) | (state.restarts < restarts)
        return ~state.is_stuck & has_room & jnp.isfinite(jnp.sum(state.start))

    start = la.draw_probes(key, "gaussian", op.shape[1], width, op.dtype)
    start = jnp.hstack([jnp.where(is_crowded | ~jnp.isfinite(v), start[:, :rank], v), start[:, rank:]])
    first = _Search(found, jnp.int32(0), jnp.bool_(False), start, jnp.int32(0))
    (u, s, v), residuals, is_met = la.while_loop(goes_on, restart, first).found
    order = jnp.argsort(-s)
    return Converged(with_fixed_signs(u[:, order], s[order], v[:, order]), residuals[order], is_met[order])


def _rough_lengths(key: Array, op: Operator) -> Array:
    """Of the rows, as a column, were each to go on as it is for the longer side of A."""
    return (
        la.norm(op._matmat(la.draw_probes(key, "gaussian", op.shape[1], 4, op.dtype)), axis=1)[:, None]
        * (max(op.shape) / op.shape[1] / 4) ** 0.5
    )


def _decoupled(op: Operator, u: Array, v: Array) -> tuple[Triplets, Array]:
    """The triplets of orthonormal vectors, each with a bound on its residual that holds at its own scale.

    A vector's rounding error along that of a far larger value is magnified by it. One Jacobi step takes that
    out. What is left of it counts as the angle that it is.
    """
    forward, backward = op._matmat(v), op.H._matmat(u)
    s = jnp.abs(la.column_dots(u, forward))
    is_far = s < la.epsilon(s.dtype) ** 0.25 * s[:, None]
    weights = jnp.where(is_far, 1 / s[:, None], 0)

    def turned(x: Array, images: Array, others: Array) -> tuple[Array, Array]:
        angles = la.inner(others, images) * weights
        # Between values that are both noise, it is no rounding error, and would spoil the orthogonality.
        angles = jnp.where(jnp.abs(angles) <= _FINEST * la.epsilon(s.dtype), angles, 0)
        return x - la.matmul(x, angles), images - la.matmul(images, angles)

    (u, backward), (v, forward) = turned(u, backward, v), turned(v, forward, u)
    signed = la.column_dots(u, forward)
    s, phases = jnp.abs(signed), jnp.where(signed == 0, 1, jnp.sign(signed))
    u, backward = u * phases, backward * phases

    def residuals(images: Array, x: Array) -> Array:
        along = la.inner(x, images) * is_far
        return jnp.hypot(
            la.norm(images - la.matmul(x, along) - s * x, axis=0), s * la.norm(along * weights, axis=0)
        )

    return (u, s, v), jnp.maximum(residuals(forward, u), residuals(backward, v))
