"""The correspondence between a pytree of arrays and one flat vector."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._checks import working_dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves in pytree order, each in row-major order."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, example: Any) -> Self:
        leaves, tree = jax.tree.flatten(example)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return cls(
            tree,
            tuple(tuple(leaf.shape) for leaf in leaves),
            tuple(working_dtype(leaf.dtype) for leaf in leaves),
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    @property
    def is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.tree) and len(self.shapes[0]) == 1

    def matches(self, value: Any) -> bool:
        leaves, tree = jax.tree.flatten(value)
        return tree == self.tree and tuple(map(np.shape, leaves)) == self.shapes

    def unflatten(self, vector: Array) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(vector, ends[:-1].tolist())
        return self.tree.unflatten(p.reshape(shape) for p, shape in zip(parts, self.shapes, strict=True))

    def unflatten_typed(self, vector: Array) -> Any:
        """Unflatten, and give each leaf the dtype that it has in the example."""
        dtypes = self.tree.unflatten(self.dtypes)
        return jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), self.unflatten(vector), dtypes)


def flatten(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def restore(layout: Layout | None, vector: Array) -> Any:
    return vector if layout is None else layout.unflatten(vector)
