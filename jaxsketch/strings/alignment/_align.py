"""The forward algorithm of a pair HMM: it sums over all ways in which a channel turns a string into a read.

A lane is one pair of a string and a read, and lanes are the last axis of every array. Row j of the table has
produced j symbols of the read, and its cells differ in how many of the string they have used. They are either
all n + 1 cells, or a band that moves on by one with each row. A row is a list with one array for each state.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.strings._events import Events

Row = list[Array]

_LONGEST_UNROLLED = 8


def total(terms: Any) -> Array:
    """The sum over the first axis. XLA fuses a few additions far better than a reduction."""
    while (count := len(terms)) > _LONGEST_UNROLLED:
        if count % 2 or count > _LONGEST_UNROLLED**2:
            return jnp.sum(terms, 0)
        terms = terms[: count // 2] + terms[count // 2 :]
    return functools.reduce(jnp.add, [terms[k] for k in range(count)])


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """How probabilities are held. `always` is true, but the compiler cannot know."""

    zero: float
    one: float
    lift: Callable[[Array], Array]
    times: Callable[[Array, Array], Array]
    plus: Callable[[Sequence[Array]], Array]
    always: Array

    def apart(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """`function(*inputs)`, on a CPU in a conditional.

        Otherwise XLA fuses the steps of a row into loops that repeat work and are not vectorised, which is
        several times as slow. It removes `optimization_barrier` before it fuses.
        """
        shapes = jax.eval_shape(function := jax.jit(function), *inputs)

        def conditional(*inputs: Any) -> Any:
            return la.cond(self.always, function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *inputs)

        return la.by_platform(*inputs, cpu=conditional, default=function)


class Steps(NamedTuple):
    """The chances of the events at one place of each read, by state.

    With four states, `emit` leaves out the faithful copy, whose chance is `copy` where `is_next` holds.
    """

    insert: Array  # (states, lanes)
    stop: Array  # (states, lanes), 0 but at the read's end
    copy: Array  # (states, lanes)
    delete: Array  # (states, q, lanes)
    emit: Array  # (states, q, lanes)
    is_next: Array  # (q, lanes)


def step_table(events: Events) -> Array:
    """The fields of `Steps`, one after another, with a row for each situation. It is linear in the events."""
    states, _, size = events.insert.shape

    def by_next(known: Array) -> Array:
        unknown = known.sum(-1, keepdims=True)
        return jnp.concatenate([known, unknown, jnp.zeros_like(unknown)], -1)

    emit = by_next(events.emit)
    is_copy = np.eye(size, size + 2, dtype=emit.dtype) * (states > 1)
    fields = Steps(
        insert=by_next(events.insert),
        stop=events.stop[..., None] * (np.arange(size + 2) == size + 1),
        copy=(emit * is_copy).sum(2),
        delete=jnp.broadcast_to(events.delete[..., None], emit.shape).swapaxes(1, 2),
        emit=(emit * (1 - is_copy)).swapaxes(1, 2),
        is_next=jnp.broadcast_to(is_copy[:, None], (size, emit.shape[1], size + 2)),
    )
    table = jnp.concatenate([field.reshape(-1, emit.shape[1] * (size + 2)) for field in fields])
    return jnp.pad(table.T, ((0, 1), (0, 0)))


def columns_at(table: Array, situations: Array) -> Array:
    """Rows of the table, transposed. Entry by entry, since XLA would repeat a transpose for each use."""
    count = table.shape[1]
    return jnp.take(
        table.ravel(), situations * count + jnp.arange(count, dtype=jnp.int32)[:, None], mode="clip"
    )


def as_steps(columns: Array, size: int) -> Steps:
    states = (len(columns) - size) // (3 + 2 * size)
    shapes = [(states,)] * 3 + [(states, size)] * 2 + [(size,)]
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return Steps(*(columns[a:b].reshape(*s, -1) for a, b, s in zip(ends, ends[1:], shapes, strict=False)))


def shifted(cells: Array, by: int, zero: float = 0.0) -> Array:
    """Cell i moves to i + by."""
    return lax.pad(cells, jnp.asarray(zero, cells.dtype), [(by, -by, 0), (0, 0, 0)]) if by else cells


def for_symbols(chances: Array, symbols: Array) -> Array:
    """Chances (q, lanes) by the source's symbol, for the soft symbols (q, cells, lanes) of a row."""
    if len(chances) > _LONGEST_UNROLLED:
        return total(chances[:, None] * symbols)
    return total([chances[c] * symbols[c] for c in range(len(chances))])


