"""The banded forward–backward algorithm: the likelihood of every single edit, and the expected events.

Cell w of row t has used t + w − (width − 1) symbols of the string. So all lanes move along their strings
together, and each read starts late enough to put its two ends in the middle of the band.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch.strings._events import COPIED, DELETED, SUBSTITUTED, Events, situations
from jaxsketch.strings.alignment._align import (
    Arithmetic,
    Row,
    as_steps,
    columns_at,
    deleting,
    for_symbols,
    producing,
    shifted,
    step_table,
    through,
    total,
    with_deletions,
)

TASKS = LIKELIHOODS, EDITS, COUNTS = 0, 1, 2
_TINY, _HUGE = 1e-30, 1e30
# A run of this many deletions counts as impossible.
_REACH = 64
# A symbol of a flank is so much likelier than a uniform one. Otherwise, where reads agree in shortening a
# long run, a symbol on which their flanks agree by chance would make up the length.
FLANK = 1.25


class Lanes(NamedTuple):
    """Pairs of a read and a soft string. The strings are 0 from their length on, so at the last place too."""

    reads: Any  # (read width, lanes)
    grades: Any  # of the same shape; each has its own events
    read_lengths: Any
    is_open: Any  # (2, lanes), whether uniform symbols may come before the string's, and after them
    strings: Any  # (q, places, lanes)
    lengths: Any
    rivals: Any  # the log-likelihood of any other explanation of each read
    counts: Any = 1  # of equal reads


class _Cut(NamedTuple):
    """The tables at one row, scaled so that a forward times a backward value is a posterior probability."""

    columns: Array
    symbols: Array
    is_end: Array
    full: Row
    using: Row  # backward, where the next event uses the string
    deleted: Array  # backward, after a deletion
    later: Row  # backward, in the next row


def _plain(row_number: Array) -> Arithmetic:
    return Arithmetic(0.0, 1.0, lambda p: p, jnp.multiply, total, row_number >= 0)


def _part(array: Array, t: Array, count: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, t, count, axis, allow_negative_indices=False)


def _put(array: Array, part: Array, t: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(array, part, t, axis, allow_negative_indices=False)


@compiled("width", "tasks")
def sweep(
    events: Events, lanes: Lanes, task: Array, width: int, tasks: tuple[int, ...] = TASKS
) -> tuple[Array, Array, Events]:
    """The log-likelihoods, and what `task` asks for. One program serves all the `tasks`.

    A CPU skips the others. A GPU does them all, since it has neither branches nor loops of unknown length.

    EDITS gives the factor by which each edit multiplies the likelihood, as (2q + 1, places, lanes): at each
    position q replacements, q insertions before it, and its deletion. COUNTS gives the expected events, with
    each lane weighted by its chance against the rival. Like `events`, they have the grade as a first axis.
    """
    size, num_places, count = lanes.strings.shape
    start = (width - 1 + lanes.lengths - lanes.read_lengths) // 2
    places = jnp.arange(num_places + width, dtype=jnp.int32)[:, None] - start
    plain = jax.tree.map(lambda part: part[0], events)
    tables, to_events = jax.vjp(jax.vmap(step_table), events)
    table = tables.reshape(-1, tables.shape[2])
    grades, upcoming = (
        jnp.take_along_axis(part, jnp.clip(places, 0, lanes.read_lengths - 1), axis=0, mode="clip").astype(
            jnp.int32
        )
        for part in (lanes.grades, lanes.reads)
    )
    where = situations(lanes.reads.astype(jnp.int32), lanes.read_lengths, places, size, plain.order)
    where += grades * tables.shape[1]
    # By row: the chance of the next symbol as a part of either flank, and whether the second may begin.
    has_next = (places >= 0) & (places < lanes.read_lengths)
    uniform = jnp.where(upcoming < 0, jnp.float32(1), jnp.float32(FLANK / size))
    flanks = jnp.stack(
        [
            uniform * (has_next & lanes.is_open[0] & (places + start < width - 1)),
            jnp.where(has_next, uniform * lanes.is_open[1], 1),
            (has_next & lanes.is_open[1]).astype(jnp.float32),
        ],
        axis=1,
    )
    is_stop = (np.arange(table.shape[1]) // plain.num_states == 1).astype(np.float32)[:, None]
    strings = jnp.pad(lanes.strings, ((0, 0), (width - 1, width), (0, 0)))
    cells, most_rows = jnp.arange(1 - width, 1, dtype=jnp.int32)[:, None], num_places - 1 + width
    num_rows = la.by_platform(gpu=lambda: jnp.int32(most_rows), default=lambda: lanes.lengths.max() + width)
    nothing = [jnp.zeros((width, count), jnp.float32)] * min(plain.num_states, DELETED)

    def surroundings(t: Array) -> tuple[Array, Array, Array, Array]:
        here, flank = _part(where, t, 1)[0], _part(flanks, t, 1)[0]
        return here, columns_at(table, here) + is_stop * flank[2], _part(strings, t, width, 1), flank

    def forward(t: Array, carry: Any) -> Any:
        row, stored, sizes, waiting, ending = carry
        ring, (_, columns, symbols, flank) = _plain(t), surroundings(t)

        def begin(row: Row, waiting: Array, ending: Array, t: Array) -> tuple[Row, Array, Array]:
            is_inside = (t > start) & (t <= start + lanes.read_lengths)
            size = jnp.where(is_inside, jnp.maximum(total(total(row)) + waiting + ending, _TINY), 1)
            row, waiting = [part * (1 / size) for part in row], jnp.where(t == start, 1, waiting / size)
            return [row[0] + jnp.where(t + cells == 0, waiting, 0), *row[1:]], waiting, size

        def go_on(full: Row, columns: Array, symbols: Array, t: Array) -> tuple[Row, Array]:
            stopping = through(full, as_steps(columns, size).stop, ring) * (t + cells == lanes.lengths)
            return producing(full, columns, symbols, 1, ring), total(stopping)

        row, waiting, taken = ring.apart(begin, row, waiting, ending, t)
        full = deleting(row, columns, symbols, _REACH, ring)
        row, ended = ring.apart(go_on, full, columns, symbols, t)
        stored = [_put(rows, part[None], t) for rows, part in zip(stored, full, strict=True)]
        ending = (ending / taken + ended) * flank[1]
        return row, stored, _put(sizes, taken[None], t), waiting * flank[0], ending

    stored = [jnp.zeros((len(places), width, count), jnp.float32)] * plain.num_states
    begun: Any = nothing, stored, jnp.ones(places.shape, jnp.float32), *jnp.zeros((2, count), jnp.float32)
    _, stored, sizes, _, ending = la.bounded_loop(num_rows, most_rows, forward, begun)
    is_possible = ending > _TINY
    likelihoods = jnp.where(is_possible, jnp.log(sizes).sum(0) + jnp.log(ending), -jnp.inf)
    shares = jnp.where(task == COUNTS, jax.nn.sigmoid(likelihoods - lanes.rivals) * lanes.counts, 1)
    last = jnp.where(is_possible, shares / ending, 0)

    def backward(step: Array, carry: Any) -> Any:
        (later, last, sums, slopes), t = carry, num_rows - 1 - step
        ring, (here, columns, symbols, flank), taken = _plain(t), surroundings(t), _part(sizes, t, 1)
        is_end = jnp.where(t + cells == lanes.lengths, last := last * flank[1], 0)
        using, deleted, rest = _backward_row(later, columns, symbols, is_end, taken, ring)
        cut = _Cut(columns, symbols, is_end, [_part(rows, t, 1)[0] for rows in stored], using, deleted, later)
        worth, slope = _for_task(task, tasks, cut)
        sums = [_put(a, _part(a, t, width, 1) + b, t, 1) for a, b in zip(sums, worth, strict=True)]
        last = jnp.minimum(last / taken[0], _HUGE)
        return rest, last, sums, slopes.at[here].add(slope.T, mode="promise_in_bounds")

    sums = [jnp.zeros((k, *strings.shape[1:]), jnp.float32) for k in (size, size, 1)]
    steps = jnp.where(task == LIKELIHOODS, 0, num_rows)
    begun = nothing, last, sums, jnp.zeros_like(table)
    *_, sums, slopes = (
        begun if tasks == (LIKELIHOODS,) else la.bounded_loop(steps, most_rows, backward, begun)
    )
    counts = jax.tree.map(jnp.multiply, events, to_events(slopes.reshape(tables.shape))[0])
    return likelihoods, jnp.concatenate(sums)[:, width - 1 : -width], counts


def _for_task(task: Array, tasks: tuple[int, ...], cut: _Cut) -> tuple[list[Array], Array]:
    """This row's part of the edits' likelihoods, and of the counts."""
    functions = {EDITS: jax.jit(_edit_worth), COUNTS: jax.jit(_table_slope)}

    def only(wanted: tuple[int, ...], cut: _Cut) -> Any:
        return tuple(
            f(cut) if name in wanted else jax.tree.map(jnp.zeros_like, jax.eval_shape(f, cut))
            for name, f in functions.items()
        )

    def either(cut: _Cut) -> Any:
        return la.cond(task == EDITS, partial(only, (EDITS,)), partial(only, (COUNTS,)), cut)

    return la.by_platform(cut, gpu=partial(only, tasks), default=either)


def _substituted(row: Row) -> Array:
    return row[min(SUBSTITUTED, len(row) - 1)]


def _backward_row(
    later: Row, columns: Array, symbols: Array, is_end: Array, taken: Array, ring: Arithmetic
) -> tuple[Row, Array, Row]:
    """The chance of the rest of the read: if the string is used next, after a deletion, and by state."""

    def onward(later: Row, columns: Array, symbols: Array, is_end: Array) -> tuple[Row, Array, Array]:
        steps = as_steps(columns, len(symbols))
        ways = [
            for_symbols(emit, symbols) * _substituted(later) + stop * is_end
            for emit, stop in zip(steps.emit, steps.stop, strict=True)
        ]
        if len(ways) > 1:
            copied = for_symbols(steps.is_next, symbols) * later[COPIED]
            ways = [way + steps.copy[s] * copied for s, way in enumerate(ways)]
        inserted = steps.insert[-1] * shifted(later[-1], 1)
        return ways, ways[-1] + inserted, for_symbols(steps.delete[-1], symbols)

    def finish(
        ways: Row, deleted: Array, inserted: Array, columns: Array, symbols: Array, taken: Array
    ) -> Any:
        steps, deleted = as_steps(columns, len(symbols)), shifted(deleted, -1)
        using = [way + for_symbols(steps.delete[s], symbols) * deleted for s, way in enumerate(ways)]
        rest = [way + steps.insert[s] * shifted(inserted, 1) for s, way in enumerate(using[:DELETED])]
        # Where the forward value has underflowed, nothing else bounds the backward one.
        return using, [jnp.minimum(part * (1 / taken), _HUGE) for part in rest]

    ways, undeleted, chance = ring.apart(onward, later, columns, symbols, is_end)
    deleted = with_deletions(undeleted, chance, -1, _REACH, ring)
    using, rest = ring.apart(finish, ways, deleted, later[-1], columns, symbols, taken)
    return using, deleted, rest


def _edit_worth(cut: _Cut) -> list[Array]:
    """This row's part of the likelihood after each replacement, insertion and deletion, by cell."""
    steps = as_steps(cut.columns, len(cut.symbols))

    def reaching(chances: Array) -> Array:
        return total([cells * chances[s][..., None, :] for s, cells in enumerate(cut.full)])

    def with_symbol(by: int) -> Array:
        ways = reaching(steps.delete) * shifted(cut.deleted, by - 1)
        ways += reaching(steps.emit) * shifted(_substituted(cut.later), by)
        if len(cut.full) > 1:
            ways += steps.is_next[:, None] * (reaching(steps.copy) * shifted(cut.later[COPIED], by))
        return ways

    skipping = total([a * shifted(b, -1) for a, b in zip(cut.full, cut.using, strict=True)])
    return [with_symbol(0), with_symbol(1), skipping[None]]


def _table_slope(cut: _Cut) -> Array:
    """The derivative of the log-likelihoods in this row's columns of the table."""
    is_next = as_steps(cut.columns, len(cut.symbols)).is_next
    copied = for_symbols(is_next, cut.symbols) * cut.later[COPIED]
    alone = jnp.stack([shifted(cut.later[-1], 1), cut.is_end, copied])
    by_symbol = jnp.stack([shifted(cut.deleted, -1), _substituted(cut.later)])[:, None] * cut.symbols
    full, count = jnp.stack(cut.full), cut.is_end.shape[1]
    parts = [alone[:, None] * full, by_symbol[:, None] * full[:, None]]
    sums = [total(jnp.moveaxis(part, -2, 0)).reshape(-1, count) for part in parts]
    return jnp.concatenate([*sums, jnp.zeros_like(is_next)])
