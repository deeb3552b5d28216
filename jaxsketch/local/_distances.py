"""The distances of a vector from its projection by which a sampled subspace is judged.

One that no rotation changes depends only on the vector's length and on r, the length of their difference.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._checks import check_choice, is_traced, working_dtype
from jaxsketch._internal._public import as_caller

Distance = str | Callable[..., Array]

# Each as a function of r, with its slope.
_NAMED = {
    "squared": (jnp.square, lambda r: 2 * r),
    "truncated": (lambda r: jnp.minimum(r, 1), lambda r: r < 1),
    "laplacian": (lambda r: -jnp.expm1(-r), lambda r: jnp.exp(-r)),
    "gaussian": (lambda r: -jnp.expm1(-r * r), lambda r: 2 * r * jnp.exp(-r * r)),
}
# Rounding moves an angle that is taken from its cosine by the root of float32's precision.
_SLACK = 2e-3


def value(distance: Distance, r: Array, lengths: Array) -> Array:
    if isinstance(distance, str):
        return _NAMED[distance][0](r)
    along = jnp.sqrt(jnp.maximum(lengths - r, 0) * (lengths + r))
    found = _between(distance, jnp.stack([along, r], axis=1), jnp.stack([along, 0 * r], axis=1))
    return jnp.where(r == 0, 0, found)


def growth(distance: Distance, r: Array, lengths: Array) -> Array:
    """r times the slope in r. A user's metric need have no derivative, so it gets a difference quotient."""
    if isinstance(distance, str):
        return _NAMED[distance][1](r) * r
    return 16 * jnp.maximum(value(distance, r, lengths) - value(distance, r * (15 / 16), lengths), 0)


def _between(metric: Callable[..., Array], w: Array, v: Array) -> Array:
    """For each pair of rows."""
    if _takes_two(metric):
        return jax.vmap(as_caller(metric))(w, v).astype(w.dtype)
    return jax.vmap(as_caller(metric))(jnp.linalg.norm(w - v, axis=1)).astype(w.dtype)


def _takes_two(metric: Callable[..., Array]) -> bool:
    parameters = inspect.signature(metric).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def check_distance(distance: Any) -> None:
    """A function is tried on triangles of all sizes, which catches what the theorem does not cover."""
    if not callable(distance):
        return check_choice("distance", distance, _NAMED)
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 512, 3)) * np.geomspace(1e-2, 1e3, 512)[:, None]
    b[::2] = (a[::2] + c[::2]) / 2
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    pairs = np.array([(a, b), (b, c), (a, c), (c, a), (a, a), (a @ turn, c @ turn)], working_dtype(float))
    with jax.ensure_compile_time_eval():
        found = _between(distance, *map(jnp.asarray, pairs.swapaxes(0, 1).reshape(2, -1, 3)))
    if found.shape != (6 * len(a),):
        raise ValueError(f"distance returns shape {found.shape[1:]}; return one number.")
    if is_traced(found):
        return None
    ab, bc, ac, ca, aa, turned = table = np.asarray(found).reshape(6, -1)
    flaws = {
        "takes values outside 0 to 1": ~((table >= -_SLACK) & (table <= 1 + _SLACK)),
        "is not 0 between equal vectors": aa > _SLACK,
        "is not symmetric": abs(ac - ca) > _SLACK,
        "changes under a rotation": abs(ac - turned) > _SLACK,
        "breaks the triangle inequality": ac > ab + bc + _SLACK,
    }
    for flaw, is_seen in flaws.items():
        if is_seen.any():
            raise ValueError(
                f"distance {flaw}; pass a metric that is at most 1, and invariant under rotations."
            )
    return None
