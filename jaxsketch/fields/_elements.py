"""What users pass as elements of a finite algebra, checked and made int32."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import MAX_ENTRIES, is_scipy_sparse, is_sparse, is_traced, module_for
from jaxsketch._internal._padding import on_device

# What NaN is to the reals. Compiled code cannot raise an error, so it passes this on.
UNDEFINED = -1


def as_dense(name: str, values: Any) -> Any:
    """A NumPy or JAX array of real numbers. Integers keep every digit."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; give them values with .filled().")
    if is_sparse(values):
        if math.prod(values.shape) > MAX_ENTRIES:
            raise ValueError(
                f"{name} is sparse with shape {values.shape}, and would be made dense; "
                f"pass at most {MAX_ENTRIES:,} entries, or make it dense yourself."
            )
        if values.dtype.kind in "iu" and values.dtype.itemsize < 4:
            # Entries at one place add up.
            values = values.astype(np.int32)
        values = values.toarray() if is_scipy_sparse(values) else values.todense()
    values = as_numbers(name, values.data if np.ma.isMaskedArray(values) else values)
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.bool_, jnp.integer, jnp.floating)):
        raise ValueError(f"{name} has dtype {values.dtype}; pass an array of real numbers.")
    return values


def as_bits(name: str, values: Any, ndim: int | None = None, low: int = 0, remedy: str = "") -> Any:
    """Entries that are `low` or 1, as truth values. Traced ones go unchecked."""
    values = as_dense(name, values)
    if ndim is not None and (values.ndim != ndim or not values.size):
        raise ValueError(
            f"{name} has shape {values.shape}; pass a {('vector', 'matrix')[ndim - 1]} with entries."
        )
    if not is_traced(values):
        values = np.asarray(values)
        if values.dtype != bool and (is_other := (values != low) & (values != 1)).any():
            remedy = remedy or f"its entries must be {low} or 1"
            raise ValueError(f"{name} holds {values[is_other].flat[0]}; {remedy}.")
    return values > 0


def is_element(values: Any, order: int) -> Any:
    """Whether each is a whole number below `order`."""
    lib = module_for(values)
    values = lib.asarray(values)
    if jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(jnp.promote_types(values.dtype, np.float32) if lib is jnp else np.float64)
        return (values >= 0) & (values < order) & (lib.floor(values) == values)
    if values.dtype.itemsize < 4:
        values = values.astype(np.int32)
    return (values >= 0) & (values < order)


def marked(values: Any, order: int) -> Any:
    """As int32, with `UNDEFINED` for what is no element. On the host, JAX's 32 bits cannot cost a digit."""
    lib = module_for(values)
    with np.errstate(invalid="ignore"):
        return lib.where(is_element(values, order), lib.asarray(values).astype(np.int32), UNDEFINED)


def outside(value: Any, algebra: Any) -> str:
    """The end of a message about a value that is no element."""
    shown = int(value) if math.isfinite(value) and abs(value) < 2**63 and value == int(value) else value
    elements = "0 and 1" if algebra.order == 2 else f"the whole numbers from 0 to {algebra.order - 1}"
    return f"{shown}, but the elements of {algebra} are {elements}"


def as_elements(name: str, values: Any, algebra: Any) -> Array:
    """A traced value that is no element becomes `UNDEFINED`. Any other is refused with its position."""
    values = as_dense(name, values)
    if is_traced(values):
        return marked(values, algebra.order)
    if not (is_inside := is_element(values, algebra.order)).all():
        at = np.unravel_index(is_inside.argmin(), values.shape)
        value, place = np.asarray(values)[at], f"[{', '.join(map(str, at))}]" if at else ""
        hint = " (-1 is also the result of dividing by 0, or by a singular matrix)" * int(value == -1)
        raise ValueError(f"{name}{place} is {outside(value, algebra)}{hint}.")
    return on_device(values if values.dtype == np.int32 else values.astype(np.int32))
