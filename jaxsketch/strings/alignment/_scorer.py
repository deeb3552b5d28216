"""Many strings against their reads, packed by the host into a few shapes of the banded kernel."""

import collections
import contextlib
import dataclasses
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count
from jaxsketch._internal._choices import MAX_LENGTH
from jaxsketch._internal._compile import compiled
from jaxsketch.strings._events import Events
from jaxsketch.strings._ragged import RaggedReads, windows
from jaxsketch.strings._threads import in_threads, lanes_for
from jaxsketch.strings.alignment._band import COUNTS, EDITS, LIKELIHOODS, TASKS, Lanes, sweep
from jaxsketch.strings.alignment._grades import (
    NUM_GRADES,
    calibrated_factors,
    graded,
    grades_of,
    histogram,
    stated_factors,
)

_MOST_SYMBOLS = 256
# The tables of larger alphabets are too large to have one for each grade.
MOST_GRADED = 32
_FEWEST_PLACES, _NARROWEST = 64, 16
_CELLS, _MOST_CELLS = la.Blocks(2**21, bytes_each=32, most_on_cpu=256, most_elsewhere=4096), 2**23
# A block has at least so many lanes; and for up to so many reads, at most so many.
_FEWEST_LANES, _FEW_READS, _LANES_FOR_FEW = 8, 64, 32
# The later steps of a search leave a CPU's blocks nearly empty. Halving them saves a tenth on amplicons.
_SOME_READS = 8192
# From so many symbols on, running takes longer than compiling, and the full optimiser saves a third of it.
_LONG_JOB = 2**19
# Beforehand, one read in a hundred is taken to be unrelated.
UNRELATED = math.log(0.01)

# A lock for each program, until it has been compiled.
_compiling: dict[tuple[Any, ...], contextlib.AbstractContextManager[Any]] = {}


class Job(NamedTuple):
    """A string, hard (n,) or soft (n, q), with the numbers of its reads.

    `rivals` has for each read the log-likelihood of all other explanations, less the string's log-weight.
    """

    string: np.ndarray
    reads: np.ndarray
    rivals: np.ndarray
    band: int


@dataclasses.dataclass
class Score:
    """The edits are laid out as (2q + 1, n + 1): replacements, insertions and the deletion, by position.

    Attributes:
        likelihoods: Of each read given the string, as logarithms.
        total: The log-likelihood of the reads, each explained by the string or by its rival.
        gains: What each edit adds to `total`.
    """

    likelihoods: np.ndarray
    total: float
    gains: np.ndarray


