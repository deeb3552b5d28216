"""Weights with few distinct rows or columns, held as a small table and the group of each row and column."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_float_array, check_indices
from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.lowrank._table import Table


@pytree
class Grouped:
    """The weights `values[row_groups][:, column_groups]`. It is a pytree. Make one with `grouped`."""

    values: Array
    row_groups: Array | None
    column_groups: Array | None


@public
def grouped(values: Any, row_groups: Any = None, column_groups: Any = None) -> Grouped:
    """Weights that depend only on the group of the row and on that of the column, for `weighted`.

    The regressions of a group then share their normal equations, and the matrix of weights is never stored.
    A round costs O(entries · rank), not O(entries · rank²). Missing entries of A end that sharing, unless
    their weight is 0. The other fits take such weights too, and expand them.

    Args:
        values: The weight for each pair of groups, 0 or more. A side without groups has a row, or a column,
            for each of A's; or just one for all, and then a vector will do.
        row_groups: For each row of A the row of `values`, from 0. A traced one outside gives a loss of NaN.
        column_groups: Likewise for the columns.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4)).at[2:, 2].set(-50)
        >>> weights = js.lowrank.grouped([[1, 2], [1, 0]], [0, 0, 1, 1], [0, 0, 1])
        >>> print(f"{js.lowrank.weighted(jax.random.key(0), A, 1, weights).entries(3, 2):.2f}")
        12.00

    References:
        Razenshteyn, Song and Woodruff, "Weighted low rank approximations with provable guarantees".
    """
    values = as_float_array("values", values)
    if values.ndim == 1 and (row_groups is None) != (column_groups is None):
        values = values[None] if row_groups is None else values[:, None]
    if values.ndim != 2 or not values.size or jnp.iscomplexobj(values):
        raise ValueError(
            f"values is {values.dtype} of shape {values.shape}; pass a real matrix, with a row for each "
            "group of rows and a column for each group of columns."
        )
    sides: list[Array | None] = []
    for side, (name, given) in enumerate({"row_groups": row_groups, "column_groups": column_groups}.items()):
        if given is None:
            sides.append(None)
            continue
        groups, count = check_indices(name, given), values.shape[side]
        is_outside = (groups < 0) | (groups >= count)
        if groups.ndim != 1:
            raise ValueError(f"{name} has shape {groups.shape}; pass a vector of integers.")
        if is_traced(groups):
            values = jnp.where(is_outside.any(), jnp.inf, values)
        elif is_outside.any():
            raise ValueError(
                f"{name} holds {groups[is_outside][0]}, but values has shape {values.shape}; groups count "
                f"from 0 to {count - 1}."
            )
        sides.append(jnp.asarray(groups.clip(0, count - 1).astype(np.int32)))
    return Grouped(values, *sides)


def check_groups(weights: Grouped, shape: tuple[int, ...]) -> None:
    for side, groups in enumerate((weights.row_groups, weights.column_groups)):
        name, size = ("row", "column")[side], shape[side]
        if groups is not None and len(groups) != size:
            raise ValueError(f"{name}_groups has {len(groups)} entries, but A has {size} {name}s.")
        if groups is None and weights.values.shape[side] not in (1, size):
            raise ValueError(
                f"The weights have values of shape {weights.values.shape}, but A has {size} {name}s; pass "
                f"{name}_groups, or values for each {name}."
            )


@pytree
class GroupedTable(Table):
    """`weights` is the small table. `is_whole` says that no entry of a weight above 0 is missing."""

    weights: Array
    groups: tuple[Array | None, Array | None]
    is_whole: Array

    def expand(self, x: Array) -> Array:
        rows, columns = self.groups
        x = x if columns is None else x[:, columns]
        return x if rows is None else x[rows]

    def weigh(self, x: Array | float) -> Array:
        # With the product outermost, XLA would store the weights as an operand for a library's sum.
        return jnp.where(self.is_seen, Table.weigh(self, x), 0)

    @property
    def has_missing(self) -> Array:
        return jnp.min(self.counts(1)) < self.shape[0]

    @property
    def magnitude(self) -> Array:
        return la.when(self.has_missing, lambda: la.magnitude(self.filled), la.magnitude(self.values))

    def surveyed(self) -> Self:
        """With `is_whole`. A sum tells far sooner that there is no NaN at all."""

        def lacks_none() -> Array:
            return jnp.all(self.is_seen | self.expand(self.weights == 0))

        is_whole = la.when(jnp.isnan(jnp.sum(lax.stop_gradient(self.values))), lacks_none, jnp.bool_(True))
        return dataclasses.replace(self, is_whole=is_whole)

    def counts(self, side: int) -> Array:
        by_group = jnp.sum((self.weights > 0) * jnp.expand_dims(self._members(1 - side), side), axis=1 - side)
        return la.when(~self.is_whole, lambda: Table.counts(self, side), self.of_members(by_group, side))

    @property
    def weight_range(self) -> tuple[Array, Array]:
        used = self._sizes > 0
        least = jnp.min(self.weights, where=used, initial=jnp.inf)
        return jnp.where(self.has_missing, 0, least), jnp.max(self.weights, where=used, initial=0)

    def total_of(self, weights: Array) -> Array:
        """As if the entries of all groups were as often missing."""
        sizes = self._sizes * (self.weights > 0)
        return jnp.sum(sizes * weights) * (jnp.sum(self.counts(1)) / jnp.maximum(jnp.sum(sizes), 1))

    @property
    def _sizes(self) -> Array:
        """The entries of each pair of groups."""
        return jnp.outer(self._members(0), self._members(1))

    def _members(self, side: int) -> Array:
        own, count = self.groups[side], self.weights.shape[side]
        if own is None:
            return jnp.full(count, self.shape[side] / count, self.dtype)
        return jax.ops.segment_sum(jnp.ones(len(own), self.dtype), own, count)

    def weights_at(self, rows: Array, columns: Array) -> Array:
        i, j = (
            jnp.minimum(index, size - 1) if own is None else own[index]
            for index, own, size in zip((rows, columns), self.groups, self.weights.shape, strict=True)
        )
        return self.weights[i, j]

    def dense(self) -> Table:
        return Table(self.values, self.expand(self.weights))

    def shared_grams(self, basis: Array, side: int) -> Array:
        """For each group of a side, the Gram matrix of the basis under its squared weights."""
        squares, pairs = self.weights**2 if side == 1 else self.weights.T**2, la.outer_pairs(basis)
        if (others := self.groups[1 - side]) is not None:
            pairs = jax.ops.segment_sum(pairs.T, others, len(squares)).T
        elif len(squares) == 1:
            pairs = jnp.sum(pairs, axis=1, keepdims=True)
        return la.from_pairs(la.matmul(pairs, squares), len(basis))

    def of_members(self, x: Array, side: int) -> Array:
        """Along the last axis, from the groups of a side to its rows or columns."""
        own = self.groups[side]
        return jnp.broadcast_to(x, (*x.shape[:-1], self.shape[side])) if own is None else x[..., own]