def with_deletions(cells: Array, chance: Array, direction: int, reach: int, ring: Arithmetic) -> Array:
    """Solve y[i] = cells[i] + chance[i] y[i − direction] by doubling, for runs shorter than `reach`."""

    def doubled(cells: Array, chance: Array, run: int) -> tuple[Array, Array]:
        further = [ring.times(chance, shifted(part, direction * run, ring.zero)) for part in (cells, chance)]
        return ring.plus([cells, further[0]]), further[1]

    for power in range((min(reach, len(cells)) - 1).bit_length()):
        cells, chance = ring.apart(functools.partial(doubled, run=2**power), cells, chance)
    return cells


def _with_all_deletions(cells: Array, chance: Array, ring: Arithmetic) -> Array:
    """The same from left to right, for runs of any length: within √n pieces at once, and then across them."""
    count, lanes = cells.shape
    size = math.isqrt(count)

    def pieces(part: Array) -> Array:
        return jnp.pad(part, ((0, -count % size), (0, 0))).reshape(-1, size, lanes).swapaxes(0, 1)

    def running(cells: Array, chance: Array) -> tuple[Any, Any]:
        def step(before: Any, here: Any) -> Any:
            after = ring.plus([here[0], ring.times(here[1], before[0])]), ring.times(here[1], before[1])
            return after, after

        start = jnp.full_like(cells[0], ring.zero), jnp.full_like(cells[0], ring.one)
        return la.scan(step, start, (cells, chance))

    ends, (within, passing) = running(pieces(cells), pieces(chance))
    entering = shifted(running(*ends)[1][0], 1, ring.zero)
    closed = ring.apart(lambda a, b, c: ring.plus([a, ring.times(b, c)]), within, passing, entering)
    return closed.swapaxes(0, 1).reshape(-1, lanes)[:count]


def deleting(row: Row, columns: Array, symbols: Array, reach: int | None, ring: Arithmetic) -> Row:
    """From a row that has just produced a symbol, the row after any deletions."""

    def first(row: Row, columns: Array, symbols: Array) -> tuple[Array, Array]:
        chances = [for_symbols(part, symbols) for part in as_steps(columns, len(symbols)).delete]
        once = row[0] if len(row) == 1 else shifted(through(row, chances, ring), 1, ring.zero)
        return once, shifted(ring.lift(chances[-1]), 1, ring.zero)

    once, again = ring.apart(first, row, columns, symbols)
    doubling = functools.partial(with_deletions, once, again, 1, reach or len(once), ring)
    in_pieces = functools.partial(_with_all_deletions, once, again, ring)
    closed = doubling() if reach else la.by_platform(cpu=in_pieces, default=doubling)
    return [closed] if len(row) == 1 else [*row, closed]


def through(row: Row, chances: Any, ring: Arithmetic) -> Array:
    """The sum over the states, each times its chance."""
    return ring.plus([ring.times(cells, ring.lift(chances[s])) for s, cells in enumerate(row)])


def producing(full: Row, columns: Array, symbols: Array, slope: int, ring: Arithmetic) -> Row:
    """The next row, whose cells start `slope` further on."""
    steps = as_steps(columns, len(symbols))
    inserted = shifted(through(full, steps.insert, ring), -slope, ring.zero)
    emitted = through(full, [for_symbols(part, symbols) for part in steps.emit], ring)
    emitted = shifted(emitted, 1 - slope, ring.zero)
    if len(full) == 1:
        return [ring.plus([emitted, inserted])]
    copied = ring.times(through(full, steps.copy, ring), ring.lift(for_symbols(steps.is_next, symbols)))
    return [shifted(copied, 1 - slope, ring.zero), emitted, inserted]
