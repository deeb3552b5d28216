"""A bound on the programs that stay compiled.

Each kernel for a CPU holds memory maps, of which Linux allows a process only so many before it aborts.
"""

import collections
import gc
import threading
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

_MOST_PROGRAMS = 256
# Of the system's limit. The largest call compiles about a twentieth.
_MOST_MAPS = 0.5
# Counting takes up to 20 ms.
_SECONDS_BETWEEN_COUNTS = 2

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()
_counted_at = time.monotonic()


def kept(signature: Hashable, make: Callable[[], Any]) -> Any:
    """What `make` gave for this signature, unless that is the least recently used of too many."""
    with _lock:
        if (program := _kept.get(signature)) is None:
            program = _kept[signature] = make()
            if len(_kept) > _MOST_PROGRAMS:
                _kept.popitem(last=False)
        else:
            _kept.move_to_end(signature)
    return program


def make_room() -> None:
    """If memory maps run short, drop the older half of our programs; and if need be, JAX's caches."""
    global _counted_at
    if time.monotonic() - _counted_at < _SECONDS_BETWEEN_COUNTS:
        return
    if _share_of_maps() > _MOST_MAPS:
        with _lock:
            for _ in range(len(_kept) // 2):
                _kept.popitem(last=False)
        gc.collect()
        if _share_of_maps() > 0.9 * _MOST_MAPS:
            jax.clear_caches()
    _counted_at = time.monotonic()


def _share_of_maps() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0
