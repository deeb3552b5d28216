"""Reads drawn from a channel, one event at a time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.strings._events import COPIED, DELETED, INSERTED, SUBSTITUTED, Events
from jaxsketch.strings._reads import UNKNOWN, Reads


def room_for_insertions(length: int, rate: float) -> int:
    """A count that the insertions into one read pass with a chance below 10⁻¹²."""
    from scipy.stats import nbinom

    return math.ceil(nbinom.isf(1e-12, length + 1, 1 - rate)) if rate else 0


@jax.jit(static_argnames="width")
def sample_reads(key: Array, events: Events, strings: Reads, width: int) -> Reads:
    """One read of each string. A read that does not fit has the length width + 1."""
    size, count = events.alphabet_size, len(strings)
    # For each source symbol, an unknown one and the end: q insertions, q symbols read, and nothing read.
    used = jnp.concatenate([events.emit, events.delete[..., None]], -1)
    ended = events.stop[..., None, None] * (jnp.arange(size + 1) == size)
    used = jnp.concatenate([used, used.mean(2, keepdims=True), ended], 2)
    chances = jnp.concatenate(
        [jnp.broadcast_to(events.insert[:, :, None], (*used.shape[:3], size)), used], -1
    )
    # Rounding must give no room to an event that cannot happen.
    bounds = lax.cummax(jnp.where(chances > 0, chances.cumsum(-1), 0), 3)

    lengths, lanes = strings.lengths.astype(jnp.int32), jnp.arange(count)
    sources = jnp.pad(strings.symbols.astype(jnp.int32), ((0, 0), (0, 1)))
    sources = jnp.where(sources == UNKNOWN, size, sources)
    num_contexts = events.insert.shape[1]

    def step(number: Array, carry: Any) -> Any:
        symbols, produced, place, state, context = carry
        source = jnp.where(place < lengths, sources[lanes, place], size + 1)
        bound = bounds[state, context, source]
        draw = jax.random.uniform(jax.random.fold_in(key, number), (count, 1), bound.dtype)
        event = (draw * bound[:, -1:] >= bound).sum(1, dtype=jnp.int32)
        symbol, is_read = event % size, (event < 2 * size) & (place <= lengths)
        kinds = [event < size, event == 2 * size, symbol == source]
        state = jnp.select(kinds, [INSERTED, DELETED, COPIED], SUBSTITUTED).astype(jnp.int32)
        symbols = symbols.at[lanes, jnp.where(is_read, produced, width + 1)].set(symbol, mode="drop")
        context = jnp.where(is_read, (context * (size + 1) + symbol) % num_contexts, context)
        return symbols, produced + is_read, place + (event >= size), state % events.num_states, context

    zeros = jnp.zeros(count, jnp.int32)
    start = jnp.zeros((count, width + 1), jnp.int32), zeros, zeros, zeros + COPIED, zeros + num_contexts - 1

    def is_open(carry: Any) -> Array:
        _, produced, place, _, _ = carry[1]
        return ((place <= lengths) & (produced <= width)).any()

    symbols, produced, *_ = la.while_loop(is_open, lambda c: (c[0] + 1, step(*c)), (jnp.int32(0), start))[1]
    return Reads(symbols[:, :width], jnp.minimum(produced, width + 1), strings.alphabet)
