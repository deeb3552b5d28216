"""Work on each device's own rows. XLA would gather an array that a loop slices or a sparse kernel reads."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec


def mesh_of(array: Any) -> AbstractMesh | None:
    """The mesh that an array lies on, traced or not, if it has several devices and XLA places the work."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, jax.Array) else None
    if mesh is None or mesh.empty or mesh.size == 1 or not mesh.are_all_axes_auto:
        return None
    return mesh if free_axes(mesh) else None


def free_axes(mesh: AbstractMesh) -> tuple[Any, ...]:
    """Those over which no enclosing vmap has spread its batch. `jax.shard_map` takes just these."""
    taken: list[Any] = []

    def look() -> None:
        taken.extend(jax.sharding.get_abstract_mesh().manual_axes)

    with contextlib.suppress(ValueError):  # if there is none
        jax.eval_shape(jax.shard_map(look, mesh=mesh, in_specs=(), out_specs=None))
    return tuple(taken)


def on_shards(
    work: Callable[..., Any], mesh: AbstractMesh, rows: Any, *shared: Any, combine: Any = lax.psum
) -> Any:
    """`work(own rows, number of the first, *shared)` on each device, added up or else combined.

    `rows` is a pytree of arrays of one length. Zeros fill up the last shards. With `combine=None`, work gives
    an array with a row for each of its own, and those stay where they are.
    """
    axes, length = free_axes(mesh), len(jax.tree.leaves(rows)[0])
    count = math.prod(mesh.shape[axis] for axis in axes)
    size = -(-length // count)
    rows = jax.tree.map(lambda a: jnp.pad(a, [(0, size * count - length)] + [(0, 0)] * (a.ndim - 1)), rows)

    def own(rows: Any, shared: Any) -> Any:
        first: Array = lax.axis_index(axes) * size
        found = work(rows, first, *shared)
        return found if combine is None else combine(found, axis_name=axes)

    split, whole = PartitionSpec(axes), PartitionSpec()
    spec = split if combine is None else whole
    found = jax.shard_map(own, mesh=mesh, in_specs=(split, whole), out_specs=spec, check_vma=False)(
        rows, shared
    )
    return found[:length] if combine is None else found
