"""Alternating IRLS with Nesterov's momentum, while the smoothing narrows.

The width follows the movement of the fit. Were it narrowed faster, residuals that happen to be small would
get such weights that they pin the factors, and plain alternation would stall at a point that is no minimum.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._groups import GroupedTable
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._gauge import balancing, transformed, typical
from jaxsketch.lowrank.continuous._irls_step import step
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._shared_step import shared_steps

# The width keeps at least this share of itself in a round.
_FASTEST = 0.1
# The fall still to come is taken as this many times the last.
_AHEAD = 10
# Residuals beyond this many medians count as outliers, which must not loosen the tolerance.
_ORDINARY = 8


class Run(NamedTuple):
    factors: Factors
    width: Array
    iterations: Array
    converged: Array


def begin(factors: Factors, width: Array) -> Run:
    return Run(factors, width, jnp.int32(0), jnp.bool_(False))


class Moving(NamedTuple):
    run: Run
    velocity: Factors
    streak: Array  # rounds with momentum


def at_rest(run: Run) -> Moving:
    still = jax.tree.map(jnp.zeros_like, run.factors)
    return Moving(run._replace(converged=jnp.bool_(False)), still, jnp.zeros_like(run.width))


def goes_on(state: Moving, limit: Array) -> Array:
    return ~state.run.converged & (state.run.iterations < limit) & jnp.isfinite(state.run.width)


@compiled("sides")
def alternate(
    table: Table,
    sample: Table,
    objective: Objective,
    start: Run,
    rtol: Array,
    limit: Array,
    sides: tuple[int, ...] = (0, 1),
) -> Run:
    """Go on from `start`, for a problem of unit scale, until it has `limit` iterations in all."""
    advance = partial(rounds_of(table, sample, objective, sides), rtol=rtol)
    return la.while_loop(partial(goes_on, limit=limit), advance, at_rest(start)).run


def rounds_of(
    table: Table, sample: Table, objective: Objective, sides: tuple[int, ...] = (0, 1)
) -> Callable[..., Moving]:
    """The function that makes one round, from a state and a tolerance."""
    dtype = table.dtype
    eps, tiny = la.epsilon(dtype), jnp.finfo(dtype).tiny
    count = jnp.maximum(jnp.sum(sample.is_seen, dtype=dtype), 1)
    multiple = jnp.sum(table.counts(1)) / count
    mean_square = jnp.sum(sample.weigh(1.0) ** 2) / count
    take_step = (
        shared_steps(table, objective) if isinstance(table, GroupedTable) else partial(step, table, objective)
    )

    def advance(state: Moving, rtol: Array) -> Moving:
        (old, width, iterations, _), velocity, streak = state
        new = jax.tree.map(lambda x, v: x + streak / (streak + 3) * v, old, velocity)
        gain = mass = agreement = peak = jnp.zeros_like(width)
        for side in sides:
            new, descent, side_gain, side_mass, peak = take_step(new, side, width)
            gain, mass = gain + side_gain, mass + side_mass
            agreement += jnp.sum(descent * (new[side] - old[side]))
        velocity = jax.tree.map(jnp.subtract, new, old)
        if len(sides) == 2:
            matrices = balancing(new)
            new, velocity = transformed(matrices, new), transformed(matrices, velocity)

        r = sample.residuals(new)
        fit = jnp.abs(sample.weigh(sample.values) - r)
        usual, size = jax.vmap(typical)(jnp.stack([jnp.abs(r), fit]))
        noise = 12 * eps * jnp.maximum(size if (objective.p or 1) < 2 else jnp.max(fit), eps)
        movement = jnp.sqrt(jnp.maximum(gain, 0) / jnp.maximum(mass, tiny) * mean_square)
        if objective.is_steep:
            q = objective.exponent_at(peak, width)
            is_close = (
                jnp.where(q < (objective.p or 0), width / peak, 0) + _AHEAD * q * (movement / peak) ** 2
                <= rtol
            )
        elif objective.p == 2:
            is_close = _AHEAD * gain <= rtol * (multiple * jnp.sum(r * r) + objective.penalty(new))
        else:
            gap = jnp.sum(jnp.where(sample.is_seen, objective.smoothed(r, width) - objective.each(r), 0))
            ordinary = jnp.sum(objective.each(jnp.clip(r, -_ORDINARY * usual, _ORDINARY * usual)))
            is_close = jnp.abs(gap) + _AHEAD * gain / multiple <= rtol * ordinary
        is_still = (movement <= noise) & ((width <= 10 * noise) | (objective.p == 2))
        # The width is this many times the last movement. More patience gives a more accurate minimum.
        lead = jnp.clip(0.1 / jnp.sqrt(rtol), 10, 1000).astype(dtype)
        narrower = jnp.maximum(jnp.clip(lead * (movement - noise), _FASTEST * width, width), noise)
        # Momentum ends when it opposes the gradient, and where the iteration is fast without it.
        keeps_momentum = (agreement > 0) & ((narrower > 0.7 * width) | (objective.p == 2))
        run = Run(new, narrower, iterations + 1, is_close | is_still)
        return Moving(run, velocity, jnp.where(keeps_momentum, streak + 1, 0))

    return advance
