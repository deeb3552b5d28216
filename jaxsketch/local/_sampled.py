"""A subspace of real vectors from a uniform sample of them, with a bound on its error on all."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import (
    check_count,
    check_key,
    check_level,
    check_positive,
    check_rank,
    check_real,
)
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.fields import REALS
from jaxsketch.local._distances import Distance, check_distance, growth, value
from jaxsketch.local._sizes import MAX_READS, check_reads
from jaxsketch.local._source import Source, draw_places, joined
from jaxsketch.local._subspace import check_vectors, mean_and_stderr

_STARTS, _ROUNDS = 8, 40


@pytree
class SampledSubspace:
    """A subspace fitted to a sample. All errors are mean distances of a vector from it.

    Attributes:
        basis: Orthonormal rows, which have no derivative. Where the sample spans fewer, the last are zero.
        sample_error: On the sample that it was fitted to.
        error: On a fresh sample of that size.
        stderr: The standard error of `error`.
        bound: With chance `level` the error on all vectors is at most this. It is infinite for the squared
            distance if a vector was seen outside `radius`.
        num_vectors: How many were read, counting repeats.
    """

    basis: Array
    sample_error: Array
    error: Array
    stderr: Array
    bound: Array
    num_vectors: Array

    def __repr__(self) -> str:
        return f"SampledSubspace(shape={self.basis.shape}, error={self.error}, bound={self.bound})"

    @public
    def project(self, w: Any) -> Array:
        """The nearest vector in the subspace, for each along the last axis."""
        return _project(self.basis, check_vectors(REALS._checked("w", w), self.basis))


@public
def sample_subspace(
    key: Array,
    vectors: Any,
    shape: tuple[int, int] | None,
    rank: int,
    epsilon: float | None = None,
    distance: Distance = "squared",
    *,
    num_samples: int | None = None,
    dimension: int | None = None,
    radius: float = 1.0,
    level: float = 0.95,
    max_reads: int = 2 * MAX_READS,
) -> SampledSubspace:
    """A subspace near a set of real vectors, fitted to a uniform sample of k of them.

    With d the rank and δ = 1 − level, Theorems 1.3 and 1.4 of David, Goldenberg and Krauthgamer bound the
    error on all vectors by

        sample_error + c + 2 √(2 d² log(e k / d²) / k) + √(log(2 / δ) / 2k).

    Here c is 2 ε for the metrics, and 8 √ε for "squared" and "gaussian", which are squares of metrics. The
    bound is loose, and below 1 only from k ≈ 50 d²; `error` is the better guide. The squared distance is
    minimised exactly on the sample, and the others locally, by reweighting from several starts.

    Args:
        key: A JAX random key.
        vectors: As for `reconstruct_subspace`, like `shape`.
        rank: The dimension d of a subspace that the vectors lie near.
        epsilon: Their mean distance ε from it. By default an upper bound is found from the fresh sample, and
            δ is halved to pay for that.
        distance: With r the Euclidean distance over `radius`: "squared", r²; "truncated", min(r, 1);
            "laplacian", 1 − exp(−r); or "gaussian", 1 − exp(−r²). The last three limit what an outlier can
            do. Or any metric with values up to 1 that rotations leave unchanged, as a JAX function of r or of
            two vectors of any length in units of `radius`. A vector's distance is that from its projection.
        num_samples: k, which is at least d². By default 100 d², and at least 1,000.
        dimension: Of the result; by default the rank. With `num_samples` it is the span of the sample.
        radius: The unit of length. The bound for "squared" needs all vectors within it.
        level: The chance that the bound holds.
        max_reads: A call that would read more numbers is refused at once. Half of them are held in memory.

    Returns:
        A `SampledSubspace`.
    """
    key, source = check_key(key), Source("vectors", vectors, shape, REALS)
    check_distance(distance)
    rank, level, radius = check_rank(rank, source.shape), check_level(level), check_positive("radius", radius)
    epsilon = None if epsilon is None else check_real("epsilon", epsilon, 0)
    k = max(1000, 100 * rank**2) if num_samples is None else num_samples
    k = check_count("num_samples", k, max(2, rank**2))
    dimension = min(
        k, source.shape[1], rank if dimension is None else check_count("dimension", dimension, rank)
    )
    check_reads(2 * k * source.shape[1], max_reads, "lower num_samples")

    sample, fresh = (source.vectors(draw_places(key, stream, source.shape, k)[0]) for stream in (0, 1))
    sample = joined(list(sample))
    basis = _fit(sample, radius, distance, dimension)
    own = _losses(basis, sample, radius, distance, rank)
    new = jax.tree.map(
        lambda *parts: joined(list(parts)), *(_losses(basis, x, radius, distance, rank) for x in fresh)
    )
    return _result(basis, own, new, epsilon, distance, rank, level)


@jax.jit
def _project(basis: Array, w: Array) -> Array:
    return la.matmul(la.matmul(w, basis.T), basis)


def _distances(basis: Array, X: Array) -> Array:
    return la.norm(X - _project(basis, X), axis=1)


@jax.jit(static_argnames=("distance", "rank"))
def _losses(
    basis: Array, X: Array, radius: Array, distance: Distance, rank: int
) -> tuple[Array, Array, Array]:
    """For each vector its distance, that from the first `rank` directions, and its length."""
    X = lax.stop_gradient(X / radius)
    lengths = la.norm(X, axis=1)
    whole, leading = (value(distance, _distances(rows, X), lengths) for rows in (basis, basis[:rank]))
    return whole, leading, lengths


@compiled("distance", "dimension")
def _fit(sample: Array, radius: Array, distance: Distance, dimension: int) -> Array:
    X = lax.stop_gradient(sample / radius)
    if distance == "squared" or dimension == min(X.shape):
        return _directions(X)[:dimension]
    lengths = jnp.maximum(la.norm(X, axis=1), jnp.finfo(X.dtype).tiny)
    # In the coordinates of the sample's span, a round no longer depends on the length of the vectors.
    span = la.dense_svd(X / lengths[:, None])[2]
    units = la.matmul(X / lengths[:, None], span.T)
    basis = _reweighted(units, lengths, distance, dimension)
    # Its directions are put in order of weight, with each vector counted alike.
    return la.matmul(la.matmul(_directions(la.matmul(units, basis.T)), basis), span)


def _directions(X: Array) -> Array:
    """The right singular vectors, or zeros for those of rounding."""
    _, values, directions = la.dense_svd(X)
    return jnp.where((values > 8 * la.epsilon(X.dtype) * values[0])[:, None], directions, 0)


def _reweighted(units: Array, lengths: Array, distance: Distance, dimension: int) -> Array:
    """For vectors that are given in the basis of their directions' SVD, which makes the first start."""
    dtype = units.dtype

    def step(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, best, least = carry
        sines = _distances(basis, units)
        total = value(distance, sines * lengths, lengths).mean()
        best, least = jnp.where(total < least, basis, best), jnp.minimum(total, least)
        sines = jnp.maximum(sines, 100 * la.epsilon(dtype))
        r = sines * lengths
        # A bounded distance is flat far away, so the first rounds use its secant from 0 instead of its slope.
        slopes = jnp.where(number < _ROUNDS // 2, value(distance, r, lengths), growth(distance, r, lengths))
        weights = slopes / (sines * sines)
        moved = la.matmul((la.matmul(units, basis.T) * (weights / la.magnitude(weights))[:, None]).T, units)
        return jnp.linalg.qr(moved.T)[0].T, best, least

    def descend(start: Array) -> tuple[Array, Array, Array]:
        basis = jnp.linalg.qr(start.T)[0].T
        return la.fori_loop(0, _ROUNDS + 1, step, (basis, basis, jnp.array(jnp.inf, dtype)))

    # The sample is in random order, so consecutive vectors make a random start.
    starts = jnp.resize(units, (_STARTS, dimension, units.shape[1]))
    _, bases, totals = lax.map(descend, starts.at[0].set(jnp.eye(dimension, units.shape[1], dtype=dtype)))
    return bases[totals.argmin()]


@jax.jit(static_argnames=("distance", "rank", "level"))
def _result(
    basis: Array,
    own: tuple[Array, ...],
    new: tuple[Array, ...],
    epsilon: Any,
    distance: Distance,
    rank: int,
    level: float,
) -> SampledSubspace:
    k, risk = len(own[0]), (1 - level) / (2 if epsilon is None else 1)
    if epsilon is None:
        epsilon = new[1].mean() + math.sqrt(math.log(1 / risk) / (2 * k))
    noise = 8 * jnp.sqrt(epsilon) if distance in ("squared", "gaussian") else 2 * epsilon
    capacity = 2 * math.sqrt(2 * rank**2 * math.log(math.e * k / rank**2) / k)
    bound = own[0].mean() + noise + capacity + math.sqrt(math.log(2 / risk) / (2 * k))
    if distance == "squared":
        is_inside = jnp.maximum(own[2].max(), new[2].max()) <= 1 + 100 * la.epsilon(jnp.float32)
        bound = jnp.where(is_inside, bound, jnp.inf)
    error, stderr = mean_and_stderr(new[0])
    return SampledSubspace(basis, own[0].mean(), error, stderr, bound.astype(basis.dtype), jnp.int32(2 * k))
