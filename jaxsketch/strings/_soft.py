"""Strings as a probability for each symbol at each position: the form that the kernels take."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._arrays import as_float_array, as_numbers, check_indices
from jaxsketch._internal._checks import is_array, is_traced, module_for, working_dtype
from jaxsketch.strings._reads import UNKNOWN, Reads, check_reads, symbol_codes

Strings = Reads | Array


def check_strings(strings: Any, name: str = "strings") -> Strings:
    """`Reads`, or soft strings of shape (..., length, alphabet_size)."""
    if not is_array(strings) and not hasattr(strings, "columns"):
        return check_reads(strings, name)
    strings = as_numbers(name, strings)
    if not jnp.issubdtype(strings.dtype, jnp.floating) or strings.ndim < 2 or strings.shape[-1] < 2:
        raise ValueError(
            f"{name} has shape {strings.shape} and dtype {strings.dtype}; pass Reads, or probabilities of "
            "shape (..., length, alphabet_size)."
        )
    return as_float_array(name, strings)


def dimensions(strings: Strings) -> tuple[tuple[int, ...], int, int]:
    """The shape of the batch, the width and the size of the alphabet."""
    if isinstance(strings, Reads):
        return (len(strings),), strings.width, strings.alphabet_size
    return strings.shape[:-2], strings.shape[-2], strings.shape[-1]


def flat(strings: Strings) -> Strings:
    """With one batch axis."""
    if isinstance(strings, Reads):
        return strings
    return strings.reshape(int(np.prod(strings.shape[:-2])), *strings.shape[-2:])


def float_type(strings: Strings) -> np.dtype:
    return working_dtype(float) if isinstance(strings, Reads) else strings.dtype


def by_position(strings: Strings, dtype: Any) -> tuple[Any, Any]:
    """Probabilities of shape (width, alphabet_size, batch), which are 0 past the end, and the lengths.

    A symbol that is not known is uniform. The batch comes last, where loops vectorise.
    """
    if not isinstance(strings, Reads):
        return strings.transpose(1, 2, 0).astype(dtype), jnp.full(len(strings), strings.shape[1], jnp.int32)
    lib, size = module_for(strings), strings.alphabet_size
    symbols = lib.asarray(strings.symbols).astype(np.int32).T[:, None]
    lengths = lib.asarray(strings.lengths).astype(np.int32)
    values = lib.where(symbols == UNKNOWN, 1 / size, symbols == np.arange(size)[:, None])
    return lib.where(np.arange(strings.width)[:, None, None] < lengths, values, 0).astype(dtype), lengths


def as_pattern(pattern: Any, strings: Strings) -> Any:
    """Text or places in the alphabet, as (k, alphabet_size) truth values. An unknown symbol matches any."""
    size = dimensions(strings)[2]
    if isinstance(strings, Reads) and (
        isinstance(pattern, str) or (isinstance(strings.alphabet, tuple) and not is_array(pattern))
    ):
        codes = symbol_codes(strings.alphabet)
        if not all(symbol in codes for symbol in pattern):
            raise ValueError(f"pattern={pattern!r} has a symbol that is not in {strings.alphabet!r}.")
        pattern = [codes[symbol] for symbol in pattern]
    elif isinstance(pattern, str):
        raise ValueError(f"pattern={pattern!r} is text, but soft strings have no alphabet; pass integers.")
    pattern = check_indices("pattern", pattern)
    if pattern.ndim != 1 or not (is_traced(pattern) or ((pattern >= UNKNOWN) & (pattern < size)).all()):
        raise ValueError(f"pattern={pattern} must be one row of integers from -1 to {size - 1}.")
    return (pattern[:, None] == np.arange(size)) | (pattern[:, None] == UNKNOWN)
