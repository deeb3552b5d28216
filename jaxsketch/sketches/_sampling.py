"""Sketches that pick rows, and scale them to stand for the rest."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array
from jaxsketch._internal._checks import check_count, check_key, check_positive, is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators import as_operator
from jaxsketch.operators.matrices._sparse import Entries
from jaxsketch.sketches._core import Sketch, checked
from jaxsketch.sketches._importance import lewis_weights

_BRANCHES = 64
# Weights within a constant factor are as good for sampling as exact ones.
SAMPLING_RTOL = 0.25


@pytree
class RowSample(Sketch):
    """A `Sketch` whose row k is `scales[k]` times row `indices[k]` of its input. The indices ascend."""

    indices: Array
    scales: Array

    def _scaled(self, block: Array) -> Array:
        return self.scales.astype(block.dtype)[:, None] * block

    def _apply_rows(self, block: Array, start: Array) -> Array:
        return self._scaled(
            block.at[self.indices - start].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        )

    def _apply_entries(self, entries: Entries) -> Array:
        # An entry goes to the first copy of its row, from which the others are then read.
        first = jnp.searchsorted(self.indices, entries.rows)
        first = jnp.where(
            self.indices[jnp.minimum(first, self.shape[0] - 1)] == entries.rows, first, self.shape[0]
        )
        total = jnp.zeros((self.shape[0], entries.shape[1]), entries.values.dtype)
        total = total.at[first, entries.columns].add(entries.values, mode="drop")
        return self._scaled(total[jnp.searchsorted(self.indices, self.indices)])

    def _apply_adjoint(self, block: Array) -> Array:
        return (
            jnp.zeros((self.shape[1], block.shape[1]), block.dtype).at[self.indices].add(self._scaled(block))
        )


@public
def uniform_sample(key: Array, m: int, n: int, *, p: float = 2.0, dtype: Any = jnp.float32) -> RowSample:
    """m uniform draws from n rows, with replacement, scaled so that ‖S x‖_p^p is unbiased.

    It has no guarantee where a few rows matter more than the rest. The other arguments are those of
    `gaussian`.
    """
    key, (m, n), dtype = checked(key, m, n, dtype)
    scales = jnp.full(m, (n / m) ** (1 / check_positive("p", p)), dtype)
    return RowSample((m, n), dtype, _draw_uniform(key, m, n), scales)


@jax.jit(static_argnums=(1, 2))
def _draw_uniform(key: Array, m: int, n: int) -> Array:
    first, second = jax.random.bits(key, (2, m), jnp.uint32)
    return jnp.sort(la.below(first, second, n))


@public
def row_sample(key: Array, m: int, importance: Any, *, p: float = 2.0) -> RowSample:
    """m independent draws of a row, in proportion to its `importance`, scaled so that ‖S x‖_p^p is unbiased.

    A row of importance 0 is never drawn. The importance has no derivative.
    """
    key, m, importance = check_key(key), check_count("m", m), as_float_array("importance", importance)
    if importance.ndim != 1 or not importance.size or jnp.iscomplexobj(importance):
        raise ValueError(f"importance has shape {importance.shape}; pass a real number for each row.")
    sample = _draw(key, importance, check_positive("p", p), m)
    if not is_traced(sample.scales) and jnp.isnan(sample.scales[0]):
        raise ValueError("importance must be finite and 0 or more, and not 0 for every row.")
    return sample


@jax.jit(static_argnums=3)
def _draw(key: Array, importance: Array, p: Array, m: int) -> RowSample:
    """Descends a tree of sums, since one float32 cannot tell millions of rows apart."""
    shares = lax.stop_gradient(importance / jnp.max(importance))
    levels, totals = [], shares
    while len(totals) > 1:
        levels.append(jnp.pad(totals, (0, -len(totals) % _BRANCHES)).reshape(-1, _BRANCHES))
        totals = jnp.sum(levels[-1], axis=1)
    indices = jnp.zeros(m, jnp.int32)
    draws = jax.random.uniform(key, (len(levels), m, 1), shares.dtype)
    for level, draw in zip(reversed(levels), draws, strict=True):
        children = level[indices]
        ends = jnp.cumsum(children, axis=1)
        # Rounding must not lead to a child of no importance: the last real one takes what is left.
        last = jnp.max(jnp.where(children > 0, ends, 0), axis=1, keepdims=True)
        is_past = (children > 0) & ((ends > draw * last) | (ends == last))
        indices = indices * _BRANCHES + jnp.argmax(is_past, axis=1).astype(jnp.int32)
    indices = jnp.sort(indices)
    scales = (totals[0] / (m * shares[indices])) ** (1 / p)
    scales = jnp.where(jnp.all(importance >= 0), scales, jnp.nan).astype(shares.dtype)
    return RowSample((m, len(shares)), shares.dtype, indices, scales)


@public
def leverage_sample(key: Array, m: int, A: Any, *, like: Any = None) -> RowSample:
    """m rows of A, drawn by their leverage scores: an embedding of its range; see `subspace_rows`."""
    return lewis_sample(key, m, A, 2, like=like)


@public
def lewis_sample(key: Array, m: int, A: Any, p: float = 1.0, *, like: Any = None) -> RowSample:
    """m rows of A, drawn by their ℓp Lewis weights, so that ‖S A x‖_p is near ‖A x‖_p for all x.

    For d columns and an error ε, O(d log d / ε²) rows suffice up to p = 2, and about d^(p/2) / poly(ε) above.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.ones((1000, 2)).at[7, 1].set(5)
        >>> print(7 in js.sketches.lewis_sample(jax.random.key(0), 20, A).indices)
        True

    References:
        Cohen and Peng, "ℓp row sampling by Lewis weights".
    """
    m, (first, second) = check_count("m", m), jax.random.split(check_key(key))
    op = lax.stop_gradient(as_operator(A, like))
    weights = lewis_weights(first, op, p, rtol=SAMPLING_RTOL)
    return _draw(second, jnp.where(jnp.all(weights == 0), 1, weights), p, m)
