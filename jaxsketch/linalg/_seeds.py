"""Cheap random numbers for heuristics. A seed is one uint32, and any word that it gives is another seed.

Each use of `jax.random` is a loop of its own, which takes a CPU a tenth of a second to compile. Nothing that
has a statistical guarantee may draw its numbers here, but it may take its keys from `branch`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def seed_of(key: Array) -> Array:
    return functools.reduce(derive, jax.random.key_data(key), jnp.uint32(0))


@jax.jit
def branch(key: Array, number: Any) -> Array:
    """In place of `jax.random.fold_in`. JAX's generators ask only that keys differ."""
    data = jax.random.key_data(key)
    changes = words(derive(seed_of(key), number), len(data))
    return jax.random.wrap_key_data(data ^ changes, impl=jax.random.key_impl(key))


def branches(key: Array, count: int) -> list[Array]:
    return [branch(key, number) for number in range(count)]


@jax.jit
def derive(seed: Array, number: Any) -> Array:
    """A word for each number: a Weyl sequence through the finaliser of MurmurHash3."""
    x = seed + (jnp.asarray(number).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    x = (x ^ x >> 16) * jnp.uint32(0x85EBCA6B)
    x = (x ^ x >> 13) * jnp.uint32(0xC2B2AE35)
    return x ^ x >> 16


def words(seed: Array, *shape: int) -> Array:
    # A reshaped range would not be divided among devices.
    places = (
        lax.broadcasted_iota(jnp.uint32, shape, axis) * jnp.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        for axis in range(len(shape))
    )
    return derive(seed, sum(places))


def fractions(seed: Array, *shape: int) -> Array:
    """In [0, 1)."""
    return (words(seed, *shape) >> 8).astype(jnp.float32) * 2.0**-24


def noise_like(seed: Array, tree: Any) -> Any:
    """In [−1, 1), for each entry of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    # Neighbouring seeds start far apart in the sequence, and need no kernel of their own.
    seeds = (seed + jnp.uint32(number) for number in range(len(leaves)))
    return jax.tree.unflatten(
        structure, [2 * fractions(s, *leaf.shape) - 1 for s, leaf in zip(seeds, leaves, strict=True)]
    )


def integers(seed: Array, bound: int, *shape: int) -> Array:
    return lax.rem(words(seed, *shape), jnp.uint32(bound)).astype(jnp.int32)


def permutation(seed: Array, n: int) -> Array:
    return lax.sort((words(seed, n), lax.iota(jnp.int32, n)), num_keys=1)[1]


def random_place(is_allowed: Array, draws: Array) -> tuple[Array, Array]:
    """A uniform one of a matrix's true entries, if it has any, from two fractions."""

    def choose(counts: Array, draw: Array) -> Array:
        totals = jnp.cumsum(counts, dtype=jnp.int32)
        target = jnp.minimum((draw * totals[-1]).astype(jnp.int32), totals[-1] - 1)
        return jnp.sum(totals <= target, dtype=jnp.int32)

    i = choose(is_allowed.sum(1, dtype=jnp.int32), draws[0])
    return i, choose(is_allowed[i], draws[1])
