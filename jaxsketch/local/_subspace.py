"""A subspace near most of a set of vectors in Hamming distance, from a few of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import search
from jaxsketch._internal._checks import check_choice, check_count, check_key, check_rank, module_for
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree, static
from jaxsketch._internal._renamed import renamed
from jaxsketch.fields import REALS, Field
from jaxsketch.fields._elimination import solve
from jaxsketch.local._cross import strict, typical_size, with_identity
from jaxsketch.local._enumerate import Evidence, best_core, planned
from jaxsketch.local._grow import NUM_STARTS, grow
from jaxsketch.local._sizes import MAX_READS, check_epsilon, core_sizes, greedy_sample_size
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
    method: str = "greedy",
    sample_size: int | None = None,
    num_checks: int | None = None,
    num_starts: int = NUM_STARTS,
    max_candidates: int = search.MAX_CANDIDATES,
) -> Subspace:
    """A subspace of at most this dimension, near vectors that differ from one in a mean share ε of places.

    This is the construction of Theorem 4.2 of David, Goldenberg and Krauthgamer: a core as in `reconstruct`,
    whose rows span the subspace. The theorem bounds the error for `method="enumerate"` at the sizes of
    `guarantee`; otherwise it is measured and not proved. The greedy search reads 2 · `sample_size` + `rank`
    vectors, however many there are, and an enumeration `num_checks` more. Only a few are held at a time.

    Args:
        key: A JAX random key.
        vectors: The rows of an array, a memory map or a sparse matrix; or a function that gives those rows
            for an int32 vector of their numbers.
        shape: The number of vectors and their length. For an array it may be None.
        rank: The most dimensions.
        epsilon: The share ε.
        field: As for `reconstruct`, like `sample_size`, `num_starts` and `max_candidates`.
        method: "greedy" grows many cores. "enumerate" tries all within a smaller sample, on the host.
        num_checks: The entries by which an enumeration judges its cores.

    Returns:
        A `Subspace`.
    """
    key, source = check_key(key), Source("vectors", vectors, shape, field)
    check_choice("method", method, ("greedy", "enumerate"))
    rank, epsilon = check_rank(rank, source.shape), check_epsilon(epsilon)
    given = None if sample_size is None else check_count("sample_size", sample_size, max(2, rank))
    size = num_fresh = given or greedy_sample_size(rank, epsilon, None)
    if method == "enumerate":
        search.check_on_host(key, vectors)
        size, judges = planned(rank, epsilon, None, given, num_checks, max_candidates)
        num_fresh = max(size, greedy_sample_size(rank, epsilon, None))
    elif num_checks is not None:
        raise ValueError(f"num_checks={num_checks!r} needs method='enumerate'.")
    else:
        judges = 0
    if size * (size + 2 * judges) > MAX_READS:
        raise ValueError(
            f"The sample would have {size:,} rows and columns; raise epsilon, or lower sample_size or "
            "num_checks."
        )

    rows, columns = draw_places(key, 0, source.shape, size, is_covering=True)
    if method == "greedy":
        sample = _at_columns(source, rows, columns)
        scale = typical_size(field, sample)
        chosen: Any = grow(key, field, sample, scale, rank, check_count("num_starts", num_starts))
    else:
        evidence = _evidence(source, rows, columns, *draw_places(key, 1, source.shape, judges))
        chosen, scale = best_core(field, evidence, core_sizes(rank, None), max_candidates), evidence.scale
    i, j, dimension = map(jnp.asarray, chosen)
    basis = _basis(field, joined(list(source.vectors(rows[i]))), columns[j], dimension)

    fresh = source.vectors(draw_places(key, 2, source.shape, num_fresh)[0])
    changed = joined([_changed(field, basis, columns[j], block, scale) for block in fresh])
    error, stderr = mean_and_stderr(changed)
    return Subspace(
        basis, columns[j], dimension, error, stderr, jnp.int32(size + judges + rank + num_fresh), field
    )


def _at_columns(source: Source, rows: Any, columns: Any) -> Any:
    return joined([module_for(block, columns).asarray(block)[:, columns] for block in source.vectors(rows)])


def _evidence(source: Source, rows: Array, columns: Array, i: Array, j: Array) -> Evidence:
    """For the checked places (i, j). Each vector is read once."""
    sample, right = np.hsplit(_at_columns(source, rows, np.append(columns, j)), [len(columns)])
    kept, remaining = [], np.asarray(j)
    for block in map(np.asarray, source.vectors(i)):
        own, remaining = np.split(remaining, [len(block)])
        kept.append(np.column_stack([block[:, columns], block[np.arange(len(block)), own]]))
    lines = np.vstack(kept).T
    return Evidence(
        *map(jnp.asarray, (sample, lines[:-1], right, lines[-1], typical_size(source.field, sample)))
    )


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
