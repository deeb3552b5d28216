"""Products with the user's matrix, which follow a `jax.default_matmul_precision` that the user has set.

A solver needs products that are linear, so only the matrix is rounded: each vector goes through as a sum of
two or three that the precision holds exactly. A narrow block takes as long as reading the matrix does, with
or without them. Methods that need no such care say `rounding_vectors`.
"""

import contextlib
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._internal import _target
from jaxsketch.linalg._platforms import by_platform

# The bits after the point that each setting is sure to keep, on any device. The first that matches counts.
_BITS = {
    "highest|float32|F(32|64)_.*|TF32.*X3|BF16.*X[69]": None,
    "BF16.*X3": 15,
    "high|tensorfloat32|(TF32|F16)_.*": 10,
    "default|bfloat16|BF16_.*|F8.*X[34]": 7,
    ".*": 2,
}


def coarseness(dtype: Any = jnp.float32) -> float:
    """The ε to which such a product may round its operands, or 0 if it keeps their precision."""
    setting = jax.default_matmul_precision.value or "highest"
    bits = next(bits for names, bits in _BITS.items() if re.fullmatch(names, setting))
    return 0.0 if bits is None or jnp.finfo(dtype).bits > 32 else 2.0**-bits


def stays_half(values: Any) -> bool:
    """Whether this matrix is multiplied as it is, in bfloat16, and not widened first."""
    return getattr(values, "dtype", None) == jnp.bfloat16 and coarseness() > 0


def users_precision() -> contextlib.AbstractContextManager[Any]:
    """For tracing the user's own function: JAX's default would be TF32 on a GPU and bfloat16 on a TPU."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """For a residual that is reported: it is that of the matrix as given."""
    return jax.default_matmul_precision("highest") if coarseness() else contextlib.nullcontext()


def rounding_vectors() -> contextlib.AbstractContextManager[Any]:
    return _target.rounds_vectors(True) if coarseness() else contextlib.nullcontext()


def may_round() -> bool:
    return bool(_target.rounds_vectors.value and coarseness())


def data_matmul(matrix: Array, block: Array) -> Array:
    """matrix @ block, in the block's precision."""
    return _product(matrix, block, jnp.matmul)


def data_inner(block: Array, matrix: Array) -> Array:
    """blockᴴ matrix, likewise."""
    return _product(matrix, block.conj(), lambda m, b, **options: jnp.tensordot(b, m, (0, 0), **options), 0)


def _product(matrix: Array, block: Array, multiply: Any, axis: int = -1) -> Array:
    """`multiply` puts the block's columns along this axis."""
    dtype = jnp.result_type(matrix, block)
    if not (eps := coarseness(dtype)):
        return multiply(matrix.astype(dtype), block, precision=lax.Precision.HIGHEST)
    is_half = stays_half(matrix) and dtype == jnp.float32
    bits = round(-math.log2(eps))
    each = min(bits, 7) if is_half else bits
    count = min(3, math.ceil((bits + 1 if may_round() else 22) / (each + 1)))

    def summed() -> Array:
        stack = jnp.concatenate(in_pieces(block, each, count), -1)
        if is_half:
            options = {"precision": lax.Precision.DEFAULT, "preferred_element_type": dtype}
            product = multiply(matrix, stack.astype(matrix.dtype), **options)
        else:
            product = multiply(matrix.astype(dtype), stack)
        return sum(jnp.split(product, count, axis)[::-1])  # type: ignore[return-value]

    # A CPU rounds only for the settings that name an algorithm.
    if is_half or count == 1 or jax.default_matmul_precision.value.isupper():
        return summed()
    return by_platform(cpu=lambda: multiply(matrix.astype(dtype), block), default=summed)


def in_pieces(array: Array, bits: int, count: int) -> list[Array]:
    """Terms that add up to it, each but the last with so many bits after the point."""
    if count == 1:
        return [array]
    head = _rounded(array, bits)
    return [head, *in_pieces(array - head, bits, count - 1)]


def _rounded(block: Array, bits: int) -> Array:
    if jnp.iscomplexobj(block):
        return lax.complex(_rounded(block.real, bits), _rounded(block.imag, bits))
    return lax.reduce_precision(block, 8, bits)
