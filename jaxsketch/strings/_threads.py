"""Blocks of work on several cores. XLA runs a loop of small steps on one."""

import collections
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsketch import linalg as la
from jaxsketch._internal import _target
from jaxsketch._internal._public import public

A = TypeVar("A")
B = TypeVar("B")

_MOST_THREADS = 8
_WIDTHS, _FEWEST_LANES = (320, 2048, 8192, 2**15), 16


def lanes_for(blocks: la.Blocks, entries_each: int, count: int, fewest: int) -> int:
    """One number serves a CPU. The thousands of an accelerator are cut by powers of 4 for fewer items."""
    lanes = blocks.size(entries_each)
    while la.host_platform() != "cpu" and lanes // 4 >= max(count, blocks.size(entries_each, "cpu")):
        lanes //= 4
    return max(fewest, lanes)


def blocks_by_width(lengths: np.ndarray, symbols: la.Blocks) -> Iterator[tuple[int, int, np.ndarray]]:
    """Items of like lengths in blocks of a few shapes: the width, the number of lanes, and the items."""
    order = np.argsort(lengths, kind="stable")
    for width in _WIDTHS:
        count = int(np.searchsorted(lengths[order], width, "right"))
        lanes, own, order = lanes_for(symbols, width, count, _FEWEST_LANES), order[:count], order[count:]
        for start in range(0, len(own), lanes):
            yield width, lanes, own[start : start + lanes]


def in_threads(function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """`map(function, items)` in order, with only a few items in hand. The function should block on JAX."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(cores, _MOST_THREADS)
    # These settings belong to a thread.
    contexts: Any = jax.enable_x64, jax.default_device, _target.platform, _target.budget
    values = [context.value for context in contexts]

    def run(item: A) -> B:
        with contextlib.ExitStack() as stack:
            for context, value in zip(contexts, values, strict=True):
                stack.enter_context(context(value))
            return public(function)(item)

    with ThreadPoolExecutor(count) as pool:
        waiting: collections.deque[Future[B]] = collections.deque()
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
