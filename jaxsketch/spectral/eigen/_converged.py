"""Singular triplets to a tolerance.

Lanczos on Aᴴ A, in narrow blocks, needs the fewest products and keeps vectors of the shorter side only. But
it squares the range of the values, and sees no more copies of one than a block has vectors. Where either
matters, wide blocks on both sides take over.
"""

from typing import NamedTuple

from jax import Array

from jaxsketch import linalg as la
from jaxsketch._compile import compiled, steered, xp
from jaxsketch.operators import Operator
from jaxsketch.operators._algebra import _Scaled
from jaxsketch.operators._blocks import multiply
from jaxsketch.operators._rows import rough_norm
from jaxsketch.spectral.eigen._eigenpairs import Search, find_pairs
from jaxsketch.spectral.eigen._ranges import exact_triplets, iterate, triplets_within
from jaxsketch.spectral.eigen._triplets import Triplets, differentiated, with_fixed_signs

MOST_RESTARTS = 100
_NARROW, _SPARE, _STEPS = 16, 10, 3
# A residual of so many rounding errors of the largest value is always accepted.
_ROUNDING = 64


class Converged(NamedTuple):
    triplets: Triplets
    residuals: Array
    is_met: Array  # for each triplet


@steered("rank", "restarts")
def converged_triplets(
    key: Array, op: Operator, rank: int, rtol: Array, restarts: int, hidden: Array
) -> Converged:
    """`hidden` is the norm of what cancels within the operator's products, and so adds to their rounding."""

    def compute(inputs: tuple[Array, Operator, Array, Array], _: bool) -> Converged:
        key, op, rtol, hidden = la.on_host(inputs)
        if min(op.shape) <= (rank + _SPARE) * _STEPS + 4 * _NARROW:
            u, s, v = _exact(op, rank)
            return Converged((u, s, v), 0 * s, xp.isfinite(s))
        if op.shape[0] >= op.shape[1]:
            return _iterated(key, op, rank, rtol, restarts, hidden)
        (v, s, u), *rest = _iterated(key, op.H, rank, rtol, restarts, hidden)
        return Converged(with_fixed_signs(u, s, v), *rest)

    found = la.freeze(compute, (key, op, rtol, hidden))
    return found._replace(triplets=differentiated(op, *found.triplets))


_exact = compiled("rank")(exact_triplets)


def _iterated(key: Array, op: Operator, rank: int, rtol: Array, restarts: int, hidden: Array) -> Converged:
    def judged(triplets: Triplets, residuals: Array) -> Converged:
        s = triplets[1]
        return Converged(
            triplets, residuals, residuals <= rtol * s + _ROUNDING * la.epsilon(s.dtype) * (s[0] + hidden)
        )

    def restart(state: tuple[Converged, Array, Array]) -> tuple[Converged, Array, Array]:
        (u, s, v), residuals = _widely(la.branch(key, state[2] + 1), op, state[1])
        return judged((u[:, :rank], s[:rank], v[:, :rank]), residuals[:rank]), v, state[2] + 1

    def goes_on(state: tuple[Converged, Array, Array]) -> Array:
        return ~xp.all(state[0].is_met) & (state[2] < restarts) & xp.isfinite(xp.sum(state[1]))

    first = judged(*_narrowly(la.branch(key, 0), op, rank, rtol, restarts, is_long=True))
    _, s, v = first.triplets
    is_crowded = xp.any(
        s[: max(rank - _NARROW, 0)] - s[_NARROW - 1 : -1]
        <= (rtol + _ROUNDING * la.epsilon(s.dtype)) * s[_NARROW - 1 : -1]
    )
    first = first._replace(is_met=first.is_met & ~is_crowded)

    def refined() -> Converged:
        start = la.draw_probes(key, "gaussian", op.shape[1], rank + _SPARE, op.dtype) / op.shape[1] ** 0.5
        start = xp.hstack([xp.where(is_crowded | ~xp.isfinite(v), start[:, :rank], v), start[:, rank:]])
        return la.while_loop(goes_on, restart, (first, start, xp.int32(0)))[0]

    return la.when(~xp.all(first.is_met), refined, first)


@compiled("rank", "restarts")
def _narrowly(key: Array, op: Operator, rank: int, rtol: Array, restarts: int) -> tuple[Triplets, Array]:
    keys, d = la.branches(key, 3), op.shape[1]
    unit = _Scaled(1 / rough_norm(op, la.draw_probes(keys[0], "rademacher", d, 1, op.dtype) / d**0.5, 2), op)
    capacity = min(2 * rank + 4 * _NARROW, d - _NARROW) // _NARROW * _NARROW
    search = Search(
        rank, "largest", capacity * (restarts + 2) // 2 + rank, _NARROW, capacity, is_relative=True
    )
    v = find_pairs(search, keys[1], unit.H @ unit, 1.5 * rtol)[0].vectors
    image = la.orthonormalize(keys[2], op._matmat(v))
    u, s, v = triplets_within(image.q, la.adjoint(image.r * image.scales), v, rank)
    return (u, s, v), la.norm(op.H._matmat(u) - s * v, axis=0)


@compiled()
def _widely(key: Array, op: Operator, start: Array) -> tuple[Triplets, Array]:
    u, s, v = triplets_within(*iterate(key, op, start.shape[1], _STEPS, True, start), start.shape[1])
    return (u, s, v), la.norm(multiply(op, v) - s * u, axis=0)
