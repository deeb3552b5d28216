"""Best-first search over single edits, for the likeliest string of a known or an unknown length.

A search is a generator: it yields a string and is sent its `Score`. So thousands can share each batch.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from jaxsketch import linalg as la
from jaxsketch.strings._events import Events
from jaxsketch.strings.alignment._edits import Edit, Edits, as_key, as_string
from jaxsketch.strings.alignment._scorer import Job, Score, Scorer

# These three are natural logarithms of likelihood ratios.
_MARGIN = 6.0
_PER_SYMBOL_OFF = 2.0
_LEAST_GAIN = 1e-2
_MOST_NEIGHBOURS = 12
# How many more strings may be tried while some still promise a gain.
_GRACE = 4
# Reads that agree only in part keep a search climbing for ever, a symbol at a time. So it has a budget
# of cells of the band, for a number of steps between these.
_CELLS, _STEPS = 2**19, (12, 80)
# The reads of the searches that are under way.
_READS = la.Blocks(6144, bytes_each=2**15)

# A string's log-probability against a uniform one, and what each edit adds to it.
Prior = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclasses.dataclass
class Polished:
    """The best string that a search met, and by how much each other of its length falls short."""

    job: Job
    score: Score
    edits: Edits
    shortfalls: np.ndarray

    @property
    def string(self) -> np.ndarray:
        return self.job.string

    @property
    def is_copy(self) -> np.ndarray:
        return self.score.likelihoods > self.job.rivals


def polish(
    scorer: Scorer,
    events: Events,
    jobs: Sequence[Job],
    length: int | None,
    patience: int,
    on_done: Callable[[int], object] = lambda _: None,
    prior: Prior | None = None,
) -> list[Polished]:
    """Search from each job's string, until `patience` strings in a row have brought nothing better."""
    active: dict[int, tuple[Generator[np.ndarray, Score, Polished], np.ndarray]] = {}
    found: dict[int, Polished] = {}
    most = _READS.size()
    while len(found) < len(jobs):
        lanes = sum(len(jobs[k].reads) for k in active)
        while lanes < most and (k := len(found) + len(active)) < len(jobs):
            search = _Search(length, patience).run(jobs[k])
            active[k], lanes = (search, next(search)), lanes + len(jobs[k].reads)
        scores = scorer.scores(events, [jobs[k]._replace(string=string) for k, (_, string) in active.items()])
        for k, score in zip(list(active), scores, strict=True):
            search, string = active.pop(k)
            if prior is not None:
                value, gains = prior(string)
                score = Score(score.likelihoods, score.total + value, score.gains + gains)
            try:
                active[k] = search, search.send(score)
            except StopIteration as done:
                found[k] = done.value
                on_done(k)
    return [found[k] for k in range(len(jobs))]


class _Search:
    """A string's value is its log-posterior. Its rank is that, less a penalty for the wrong length."""

    def __init__(self, length: int | None, patience: int) -> None:
        self.length, self.patience = length, patience
        self.queue: list[tuple[float, int, bytes]] = []
        self.order = itertools.count()
        self.scored: set[bytes] = set()
        self.values: dict[bytes, float] = {}

    def run(self, job: Job) -> Generator[np.ndarray, Score, Polished]:
        key, idle, highest, best_value, best = as_key(job.string), 0, -math.inf, -math.inf, None
        most_steps = np.clip(_CELLS // (job.band * (len(job.string) + 1)), *_STEPS)
        while True:
            score = yield (string := as_string(key))
            # Without a known length, the prior is uniform over each symbol, not over all strings.
            cost = math.log(len(score.gains) // 2) if self.length is None else 0.0
            edits, value = Edits(string, score.gains, cost), score.total - cost * len(string)
            self.scored.add(key)
            idle += 1
            if value - self._penalty(key) > highest + _LEAST_GAIN:
                idle, highest, leader = 0, value - self._penalty(key), edits
            if not self._penalty(key):
                self.values[key] = value
                if value > best_value:
                    idle *= value < best_value + _LEAST_GAIN
                    best_value, best = value, (job._replace(string=string), score, edits)
            self._expand(edits, value, best_value - _MARGIN)

            if best and len(self.scored) >= most_steps:
                return Polished(*best, best_value - np.array(list(self.values.values())))
            hope = self._highest_waiting()
            if hope > best_value - _MARGIN and idle < self.patience + _GRACE * (hope > highest + _LEAST_GAIN):
                key = heapq.heappop(self.queue)[2]
            elif self.values:
                key = max(self.values, key=self.values.__getitem__)
                if best and (key in self.scored or self.values[key] < best_value + _LEAST_GAIN):
                    return Polished(*best, best_value - np.array(list(self.values.values())))
            else:
                # Nothing of the right length was met, so the search goes on from a step that is forced.
                assert self.length is not None
                key, self.queue = leader.applied(leader.towards(self.length)), []
                highest, self.patience = -math.inf, -_GRACE

    def _penalty(self, key: bytes) -> float:
        return 0.0 if self.length is None else _PER_SYMBOL_OFF * abs(len(key) // 4 - self.length)

    def _highest_waiting(self) -> float:
        while self.queue and self.queue[0][2] in self.scored:
            heapq.heappop(self.queue)
        return -self.queue[0][0] if self.queue else -math.inf

    def _expand(self, edits: Edits, value: float, floor: float) -> None:
        def offer(chosen: list[Edit], gain: float) -> None:
            penalty = self._penalty(key := edits.applied(chosen))
            heapq.heappush(self.queue, (penalty - value - gain, next(self.order), key))
            if len(chosen) == 1 and not penalty:
                self.values.setdefault(key, value + gain)

        for edit in edits.best(floor - value, _MOST_NEIGHBOURS):
            offer([edit], edit.gain)
        together = edits.apart(_LEAST_GAIN)
        for chosen in (together, together[: len(together) // 2]):
            if len(chosen) > 1:
                # Edits that mend the same fault count it twice.
                offer(chosen, (chosen[0].gain + sum(edit.gain for edit in chosen)) / 2)
        if self.length is not None and (chosen := edits.towards(self.length)):
            offer(chosen, sum(edit.gain for edit in chosen))
