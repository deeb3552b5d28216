"""Fitting the tables of a channel to the expected counts of its events."""

import math
from collections.abc import Callable

import numpy as np

from jaxsketch.strings._events import DELETED, Events, softened
from jaxsketch.strings.alignment._scorer import Job, Scorer

# Deletion, insertion and substitution rates, for want of better knowledge.
USUAL_RATES = np.full(3, 0.02)

# How many events the coarser estimate counts for in each finer one.
_TRUST = 30.0
# A rate has settled when a step moves it by this part of its standard error.
_SETTLED = 0.05
_FEWEST_LENGTHS = 100
# From the best sequencers to poor ones.
_SUBSTITUTIONS = (1e-3, 0.1)
_LARGEST_TABLE = 1000
_LONGEST_CONTEXT = 4


def table_shape(size: int, has_memory: bool) -> tuple[int, int]:
    """The number of states, and the longest context whose table a few thousand reads can fill."""
    order = max(0, min(_LONGEST_CONTEXT, int(math.log(_LARGEST_TABLE / size**2, size + 1))))
    return (DELETED + 1, order) if has_memory else (1, 0)


def fitted(
    scorer: Scorer,
    events: Events,
    rates: np.ndarray,
    jobs: Callable[[np.ndarray], list[Job]],
    most_steps: int = 200,
    sightings: float = 0.0,
) -> tuple[Events, np.ndarray]:
    """EM, on the jobs for the present rates."""
    for _ in range(most_steps):
        counts = scorer.counts(events, jobs(rates))
        before, rates = rates, rates_from(counts, USUAL_RATES, 1)
        events = (
            events_from(counts, rates, sightings)
            if events.num_states > 1
            else softened(rates, scorer.size, 1e-9)
        )
        if (abs(rates - before) < _SETTLED * np.sqrt(rates / (counts.emit.sum() + 1))).all():
            break
    return events, rates


def first_rates(growth: float) -> np.ndarray:
    """The usual rates, and what else it takes for reads to be `growth` times as long as their sources."""
    return USUAL_RATES + np.clip([1 - growth, 1 - 1 / max(growth, 1), 0], 0, 0.85)


def rates_from_lengths(lengths: np.ndarray, length: int) -> np.ndarray:
    """A guess for lone reads, whose lengths show insertions and deletions; with as many substitutions.

    Reads of one length may have been cut to it, and show nothing.
    """
    middle = float(np.median(lengths))
    if len(lengths) < _FEWEST_LENGTHS or np.ptp(lengths) == 0:
        return first_rates(middle / length)
    reach = 1 + 4 * np.median(abs(lengths - middle))
    changes = (np.clip(lengths, middle - reach, middle + reach) - length) / length
    both = max(length * changes.var(), abs(changes.mean()))
    return np.clip(
        [(both - changes.mean()) / 2, (both + changes.mean()) / 2, np.clip(both, *_SUBSTITUTIONS)], 1e-4, 0.85
    )


def rates_from(counts: Events, prior: np.ndarray, weight: float) -> np.ndarray:
    """Deletion, insertion and substitution rates, in which `prior` counts for `weight` events."""
    inserted, deleted, emitted = counts.insert.sum(), counts.delete.sum(), counts.emit.sum()
    changed = (counts.emit * (1 - np.eye(counts.alphabet_size))).sum()
    trials = np.array([deleted + emitted, inserted + deleted + emitted + counts.stop.sum(), emitted])
    return (np.array([deleted, inserted, changed]) + weight * prior) / (trials + weight)


def events_from(counts: Events, rates: np.ndarray, sightings: float) -> Events:
    """Tables that lean on coarser ones where counts are few.

    From coarse to fine: the given rates, rates for each state, and ever longer contexts. For a rare event,
    the coarser one counts for at least this many `sightings`.
    """
    states, size, order = counts.num_states, counts.alphabet_size, counts.order
    by_state = [softened(rates_from(_of_state(counts, s), rates, _TRUST), size) for s in range(states)]
    inserting = np.concatenate([_outcomes(events)[0] for events in by_state])
    using = np.concatenate([_outcomes(events)[1] / events.stop for events in by_state])
    inserted, used = _outcomes(counts)
    inserted[..., -1] += used.sum((2, 3))

    def refined(chances: np.ndarray, seen: np.ndarray) -> np.ndarray:
        for known in range(order + 1):
            pooled = seen.reshape(states, -1, (size + 1) ** known, *seen.shape[2:]).sum(1)
            coarse = np.concatenate([chances] * (pooled.shape[1] // chances.shape[1]), axis=1)
            trust = np.maximum(_TRUST, sightings / coarse)
            chances = (pooled + trust * coarse) / (pooled.sum(-1, keepdims=True) + trust)
            chances /= chances.sum(-1, keepdims=True)
        return chances

    inserting, using = refined(inserting, inserted), refined(using, used)
    stop = inserting[..., -1]
    using = using * stop[..., None, None]
    return Events(inserting[..., :-1], using[..., -1], using[..., :-1], stop)


def _of_state(counts: Events, state: int) -> Events:
    return Events(
        *(part[state : state + 1] for part in (counts.insert, counts.delete, counts.emit, counts.stop))
    )


def _outcomes(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Each inserted symbol and then none; for each source symbol, each symbol read and then none."""
    return (
        np.concatenate([events.insert, events.stop[..., None]], -1),
        np.concatenate([events.emit, events.delete[..., None]], -1),
    )
