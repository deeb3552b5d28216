"""The entries to be fitted, as a full table or as a list, behind one interface.

Factors are a pair of arrays of shapes (rank, n) and (rank, d). Side 0 means the rows and the first of the
pair, side 1 the columns and the second.
"""

import dataclasses
import math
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

    @property
    def has_missing(self) -> Array:
        return jnp.sum(~self.is_seen, dtype=self.dtype) > 0

    @property
    def magnitude(self) -> Array:
        return la.magnitude(self.filled)

    def replace(self, values: Array, weights: Array | None) -> Self:
        return dataclasses.replace(self, values=values, weights=weights)

    def weigh(self, x: Array | float) -> Array:
        """The weights times x, and 0 at missing entries."""
        x = jnp.where(self.is_seen, x, 0).astype(self.dtype)
        return x if self.weights is None else self.expand(self.weights) * x

    def expand(self, x: Array) -> Array:
        """From the shape of the weights to one that broadcasts against the values."""
        return x

    @property
    def weight_range(self) -> tuple[Array, Array]:
        """The least and the largest, with 0 for a missing entry."""
        weights = self.weigh(1.0)
        return jnp.min(weights), jnp.max(weights)

    def total_of(self, weights: Array) -> Array:
        """The sum over the known entries, for other numbers in the shape of the weights."""
        return jnp.sum(self.replace(self.values, weights).weigh(1.0))

    def weights_at(self, rows: Array, columns: Array) -> Array | None:
        return None if self.weights is None else jnp.broadcast_to(self.weights, self.shape)[rows, columns]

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
        seed, shape = la.seed_of(key), jnp.array(self.shape, jnp.float32)[:, None]

        # Rejection sampling, which gives up once it has met each entry a few times.
        # A GPU, which would wait for each test, draws once more among the known entries.
        def redraw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, places, count = state
            shares = la.fractions(seed + count, 2, _SAMPLE_SIZE)
            places = jnp.where(
                jnp.isnan(values), jnp.minimum(shares * shape, shape - 1).astype(jnp.int32), places
            )
            return self.values.at[places[0], places[1]].get(wrap_negative_indices=False), places, count + 1

        def is_thin(state: tuple[Array, Array, Array]) -> Array:
            found = jnp.sum(~jnp.isnan(state[0]), dtype=self.dtype)
            return (found < _SAMPLE_SIZE // 16) & (state[2] <= 8 * self.values.size // _SAMPLE_SIZE)

        start = (
            jnp.full(_SAMPLE_SIZE, jnp.nan, self.dtype),
            jnp.zeros((2, _SAMPLE_SIZE), jnp.int32),
            jnp.uint32(0),
        )

        def among_known(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            totals = jnp.cumsum(self.is_seen, dtype=jnp.int32)
            ranks = (la.fractions(seed, _SAMPLE_SIZE) * totals[-1]).astype(jnp.int32)
            at = jnp.minimum(
                jnp.searchsorted(totals, ranks, "right", method="scan_unrolled"), len(totals) - 1
            )
            return self.values.ravel()[at], jnp.stack(jnp.divmod(at, self.shape[1])), state[2]

        def at_once() -> tuple[Array, Array, Array]:
            return la.when(is_thin(first := redraw(start)), lambda: among_known(first), first)

        values, (rows, columns), _ = la.by_platform(
            gpu=at_once, default=lambda: la.while_loop(is_thin, redraw, start)
        )
        return _Points(values, self.weights_at(rows, columns), rows, columns)


def with_side(factors: Factors, side: int, factor: Array) -> Factors:
    return (factor, factors[1]) if side == 0 else (factors[0], factor)


def entries_of(factors: Factors, rows: Array, columns: Array) -> Array:
    """Entries of the product. For many, memory does not grow with the rank."""

    def add(total: Array, pair: Factors) -> tuple[Array, None]:
        return total + pair[0][rows] * pair[1][columns], None

    shape = jnp.broadcast_shapes(rows.shape, columns.shape)
    if math.prod(shape) <= _SAMPLE_SIZE:
        return jnp.sum(factors[0].T[rows] * factors[1].T[columns], axis=-1)
    return la.scan(add, jnp.zeros(shape, factors[0].dtype), factors, unroll=_MOST_UNROLLED)[0]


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

    @property
    def has_missing(self) -> Array:
        return jnp.min(self.counts(1)) < float(self.shape[0])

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
