"""The first call of each headline function, and its time and memory on an input ten times as large."""

import dataclasses
import gc
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.harness import Result, timed
from benchmarks.isolated import forget_peak, in_own_process, peak_gigabytes
from benchmarks.jobs import JOBS

COMPILE_SECONDS = 5


@dataclasses.dataclass
class Run:
    """Times are in seconds, and memory in resident gigabytes."""

    size: str
    compile: float
    warm: float
    before: float
    peak: float
    is_right: bool

    def __str__(self) -> str:
        memory = f"peak {self.peak:.2f} GB, from {self.before:.2f}"
        return f"{self.warm:.3f} s (compile {self.compile:.1f} s), {memory}; {self.size}"


def _run(seed: int, name: str, factor: int) -> Run:
    job = JOBS[name](np.random.default_rng(seed), jax.random.key(seed), factor)
    jax.block_until_ready(jax.live_arrays())
    gc.collect()  # JAX holds on to the NumPy arrays that it has copied until then.
    forget_peak()
    before, first = peak_gigabytes(), timed(job.call)[1]
    (found, warm), peak = timed(job.call), peak_gigabytes()
    return Run(job.size, max(0, first - warm), warm, before, peak, bool(job.is_right(found)))


def first_calls(arguments: Namespace) -> Iterator[Result]:
    """Each headline call in a new process, so that nothing is compiled already; the median of three."""
    for name in JOBS:
        runs = sorted((in_own_process(arguments, _run, name, 1) for _ in range(3)), key=lambda r: r.compile)
        met = runs[1].compile < COMPILE_SECONDS and all(run.is_right for run in runs)
        details = {"runs": [dataclasses.asdict(run) for run in runs]}
        yield Result(name, str(runs[1]), f"right, compiled in {COMPILE_SECONDS} s", met, details)


def tenfold(arguments: Namespace) -> Iterator[Result]:
    """The same calls on inputs ten times as large, each in a new process."""
    for name in JOBS:
        run = in_own_process(arguments, _run, name, 10)
        yield Result(name, str(run), "the right answer", run.is_right, dataclasses.asdict(run))
