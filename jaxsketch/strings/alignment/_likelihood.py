"""The exact log-likelihood: the alignment recursion over the whole table, in logarithms."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._public import public
from jaxsketch.strings._events import DELETED, Events, situations
from jaxsketch.strings._reads import Reads
from jaxsketch.strings._soft import Strings, by_position, dimensions
from jaxsketch.strings.alignment._align import (
    Arithmetic,
    Row,
    as_steps,
    columns_at,
    deleting,
    producing,
    step_table,
    through,
)

# It stands for log 0, which would make derivatives NaN.
_NEVER = -1e30
_CELLS = la.Blocks(2**23, most_on_cpu=256)


def _log(p: Array) -> Array:
    return jnp.where(p == 0, _NEVER, jnp.log(jnp.where(p == 0, 1, p)))


def _log_sum(terms: Sequence[Array]) -> Array:
    if len(terms) == 1:
        return terms[0]
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    return top + jnp.log(sum(jnp.exp(term - top) for term in terms))


def _lanes(events: Events, values: Array, lengths: Array, reads: Array, read_lengths: Array) -> Array:
    """For strings of shape (width, q, lanes) and reads of shape (read width, lanes)."""
    size, table = events.alphabet_size, step_table(events)
    symbols = jnp.pad(values, ((0, 1), (0, 0), (0, 0))).swapaxes(0, 1)
    places = jnp.arange(len(reads) + 1, dtype=jnp.int32)[:, None]
    where = situations(reads, read_lengths, places + jnp.zeros_like(read_lengths), size, events.order)

    @jax.checkpoint
    def step(row: Row, here: Array) -> tuple[Row, tuple[Array, Array]]:
        ring = Arithmetic(_NEVER, 0.0, _log, jnp.add, _log_sum, here[0] >= 0)
        columns = columns_at(table, here)
        full = deleting(row, columns, symbols, None, ring)
        at_end = [jnp.take_along_axis(part, lengths[None], 0, mode="clip")[0] for part in full]
        row = ring.apart(functools.partial(producing, slope=0, ring=ring), full, columns, symbols)
        # Small numbers round less.
        top = lax.stop_gradient(functools.reduce(jnp.maximum, row).max(0))
        row = [jnp.maximum(part - top, _NEVER) for part in row]
        return row, (top, through(at_end, as_steps(columns, size).stop, ring))

    never = jnp.full(symbols.shape[1:], _NEVER, symbols.dtype)
    first = [never.at[0].set(0), *[never] * (min(events.num_states, DELETED) - 1)]
    tops, endings = la.scan(step, first, where)[1]
    result = jnp.where(places < read_lengths, tops, jnp.where(places == read_lengths, endings, 0)).sum(0)
    result = jnp.where(result < _NEVER / 2, -jnp.inf, result)
    return jnp.where((read_lengths > len(reads)) | (lengths > len(values)), jnp.nan, result)


@jax.custom_jvp
def _with_finite_slopes(events: Events, values: Array, *integers: Array) -> Array:
    return _lanes(events, values, *integers)


@_with_finite_slopes.defjvp
@public
def _slopes(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A probability of exactly 0 has a derivative too, but its logarithm has none. So all are raised."""
    events, values, *integers = primals
    tiny = jnp.finfo(values.dtype).tiny ** 0.45
    raised = jax.tree.map(lambda part: part + tiny, (events, values))
    slope = jax.jvp(lambda *inputs: _lanes(*inputs, *integers), raised, tuple(tangents[:2]))[1]
    result = _with_finite_slopes(*primals)
    return result, jnp.where(result == -jnp.inf, 0, slope)


@jax.jit(static_argnames="is_pairwise")
def log_likelihoods(events: Events, reads: Reads, strings: Strings, is_pairwise: bool) -> Array:
    """Of each read given its own string, or each string. A batch of one stands for any number."""
    ((count,), width, _), dtype = dimensions(strings), events.stop.dtype
    shape = (len(reads), count) if is_pairwise else jnp.broadcast_shapes((len(reads),), (count,))
    if 0 in shape:
        return jnp.zeros(shape, dtype)
    pairs = len(reads) * count if is_pairwise else shape[0]

    def in_blocks(most: int) -> Array:
        num_blocks = -(-pairs // most)
        lanes = jnp.arange(-(-pairs // num_blocks), dtype=jnp.int32)

        def block(number: Array) -> Array:
            pair = jnp.minimum(number * len(lanes) + lanes, pairs - 1)
            own = reads[pair // count if is_pairwise else pair % len(reads)]
            sources = by_position(strings[pair % count], dtype)
            return _with_finite_slopes(
                events, *sources, own.symbols.T.astype(jnp.int32), own.lengths.astype(jnp.int32)
            )

        numbers = jnp.arange(num_blocks, dtype=jnp.int32)
        results = block(numbers[0]) if num_blocks == 1 else lax.map(jax.checkpoint(block), numbers)
        return results.ravel()[:pairs].reshape(shape)

    return _CELLS.run(in_blocks, pairs, (width + 1) * (reads.width + 1) * events.num_states)
