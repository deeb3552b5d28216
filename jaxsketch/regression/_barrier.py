"""The central path of a quantile regression, followed by Newton's method on the logarithmic barrier.

On its way to an extreme quantile a fit passes most of the rows, and each that it meets cuts a primal-dual
step short. A line search on the barrier steps over them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.regression._newton import search_length
from jaxsketch.regression._problem import Problem, invert

# The barrier shrinks by this factor once a step gains less than so many times its weight for each row in the
# kink, and ends with so many rows there for each unknown. Half or thrice these change the steps by a third.
_SHRINK, _CENTRED, _IN_KINK = 0.2, 3, 2


def central(r: Array, weight: Array) -> tuple[Array, Array, Array, Array]:
    """above − below = r and share + rest = 1, with above · rest = below · share = the barrier's weight."""
    large = (jnp.hypot(r, 2 * weight) + jnp.abs(r)) / 2
    small = weight * (weight / large)
    above, below = weight + jnp.where(r > 0, large, small), weight + jnp.where(r > 0, small, large)
    return above, below, weight / below, weight / above


def dual_of(q: Array, share: Array, rest: Array) -> Array:
    """Of its two forms, the one in which nothing cancels far from the kink."""
    return jnp.where(share > 0.5, q - rest, share - (1 - q))


class Path(NamedTuple):
    z: Array
    weight: Array  # of the barrier
    iterations: Array
    is_done: Array


def follow_path(problem: Problem, z: Array, q: Array, limit: Array) -> Path:
    """Until few rows are left to decide on."""
    weights = problem.weights / la.magnitude(problem.weights)
    usual, noise = la.rough_median(weights, jnp.sign(weights)), problem.noise(z)
    floor = la.rough_median(noise, weights) * jnp.minimum(q, 1 - q)

    def slopes(r: Array, weight: Array) -> Array:
        return weights * dual_of(q, *central(r, weight)[2:])

    def advance(path: Path) -> Path:
        r, weight = problem.b - problem.times(path.z), path.weight
        _, _, share, rest = central(r, weight)
        curvatures = weights * (share * rest) ** 2 / (share**2 + rest**2)
        inverse = invert(problem.stiffened(jnp.sqrt(weight)), curvatures)
        dz = weight * inverse(problem.pull(slopes(r, weight), path.z))
        move = problem.times(dz)

        def descent(t: Array | float) -> Array:
            resistance = jnp.sum(problem.stretch(dz) * problem.stretch(path.z + t * dz))
            return jnp.sum(move * slopes(r - t * move, weight)) - resistance

        first = descent(0.0)
        length = search_length(lambda t: descent(t) / first, first)[0]
        in_kink = jnp.sum(weights * share * rest)
        is_centred = ~(length * first > _CENTRED * weight * jnp.maximum(in_kink, usual * len(z)))
        is_last = (in_kink < _IN_KINK * usual * len(z)) | (weight < floor)
        new = jnp.where(length > 0, path.z + length * dz, path.z)
        return Path(
            new,
            jnp.where(is_centred & ~is_last, _SHRINK * weight, weight),
            path.iterations + 1,
            is_centred & is_last,
        )

    sizes = jnp.abs(problem.b - problem.times(z)) + noise
    start = Path(z, jnp.minimum(q, 1 - q) * la.rough_median(sizes, weights), jnp.int32(0), jnp.bool_(False))
    return la.while_loop(lambda path: ~path.is_done & (path.iterations < limit), advance, start)
