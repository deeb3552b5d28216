"""Moves of the discrete search. Each replaces one rank-one component, by a partner's or by a new one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.fields import Algebra, Field
from jaxsketch.lowrank.finite._decode import left_over


class Move(NamedTuple):
    """The component in `slot` gives way to `offered` if it `is_crossed`, and else to one from the residual.

    `draws` are five uniform numbers. A first move fills an empty slot.
    """

    slot: Array
    offered: tuple[Array, Array]
    is_crossed: Array
    is_first: Array
    draws: Array
    seed: Array


def moved(algebra: Algebra, A: Array, U: Array, V: Array, move: Move) -> tuple[Array, Array]:
    if isinstance(algebra, Field):
        return _in_field(algebra, A, U, V, move)
    return _boolean(A, U, V, move)


def _in_field(field: Field, A: Array, U: Array, V: Array, move: Move) -> tuple[Array, Array]:
    # A change of basis keeps the product, and lets any direction be the one that is dropped.
    slot, is_other = move.slot, jnp.arange(len(V)) != move.slot
    seeds = la.words(move.seed, 3)
    shifts = la.integers(seeds[0], field.order, len(V), 1) * (
        is_other[:, None] & (move.draws[2] < 0.5) & ~move.is_first
    )
    V = field._add(V, field._multiply(shifts, V[slot]))
    dropped = field._subtract(U[slot], field._dot(shifts, U))
    # The residual of all components shows what they miss. That of the others allows a new try at this one.
    U = U.at[slot].set(jnp.where(move.draws[3] < 0.5, dropped, 0))
    residual = jnp.maximum(left_over(field, A, field._product(U.T, V)), 0)
    i, j = la.random_place(residual > 0, move.draws)
    # Steps like this one, from nothing, are Gaussian elimination: they fit a matrix of this rank exactly.
    new = field._divide(residual[:, j], jnp.maximum(residual[i, j], 1)), residual[i]
    # A row of the residual is never far from the data, so some moves only scramble part of the old component.
    is_scrambled = la.fractions(seeds[1], V.shape[1]) < move.draws[0] / 2
    scrambled = jnp.where(is_scrambled, la.integers(seeds[2], field.order, V.shape[1]), V[slot])
    new = la.select((move.draws[4] < 0.25) & ~move.is_first, (dropped, scrambled), new)
    u, v = la.select(move.is_crossed, move.offered, new)
    return U.at[slot].set(u), V.at[slot].set(v)


def _boolean(A: Array, U: Array, V: Array, move: Move) -> tuple[Array, Array]:
    signs = (A == 1).astype(jnp.float32) - (A == 0)
    left, right = U.astype(jnp.float32), V.astype(jnp.float32)
    # Half of the moves add a component first, and then drop the one that has become least useful.
    is_added = (move.draws[2] < 0.5) & ~move.is_first
    covers = la.matmul((left * (is_added | (jnp.arange(len(U)) != move.slot))[:, None]).T, right)
    gains = jnp.where(covers > 0, 0, signs)

    def best_for(lines: Array, gains: Array) -> Array:
        return (la.matmul(lines.astype(jnp.float32), gains) > 0).astype(jnp.float32)

    i, j = la.random_place(gains > 0, move.draws)
    v = jnp.where(move.draws[3] < 0.5, gains[i] > 0, best_for(gains[:, j] > 0, gains))
    v = jnp.where(move.draws[4] < 0.5, best_for(best_for(v, gains.T), gains), v)
    new: tuple[Array, Array] = best_for(v, gains.T), v
    u, v = la.select(move.is_crossed, move.offered, new)
    uses = (la.matmul(left, jnp.where(covers + u[:, None] * v == 1, signs, 0)) * right).sum(1)
    slot = jnp.where(is_added, uses.argmin(), move.slot)
    return U.at[slot].set(u.astype(U.dtype)), V.at[slot].set(v.astype(V.dtype))
