"""The correspondence between a pytree of arrays and one flat vector."""

import collections
import dataclasses
import math
import pickle
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import is_half, working_dtype
from jaxsketch.operators.functions._names import names_in
from jaxsketch.operators.functions._parameters import Constants


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves in pytree order, each in row-major order."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    # If the example had constants too: its whole tree, and their places among its leaves.
    whole: Any = None
    skipped: tuple[int, ...] = ()

    @classmethod
    def of(cls, example: Any, constants: Constants | None = None) -> Self:
        leaves, tree = jax.tree.flatten(example)
        leaves = [
            leaf if isinstance(leaf, jax.ShapeDtypeStruct) else as_numbers("like", leaf) for leaf in leaves
        ]
        return cls(
            tree,
            tuple(tuple(leaf.shape) for leaf in leaves),
            tuple(
                np.dtype(leaf.dtype) if is_half(leaf.dtype) else working_dtype(leaf.dtype) for leaf in leaves
            ),
            *((constants.tree, tuple(constants.values)) if constants and constants.values else ()),
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*map(working_dtype, self.dtypes))

    @property
    def is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.tree) and len(self.shapes[0]) == 1

    def leaves_of(self, value: Any) -> list[Any] | None:
        """Those of a pytree like the example, with or without its constants. None for anything else.

        It may be of another type with the same names, as a Flax model's gradient is.
        """
        leaves, tree = jax.tree.flatten(value)
        if self.skipped and tree == self.whole:
            leaves = [leaf for i, leaf in enumerate(leaves) if i not in self.skipped]
        elif tree != self.tree:
            is_vector = type(value) is tuple and jax.tree_util.all_leaves(value)
            if jax.tree_util.treedef_is_leaf(tree) or isinstance(value, list) or is_vector:
                return None
            named, wanted = dict(zip(names_in(tree), leaves, strict=True)), names_in(self.tree)
            if not {*wanted} <= {*named} <= {*names_in(self.whole or self.tree)} or len(named) < len(leaves):
                return None
            leaves = [named[name] for name in wanted]
        return leaves if tuple(map(np.shape, leaves)) == self.shapes else None

    def as_given(self, value: Any) -> Self:
        """The layout in which to answer a value that `leaves_of` accepts: its own, if it has no more."""
        tree = jax.tree.structure(value)
        if tree in (self.tree, self.whole) or names_in(tree) != names_in(self.tree):
            return self
        return dataclasses.replace(self, tree=tree)

    def __reduce__(self) -> tuple[Any, ...]:
        """A model's tree may hold functions that cannot be pickled. It then becomes a dict by name."""
        try:
            pickle.dumps(trees := (self.tree, self.whole))
        except (pickle.PicklingError, AttributeError, TypeError):
            return _by_name, (names_in(self.tree), self.shapes, self.dtypes)
        return type(self), (trees[0], self.shapes, self.dtypes, trees[1], self.skipped)

    def unflatten(self, vector: Array) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(vector, ends[:-1].tolist())
        return self.tree.unflatten(p.reshape(shape) for p, shape in zip(parts, self.shapes, strict=True))

    def unflatten_typed(self, vector: Array) -> Any:
        """Unflatten, and give each leaf the dtype that it has in the example."""
        dtypes = self.tree.unflatten(self.dtypes)
        return jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), self.unflatten(vector), dtypes)


def _by_name(names: list[str], *leaves: Any) -> Layout:
    return Layout(jax.tree.structure(collections.OrderedDict.fromkeys(names, 0)), *leaves)


def flatten(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def restore(layout: Layout | None, vector: Array) -> Any:
    return vector if layout is None else layout.unflatten(vector)
