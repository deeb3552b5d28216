"""Singular triplets to a tolerance.

Lanczos on Aᴴ A, in narrow blocks, needs the fewest products and keeps vectors of the shorter side only. But
it squares the range of the values, and sees no more copies of one than a block has vectors. Where either
matters, wide blocks on both sides take over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.operators import Operator
from jaxsketch.operators._centred import cancelled_norm, normal_times
from jaxsketch.spectral.eigen._ranges import exact_triplets, iterate, triplets_within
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


@compiled("rank")
def converged_triplets(key: Array, op: Operator, rank: int, rtol: Array, restarts: Array) -> Converged:
    def compute(inputs: tuple[Array, Operator, Array, Array], _: bool) -> Converged:
        key, op, rtol, restarts = inputs
        if min(op.shape) <= max((rank + _SPARE) * _STEPS, rank + (_KEPT + _FRESH + 2) * _NARROW):
            u, s, v = _exact(op, rank)
            return Converged((u, s, v), 0 * s, jnp.isfinite(s))
        return _iterated(key, op, rank, rtol, restarts)

    found = la.freeze(compute, (key, op, rtol, restarts))
    return found._replace(triplets=differentiated(op, *found.triplets))


_exact = compiled("rank")(exact_triplets)


def _iterated(key: Array, op: Operator, rank: int, rtol: Array, restarts: Array) -> Converged:
    found, is_crowded = _narrowly(la.branch(key, 0), op, rank, rtol, restarts, is_long=True)

    def restart(state: tuple[Converged, Array, Array]) -> tuple[Converged, Array, Array]:
        return *_widely(la.branch(key, state[2] + 1), op, rank, rtol, state[1]), state[2] + 1

    def goes_on(state: tuple[Converged, Array, Array]) -> Array:
        return ~jnp.all(state[0].is_met) & (state[2] < restarts) & jnp.isfinite(jnp.sum(state[1]))

    def refined() -> Converged:
        start, v = la.draw_probes(key, "gaussian", op.shape[1], rank + _SPARE, op.dtype), found.triplets[2]
        start = jnp.hstack([jnp.where(is_crowded | ~jnp.isfinite(v), start[:, :rank], v), start[:, rank:]])
        return la.while_loop(goes_on, restart, (found, start, jnp.int32(0)))[0]

    return la.when(~jnp.all(found.is_met), refined, found)


def _judged(op: Operator, triplets: Triplets, residuals: Array, rtol: Array) -> Converged:
    s = triplets[1]
    floor = _ROUNDING * la.epsilon(s.dtype) * (s[0] + cancelled_norm(op))
    return Converged(triplets, residuals, residuals <= rtol * s + floor)


@compiled("rank")
def _narrowly(key: Array, op: Operator, rank: int, rtol: Array, restarts: Array) -> tuple[Converged, Array]:
    """Also whether a value may have more copies than were found."""
    tall, keys, eps = op if op.shape[0] >= op.shape[1] else op.H, la.branches(key, 4), la.epsilon(op.dtype)
    kept = (-(-rank // _NARROW) + _KEPT) * _NARROW
    capacity, block = (
        kept + _FRESH * _NARROW,
        la.draw_probes(keys[0], "gaussian", tall.shape[1], _NARROW, op.dtype),
    )
    size = la.magnitude(tall._matmat(block[:, :1]))

    def cycle(state: tuple[la.Krylov, Array, Array]) -> tuple[la.Krylov, Array, Array]:
        space = la.extend_krylov(
            la.branch(keys[1], state[1]), state[0], lambda x: normal_times(tall, x, size)
        )
        values, vectors = (part[..., ::-1] for part in la.quiet_eigh(space.matrix[:capacity]))
        residuals = la.norm(la.matmul(space.matrix[capacity:], vectors[:, :rank]), axis=0)
        aims = 0.9 * rtol * values[:rank] + 4 * eps * values[0]
        return (
            la.restart_krylov(space, values[:kept], vectors[:, :kept]),
            state[1] + 1,
            jnp.any(residuals > aims),
        )

    start = la.start_krylov(keys[2], block, capacity), jnp.int32(0), jnp.bool_(True)
    v = la.while_loop(lambda state: state[2] & (state[1] <= restarts), cycle, start)[0].basis[:, :rank]
    image = la.orthonormalize(keys[3], tall._matmat(v / la.norm(v, axis=0)))
    u, s, vh = la.dense_svd(image.r * image.scales)
    u, v = la.matmul(image.q, u), la.matmul(v / la.norm(v, axis=0), la.adjoint(vh))
    triplets = with_fixed_signs(u, s, v) if tall is op else with_fixed_signs(v, s, u)
    found = _judged(op, triplets, la.norm(tall.H._matmat(u) - s * v, axis=0), rtol)
    later = s[_NARROW - 1 : -1]
    is_crowded = jnp.any(s[: len(later)] - later <= (rtol + _ROUNDING * eps) * later)
    return found._replace(is_met=found.is_met & ~is_crowded), is_crowded


@compiled("rank")
def _widely(key: Array, op: Operator, rank: int, rtol: Array, start: Array) -> tuple[Converged, Array]:
    """Also the next start."""
    u, s, block = triplets_within(*iterate(key, op, start.shape[1], _STEPS, True, start), start.shape[1])
    u, s, v = u[:, :rank], s[:rank], block[:, :rank]
    return _judged(op, (u, s, v), la.norm(op._matmat(v) - s * u, axis=0), rtol), block
