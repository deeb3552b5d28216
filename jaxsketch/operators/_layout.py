"""The correspondence between a pytree of arrays and a vector."""

import collections
import dataclasses
import math
import pickle
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import is_half, is_traced, working_dtype
from jaxsketch._internal._meshes import Form
from jaxsketch._internal._public import callers_mesh, callers_sharding, form_of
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
    # As far as the example tells: the share of the entries that lie on one device, and their explicit axes.
    share: float = dataclasses.field(default=1.0, compare=False)
    form: Form = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(cls, example: Any, constants: Constants | None = None) -> Self:
        leaves, tree = jax.tree.flatten(example)
        leaves = [
            leaf if isinstance(leaf, jax.ShapeDtypeStruct) else as_numbers("like", leaf) for leaf in leaves
        ]
        whole, skipped = (
            (constants.tree, tuple(constants.values)) if constants and constants.values else (None, ())
        )
        return cls(
            tree,
            tuple(tuple(leaf.shape) for leaf in leaves),
            tuple(
                np.dtype(leaf.dtype) if is_half(leaf.dtype) else working_dtype(leaf.dtype) for leaf in leaves
            ),
            whole,
            skipped,
            max(1, sum(map(_on_one_device, leaves))) / max(1, sum(leaf.size for leaf in leaves)),
            form_of(leaves),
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

    @property
    def rows(self) -> la.Rows:
        return self.size if self.is_vector else self.shapes

    def leaves_of(self, value: Any) -> list[Any] | None:
        """Those of a pytree like the example, or of a batch of such along a first axis. Else None."""
        if (leaves := self.matched(value)) is None:
            return None
        batch = np.shape(leaves[0])[: self.is_batch(leaves)]
        # A bare array that may be a flat vector or a block is one.
        is_flat = batch and leaves[0] is value and len(self.shapes[0]) < 2 and batch[0] == self.size
        is_alike = [np.shape(leaf) for leaf in leaves] == [(*batch, *shape) for shape in self.shapes]
        return leaves if is_alike and not is_flat else None

    def is_batch(self, leaves: list[Any]) -> bool:
        return np.ndim(leaves[0]) > len(self.shapes[0])

    def matched(self, value: Any) -> list[Any] | None:
        """The leaves, of any shapes, of a pytree like the example, with or without its constants.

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
        return leaves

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

    def examples(self, dtype: Any) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes]

    def example(self, dtype: Any) -> Any:
        """On the caller's explicit axes, if it lay on any."""
        leaves, mesh = self.examples(dtype), callers_mesh()
        if self.form and mesh is not None:
            pairs = zip(leaves, self.form, strict=True)
            leaves = [leaf.update(sharding=jax.NamedSharding(mesh, spec)) for leaf, (_, spec) in pairs]
        return self.tree.unflatten(leaves)

    def block(self, leaves: list[Array]) -> la.Block:
        """The columns for what `leaves_of` gives."""
        dtype, at = jnp.result_type(*leaves), () if self.is_batch(leaves) else None
        block = la.TreeArray(tuple(leaf.astype(dtype)[at] for leaf in leaves), self.shapes)
        return la.in_form(block, self.rows)


def _on_one_device(leaf: Any) -> int:
    """Under jit only explicit axes are known, so a leaf on automatic ones counts whole."""
    sharding = callers_sharding(leaf) or (None if is_traced(leaf) else getattr(leaf, "sharding", None))
    return math.prod(leaf.shape if sharding is None else sharding.shard_shape(leaf.shape))


def _by_name(names: list[str], *leaves: Any) -> Layout:
    return Layout(jax.tree.structure(collections.OrderedDict.fromkeys(names, 0)), *leaves)


def restore(layout: Layout | None, vectors: la.Block) -> Any:
    """A vector as a pytree, or columns as a batch of them. Without a layout, as an array."""
    if layout is None:
        return la.joined(vectors)
    return layout.tree.unflatten(la.in_form(vectors, layout.shapes).leaves)
