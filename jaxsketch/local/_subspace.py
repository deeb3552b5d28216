"""A subspace near most of a set of vectors in Hamming distance, from a few of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._internal._checks import check_count, check_key, check_rank, module_for
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch._internal._renamed import renamed
from jaxsketch.fields import REALS, Field
from jaxsketch.fields._elimination import solve
from jaxsketch.local._cross import strict, typical_size, with_identity
from jaxsketch.local._grow import NUM_STARTS, grow
from jaxsketch.local._sizes import MAX_READS, check_epsilon, greedy_sample_size
from jaxsketch.local._source import Source, draw_places, joined


@pytree
class Subspace:
    """A subspace, with a linear map onto it that leaves a few coordinates as they are.

    Attributes:
        basis: Of shape (rank, n). Rows after the first `dimension` are zero.
        coordinates: Those at which the basis is the identity, in the first `dimension` places.
        dimension: Of the subspace.
        error: The mean share of coordinates that `project` changes, measured on fresh vectors.
        stderr: The standard error of that measurement.
        num_vectors: How many were read, counting repeats.
        field: Of the entries.
    """

    basis: Array
    coordinates: Array
    dimension: Array
    error: Array
    stderr: Array
    num_vectors: Array
    field: Field = static()

    def __repr__(self) -> str:
        return f"Subspace({self.field}, dimension={self.dimension}, error={self.error})"

    @public
    def project(self, w: Any) -> Array:
        """For each vector along the last axis, the one in the subspace that shares its `coordinates`.

        It is usually the nearest, but far off if one of those is corrupt.
        """
        w = check_vectors(self.field._checked("w", w), self.basis)
        return _project(self.field, self.basis, self.coordinates, w)


def check_vectors(w: Array, basis: Array) -> Array:
    if basis.ndim != 2:
        raise ValueError(f"This is a stack of subspaces, with basis of shape {basis.shape}; use jax.vmap.")
    if w.shape[-1:] != basis.shape[1:]:
        raise ValueError(
            f"w has shape {w.shape}; pass vectors of length {basis.shape[1]} along the last axis."
        )
    return w


@public
@renamed(num_trials="num_starts")
def reconstruct_subspace(
    key: Array,
    vectors: Any,
    shape: tuple[int, int] | None,
    rank: int,
    epsilon: float = 0.01,
    field: Field = REALS,
    *,
    sample_size: int | None = None,
    num_starts: int = NUM_STARTS,
) -> Subspace:
    """A subspace of at most this dimension, near vectors that differ from one in a mean share ε of places.

    This is the construction of Theorem 4.2 of David, Goldenberg and Krauthgamer, with the greedy core of
    `reconstruct`, so its error is measured and not proved. It reads 2 · `sample_size` + `rank` vectors,
    however many there are, and holds only a few at a time.

    Args:
        key: A JAX random key.
        vectors: The rows of an array, a memory map or a sparse matrix; or a function that gives those rows
            for an int32 vector of their numbers.
        shape: The number of vectors and their length. For an array it may be None.
        rank: The most dimensions.
        epsilon: The share ε.
        field: As for `reconstruct`, like `sample_size` and `num_starts`.

    Returns:
        A `Subspace`.
    """
    key, source = check_key(key), Source("vectors", vectors, shape, field)
    rank, epsilon = check_rank(rank, source.shape), check_epsilon(epsilon)
    size = greedy_sample_size(rank, epsilon, None) if sample_size is None else sample_size
    size = check_count("sample_size", size, max(2, rank))
    if size**2 > MAX_READS:
        raise ValueError(
            f"The sample would have {size:,} rows and columns; raise epsilon, or lower sample_size."
        )

    rows, columns = draw_places(key, 0, source.shape, size, is_covering=True)
    sample = joined([module_for(block, columns).asarray(block)[:, columns] for block in source.vectors(rows)])
    scale = typical_size(field, sample)
    i, j, dimension = grow(key, field, sample, scale, rank, check_count("num_starts", num_starts))
    basis = _basis(field, joined(list(source.vectors(rows[i]))), columns[j], dimension)

    fresh = source.vectors(draw_places(key, 2, source.shape, size)[0])
    changed = joined([_changed(field, basis, columns[j], block, scale) for block in fresh])
    error, stderr = mean_and_stderr(changed)
    return Subspace(basis, columns[j], dimension, error, stderr, jnp.int32(2 * size + rank), field)


@jax.jit
def mean_and_stderr(values: Array) -> tuple[Array, Array]:
    return values.mean(), jax.lax.stop_gradient(values).std(ddof=1) / math.sqrt(len(values))


@jax.jit
def _basis(field: Field, chosen: Array, coordinates: Array, dimension: Array) -> Array:
    block, is_inside = with_identity(chosen[:, coordinates], dimension)
    return solve(strict(field), block, jnp.where(is_inside[:, :1], chosen, 0))


@jax.jit
def _project(field: Field, basis: Array, coordinates: Array, w: Array) -> Array:
    return field.matmul(w[..., coordinates], basis)


@jax.jit
def _changed(field: Field, basis: Array, coordinates: Array, block: Array, scale: Array) -> Array:
    is_same = field._is_near(_project(field, basis, coordinates, block), block, scale)
    is_valid = field._is_defined(block).all(1) & field._is_defined(basis).all()
    return jnp.where(is_valid, jnp.mean(~is_same, axis=1, dtype=jnp.float32), jnp.nan)
