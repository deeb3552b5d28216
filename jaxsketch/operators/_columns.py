"""Right-hand sides: a vector, a block of columns, a pytree or a batch of them, as one block and back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._arrays import as_data, as_float_array, as_numbers, is_array_like
from jaxsketch.operators._core import Operator, _product
from jaxsketch.operators._layout import Layout, restore


class Columns(NamedTuple):
    native: la.Block  # (n, k), in the form of A's input, and in a dtype that holds A's too
    layout: Layout | None
    is_single: bool

    @property
    def block(self) -> Array:
        return la.joined(self.native)

    def restore(self, block: la.Block) -> Any:
        """A block of the same shape, in the form that the caller used."""
        return restore(self.layout, block[:, 0] if self.is_single else block)

    def unknowns(self, op: Operator, x: Array) -> Any:
        """The solutions for these outputs of `op`: one input of it, a batch of such, or a block."""
        if self.is_single:
            return restore(op._layouts[1], x[:, 0])
        return x if self.layout is None else op.unflatten(x)


def as_columns(
    name: str, value: Any, op: Operator, shape: tuple[int, int] | None = None, *, is_data: bool = False
) -> Columns:
    """Inputs of `op`. If that is the adjoint of the caller's matrix, messages name its `shape`.

    `is_data` says that they are observations, whose differences matter.
    """
    layout, n = op._layouts[1], op.shape[1]
    leaves = None if layout is None else layout.leaves_of(value)
    if leaves is None and not is_array_like(value):
        raise ValueError(
            f"{name} is of type {type(value).__name__}; pass an array, or a pytree shaped like A's input."
        )
    parts = [
        (as_data if is_data else as_float_array)(name, part, jnp.finfo(op.dtype).dtype)
        for part in leaves or [value]
    ]
    if layout is not None and leaves is not None:
        native = layout.block(parts)
        native = native.astype(jnp.result_type(native.dtype, op.dtype))
        return Columns(native, layout.as_given(value), not layout.is_batch(parts))
    block = parts[0]
    if block.ndim not in (1, 2) or len(block) != n:
        raise ValueError(
            f"{name} has shape {block.shape}; A of shape {shape or op.shape} needs ({n},) or ({n}, k)."
        )
    columns = block if block.ndim == 2 else block.reshape(n, 1)
    columns = columns.astype(jnp.result_type(block.dtype, op.dtype))
    return Columns(la.in_form(columns, op._rows), None, block.ndim == 1)


def example_input(A: Any, name: str, value: Any) -> Any:
    """What A must accept, if it is a function, to be applied to each right-hand side."""

    if not callable(A):
        return None

    def example(leaf: Any) -> Any:
        array = as_numbers(name, leaf)
        if leaf is value and array.ndim == 2:
            return jax.ShapeDtypeStruct(array.shape[:1], array.dtype)
        # Integers are entries here, not constants.
        return as_float_array(name, array) if array.dtype.kind in "biu" else array

    return jax.tree.map(example, value)


def relative_residual(op: Operator, x: Array, b: Array) -> Array:
    """‖b − A x‖ / ‖b‖ for a vector or for each column, without a derivative."""
    op, x, b = lax.stop_gradient((op, x, b))
    lengths = la.norm(b, axis=0)
    return la.norm(b - _product(op, x), axis=0) / jnp.where(lengths == 0, 1, lengths)
