"""Control flow that stays cheap under vmap and differentiable in both modes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def _any_in_batch(flag: Array) -> Array:
    return flag


@_any_in_batch.def_vmap
def _reduce_batch(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _any_in_batch(jnp.any(flag)), False


def when(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag` holds, else `otherwise`.

    Under vmap `lax.cond` always runs both branches. This skips the work if no member needs it.
    """
    computed = lax.cond(_any_in_batch(flag), compute, lambda: otherwise)
    return select(flag, computed, otherwise)


def select(flag: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


@jax.custom_jvp
def with_derivative_of(surrogate: Array, value: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`: the same quantity by a worse or dearer route."""
    return value


@with_derivative_of.defjvp
def _surrogate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[0]
