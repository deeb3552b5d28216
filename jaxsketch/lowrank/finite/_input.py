"""What users pass to the discrete factorizations, checked and made one int32 matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._checks import MAX_ENTRIES, is_sparse, is_traced, module_for
from jaxsketch._internal._frames import labels_of, matched
from jaxsketch.fields import Algebra
from jaxsketch.fields._elements import as_bits, as_dense, marked
from jaxsketch.lowrank._input import Observed, dense_entries, is_implicit


class Symbols(NamedTuple):
    """`values` is −1 where an entry is not seen. `is_valid` can be false only for traced input."""

    values: Array
    is_valid: Array


def check_algebra(algebra: Any) -> Algebra:
    if not isinstance(algebra, Algebra) or not algebra._is_exact:
        raise ValueError(
            f"algebra={algebra!r} must be js.fields.GF(q) or js.fields.BOOLEAN; for reals, use lp."
        )
    return algebra


def as_symbols(A: Any, algebra: Algebra, mask: Any) -> tuple[Symbols, bool]:
    """Also whether it may have missing entries, as far as that is known before it is computed."""
    if isinstance(A, Observed):
        raise ValueError("A is a list of entries; pass the whole matrix, with a mask or with NaN.")
    if is_implicit(A) and not is_sparse(A):
        A = dense_entries("A", A, None, MAX_ENTRIES)
    if len(labels_of(mask) or ()) > 1:
        mask = matched("mask", mask, labels_of(A), "A")
    is_seen: Any = ~np.ma.getmask(A)
    A = as_dense("A", A.data if np.ma.isMaskedArray(A) else A)
    if A.ndim != 2 or not 0 < A.size < 2**31:
        raise ValueError(
            f"A has shape {A.shape}; pass a matrix of 1 to 2**31 - 1 entries, and jax.vmap over a stack."
        )
    mask = None if mask is None else _as_mask(mask, A.shape)
    if jnp.issubdtype(A.dtype, jnp.floating):
        is_seen = is_seen & ~module_for(A).isnan(A)
    if mask is not None:
        is_seen = is_seen & mask
    is_checked = not (is_traced(A) or is_traced(mask))
    if is_checked:
        elements = algebra._checked("A", np.where(is_seen, A, np.zeros((), A.dtype)))
    else:
        elements = jnp.where(is_seen, marked(A, algebra.order), 0)
    has_missing = is_traced(is_seen) or not np.all(is_seen)
    values = jnp.where(is_seen, elements, -1) if has_missing else elements
    return Symbols(values, jnp.asarray(is_checked or (elements >= 0).all())), has_missing


def _as_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_dense("mask", mask)
    if mask.ndim not in (0, 2) or any(
        size not in (1, full) for size, full in zip(mask.shape, shape, strict=False)
    ):
        raise ValueError(f"mask has shape {mask.shape}; pass {shape}, True where an entry is seen.")
    return as_bits("mask", mask, remedy="pass True where an entry is seen, else False")
