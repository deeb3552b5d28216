"""Checks that the constructions share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_data
from jaxsketch._internal._checks import MAX_ENTRIES, check_entries, is_traced, module_for
from jaxsketch.fields._elements import as_dense
from jaxsketch.lowrank._input import is_implicit
from jaxsketch.operators import as_operator
from jaxsketch.operators._rows import as_array


def check_flag(name: str, value: Any) -> Any:
    """One truth value, which may be traced."""
    if np.ndim(value) or not (is_traced(value) or value in (0, 1)):
        raise ValueError(f"{name}={value!r} must be True or False; use jax.vmap over several.")
    return jnp.asarray(value, bool)


def real_matrix(name: str, A: Any, like: Any = None, max_entries: int = MAX_ENTRIES) -> Array:
    """Any kind of matrix as a dense array with at least one entry."""
    if is_implicit(A):
        op = as_operator(A, like)
        check_entries(*op.shape, max_entries)
        A = as_array(op)
    A = as_data(name, as_dense(name, A))
    if A.ndim != 2 or not A.size:
        raise ValueError(
            f"{name} has shape {A.shape}; pass a matrix with entries, and jax.vmap over a stack."
        )
    return A


def as_mask(name: str, chosen: Any, size: int) -> Array:
    """A set of positions below `size`, given as truth values or as a list."""
    chosen = as_dense(name, chosen)
    if chosen.dtype == bool and chosen.shape == (size,):
        return jnp.asarray(chosen)
    is_list = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not chosen.size)
    if not is_list or (module_for(chosen) is np and ((chosen < 0) | (chosen >= size)).any()):
        raise ValueError(
            f"{name} must be {size} truth values, or a vector of positions from 0 to {size - 1}."
        )
    return jnp.zeros(size, bool).at[chosen.astype(np.int32)].set(True)
