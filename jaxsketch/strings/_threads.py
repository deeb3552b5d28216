"""Blocks of work on several cores. XLA runs a loop of small steps on one."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxsketch._public import public

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 8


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
