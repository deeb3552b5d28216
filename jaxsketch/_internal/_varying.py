"""Within `jax.shard_map`, the type of an array names the mesh axes over which its value varies."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")
Axes = frozenset[Any]


def typed_axes() -> Axes:
    """The axes that types may name here: none outside `jax.shard_map`, or under its `check_vma=False`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return varying(lax.pcast(0, axes, to="varying")) if axes else frozenset()


def varying(*trees: Any) -> Axes:
    """Over which any leaf varies. The leaves may be arrays or their types."""
    types = (jax.typeof(leaf) if isinstance(leaf, Array) else leaf for leaf in jax.tree.leaves(trees))
    manual = (getattr(kind, "manual_axis_type", None) for kind in types)
    return frozenset().union(*(kind.varying for kind in manual if kind is not None))


def reached(inputs: Any, outputs: Callable[[], Any]) -> Axes:
    """The axes of both. The outputs show what a function closes over, but cost another trace of it."""
    possible = typed_axes()
    if not possible or varying(inputs) >= possible:
        return possible
    return varying(inputs, jax.eval_shape(outputs))


def vary(tree: T, axes: Axes) -> T:
    """The same values, each typed as varying over these axes too."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying(leaf)
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def alike(tree: T) -> T:
    """With all leaves varying over the same axes, as a primitive's operands must."""
    return vary(tree, varying(tree))


def retyped(array: Array, axes: Axes, mesh: AbstractMesh | None = None) -> Array:
    """Declared to vary over just these axes, with no exchange in either mode of differentiation.

    With a `mesh`, it is also declared to lie whole on that.
    This is sound only in pairs: axes taken from the inputs of a computation go back to its outputs.
    """
    is_same = varying(array) == axes and mesh in (None, jax.typeof(array).sharding.mesh)
    return array if is_same else _retype.bind(array, axes=axes, mesh=mesh)


def _retyped_type(kind: Any, *, axes: Axes, mesh: AbstractMesh | None) -> Any:
    sharding = kind.sharding if mesh is None else NamedSharding(mesh, PartitionSpec())
    return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Array, array: Any, *, axes: Axes, mesh: AbstractMesh | None) -> list[Array]:
    return [retyped(cotangent, varying(array.aval), None if mesh is None else array.aval.sharding.mesh)]


_retype = Primitive("jaxsketch_retype")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(_retyped_type)
mlir.register_lowering(_retype, lambda context, array, **_: [array])
ad.deflinear2(_retype, _transpose)
batching.primitive_batchers[_retype] = lambda arrays, dims, **types: (retyped(arrays[0], **types), dims[0])
