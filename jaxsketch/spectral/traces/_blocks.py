"""Passing many vectors through an operator in blocks, so that memory does not grow with their number."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width, map_columns
from jaxsketch.spectral.traces._running_mean import Sampler, Tally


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

        return merged() if is_needed is None else la.when(is_needed(tally), merged, tally)

    blocks, rest = divmod(count, width)
    if blocks:
        # Reverse mode draws each block again instead of storing them all.
        step = jax.checkpoint(lambda tally, index: (add(tally, index, width), None), prevent_cse=False)
        tally, _ = la.scan(step, tally, jnp.arange(blocks, dtype=jnp.int32))
    return add(tally, blocks, rest) if rest else tally


def summed_forms(op: Operator, left: Array, right: Array) -> Array:
    """The real part of Σ leftᴴ A right over the columns. Blocks in which `left` is 0 cost nothing."""
    n, count = left.shape
    blocks = max(1, -(-count // block_width(op)))

    def split(columns: Array) -> Array:
        return jnp.pad(columns, ((0, 0), (0, -count % blocks))).reshape(n, blocks, -1).swapaxes(0, 1)

    def form(pair: tuple[Array, Array]) -> Array:
        zero = jnp.zeros((), left.real.dtype)
        return la.when(
            jnp.any(pair[0] != 0), lambda: jnp.sum(pair[0].conj() * op._matmat(pair[1])).real, zero
        )

    return jnp.sum(lax.map(jax.checkpoint(form, prevent_cse=False), (split(left), split(right))))


def exact_diagonal(op: Operator) -> Array:
    """The diagonal from the products with all n coordinate vectors."""
    return map_columns(op, lambda columns, at: columns[at, jnp.arange(len(at), dtype=jnp.int32)])
