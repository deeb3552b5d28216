"""Qualities in the likelihood. A symbol's grade, or quality bin, multiplies the odds of an error there.

The factors average to 1, so the channel itself stays the one for reads without qualities. They act on the
first error of a burst, and a deletion goes by the next symbol.
"""

import jax
import numpy as np

from jaxsketch.strings._events import COPIED, Events, softened, widened
from jaxsketch.strings._ragged import RaggedReads, slices_of

# Grade 0 is no quality. Those of reads follow, from these Phred scores on.
_EDGES = np.array([0, 5, 10, 15, 20, 26, 33, 42])
_OF_READS = slice(1, 1 + len(_EDGES))
_STATED = 10 ** -((_EDGES + 2.5) / 10)
# The last grades are for what is known from other strands. They stand for these scores, whatever the channel.
_TRUSTED = np.array([3, 8, 13, 20, 30, 45])
NUM_GRADES = 1 + len(_EDGES) + len(_TRUSTED)
# The stated scores count for so many errors of each kind. They know only a part of all errors.
_TRUST, _UNSTATED = 20.0, 0.5
# Old Illumina files add 31 to scores that end near 41.
_OLD_OFFSET = 31
_SYMBOLS_AT_ONCE = 2**18


def trusted(scores: np.ndarray) -> np.ndarray:
    """Qualities that stand for these Phred scores in earnest."""
    return (-2 - np.maximum(np.searchsorted(_TRUSTED, scores, "right") - 1, 0)).astype(np.int8)


def excess_of(qualities: np.ndarray) -> int:
    """By how much they exceed Phred scores."""
    is_old = qualities.max() > 2 * _OLD_OFFSET and not ((qualities >= 0) & (qualities < _OLD_OFFSET)).any()
    return _OLD_OFFSET * bool(is_old)


def grades_of(qualities: np.ndarray) -> np.ndarray:
    table = np.zeros(256, np.uint8)
    table[:128] = np.searchsorted(_EDGES, np.arange(128) - excess_of(qualities), "right")
    table[-2 - np.arange(len(_TRUSTED))] = _OF_READS.stop + np.arange(len(_TRUSTED))
    return np.frombuffer(qualities.tobytes().translate(table.tobytes()), np.uint8)


def histogram(ragged: RaggedReads, grades: np.ndarray) -> np.ndarray:
    """The number of symbols of each grade, by the reads' counts."""
    found = np.zeros(NUM_GRADES)
    for part in slices_of(ragged.lengths, _SYMBOLS_AT_ONCE) if len(grades) > 1 else ():
        copies = np.repeat(ragged.counts[part], ragged.lengths[part])
        found += np.bincount(grades[ragged.starts[part.start] :][: len(copies)], copies, NUM_GRADES)
    return found


def stated_factors(trials: np.ndarray) -> np.ndarray:
    """(3, grades) for substitutions, insertions and deletions, from the symbols of each grade alone."""
    return _factors(trials, np.zeros((3, NUM_GRADES)))


def stated_rate(trials: np.ndarray) -> float:
    """The mean chance of an error by the scores, or 0 without any."""
    return float(trials[_OF_READS] @ _STATED / max(trials[_OF_READS].sum(), 1))


def stated_rates() -> np.ndarray:
    """For each grade, or ∞."""
    rates = np.full(NUM_GRADES, np.inf)
    rates[_OF_READS] = _STATED
    return rates


def calibrated_factors(counts: Events, unmerged: np.ndarray) -> np.ndarray:
    """The factors from the expected events of each grade, whose symbols were `unmerged` times as many."""
    emit, insert, delete = (part[:, COPIED].sum(1) for part in (counts.emit, counts.insert, counts.delete))
    copies = np.trace(emit, axis1=1, axis2=2)
    errors = np.stack([emit.sum((1, 2)) - copies, insert.sum(1), delete.sum(1)])
    return _factors(copies * unmerged + errors.sum(0), errors)


def _factors(trials: np.ndarray, errors: np.ndarray) -> np.ndarray:
    trials, errors, factors = trials[_OF_READS] + 1e-3, errors[:, _OF_READS], np.ones((3, NUM_GRADES))
    shares = trials / trials.sum()
    erring = shares * (_STATED + _UNSTATED * shares @ _STATED)
    factors[:, _OF_READS] = (
        (errors + _TRUST * erring / erring.sum()) / (errors.sum(1, keepdims=True) + _TRUST) / shares
    )
    return factors


def graded(events: Events, factors: np.ndarray) -> Events:
    """The tables of every grade, along a first axis."""
    size, is_copy = events.alphabet_size, np.eye(events.alphabet_size, dtype=bool)
    parts = jax.tree.map(lambda part: np.repeat(part[None], NUM_GRADES, 0), events)
    change, insert, delete = factors[:, :, None, None]
    inserted, stop = events.insert[COPIED] * insert, events.stop[COPIED][:, None]
    emitted = events.emit[COPIED] * np.where(is_copy, 1, change[..., None])
    deleted, scale = events.delete[COPIED] * delete, 1 / (inserted.sum(2, keepdims=True) + stop)
    used = scale * stop / (deleted + emitted.sum(3))
    parts.insert[:, COPIED], parts.stop[:, COPIED] = inserted * scale, (stop * scale)[..., 0]
    parts.delete[:, COPIED], parts.emit[:, COPIED] = deleted * used, emitted * used[..., None]
    for grade, score in enumerate(_TRUSTED, _OF_READS.stop):
        sure = widened(
            softened(np.full(3, 10 ** (-score / 10) / 3), size, 0), events.num_states, events.order
        )
        for part, own in zip(jax.tree.leaves(parts), jax.tree.leaves(sure), strict=True):
            part[grade] = own
    return parts
