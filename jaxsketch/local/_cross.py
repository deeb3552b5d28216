"""The matrix M[:, C] M[R, C]⁻¹ M[R, :], at the places for which its two outer factors have been read."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.fields import Field, Reals
from jaxsketch.fields._elimination import inverse


class Cross(NamedTuple):
    """M[R, C] and its inverse, filled up with zeros to the rank."""

    block: Array
    inverse: Array


def strict(field: Field) -> Field:
    """For a block that is known to be invertible, however unequal its rows are in size."""
    return field if field._is_exact else Reals(0)


def with_identity(block: Array, size: Any) -> tuple[Array, Array]:
    """The block with the identity beyond `size`, and where it is itself."""
    is_used = jnp.arange(len(block)) < size
    is_inside = is_used[:, None] & is_used
    return jnp.where(is_inside, block, jnp.eye(len(block), dtype=block.dtype)), is_inside


def make_cross(field: Field, block: Array, size: Any) -> Cross:
    whole, is_inside = with_identity(block, size)
    return Cross(jnp.where(is_inside, block, 0), jnp.where(is_inside, inverse(strict(field), whole), 0))


def predict(field: Field, cross: Cross, left: Array, right: Array) -> Array:
    """`left` is M[i, C] and `right` M[R, j], each with the rank as its first axis."""

    def times(lines: Array, matrix: Array) -> Array:
        return field._dot(lines[:, None], matrix.reshape(matrix.shape + (1,) * (lines.ndim - 1)))

    coefficients = times(left, cross.inverse)
    if not field._is_exact:
        # Without a step of refinement, rounding would be multiplied by the block's condition number.
        coefficients += times(left - times(coefficients, cross.block), cross.inverse)
    is_defined = field._is_defined(left).all(0) & field._is_defined(right).all(0)
    return field._only_if(
        is_defined & field._is_defined(cross.inverse).all(), field._dot(coefficients, right)
    )


@jax.jit
def typical_size(field: Field, entries: Array) -> Array:
    """What the tolerance is relative to, for an entry that is itself smaller."""
    if field._is_exact:
        return jnp.zeros((), jnp.int32)
    sizes = field._size(entries).ravel()
    return jnp.where(sizes.any(), la.rough_median(sizes, (sizes > 0).astype(sizes.dtype)), 0)


def misfit(field: Field, residual: Array, entries: Array, scale: Array) -> tuple[Array, Array]:
    """Which entries are wrong, and a score: their number, plus the rounding of the others in tolerances."""
    sizes, floor = field._size(residual), field._tolerance(jnp.maximum(field._size(entries), scale))
    is_wrong = ~(sizes <= floor)
    if field._is_exact:
        return is_wrong, jnp.sum(is_wrong, dtype=jnp.int32).astype(jnp.float32)
    return is_wrong, jnp.where(is_wrong, 1, sizes / jnp.where(floor > 0, floor, 1)).sum().astype(jnp.float32)


@jax.jit
def error_rate(
    field: Field, answers: Array, entries: Array, scale: Array, sample: Any
) -> tuple[Array, Array]:
    """The share of wrong answers and its standard error; NaN if any entry read was outside the field."""
    wrong = jnp.sum(~field._is_near(answers, entries, scale), dtype=jnp.float32)
    # No miss in a sample does not prove that there is none.
    smoothed = (wrong + 1) / (entries.size + 2)
    is_valid = jnp.all(jnp.array([field._is_defined(x).all() for x in jax.tree.leaves((entries, sample))]))
    stderr = jnp.sqrt(smoothed * (1 - smoothed) / entries.size)
    return jnp.where(is_valid, wrong / entries.size, jnp.nan), jnp.where(is_valid, stderr, jnp.nan)
