"""Between a mesh's `Explicit` axes, on which types tell the sharding, and `Auto` ones, left to XLA."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxsketch._internal._compile import is_plain

_TYPED = Array, jax.ShapeDtypeStruct
# The shape and the sharding of each leaf of a pytree.
Form = tuple[tuple[tuple[int, ...], PartitionSpec], ...]


def sharding_of(leaf: Any) -> NamedSharding | None:
    """What the type of an array, or of a `jax.ShapeDtypeStruct`, says of its place on a mesh."""
    if not isinstance(leaf, _TYPED):
        return None
    sharding = jax.typeof(leaf).sharding
    return None if sharding.mesh.empty else sharding


def is_explicit(leaf: Any) -> bool:
    sharding = sharding_of(leaf)
    return sharding is not None and bool(sharding.mesh.explicit_axes)


def automatic(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def to_auto(array: Any) -> Any:
    """The same shards, which do not move."""
    if not isinstance(array, Array) or not is_explicit(array):
        return array
    if is_plain(array) and isinstance(sharding := array.sharding, NamedSharding):
        # Resharding would copy a whole model.
        mesh = sharding.mesh.update(axis_types=automatic(sharding.mesh.abstract_mesh).axis_types)
        return jax.device_put(array, sharding.update(mesh=mesh), may_alias=True)
    return on_mesh(automatic(jax.typeof(array).sharding.mesh), array)


def on_mesh(mesh: AbstractMesh, array: Any, spec: PartitionSpec | None = None) -> Any:
    """Along explicit axes it is whole on each device, unless `spec` says otherwise."""
    if not isinstance(array, Array):
        return array
    # Under vmap, the context says whether the batch is sharded explicitly.
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec() if spec is None else spec))


def spec_like(shape: tuple[int, ...], arguments: Sequence[Any]) -> PartitionSpec:
    """For a result: that of an argument of its shape, or else sharded where its axes match an argument's."""
    types = sorted(map(jax.typeof, arguments), key=lambda kind: (kind.shape != shape, -kind.size))
    for kind in types:
        pairs = zip(kind.sharding.spec, kind.shape, shape, strict=False)
        names = [name if theirs == ours else None for name, theirs, ours in pairs]
        if any(names):
            return PartitionSpec(*names)
    return PartitionSpec()


def specs_by_form(leaves: Sequence[Any], forms: Iterable[Form]) -> list[PartitionSpec | None]:
    """For each run of leaves that has one of these forms, with or without further axes in front."""
    specs: list[PartitionSpec | None] = [None] * len(leaves)
    shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
    for form in forms:
        for start in range(len(leaves) - len(form) + 1):
            run, extra = slice(start, start + len(form)), len(shapes[start]) - len(form[0][0])
            front = shapes[start][: max(extra, 0)]
            is_free = all(spec is None for spec in specs[run])
            if is_free and shapes[run] == [(*front, *shape) for shape, _ in form]:
                specs[run] = [PartitionSpec(*[None] * extra, *spec) for _, spec in form]
    return specs


def map_shards(function: Callable[[Array], Array], stack: Array, sharding: Any) -> Array:
    """`jax.vmap(function)(stack)` on automatic axes, for a function that turns to explicit ones inside.

    Each device would otherwise compute the whole batch there. `sharding` is the explicit one of the stack.
    """
    if sharding is None or (inside := automatic(sharding.mesh)) != jax.typeof(stack).sharding.mesh:
        return jax.vmap(function)(stack)

    def one(item: Array) -> Array:
        with jax.sharding.use_abstract_mesh(inside):
            return on_mesh(sharding.mesh, function(to_auto(item)))

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return to_auto(jax.vmap(one)(on_mesh(sharding.mesh, stack, PartitionSpec(sharding.spec[0]))))
