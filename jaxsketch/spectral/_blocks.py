"""Passing many vectors through an operator in blocks, so that memory does not grow with their number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._checks import check_count
from jaxsketch.linalg._control import when
from jaxsketch.operators import Operator
from jaxsketch.spectral._tally import Sampler, Tally

_BLOCK_BYTES = 2**28
_BLOCK_COLUMNS = 128
_STORED_BYTES = 2**30
_MIN_STORED = 8


def block_width(op: Operator) -> int:
    """A power of two: rows that fill whole cache lines make sparse products over twice as fast."""
    fitting = max(1, _BLOCK_BYTES // _vector_bytes(op))
    return min(_BLOCK_COLUMNS, 1 << (fitting.bit_length() - 1))


def storage_limit(op: Operator, max_stored_matvecs: Any) -> int:
    """How many products a method may keep: the caller's number, or as many as fill a gibibyte."""
    if max_stored_matvecs is None:
        return max(_MIN_STORED, _STORED_BYTES // _vector_bytes(op))
    return check_count("max_stored_matvecs", max_stored_matvecs, _MIN_STORED)


def _vector_bytes(op: Operator) -> int:
    return max(1, op.shape[0]) * op.dtype.itemsize


def add_samples(
    key: Array,
    tally: Tally,
    sampler: Sampler,
    count: int,
    width: int,
    is_needed: Callable[[Tally], Array] | None = None,
) -> Tally:
    """Add up to `count` samples, `width` at a time, for as long as `is_needed` holds."""

    def add(tally: Tally, index: Array | int, size: int) -> Tally:
        def merged() -> Tally:
            return tally.merge(sampler(jax.random.fold_in(key, index), size))

        return merged() if is_needed is None else when(is_needed(tally), merged, tally)

    blocks, rest = divmod(count, width)
    if blocks:
        # Reverse mode draws each block again instead of storing them all.
        step = jax.checkpoint(lambda tally, index: (add(tally, index, width), None), prevent_cse=False)
        tally, _ = lax.scan(step, tally, jnp.arange(blocks, dtype=jnp.int32))
    return add(tally, blocks, rest) if rest else tally


def exact_diagonal(op: Operator) -> Array:
    """The diagonal from the products with all n coordinate vectors."""
    n = op.shape[0]

    def entries(start: Array | int, size: int) -> Array:
        positions = start + jnp.arange(size, dtype=jnp.int32)
        block = (jnp.arange(n, dtype=jnp.int32)[:, None] == positions).astype(op.dtype)
        return jnp.diagonal(lax.dynamic_slice_in_dim(op._matmat(block), start, size))

    width = block_width(op)
    if n <= width:
        return entries(0, n)
    starts = jnp.arange(n // width, dtype=jnp.int32) * width
    whole = lax.map(jax.checkpoint(lambda start: entries(start, width), prevent_cse=False), starts)
    return jnp.concatenate([whole.ravel(), entries(whole.size, n % width)])
