"""Nonnegative least squares (NNLS) in one factor: coordinate descent, its dual, and an active-set method.

Where columns differ in scale, components nearly agree. Coordinate descent then creeps, and the Gram matrix,
which squares the condition number, loses what tells them apart. So the active set works on a square root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch import linalg as la
from jaxsketch.lowrank._table import Factors
from jaxsketch.lowrank.nmf._quadratic import Model, apply_gram

# Sweeps end when one changes the factor by this share of what the first did.
_ENOUGH = 0.1
_DUAL_SWEEPS = 10
# The duality gap that is accepted, as a share of the allowed gain.
_GAP = 0.25
# The cap of the active set, for each component.
_PIVOTS = 3
_PROBLEMS = la.Blocks(2**15, 48)
# A direction that changes the fit by under so many ε of its terms is damped.
_DAMPING = 4
# On exact products, rounding in the products with the data moves a row or column by up to 3 ε of its length.
_NOISE = 8


def sweeps(gram: Array, b: Array, x: Array, most: int) -> Array:
    """Coordinate descent on xᵀ G x − 2 bᵀ x over x ≥ 0, for all columns at once."""

    def update(i: Array, x: Array) -> Array:
        pull = b[i] - (la.matmul(gram[i], x) if gram.ndim == 2 else jnp.sum(gram[i] * x, axis=0))
        # A component whose partner has vanished stays, so that the partner can return.
        is_alive = gram[i, i] > jnp.finfo(x.dtype).tiny ** 0.5
        return x.at[i].set(jnp.where(is_alive, jnp.maximum(x[i] + pull / gram[i, i], 0), x[i]))

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, first, _, count = state
        new = la.fori_loop(jnp.int32(0), jnp.int32(len(x)), update, x)
        change = jnp.sum((new - x) ** 2)
        return new, jnp.where(count == 0, change, first), change, count + 1

    zero = jnp.zeros((), x.dtype)
    start = x, zero, zero + 1, jnp.int32(0)
    return la.while_loop(lambda s: (s[3] < most) & (s[2] > _ENOUGH**2 * s[1]), sweep, start)[0]


def _units(gram: Array) -> Array:
    """What scales each Gram matrix to a unit diagonal; 0 for a component that has no part in the loss."""
    squares = jnp.sum(jnp.atleast_3d(gram) * jnp.eye(len(gram), dtype=gram.dtype)[:, :, None], axis=0)
    return jnp.where(squares > jnp.finfo(gram.dtype).tiny ** 0.75, lax.rsqrt(squares), 0)


def dual_step(gram: Array, b: Array, x: Array, allowed: Array) -> tuple[Array, Array, Array]:
    """By sweeps on the dual: a better x, a bound on what any could gain, and whether that settles it.

    It does if this x gains more than is allowed, or if the duality gap is small beside that.
    """
    eps, units = la.epsilon(x.dtype), _units(gram)
    identity, shift = jnp.eye(len(x), dtype=x.dtype)[:, :, None], 4 * len(x) * eps
    inverse = la.invert_grams(jnp.atleast_3d(gram) * units * units[:, None] + shift * identity)
    traces = jnp.sum(inverse * identity * (units > 0), axis=(0, 1))
    # The inverse is too small by at most this factor, which is infinite if G is singular to rounding.
    inverse, slack = inverse.reshape(gram.shape), 1 / jnp.maximum(1 - 2 * shift * traces, 0)
    # Sweeps come to rest where the rounded pull is 0, which can hide so much gain.
    hidden = jnp.sum(slack * eps**2 * traces * jnp.abs(la.column_dots(x, b)))
    pull, start = b - apply_gram(gram, x), jnp.where(units > 0, x / units, 0)
    unconstrained = start + apply_gram(inverse, units * pull)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        multipliers = sweeps(inverse, -unconstrained, state[0], _DUAL_SWEEPS)
        step = apply_gram(inverse, push := units * pull + multipliers)
        upper = hidden + jnp.sum(slack * la.column_dots(push, step) + 2 * la.column_dots(multipliers, start))
        step = jnp.where(multipliers > 0, -x, jnp.maximum(units * step, -x))
        gains = la.column_dots(step, 2 * pull - apply_gram(gram, step))
        lower = jnp.sum(jnp.maximum(gains, 0)) - hidden
        is_settled = (lower > allowed) | (upper - lower <= _GAP * allowed)
        return multipliers, jnp.where(gains > 0, x + step, x), upper, is_settled, state[-1] + 1

    multipliers = jnp.where(x > 0, 0, jnp.maximum(-units * pull, 0))
    first: tuple[Array, ...] = multipliers, x, hidden, jnp.bool_(False), jnp.int32(0)
    # An active set takes about as long as this many calls of the sweeps.
    most = jnp.where(2 * hidden < _GAP * allowed, len(x), 0)
    _, new, upper, is_settled, _ = la.while_loop(lambda s: ~s[-2] & (s[-1] < most), improve, first)
    return new, upper, is_settled


def _conjugated(model: Model, basis: Array, side: int, units: Array) -> tuple[Array, Array]:
    """Directions P with P G Pᵀ = I by Gram-Schmidt, and P G, which is a square root of G."""
    damping = jnp.where(units > 0, _DAMPING * la.epsilon(units.dtype) / units, 0)

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        directions, root = state
        p = units * (jnp.arange(len(units), dtype=i.dtype) == i)[:, None]
        p -= la.gram_times(directions, jnp.sum(root * p, axis=1))
        image = model.curvature(p, basis, side) + damping * (damping * p)
        # Of a direction that G nearly annuls, the first pass leaves mostly rounding along the earlier ones.
        overlaps = jnp.sum(directions * image, axis=1)
        p, image = p - la.gram_times(directions, overlaps), image - la.gram_times(root, overlaps)
        square = la.column_dots(p, image)
        scale = jnp.where(square > 0, lax.rsqrt(square), 0)
        return la.with_row(state, i, (scale * p, scale * image))

    empty = jnp.zeros((len(units), *units.shape), units.dtype)
    return la.fori_loop(jnp.int32(0), jnp.int32(len(units)), add, (empty, empty))


class _Face(NamedTuple):
    step: Array
    residual: Array
    gain: Array
    is_free: Array
    is_barred: Array
    has_changed: Array
    pivots: Array


def _active_set(root: Array, residual: Array, x: Array) -> tuple[Array, Array]:
    """The step s ≥ −x that minimises ‖root s − residual‖², for columns of length 1 or 0; and its gain.

    This is the Lawson-Hanson method, from a warm start. At its cap, all that is left counts as gain.
    """
    k, eps = len(x), la.epsilon(x.dtype)

    def pivot(s: _Face) -> _Face:
        damping = jnp.diag(jnp.where(s.is_free, _DAMPING * eps, jnp.ones_like(x)))
        q, r = jnp.linalg.qr(jnp.vstack([root * s.is_free, damping]))
        along = s.is_free * la.matmul(s.residual, q[:k])
        move = s.is_free * solve_triangular(r, along)
        room = jnp.where(move < 0, (x + s.step) / -move, jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        is_blocked = room <= length
        # The product of the root and the move would cancel.
        residual = s.residual - length * la.matmul(q[:k], along)
        pull = jnp.where(s.is_free | s.is_barred | jnp.any(is_blocked), 0, la.matmul(residual, root))
        is_entering = (pull > 0) & (jnp.arange(k, dtype=jnp.int32) == lax.argmax(pull, 0, jnp.int32))
        return _Face(
            jnp.where(is_blocked, -x, jnp.maximum(s.step + length * move, -x)),
            residual,
            s.gain + length * (2 - length) * jnp.sum(along**2),
            s.is_free & ~is_blocked | is_entering,
            # An entry that leaves at once had entered by rounding.
            s.is_barred | (room == 0),
            jnp.any(is_blocked | is_entering),
            s.pivots + 1,
        )

    is_free, zero = (x > 0) & jnp.any(root != 0, axis=0), jnp.zeros((), x.dtype)
    start = _Face(0 * x, residual, zero, is_free, jnp.zeros(k, bool), jnp.bool_(True), jnp.int32(0))
    end = la.while_loop(lambda s: s.has_changed & (s.pivots < _PIVOTS * k), pivot, start)
    gain = end.gain + end.has_changed * jnp.sum(end.residual**2)
    return end.step, jnp.maximum(gain - jnp.sum((_NOISE * eps * la.matmul(root, x)) ** 2), 0)


def exact_step(model: Model, gram: Array, factors: Factors, side: int) -> tuple[Array, Array]:
    """The best factor of a side, and its gain beyond rounding. Entries with no part in `gram` stay."""
    x, units = factors[side], _units(gram)
    directions, root = _conjugated(model, factors[1 - side], side, units)
    roots, starts = jnp.moveaxis(root * units, 2, 0), jnp.where(units > 0, x / units, 0).T
    items = model.pulls_along(directions, factors, side).T, starts
    if len(roots) == 1:
        steps, gains = _PROBLEMS.map(lambda item: _active_set(roots[0], *item), items, len(x) ** 2)
    else:
        steps, gains = _PROBLEMS.map(lambda item: _active_set(*item), (roots, *items), len(x) ** 2)
    return jnp.where(units > 0, (starts + steps).T * units, x), jnp.sum(gains)


def nnls_step(
    model: Model, gram: Array, b: Array, factors: Factors, side: int, allowed: Array, is_needed: Array
) -> tuple[Array, Array]:
    """A better factor for a side, and a gain that exceeds `allowed` if the best factor's does."""
    x, bound, is_settled = dual_step(gram, b, factors[side], allowed)
    return la.when(is_needed & ~is_settled, lambda: exact_step(model, gram, factors, side), (x, bound))
