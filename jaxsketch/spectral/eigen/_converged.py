"""Singular triplets to a tolerance.

Lanczos on Aᴴ A, in narrow blocks, needs the fewest products and keeps vectors of the shorter side only. But
it squares the range of the values, and sees no more copies of one than a block has vectors. Where either
matters, wide blocks on both sides take over.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.operators import Operator
from jaxsketch.operators._centred import cancelled_norm, normal_times
from jaxsketch.spectral.eigen._ranges import block_iteration, exact_triplets, triplets_within
from jaxsketch.spectral.eigen._triplets import Triplets, differentiated, with_fixed_signs

MOST_RESTARTS = 100
# Vectors in a narrow block; such blocks that a restart keeps beyond the rank, and that it makes room for.
_NARROW, _KEPT, _FRESH = 16, 1, 4
# Vectors in a wide block beyond the rank, and such blocks between restarts.
_SPARE, _STEPS = 10, 3
# A residual of so many rounding errors of the largest value is always accepted.
_ROUNDING = 64


class Converged(NamedTuple):
    triplets: Triplets
    residuals: Array
    is_met: Array  # for each triplet


def converged_triplets(
    key: Array, op: Operator, rank: int, rtol: Array, restarts: int, fallback: bool = True
) -> Converged:
    """Without the `fallback` to wide blocks, what needs them has not met the tolerance."""
    fixed, rtol = lax.stop_gradient((op, rtol))
    if min(op.shape) <= max((rank + _SPARE) * _STEPS, rank + (_KEPT + _FRESH + 2) * _NARROW):
        found = _exact(fixed, rank)
    else:
        found, is_crowded, is_short = _by_lanczos(key, fixed, rank, rtol, restarts, is_long=True)
        if fallback:
            wide = partial(block_krylov_restart, key, fixed, found, is_crowded, rtol, restarts)
            found = la.when(is_short, wide, found)
    return found._replace(triplets=differentiated(op, *found.triplets))


@compiled("rank")
def _exact(op: Operator, rank: int) -> Converged:
    u, s, v = exact_triplets(op, rank)
    return Converged((u, s, v), 0 * s, jnp.isfinite(s))


def _judged(op: Operator, triplets: Triplets, residuals: Array, rtol: Array) -> Converged:
    s = triplets[1]
    floor = max(_ROUNDING * la.epsilon(s.dtype), op._rounding) * (s[0] + cancelled_norm(op))
    return Converged(triplets, residuals, residuals <= rtol * s + floor)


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
    is_crowded = jnp.any(s[: len(later)] - later <= (rtol + _ROUNDING * eps) * later)
    is_met = found.is_met & ~is_crowded
    return found._replace(is_met=is_met), is_crowded, ~jnp.all(is_met)


@compiled()
def block_krylov_restart(
    key: Array, op: Operator, found: Converged, is_crowded: Array, rtol: Array, restarts: Array
) -> Converged:
    """Block Krylov iteration on both sides, restarted from its leading vectors. It begins at those found."""
    _, s, v = found.triplets
    rank, width = len(s), len(s) + _SPARE

    def restart(state: tuple[Converged, Array, Array]) -> tuple[Converged, Array, Array]:
        _, start, count = state
        u, s, block = triplets_within(
            *block_iteration(la.branch(key, count + 3), op, width, _STEPS, True, start), width
        )
        u, s, v = u[:, :rank], s[:rank], block[:, :rank]
        return _judged(op, (u, s, v), la.norm(op._matmat(v) - s * u, axis=0), rtol), block, count + 1

    def goes_on(state: tuple[Converged, Array, Array]) -> Array:
        return ~jnp.all(state[0].is_met) & (state[2] < restarts) & jnp.isfinite(jnp.sum(state[1]))

    start = la.draw_probes(key, "gaussian", op.shape[1], width, op.dtype)
    start = jnp.hstack([jnp.where(is_crowded | ~jnp.isfinite(v), start[:, :rank], v), start[:, rank:]])
    return la.while_loop(goes_on, restart, (found, start, jnp.int32(0)))[0]
