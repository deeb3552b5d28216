"""Links between arrays that only the compiler sees. They pass on a sharding, or set an order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxsketch.linalg._shards import mesh_of


def tied(array: Array, other: Array) -> Array:
    """The same values, chosen by a flag of which the compiler cannot see that it is false."""
    return jnp.where(lax.optimization_barrier(jnp.bool_(False)), other.astype(array.dtype), array)


def sharded_like(array: Array, model: Any) -> Array:
    """The same values, which XLA shards as it does `model`. On automatic axes no type tells how that is."""
    if isinstance(model, jax.ShapeDtypeStruct) and isinstance(model.sharding, NamedSharding):
        is_automatic = model.sharding.mesh.are_all_axes_auto
        return lax.with_sharding_constraint(array, model.sharding) if is_automatic else array
    return array if mesh_of(model) is None else _like.bind(array, lax.stop_gradient(model))


def _lowered(array: Array, model: Array) -> Array:
    """A sharding passes a broadcast only after all other steps have chosen theirs, but passes these first."""
    if not array.size:
        return array
    first = model.astype(array.dtype).reshape((1,) * (array.ndim - model.ndim) + model.shape)
    return tied(array, lax.dynamic_update_slice(jnp.zeros_like(array), first, [jnp.int32(0)] * array.ndim))


def _batch(arrays: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int | None]:
    """The model has the last axes of the array."""
    array, model = arrays
    if axes[1] is None:
        return _like.bind(jnp.moveaxis(array, axes[0], 0), model), 0
    if axes[0] is None:
        return array, axes[0]
    at = array.ndim - model.ndim
    return _like.bind(jnp.moveaxis(array, axes[0], at), jnp.moveaxis(model, axes[1], 0)), at


_like = Primitive("jaxsketch_sharded_like")
_like.def_impl(lambda array, model: array)
_like.def_abstract_eval(
    lambda array, model: array.update(sharding=NamedSharding(model.sharding.mesh, PartitionSpec()))
)
mlir.register_lowering(_like, mlir.lower_fun(_lowered, multiple_results=False))
ad.defjvp(_like, lambda tangent, array, model: _like.bind(tangent, model), None)
ad.primitive_transposes[_like] = lambda cotangent, array, model: [
    _like.bind(ad.instantiate_zeros(cotangent), model),
    None,
]
batching.primitive_batchers[_like] = _batch
