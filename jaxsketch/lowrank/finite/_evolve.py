"""A memetic algorithm: a population of fits, each mutated, improved by row updates, and kept if good."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.fields import Algebra
from jaxsketch.lowrank.finite._component_swaps import Move, moved
from jaxsketch.lowrank.finite._decode import Decoder, agreements, improve

_WORK = 15 * 10**10
_BATCHES = la.Blocks(2**22, bytes_each=64)
_ROUNDS = 2
_MOST_ROUNDS = 100
_CROSSED_SHARE = 0.3


class Member(NamedTuple):
    """`agreed` is −1 before the factors are filled in."""

    U: Array
    V: Array
    agreed: Array


class _State(NamedTuple):
    members: Member
    records: Member
    generation: Array
    unanimous: Array


def default_effort(algebra: Algebra, decoder: Decoder, rank: int, shape: tuple[int, int]) -> tuple[int, int]:
    """The starts and generations of about ten seconds on a CPU, and fewer where the rank is small."""
    work = 2 * _ROUNDS * decoder.work(algebra.order, rank, shape) + 500 * math.prod(shape) + 10**6
    children = max(16, _WORK // work)
    starts = 4 if children < 64 else 8 if children < 8000 else 16
    return starts, min(children // starts, 200 + 25 * rank**2)


def evolve(
    algebra: Algebra, decoder: Decoder, A: Array, start: Member, seed: Array, starts: int, generations: Array
) -> tuple[Member, Array]:
    """The best fit met, and the generations made. Only the first member begins at `start`."""
    seen = jnp.sum(A >= 0)
    # A child that is worse by this much replaces its parent with chance 1/e. What suits depends on the data.
    temperatures = np.geomspace(2, 1.5 * math.sqrt(sum(A.shape)), starts, dtype=np.float32)
    # The search ends once all starts have had the best loss for so many generations.
    patience = 2 + generations // 8

    def generation(state: _State) -> _State:
        pairing, breeding, judging = la.words(la.derive(seed, state.generation), 3)
        partners = jax.tree.map(lambda x: x[la.integers(pairing, starts, starts)], state.members)
        inputs = state.members, partners, la.words(breeding, starts)
        children = _BATCHES.map(lambda each: _child(algebra, decoder, A, *each), inputs, A.size)
        cooled = temperatures * (1 - state.generation / generations)
        slack = cooled * -jnp.log1p(-la.fractions(judging, starts))
        is_kept = (state.members.agreed - children.agreed <= slack) | (state.members.agreed < 0)
        records = jax.vmap(la.select)(children.agreed > state.records.agreed, children, state.records)
        unanimous = jnp.where(records.agreed.min() == records.agreed.max(), state.unanimous + 1, 0)
        return _State(
            jax.vmap(la.select)(is_kept, children, state.members), records, state.generation + 1, unanimous
        )

    def goes_on(state: _State) -> Array:
        is_done = (state.records.agreed.max() == seen) | ((state.unanimous > patience) & (starts > 3))
        return (state.generation < generations) & ~is_done

    members = jax.tree.map(lambda x: jnp.zeros((starts, *x.shape), x.dtype).at[0].set(x), start)
    members = members._replace(agreed=members.agreed.at[1:].set(-1))
    state = la.while_loop(goes_on, generation, _State(members, members, jnp.int32(0), jnp.int32(0)))
    return jax.tree.map(lambda x: x[state.records.agreed.argmax()], state.records), state.generation


def _child(
    algebra: Algebra, decoder: Decoder, A: Array, parent: Member, partner: Member, seed: Array
) -> Member:
    rank, is_first = len(parent.V), parent.agreed < 0
    choosing, moving, updating = la.words(seed, 3)
    draws = la.fractions(choosing, rank + 1, 7)
    slots, offers = jnp.argsort(draws[:rank, 5:], axis=0).T
    count = jnp.where(is_first, rank, jnp.minimum(rank, 1 + (3 * draws[rank, 0] ** 2).astype(jnp.int32)))
    is_crossed = (draws[rank, 1] < _CROSSED_SHARE) & ~is_first & (partner.agreed >= 0)

    def move(t: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        offered = partner.U[offers[t]], partner.V[offers[t]]
        chosen = Move(slots[t], offered, is_crossed, is_first, draws[t, :5], la.derive(moving, t))
        return moved(algebra, A, *factors, chosen)

    def update(member: Member, seeds: Array) -> tuple[Member, None]:
        U, _ = improve(algebra, decoder, A, member.U, member.V, seeds[0])
        V, agreed = improve(algebra, decoder, A.T, member.V, U, seeds[1])
        return Member(U, V, agreed.sum(dtype=jnp.int32)), None

    U, V = la.fori_loop(0, count, move, (parent.U, parent.V))
    return la.scan(update, Member(U, V, parent.agreed), la.words(updating, _ROUNDS, 2))[0]


def as_member(algebra: Algebra, A: Array, U: Array, V: Array) -> Member:
    return Member(U, V, agreements(algebra, U, V, A).sum(dtype=jnp.int32))


def settle(
    algebra: Algebra,
    decoder: Decoder,
    A: Array,
    U: Array,
    V: Array,
    seed: Array,
    is_right_fixed: bool = False,
) -> tuple[Array, Array, Array, Array]:
    """Update until nothing is gained. Returns the factors, whether that point was reached, and the rounds."""
    # An inexact update is random, and may yet succeed.
    patience = 1 if decoder.block == len(V) else 3

    def update(state: tuple[Member, Array, Array]) -> tuple[Member, Array, Array]:
        (U, V, before), rounds, idle = state
        first, second = la.words(la.derive(seed, rounds), 2)
        if not is_right_fixed:
            V, _ = improve(algebra, decoder, A.T, V, U, first, is_tidy=True)
        U, agreed = improve(algebra, decoder, A, U, V, second, is_tidy=True)
        member = Member(U, V, agreed.sum(dtype=jnp.int32))
        return member, rounds + 1, jnp.where(member.agreed > before, 0, idle + 1)

    member, rounds, idle = la.while_loop(
        lambda state: (state[1] < _MOST_ROUNDS) & (state[2] < patience),
        update,
        (as_member(algebra, A, U, V), jnp.int32(0), jnp.int32(0)),
    )
    return member.U, member.V, idle >= patience, rounds
