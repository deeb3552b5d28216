"""Any channel as one table: the chance of each next event, given the last event and the last symbols read."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._internal._checks import module_for
from jaxsketch._internal._pytree import pytree
from jaxsketch.strings._reads import UNKNOWN

# A channel with bursts has these four states; one without has a single state.
COPIED, SUBSTITUTED, INSERTED, DELETED = range(4)


@pytree
class Events:
    """Probabilities, or expected counts. The first two axes are the state and the context.

    A context is the last few symbols of the read in base q + 1, the latest as the lowest digit. The digit q
    stands for one that is unknown or before the start. Since it looks at the read and not at the source,
    an edit of the source changes a single step of the alignment.

    Attributes:
        insert: (states, contexts, q), by the inserted symbol.
        delete: (states, contexts, q), by the source's symbol. With `insert` and `emit` it sums to 1.
        emit: (states, contexts, q, q), by the source's symbol and the read's.
        stop: (states, contexts), that nothing is inserted once the source is used up.
    """

    insert: Any
    delete: Any
    emit: Any
    stop: Any

    @property
    def num_states(self) -> int:
        return self.insert.shape[0]

    @property
    def alphabet_size(self) -> int:
        return self.insert.shape[2]

    @property
    def order(self) -> int:
        return round(np.log(self.insert.shape[1]) / np.log(self.alphabet_size + 1))


def independent_events(deletion: Any, insertion: Any, substitution: Any, size: int, dtype: Any) -> Events:
    lib = module_for(deletion, insertion, substitution)
    stop = 1 - insertion
    read = lib.where(np.eye(size, dtype=bool), 1 - substitution, substitution / (size - 1))
    parts = (lib.full(size, insertion / size), lib.full(size, stop * deletion), stop * (1 - deletion) * read)
    return Events(*(lib.asarray(part, dtype)[None, None] for part in (*parts, stop)))


def softened(rates: Any, size: int, least: float = 1e-4) -> Events:
    """For a search on the host: with every event possible, so that a wrong draft can be mended."""
    deletion, insertion, substitution = np.clip(rates, least, 1 - least)
    return independent_events(deletion, insertion, substitution, size, np.float64)


def widened(events: Events, num_states: int, order: int) -> Events:
    """The same channel without memory, in the shape of one that has it."""
    shape = (num_states, (events.alphabet_size + 1) ** order)
    parts = (events.insert, events.delete, events.emit, events.stop)
    return Events(*(np.broadcast_to(part, shape + part.shape[2:]) for part in parts))


def situations(symbols: Array, lengths: Array, places: Array, size: int, order: int) -> Array:
    """For places (count, lanes) in reads (width, lanes): the context times q + 2, plus the next symbol.

    As the next symbol, q is one that is unknown and q + 1 the end. Outside the read, the result is one more
    than the largest inside.
    """
    symbols = jnp.pad(jnp.where(symbols == UNKNOWN, size, symbols), ((1, 0), (0, 0)), constant_values=size)

    def before(steps: int) -> Array:
        return jnp.take_along_axis(symbols, jnp.maximum(places + 1 - steps, 0), axis=0, mode="clip")

    context = sum(before(k + 1) * (size + 1) ** k for k in range(order))
    number = context * (size + 2) + jnp.where(places == lengths, size + 1, before(0))
    return jnp.where((places >= 0) & (places <= lengths), number, (size + 1) ** order * (size + 2))