def band_for(read_lengths: np.ndarray, length: int, rate: float, share: float) -> int:
    """A band for this share of the reads, if insertions and deletions that cancel each have this rate."""
    gaps = sorted(abs(own - length) for own in read_lengths.tolist())
    gap = min(gaps[int(share * (len(gaps) - 1))], length + 16)
    band = _power_of_two(gap + 4 * math.sqrt(2 * length * rate) + 2, _NARROWEST)
    return min(band, _MOST_CELLS // _power_of_two(length + 1, 1))


def check_length(length: Any, name: str = "length") -> int:
    if check_count(name, length) > MAX_LENGTH:
        raise ValueError(f"{name}={length} is above the limit of {MAX_LENGTH:,}; cut the reads into pieces.")
    return int(length)


def check_size(size: int) -> int:
    if size > _MOST_SYMBOLS:
        raise ValueError(f"The alphabet has {size:,} symbols; the limit for a search is {_MOST_SYMBOLS}.")
    return size


def length_cost(length: Any) -> Any:
    """An unrelated read has the length m with the chance 1 / ((m + 1)(m + 2)), which favours no scale."""
    return np.log((length + 1.0) * (length + 2.0))


def _power_of_two(size: float, least: int) -> int:
    return max(least, 1 << (math.ceil(size) - 1).bit_length())


class Scorer:
    """`factors` say what the reads' qualities mean. They are as stated, until `counts` is called.

    A scorer goes on with the factors and the compiled programs of an `earlier` one. `unmerged` is as in
    `Distinct`. Sums over reads go by their counts.
    """

    def __init__(
        self, ragged: RaggedReads, earlier: "Scorer | None" = None, unmerged: np.ndarray | None = None
    ) -> None:
        self.ragged, self.size, self.lengths = ragged, check_size(len(ragged.alphabet)), ragged.lengths
        scores = ragged.qualities if self.size <= MOST_GRADED else None
        self.grades = np.zeros(1, np.uint8) if scores is None else grades_of(scores)
        unmerged = np.ones(NUM_GRADES) if unmerged is None else unmerged
        self.unmerged: np.ndarray = unmerged if earlier is None else earlier.unmerged
        self.factors: np.ndarray = (
            stated_factors(self.symbols_by_grade()) if earlier is None else earlier.factors
        )
        self.is_long: bool = len(ragged.symbols) >= _LONG_JOB or (earlier is not None and earlier.is_long)
        self.most_reads: int = max(len(ragged), earlier.most_reads if earlier else 0)
        self.shapes: dict[int, set[tuple[int, int]]] = earlier.shapes if earlier else {}
        self._unrelated = UNRELATED - ragged.known() * math.log(self.size) - length_cost(ragged.lengths)

    def symbols_by_grade(self) -> np.ndarray:
        """Before equal reads were merged."""
        return self.unmerged * histogram(self.ragged, self.grades)

    def unrelated(self, reads: np.ndarray) -> np.ndarray:
        """The log-likelihood of these reads as uniform strings of any length, times the chance of that."""
        return self._unrelated[reads]

    def likelihoods(self, events: Events, jobs: Sequence[Job]) -> list[np.ndarray]:
        return self._run(events, jobs, LIKELIHOODS)[0]

    def scores(self, events: Events, jobs: Sequence[Job]) -> list[Score]:
        likelihoods, gains, _ = self._run(events, jobs, EDITS, join=np.add)
        terms = np.logaddexp(
            *(np.concatenate([[], *own]) for own in (likelihoods, [job.rivals for job in jobs]))
        )
        terms *= self.ragged.counts[np.concatenate([np.zeros(0, int), *(job.reads for job in jobs)])]
        totals = np.bincount(np.repeat(np.arange(len(jobs)), list(map(len, likelihoods))), terms, len(jobs))
        return list(map(Score, likelihoods, totals.tolist(), gains))

    def replacements(self, events: Events, jobs: Sequence[Job]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The log-likelihoods, and their derivatives in each soft string, as (q, n, reads)."""

        def split(ratios: np.ndarray, _: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
            return np.split(np.fmin(ratios[: self.size], 1e30), ends[1:-1], 2)

        likelihoods, slopes, _ = self._run(events, jobs, EDITS, split, lambda *both: np.dstack(_alike(*both)))
        return likelihoods, [
            np.zeros((self.size, len(job.string), 0)) if part is None else part[:, : len(job.string)]
            for job, part in zip(jobs, slopes, strict=True)
        ]

    def supports(self, events: Events, jobs: Sequence[Job], least: float) -> list[np.ndarray]:
        """For each job (4, entries): a read, the kind and place of an edit, and a factor above `least`."""

        def sparse(ratios: np.ndarray, odds: np.ndarray, ends: np.ndarray) -> list[Any]:
            kind, place, lane = np.nonzero((ratios > least) & (odds > 0))
            found = np.stack([lane, kind, place, np.fmin(ratios[kind, place, lane], 1e30)])
            return [
                (found[:, (a <= lane) & (lane < b)] - np.c_[[a, 0, 0, 0]], b - a)
                for a, b in itertools.pairwise(ends)
            ]

        def join(first: Any, second: Any) -> Any:
            return np.hstack([first[0], second[0] + np.c_[[first[1], 0, 0, 0]]]), first[1] + second[1]

        return [found for found, _ in self._run(events, jobs, EDITS, sparse, join)[1]]

    def counts(self, events: Events, jobs: Sequence[Job]) -> Events:
        """The expected events in the reads that the strings explain. They also calibrate the qualities."""
        counts = self._run(events, jobs, COUNTS)[2]
        self.factors = calibrated_factors(counts, self.unmerged) if self.grades.any() else self.factors
        return jax.tree.map(lambda part: part.sum(0), counts)

    def _run(
        self, events: Events, jobs: Sequence[Job], task: int, divide: Any = None, join: Any = None
    ) -> tuple[list[np.ndarray], list[Any], Events]:
        """`divide` makes a block's ratios into a result for each job, which is otherwise its gains. `join`
        combines two of one job."""
        events = (
            graded(events, self.factors)
            if self.size <= MOST_GRADED
            else jax.tree.map(lambda part: part[None], events)
        )
        counts = jax.tree.map(lambda part: np.zeros(part.shape), events)
        events = jax.device_put(jax.tree.map(lambda part: np.asarray(part, np.float32), events))
        found, results = [np.zeros(0)] * len(jobs), [None] * len(jobs)
        is_long, tasks = self.is_long, (task,) if la.host_platform() == "gpu" else TASKS

        def work(block: tuple[int, int, list[int], list[Job]]) -> Any:
            places, count, numbers, parts = block
            ends = np.cumsum([0, *(len(part.reads) for part in parts)])
            lanes, owners = self._packed(parts, places, count, np.diff(ends))
            shapes = parts[0].band, is_long, tasks, *map(np.shape, jax.tree.leaves((events, lanes)))
            # Threads that meet new shapes together would each compile for them.
            with _compiling.setdefault(shapes, threading.Lock()):
                logs, ratios, gains, counts = _scored(
                    events, lanes, owners, np.int32(task), parts[0].band, tasks, is_long=is_long
                )
                _compiling[shapes] = contextlib.nullcontext()
            likelihoods, divided = np.asarray(logs, np.float64), None
            if divide:
                used = np.asarray(ratios)[:, : lanes.lengths.max() + 1, : ends[-1]]
                divided = divide(used, (likelihoods - lanes.rivals)[: ends[-1]], ends)
            elif join:
                tables = zip(np.asarray(gains), parts, strict=False)
                divided = [table[:, : len(part.string) + 1].astype(np.float64) for table, part in tables]
            return numbers, [likelihoods[a:b] for a, b in itertools.pairwise(ends.tolist())], divided, counts

        # The first block of each shape goes first, so that they compile side by side.
        streams = [self._blocks(jobs, *own) for own in self._by_shape(jobs, events.num_states).items()]
        blocks = itertools.chain(*(itertools.islice(own, 1) for own in streams), *streams)
        for numbers, likelihoods, divided, more in in_threads(work, blocks):
            if task == COUNTS:
                counts = jax.tree.map(np.add, counts, more)
            for k, number in enumerate(numbers):
                is_first = not len(found[number])
                found[number] = likelihoods[k] if is_first else np.append(found[number], likelihoods[k])
                if join:
                    results[number] = divided[k] if is_first else join(results[number], divided[k])
        return found, results, counts

    def _num_lanes(self, places: int, band: int) -> int:
        lanes = lanes_for(_CELLS, places * band, self.most_reads, _FEWEST_LANES)
        if self.most_reads <= _SOME_READS and la.host_platform() == "cpu":
            lanes = max(lanes // 2, min(lanes, 2 * _FEWEST_LANES))
        return lanes if self.most_reads > _FEW_READS else min(lanes, _LANES_FOR_FEW)

    def _by_shape(self, jobs: Sequence[Job], num_states: int) -> dict[tuple[int, int], list[int]]:
        """By places and band. Reads that fit one block of a larger shape in use need no new program."""
        wanted, used = collections.defaultdict(list), self.shapes.setdefault(num_states, set())
        for number, job in enumerate(jobs):
            wanted[_power_of_two(len(job.string) + 1, _FEWEST_PLACES), job.band].append(number)
        found: dict[tuple[int, int], list[int]] = collections.defaultdict(list)
        for shape, members in sorted(wanted.items(), reverse=True):
            count = sum(len(jobs[k].reads) for k in members)
            larger = [s for s in used if min(np.subtract(s, shape)) >= 0 and count <= self._num_lanes(*s)]
            used.add(chosen := shape if shape in used else min(larger, default=shape))
            found[chosen] += members
        return found

    def _blocks(
        self, jobs: Sequence[Job], shape: tuple[int, int], members: list[int]
    ) -> Iterator[tuple[int, int, list[int], list[Job]]]:
        """Jobs of one shape fill a block in turn, and one that does not fit goes on in the next."""
        room = capacity = self._num_lanes(*shape)
        numbers, parts = [], []
        for number in members:
            string, reads, rivals, _ = jobs[number]
            while taken := min(room, len(reads)):
                numbers.append(number)
                parts.append(Job(string, reads[:taken], rivals[:taken], shape[1]))
                reads, rivals, room = reads[taken:], rivals[taken:], room - taken
                if not room:
                    yield shape[0], capacity, numbers, parts
                    numbers, parts, room = [], [], capacity
        if parts:
            yield shape[0], capacity, numbers, parts

    def _packed(
        self, parts: list[Job], places: int, count: int, sizes: np.ndarray
    ) -> tuple[Lanes, np.ndarray]:
        """With each string once, as (lanes, q, places); and that of each lane.

        Spare lanes repeat the others, and count for nothing.
        """
        lengths = np.array([len(part.string) for part in parts], np.int32)
        strings = np.zeros((count, self.size, places), np.float32)
        if all(part.string.ndim == 1 for part in parts):
            job, place = np.nonzero(np.arange(places) < lengths[:, None])
            strings[job, np.concatenate([part.string for part in parts]), place] = 1
        else:
            for k, (string, *_) in enumerate(parts):
                strings[k, :, : len(string)] = string.T if string.ndim == 2 else string == np.c_[: self.size]
        lanes = np.arange(count) % sizes.sum()
        reads = np.concatenate([part.reads for part in parts])[lanes]
        owners = np.repeat(np.arange(len(parts), dtype=np.int32), sizes)[lanes]
        rivals = np.concatenate([part.rivals for part in parts]).astype(np.float32)[lanes]
        rivals[sizes.sum() :] = np.inf
        starts, width = self.ragged.starts[reads], places + parts[0].band
        symbols, grades = (windows(part, starts, width).T for part in (self.ragged.symbols, self.grades))
        counts = self.ragged.counts[reads].astype(np.float32)
        own = symbols, grades, self.lengths[reads], self.ragged.is_open[reads].T
        return Lanes(*own, strings, lengths[owners], rivals, counts), owners


def _alike(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A job's results from two blocks, each of which has the places of its longest string."""
    return first[:, : second.shape[1]], second[:, : first.shape[1]]


@compiled("width", "tasks")
def _scored(
    events: Events, lanes: Lanes, owners: Array, task: Array, width: int, tasks: tuple[int, ...]
) -> tuple[Array, Array, Array, Events]:
    """`sweep`, and after its ratios the gains of each string as (lanes, 2q + 1, places)."""
    strings = jnp.moveaxis(lanes.strings[owners], 0, 2)
    logs, ratios, counts = sweep(events, lanes._replace(strings=strings), task, width, tasks)
    odds = jnp.clip(logs - lanes.rivals, -80, 80)
    gains = jnp.log(jnp.fmin(ratios, 1e30) / (1 + jnp.exp(-odds)) + 1 / (1 + jnp.exp(odds)))
    return (
        logs,
        ratios,
        jax.ops.segment_sum(jnp.moveaxis(gains * lanes.counts, 2, 0), owners, len(owners)),
        counts,
    )
