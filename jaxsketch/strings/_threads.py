"""Blocks of work on several cores. XLA runs a loop of small steps on one."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxsketch._internal._public import public

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 8
_WIDTHS, _FEWEST_LANES = (320, 2048, 8192, 2**15), 16


def blocks_by_width(lengths: np.ndarray, symbols: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """Items of like lengths in blocks of a few shapes: the width, the number of lanes, and the items."""
    order = np.argsort(lengths, kind="stable")
    for width in _WIDTHS:
        count = np.searchsorted(lengths[order], width, "right")
        lanes, own, order = max(_FEWEST_LANES, symbols // width), order[:count], order[count:]
        for start in range(0, len(own), lanes):
            yield width, lanes, own[start : start + lanes]


def in_threads(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """`map(function, items)` in order, with only a few items in hand. The function should block on JAX."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(cores, _MOST_THREADS)
    # These settings belong to a thread.
    is_x64, device = jax.enable_x64.value, jax.default_device.value

    def run(item: A) -> B:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return public(function)(item)

    with ThreadPoolExecutor(count) as pool:
        waiting: collections.deque[Future[B]] = collections.deque()
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
