"""Nonnegative least squares in both factors, by hierarchical alternating least squares with extrapolation.

See Gillis and Glineur, "Accelerated multiplicative updates and hierarchical ALS algorithms for nonnegative
matrix factorization", and Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.lowrank._table import Factors, with_side
from jaxsketch.lowrank.continuous._alternate import Run
from jaxsketch.lowrank.nmf._nnls import nnls_step, sweeps
from jaxsketch.lowrank.nmf._quadratic import Model, Ridged, apply_gram

# Progress is judged once in so many rounds.
BLOCK = 10
_MOST_SWEEPS = 10


def equalised(factors: Factors, held: int = 0) -> Factors:
    """Each component but the held ones with two vectors of one length, or with two of 0."""
    left, right = (la.norm(f, axis=1)[:, None] for f in factors)
    ratio = jnp.where((left > 0) & (right > 0), jnp.sqrt(right) / jnp.sqrt(left), 0)
    ratio = ratio.at[:held].set(1) if held else ratio
    return factors[0] * ratio, jnp.where(ratio > 0, factors[1] / ratio, 0)


class _Round(NamedTuple):
    plain: Factors  # the last results of the sweeps
    ahead: Factors  # the same, extrapolated
    beta: Array
    most_beta: Array


@compiled("sides", "held")
def descend(
    model: Model, start: Factors, rtol: Array, limit: Array, sides: tuple[int, ...], held: int
) -> tuple[Run, Array]:
    """A run and its loss, for a problem of unit scale. So many components of the right factor are `held`."""
    dtype, rank = start[0].dtype, len(start[0])

    def problem(factors: Factors, side: int) -> tuple[Array, Array]:
        """Held components are taken from the data, and then have no part in it."""
        gram, b = model.quadratic(factors[1 - side], side)
        if not (side and held):
            return gram, b
        b = (b - apply_gram(gram, factors[1].at[held:].set(0))).at[:held].set(0)
        return gram.at[:held].set(0).at[:, :held].set(0), b

    def advance(_: int, s: _Round) -> _Round:
        plain, ahead, rise = s.plain, s.ahead, jnp.zeros((), dtype)
        for side in sides:
            gram, b = problem(ahead, side)
            # More sweeps pay as long as they cost less than the products did.
            most = min(_MOST_SWEEPS, 1 + model.cost(rank) // (2 * rank * model.shape[side]))
            x = sweeps(gram, b, ahead[side], most if len(sides) == 2 else _MOST_SWEEPS)
            new = jnp.maximum(x + s.beta * (x - plain[side]), 0)
            # As a difference, the change of the loss does not drown in its size.
            rise += jnp.sum((new - ahead[side]) * (apply_gram(gram, new + ahead[side]) - 2 * b))
            plain, ahead = with_side(plain, side, x), with_side(ahead, side, new)
        bolder = _Round(
            plain, ahead, jnp.minimum(1.05 * s.beta, s.most_beta), jnp.minimum(1.01 * s.most_beta, 1)
        )
        return la.select(rise <= 0, bolder, _Round(plain, plain, jnp.maximum(s.beta / 1.5, 0.05), s.beta))

    def block(state: tuple[_Round, Run, Array, Array]) -> tuple[_Round, Run, Array, Array]:
        s, best, lowest, idle = state
        rounds = jnp.minimum(BLOCK, limit - best.iterations).astype(jnp.int32)
        s = la.fori_loop(jnp.int32(0), rounds, advance, s)
        if isinstance(model, Ridged) and len(sides) == 2:
            # Sweeps would take as many rounds to even out the lengths as the ridge is small.
            s = s._replace(plain=equalised(s.plain, held), ahead=equalised(s.ahead, held))
        loss = model.loss(s.plain)
        idle = jnp.where(lowest - loss > rtol * rounds * loss + noise, 0, idle + 1)
        # A rise is a failed extrapolation, and no sign of the end until it is repeated.
        converged = (idle > 1) | ((idle > 0) & (loss <= lowest))
        factors, lowest = la.select(loss <= lowest, (s.plain, loss), (best.factors, lowest))
        run = Run(factors, best.width, best.iterations + rounds, converged)
        return la.when(converged, lambda: checked(s, run, lowest, idle), (s, run, lowest, idle))

    def checked(s: _Round, run: Run, loss: Array, idle: Array) -> tuple[_Round, Run, Array, Array]:
        """NNLS on each side in turn may gain no more than a block of rounds is allowed to."""
        factors, gain, allowed = run.factors, jnp.zeros((), dtype), BLOCK * rtol * loss + noise
        for side in sides:
            # Under vmap this also runs for members that need no check.
            x, own = nnls_step(model, *problem(factors, side), factors, side, allowed, run.converged)
            factors, gain = with_side(factors, side, x), gain + own
        # The step is kept as the best so far. Near rounding the sweeps may never better it.
        onward = (
            s._replace(plain=factors, ahead=factors),
            run._replace(factors=factors, converged=jnp.bool_(False)),
            loss,
            0 * idle,
        )
        return la.select(gain > allowed, onward, (s, run, loss, idle))

    one, noise = jnp.ones((), dtype), la.epsilon(dtype) ** 2 * model.energy()
    first = (
        _Round(start, start, one / 2, one),
        Run(start, one, jnp.int32(0), jnp.bool_(False)),
        model.loss(start),
        jnp.int32(0),
    )
    _, run, loss, _ = la.while_loop(lambda s: ~s[1].converged & (s[1].iterations < limit), block, first)
    return run, loss
