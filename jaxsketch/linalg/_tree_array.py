"""Vectors that keep the leaves of a pytree apart, and so keep their sharding.

A `TreeArray` stands for the array that joining the leaves would give. It has those operators and methods of
an array that the kernels use, and the functions here take either, so that each kernel is written once.
`jax.numpy` refuses it, which keeps anything from joining the leaves unseen.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._internal._pytree import pytree, static

Shapes = tuple[tuple[int, ...], ...]
# The form of a vector: its length, or the shapes of its leaves.
Rows = int | Shapes
# An array or a `TreeArray`. They share no base class, and a union would need a cast at each operator.
Block = Any


def _entrywise(function: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: each(function, *(operands[::-1] if is_reflected else operands))


@pytree
class TreeArray:
    """Of shape (…, n, k), with leaves of shape (…, k, *shape); or without the k, for a vector."""

    leaves: tuple[Array, ...]
    shapes: Shapes = static()
    has_columns: bool = static(default=True)

    __array_ufunc__ = None
    __add__, __radd__ = _entrywise(operator.add), _entrywise(operator.add, True)
    __sub__, __rsub__ = _entrywise(operator.sub), _entrywise(operator.sub, True)
    __mul__, __rmul__ = _entrywise(operator.mul), _entrywise(operator.mul, True)
    __truediv__, __rtruediv__ = _entrywise(operator.truediv), _entrywise(operator.truediv, True)
    __pow__, __neg__, __abs__ = _entrywise(operator.pow), _entrywise(operator.neg), _entrywise(abs)
    __gt__, __ge__ = _entrywise(operator.gt), _entrywise(operator.ge)
    conj = _entrywise(jnp.conj)

    @property
    def _front(self) -> tuple[int, ...]:
        return self.leaves[0].shape[: self.leaves[0].ndim - len(self.shapes[0])]

    @property
    def _long_axis(self) -> int:
        return len(self._front) - self.has_columns

    @property
    def shape(self) -> tuple[int, ...]:
        return *self._front[: self._long_axis], count_rows(self.shapes), *self._front[self._long_axis :]

    @property
    def ndim(self) -> int:
        return len(self._front) + 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.leaves[0].dtype

    @property
    def real(self) -> Self:
        return each(jnp.real, self)

    @property
    def imag(self) -> Self:
        return each(jnp.imag, self)

    def __repr__(self) -> str:
        return f"TreeArray({self.leaves!r})"

    def __len__(self) -> int:
        return self.shape[0]

    def astype(self, dtype: Any) -> Self:
        return each(lambda leaf: leaf.astype(dtype), self)

    def __getitem__(self, index: Any) -> "TreeArray":
        """By the first axis of a stack; or as `[:, at]` or `[..., at]`, by the last."""
        if not isinstance(index, tuple):
            assert self._long_axis or index is None
            return self._with(leaf[index] for leaf in self.leaves)
        (first, at), before = index, (slice(None),) * self._long_axis
        assert first is ... or not before
        assert (at is None) != self.has_columns
        leaves = tuple(leaf[*before, at] for leaf in self.leaves)
        return TreeArray(leaves, self.shapes, at is None or isinstance(at, slice))

    def sum(self, axis: int | None = None, **options: Any) -> Block:
        return self._reduced(jnp.sum, axis, **options)

    def max(self, axis: int | None = None, **options: Any) -> Block:
        return self._reduced(jnp.max, axis, **options)

    def mean(self, axis: int | None = None, **options: Any) -> Block:
        return self.sum(axis, **options) / float(self.size if axis is None else self.shape[axis])

    def all(self) -> Array:
        return self._reduced(jnp.all, None)

    def any(self) -> Array:
        return self._reduced(jnp.any, None)

    def _reduced(self, reduce: Any, axis: Any, keepdims: bool = False, **options: Any) -> Block:
        front, long = len(self._front), self._long_axis
        if axis is None or (axis := axis % self.ndim) == long:
            first = 0 if axis is None else front
            parts = (reduce(leaf, tuple(range(first, leaf.ndim)), **options) for leaf in self.leaves)
            total = over_leaves(reduce, parts)
            return jnp.expand_dims(total, long) if keepdims and axis is not None else total
        leaves = (reduce(leaf, min(axis, long), keepdims=keepdims, **options) for leaf in self.leaves)
        return TreeArray(tuple(leaves), self.shapes, self.has_columns and (keepdims or axis < long))

    def _with(self, leaves: Iterable[Array]) -> Self:
        return dataclasses.replace(self, leaves=tuple(leaves))

    def _beside(self, other: Any) -> Iterable[Any]:
        """For each leaf, the part of `other` that broadcasts with it."""
        if isinstance(other, TreeArray):
            assert other.has_columns == self.has_columns
            return in_form(other, self.shapes).leaves
        if not np.ndim(other):
            return [other] * len(self.shapes)
        long = other.ndim - 1 - self.has_columns
        if long >= 0 and other.shape[long] != 1:
            return split_rows(other, self.shapes, self.has_columns).leaves
        front = other.squeeze(long) if long >= 0 else other
        by_rank = {rank: front[..., *[None] * rank] for rank in sorted(set(map(len, self.shapes)))}
        return [by_rank[len(shape)] for shape in self.shapes]


def over_leaves(reduce: Callable[..., Array], parts: Iterable[Array]) -> Array:
    """One reduction. XLA would copy a chain of additions into the kernel of each leaf that uses the total."""
    return reduce(lax.optimization_barrier(jnp.stack(list(parts))), axis=0)


def each(function: Callable[..., Any], *operands: Any) -> Block:
    """A function that works entry by entry, on operands that broadcast."""
    like = next((x for x in operands if isinstance(x, TreeArray)), None)
    return function(*operands) if like is None else like._with(map(function, *map(like._beside, operands)))


where = functools.partial(each, jnp.where)
zeros_like = functools.partial(each, jnp.zeros_like)


def count_rows(rows: Rows) -> int:
    return rows if isinstance(rows, int) else sum(map(math.prod, rows))


def first_rows(shapes: Shapes) -> list[int]:
    """Where each leaf would begin."""
    return [0, *itertools.accumulate(map(math.prod, shapes))][:-1]


def rows_of(block: Block) -> Rows:
    return block.shapes if isinstance(block, TreeArray) else len(block)


def zeros(rows: Rows, count: int, dtype: Any, stack: tuple[int, ...] = ()) -> Block:
    """Of shape (*stack, n, count)."""
    if isinstance(rows, int):
        return jnp.zeros((*stack, rows, count), dtype)
    return TreeArray(tuple(jnp.zeros((*stack, count, *shape), dtype) for shape in rows), rows)


def joined(block: Block) -> Array:
    """As one array, which gathers the shards."""
    if not isinstance(block, TreeArray):
        return block
    pairs = zip(block.leaves, block.shapes, strict=True)
    flat = jnp.concatenate([leaf.reshape(*block._front, math.prod(shape)) for leaf, shape in pairs], -1)
    return flat.swapaxes(-1, -2) if block.has_columns else flat


def split_rows(array: Array, shapes: Shapes, has_columns: bool) -> TreeArray:
    flat = array.swapaxes(-1, -2) if has_columns else array
    parts = zip(jnp.split(flat, first_rows(shapes)[1:], axis=-1), shapes, strict=True)
    return TreeArray(
        tuple(part.reshape(*flat.shape[:-1], *shape) for part, shape in parts), shapes, has_columns
    )


def in_form(block: Block, rows: Rows) -> Block:
    """A vector or a block of columns, joined or split if it is in another form."""
    if rows_of(block) == rows:
        return block
    return joined(block) if isinstance(rows, int) else split_rows(joined(block), rows, block.ndim > 1)


def on_columns(function: Callable[..., Array], *blocks: Block) -> Block:
    """`function(*arrays, axis)`, which rearranges two-dimensional blocks along the axis of their columns."""
    like = next((x for x in blocks if isinstance(x, TreeArray)), None)
    if like is None:
        return function(*blocks, 1)
    parts = zip(*(in_form(block, like.shapes).leaves for block in blocks), strict=True)
    return like._with(function(*leaves, 0) for leaves in parts)


def hstack(blocks: Iterable[Block]) -> Block:
    return on_columns(lambda *parts: jnp.concatenate(parts[:-1], parts[-1]), *blocks)


def split_columns(block: Block, ends: Iterable[int]) -> list[Block]:
    return [block[:, low:high] for low, high in itertools.pairwise([0, *ends, block.shape[1]])]


def pad_columns(block: Block, before: int, after: int) -> Block:
    """With zeros. A negative number takes columns away."""

    def pad(array: Array, axis: int) -> Array:
        edges = [(before, after, 0) if at == axis else (0, 0, 0) for at in range(array.ndim)]
        return lax.pad(array, jnp.zeros((), array.dtype), edges)

    return on_columns(pad, block)


def columns_at(block: Block, start: Array, count: int) -> Block:
    return on_columns(lambda array, axis: lax.dynamic_slice_in_dim(array, start, count, axis), block)


def with_columns(block: Block, start: Array | int, new: Block) -> Block:
    return on_columns(
        lambda old, new, axis: lax.dynamic_update_slice_in_dim(old, new, start, axis), block, new
    )


def grouped(block: Block, count: int) -> Block:
    """As a stack of shape (count, n, k). Columns of zeros fill it up."""
    if spare := -block.shape[1] % max(count, 1):
        block = pad_columns(block, 0, spare)
    n, width = len(block), block.shape[1] // max(count, 1)
    if isinstance(block, TreeArray):
        return block._with(leaf.reshape(count, width, *leaf.shape[1:]) for leaf in block.leaves)
    return block.reshape(n, count, width).swapaxes(0, 1)


def ungrouped(stack: Block) -> Block:
    count, n, width = stack.shape
    if isinstance(stack, TreeArray):
        return stack._with(leaf.reshape(count * width, *leaf.shape[2:]) for leaf in stack.leaves)
    return stack.swapaxes(0, 1).reshape(n, count * width)


def is_tree_array(node: Any) -> bool:
    return isinstance(node, TreeArray)
