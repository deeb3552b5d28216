"""Timing, and the record of one measurement against its target."""

import dataclasses
import math
import random
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import threadpool_limits

Call = Callable[[], Any]
T = TypeVar("T")


@dataclasses.dataclass
class Result:
    """`met` is None where there is no target, or the measurement was skipped."""

    name: str
    measured: str
    target: str = ""
    met: bool | None = None
    details: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        verdict = {True: "met", False: "MISSED", None: ""}[self.met]
        return f"{self.name:<30} {verdict:<7}{self.target:<28} {self.measured}"


@dataclasses.dataclass
class Timing:
    """Seconds. Compilation, tracing included, is the first call less a warm one."""

    warm: float
    compile: float
    rounds: list[float]

    def __str__(self) -> str:
        return f"{1000 * self.warm:,.1f} ms (compile {self.compile:.1f} s)"


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The result of a call, and the seconds until it is ready."""
    start = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - start


def time_together(
    calls: dict[str, Call], rounds: int, first: dict[str, float] | None = None
) -> dict[str, Timing]:
    """Median times. Each round runs all calls in a new order, so a busy moment slows them alike.

    `first` has the seconds of the first calls, if those have been made.
    """
    first = first or {name: timed(call)[1] for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    order = random.Random(0)
    for _ in range(rounds):
        for name in order.sample(list(calls), len(calls)):
            times[name].append(timed(calls[name])[1])
    warm = {name: float(np.median(times[name])) for name in calls}
    return {name: Timing(warm[name], max(0, first[name] - warm[name]), times[name]) for name in calls}


def race(name: str, ours: Call, peers: dict[str, Call], rounds: int, target: float) -> Result:
    """Our speed against the peers in the setting that favours them most: the median ratio within a round.

    The number of BLAS threads is one such setting. Idle ones spin after a QR factorization, and slow JAX.
    """
    calls = {"jaxsketch": ours, **peers}
    runs = {"default BLAS threads": time_together(calls, rounds)}
    first = {call: timing.warm + timing.compile for call, timing in runs["default BLAS threads"].items()}
    with threadpool_limits(1, "blas"):
        runs["one BLAS thread"] = time_together(calls, rounds, first)
    ratios = {
        (label, peer): float(np.median(np.divide(timings[peer].rounds, timings["jaxsketch"].rounds)))
        for label, timings in runs.items()
        for peer in peers
    }
    label, peer = min(ratios, key=ratios.__getitem__)
    ratio, timings = ratios[label, peer], runs[label]
    details = {label: {call: dataclasses.asdict(t) for call, t in run.items()} for label, run in runs.items()}
    measured = f"{ratio:.2f}x: {timings['jaxsketch']} against {timings[peer]} for {peer}, {label}"
    return Result(
        name, measured, f"at least {target:g}x as fast", ratio >= target, {"speedup": ratio, **details}
    )


def speedup(ratio: float, timings: dict[str, Timing]) -> dict[str, Any]:
    """Details in the form that `race` gives them, and that the chart reads."""
    return {"speedup": ratio, "timings": {name: dataclasses.asdict(t) for name, t in timings.items()}}


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
