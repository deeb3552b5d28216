"""Samplers of planted cliques and planted biclusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._checks import (
    MAX_ENTRIES,
    check_count,
    check_dtype,
    check_entries,
    check_key,
    check_real,
    is_traced,
)
from jaxsketch._internal._public import public


class PlantedClique(NamedTuple):
    """A symmetric Boolean `adjacency` matrix without loops, and truth values for the clique's `members`."""

    adjacency: Array
    members: Array


class PlantedBicluster(NamedTuple):
    """A `matrix`, and truth values for the `rows` and `columns` of its raised block."""

    matrix: Array
    rows: Array
    columns: Array


@public
def planted_clique(key: Array, n: int, size: int | Array, *, max_entries: int = MAX_ENTRIES) -> PlantedClique:
    """A graph in which each edge has chance 1/2, and a uniform set of vertices is then made a clique.

    A clique of over 2 log₂ n vertices can be detected. No polynomial time is known to do so far below √n.

    Args:
        key: A JAX random key.
        n: The vertices.
        size: Those of the clique; 0 for the null hypothesis. It may be traced.
        max_entries: A larger matrix is refused at once.
    """
    key, n = check_key(key), check_count("n", n)
    check_entries(n, n, max_entries)
    return _planted_clique(key, _check_size(size, n), n)


@jax.jit(static_argnums=2)
def _planted_clique(key: Array, size: Array, n: int) -> PlantedClique:
    edge_key, member_key = jax.random.split(key)
    members = shuffled(member_key, n) < size
    upper = jnp.triu((jax.random.bits(edge_key, (n, n), jnp.uint8) > 127) | (members[:, None] & members), 1)
    return PlantedClique(upper | upper.T, members)


@public
def planted_bicluster(
    key: Array,
    n: int,
    size: int | Array,
    signal: float | Array,
    *,
    dtype: Any = jnp.float32,
    max_entries: int = MAX_ENTRIES,
) -> PlantedBicluster:
    """A standard normal n × n matrix, in which a uniform block of k rows and k columns is raised by λ.

    Up to logarithms, `maximum_test` detects it for λ > 1, `sum_test` for λ > n / k², and `scan_test` for
    λ > 1 / √k. Below all three nothing does. Where only the scan does, it is as hard as a planted clique.

    Args:
        key: A JAX random key.
        n: The side of the matrix.
        size: k; 0 for the null hypothesis. It may be traced.
        signal: λ. It may be traced.
        dtype: float32 or float64.
        max_entries: A larger matrix is refused at once.

    Examples:
        >>> import jax, jaxsketch as js
        >>> planted = js.lowerbounds.planted_bicluster(jax.random.key(0), 20, 3, signal=5.0)
        >>> found = js.lowerbounds.scan_test(planted.matrix, 3)
        >>> print(found.is_detected, (found.rows == planted.rows).all())
        True True

    References:
        Ma and Wu, "Computational barriers in minimax submatrix detection".
    """
    key, n = check_key(key), check_count("n", n)
    check_entries(n, n, max_entries)
    return _planted_bicluster(key, _check_size(size, n), check_real("signal", signal), n, check_dtype(dtype))


@jax.jit(static_argnums=(3, 4))
def _planted_bicluster(key: Array, size: Array, signal: Array, n: int, dtype: np.dtype) -> PlantedBicluster:
    keys = jax.random.split(key, 3)
    rows, columns = jax.vmap(lambda key: shuffled(key, n) < size)(keys[:2])
    means = jnp.where(rows[:, None] & columns, jnp.asarray(signal, dtype), 0)
    return PlantedBicluster(means + jax.random.normal(keys[2], (n, n), dtype), rows, columns)


def shuffled(key: Array, n: int) -> Array:
    return jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32))


def _check_size(size: Any, n: int) -> Any:
    if is_traced(size):
        return check_real("size", size)
    if check_count("size", size, 0) > n:
        raise ValueError(f"size={size} is more than n={n}; give at most that.")
    return int(size)
