"""What nonnegative least squares (NNLS) in one factor would still gain: a cheap bound, and the exact step.

Where columns differ in scale, components nearly agree. Coordinate descent then creeps, and the Gram matrix,
which squares the condition number, loses what tells them apart. So the step works on its square root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch import linalg as la
from jaxsketch.lowrank._table import Factors
from jaxsketch.lowrank.nmf._quadratic import Model, apply_gram

_PROBLEMS = la.Blocks(2**15, 48)
# A direction that changes the fit by under so many ε of its terms is damped.
_DAMPING = 4
# On exact products, rounding in the products with the data moves a row or column by up to 3 ε of its length.
_NOISE = 8


def _units(gram: Array) -> Array:
    """What scales each Gram matrix to a unit diagonal; 0 for a component that has no part in the loss."""
    squares = jnp.sum(jnp.atleast_3d(gram) * jnp.eye(len(gram), dtype=gram.dtype)[:, :, None], axis=0)
    return jnp.where(squares > jnp.finfo(gram.dtype).tiny ** 0.75, lax.rsqrt(squares), 0)


def gain_bound(gram: Array, b: Array, x: Array) -> Array:
    """By duality, on the fall of Σ xᵀ G x − 2 bᵀ x over x ≥ 0. Infinite if G is singular to rounding."""
    units, shift = _units(gram), 4 * len(x) * la.epsilon(x.dtype)
    identity = jnp.eye(len(x), dtype=x.dtype)[:, :, None]
    inverses = la.invert_grams(jnp.atleast_3d(gram) * units * units[:, None] + shift * identity)
    traces = jnp.sum(inverses * identity * (units > 0), axis=(0, 1))
    pull = b - apply_gram(gram, x)
    pull = units * jnp.where(x > 0, pull, jnp.maximum(pull, 0))
    gains = la.column_dots(pull, apply_gram(inverses.reshape(gram.shape), pull))
    # Sweeps come to rest where the rounded pull is 0.
    hidden = la.epsilon(x.dtype) ** 2 * traces * jnp.abs(la.column_dots(x, b))
    return jnp.where(jnp.all(shift * traces < 0.5), jnp.sum(gains + hidden), jnp.inf)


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
    """The step s ≥ −x that minimises ‖root s − residual‖², for columns of length near 1, or 0; and its gain.

    See Lawson and Hanson, "Solving least squares problems".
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
    end = la.while_loop(lambda s: s.has_changed & (s.pivots < 3 * k), pivot, start)
    return end.step, jnp.maximum(end.gain - jnp.sum((_NOISE * eps * la.matmul(root, x)) ** 2), 0)


def nnls_step(model: Model, gram: Array, factors: Factors, side: int) -> tuple[Array, Array]:
    """The best factor of a side, and its gain beyond rounding.

    `gram` only sets the scales, and so may be that of nearby factors. Entries where its diagonal is 0 stay.
    """
    x, units = factors[side], _units(gram)
    directions, root = _conjugated(model, factors[1 - side], side, units)
    roots, starts = jnp.moveaxis(root * units, 2, 0), jnp.where(units > 0, x / units, 0).T
    items = model.pulls_along(directions, factors, side).T, starts
    if len(roots) == 1:
        steps, gains = _PROBLEMS.map(lambda item: _active_set(roots[0], *item), items, len(x) ** 2)
    else:
        steps, gains = _PROBLEMS.map(lambda item: _active_set(*item), (roots, *items), len(x) ** 2)
    return jnp.where(units > 0, (starts + steps).T * units, x), jnp.sum(gains)
