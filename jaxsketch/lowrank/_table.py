"""The entries to be fitted, as a full table or as a list, behind one interface.

Factors are a pair of arrays of shapes (rank, n) and (rank, d). Side 0 means the rows and the first of the
pair, side 1 the columns and the second.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators import Operator
from jaxsketch.operators.matrices._dense import _Dense
from jaxsketch.operators.matrices._sparse import from_pattern
from jaxsketch.operators.matrices._sparse_product import Pattern, sparse_product

Factors = tuple[Array, Array]

# Up to this rank a sum of outer products, fused with what uses it, beats a matrix product.
_MOST_UNROLLED = 10
_SAMPLE_SIZE = 2**13


@pytree
class Table:
    """`values` holds NaN where an entry is missing. `weights` broadcasts against it; None stands for 1."""

    values: Array
    weights: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def is_seen(self) -> Array:
        return ~jnp.isnan(self.values)

    @property
    def filled(self) -> Array:
        return jnp.where(self.is_seen, self.values, 0)

    def replace(self, values: Array, weights: Array | None) -> Self:
        return dataclasses.replace(self, values=values, weights=weights)

    def weigh(self, x: Array | float) -> Array:
        """The weights times x, and 0 at missing entries."""
        x = jnp.where(self.is_seen, x, 0).astype(self.dtype)
        return x if self.weights is None else self.weights * x

    def residuals(self, factors: Factors) -> Array:
        return self.weigh(self.values - self.fitted(factors))

    def fitted(self, factors: Factors) -> Array:
        left, right = factors
        if len(left) > _MOST_UNROLLED:
            return la.inner(left, right)
        return sum(
            (u[:, None] * v for u, v in zip(left[1:], right[1:], strict=True)), left[0][:, None] * right[0]
        )

    def times(self, x: Array, basis: Array, side: int) -> Array:
        """basis Xᵀ for side 0 and basis X for side 1, where X has the entries x."""
        return la.matmul(x, basis.T).T if side == 0 else la.matmul(basis, x)

    def grams(self, x: Array, basis: Array, side: int) -> Array:
        """For each row or column, the Gram matrix of the basis with its entries of x as weights."""
        return la.from_pairs(self.times(x, la.outer_pairs(basis), side), len(basis))

    def sums(self, x: Array, side: int) -> Array:
        return jnp.sum(x, axis=1 - side)

    def counts(self, side: int) -> Array:
        """Of the known entries, as floats."""
        return self.sums(self.is_seen.astype(self.dtype), side)

    def ranked(self, x: Array, positions: Array) -> Array:
        """For each column, the entries of x that have these positions once it is sorted. NaN comes last."""
        return jnp.take_along_axis(jnp.sort(x, axis=0), positions, axis=0)

    def maxima(self, x: Array, side: int) -> Array:
        """Of values that are 0 or more."""
        return jnp.max(x, axis=1 - side)

    def spread(self, x: Array, side: int) -> Array:
        """For each entry, the number that x holds for its row or column."""
        return x[:, None] if side == 0 else x

    def operator(self, x: Array) -> Operator:
        return _Dense(x)

    def dense(self) -> "Table":
        return self

    def sample(self, key: Array) -> "Table":
        """Enough random entries for a median. Only `residuals` and what it uses work on the result."""
        if self.values.size <= _SAMPLE_SIZE:
            return self
        shares = la.fractions(la.seed_of(key), 2, _SAMPLE_SIZE)
        rows, columns = (
            jnp.minimum((share * size).astype(jnp.int32), size - 1)
            for share, size in zip(shares, self.shape, strict=True)
        )
        is_thin = jnp.sum(~jnp.isnan(self.values[rows, columns])) < _SAMPLE_SIZE // 16
        rows, columns = la.when(is_thin, lambda: _among_known(self.is_seen, shares[0]), (rows, columns))
        weights = None if self.weights is None else jnp.broadcast_to(self.weights, self.shape)[rows, columns]
        return _Points(self.values[rows, columns], weights, rows, columns)


def _among_known(is_seen: Array, shares: Array) -> tuple[Array, Array]:
    # First the row and then the column, since one count through all entries would gather shards.
    counts, sizes = jnp.cumsum(is_seen, axis=1, dtype=jnp.int32), jnp.sum(is_seen, axis=1, dtype=jnp.int32)
    totals = jnp.cumsum(sizes)
    wanted = (shares * totals[-1]).astype(jnp.int32)
    rows = jnp.minimum(jnp.searchsorted(totals, wanted, side="right"), len(sizes) - 1).astype(jnp.int32)
    wanted, last = wanted - (totals - sizes)[rows], is_seen.shape[1] - 1

    def halve(level: Array, columns: Array) -> Array:
        further = jnp.minimum(columns + (jnp.int32(2 ** last.bit_length() // 2) >> level), last)
        return jnp.where(counts[rows, further - 1] <= wanted, further, columns)

    return rows, la.fori_loop(jnp.int32(0), jnp.int32(last.bit_length()), halve, jnp.zeros_like(rows))


def with_side(factors: Factors, side: int, factor: Array) -> Factors:
    return (factor, factors[1]) if side == 0 else (factors[0], factor)


def entries_of(factors: Factors, rows: Array, columns: Array) -> Array:
    """Entries of the product, in memory that does not grow with the rank."""

    def add(total: Array, pair: Factors) -> tuple[Array, None]:
        return total + pair[0][rows] * pair[1][columns], None

    start = jnp.zeros(jnp.broadcast_shapes(rows.shape, columns.shape), factors[0].dtype)
    # For a few entries, unrolling gains less than it takes to compile.
    return la.scan(add, start, factors, unroll=_MOST_UNROLLED if start.size > _SAMPLE_SIZE else 1)[0]


@pytree
class _Points(Table):
    rows: Array
    columns: Array

    def fitted(self, factors: Factors) -> Array:
        return entries_of(factors, self.rows, self.columns)


@pytree
class Listed(_Points):
    """Entries sorted by row. Those at one place are separate observations of it."""

    pattern: Pattern
    sizes: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    def times(self, x: Array, basis: Array, side: int) -> Array:
        return sparse_product(x, basis.T, self.pattern, transpose=side == 1).T

    def sums(self, x: Array, side: int) -> Array:
        return jax.ops.segment_sum(x, (self.rows, self.columns)[side], self.shape[side])

    def ranked(self, x: Array, positions: Array) -> Array:
        starts = self.pattern.transposed_starts
        found = jax.lax.sort((self.columns, x), num_keys=2)[1][
            jnp.minimum(starts[:-1] + positions, len(x) - 1)
        ]
        return jnp.where(starts[:-1] < starts[1:], found, jnp.nan)

    def maxima(self, x: Array, side: int) -> Array:
        return jnp.zeros(self.shape[side], x.dtype).at[(self.rows, self.columns)[side]].max(x)

    def spread(self, x: Array, side: int) -> Array:
        return x[(self.rows, self.columns)[side]]

    def operator(self, x: Array) -> Operator:
        return from_pattern(x, self.pattern, self.shape)

    def dense(self) -> Table:
        """A full table whose squared loss differs by a constant."""
        squares, sums = (
            jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.weigh(self.weigh(x)))
            for x in (1.0, self.values)
        )
        return Table(sums / squares, jnp.sqrt(squares))

    def sample(self, key: Array) -> Table:
        if self.values.size <= _SAMPLE_SIZE:
            return self
        at = la.integers(la.seed_of(key), self.values.size, _SAMPLE_SIZE)
        weights = None if self.weights is None else jnp.broadcast_to(self.weights, self.values.shape)[at]
        return _Points(self.values[at], weights, self.rows[at], self.columns[at])
