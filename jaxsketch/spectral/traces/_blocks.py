"""Passing many vectors through an operator in blocks, so that memory does not grow with their number."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import map_columns
from jaxsketch.spectral.traces._running_mean import Sampler, Tally


def add_samples(
    key: Array,
    op: Operator,
    tally: Tally,
    sampler: Sampler,
    count: int,
    width: int,
    is_needed: Callable[[Tally], Array] | None = None,
) -> Tally:
    """Add up to `count` samples, `width` at a time, for as long as `is_needed` holds."""

    def add(tally: Tally, index: Array | int, size: int) -> Tally:
        def merged() -> Tally:
            return tally.merge(sampler(la.branch(key, index), op, size))

        return merged() if is_needed is None else la.when(is_needed(tally), merged, tally)

    blocks, rest = divmod(count, width)
    if blocks:
        # Reverse mode draws each block again instead of storing them all.
        step = jax.checkpoint(lambda tally, index: (add(tally, index, width), None), prevent_cse=False)
        tally, _ = la.scan(step, tally, jnp.arange(blocks, dtype=jnp.int32))
    return add(tally, blocks, rest) if rest else tally


def exact_diagonal(op: Operator) -> Array:
    """The diagonal from the products with all n coordinate vectors."""
    return map_columns(op, lambda columns, at: columns[at, jnp.arange(len(at), dtype=jnp.int32)])
