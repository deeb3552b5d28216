"""Choosing among the single edits of a string, on the host. A string's key is its bytes as int32."""

import functools
import sys
from typing import NamedTuple

import numpy as np

# Edits nearer than this often mend the same fault.
_SPACING = 5


class Edit(NamedTuple):
    """Kinds below q replace a symbol, the next q insert one before the place, and the last deletes."""

    kind: int
    place: int
    gain: float


def as_key(string: np.ndarray) -> bytes:
    return string.astype(np.int32).tobytes()


def as_string(key: bytes) -> np.ndarray:
    return np.frombuffer(key, np.int32)


class Edits:
    """`gains` is −∞ for an edit that does nothing, or the same as one further left.

    Each symbol of the string costs `cost`.
    """

    def __init__(self, string: np.ndarray, gains: np.ndarray, cost: float = 0.0) -> None:
        size, places, gains = len(gains) // 2, np.arange(len(string)), gains.copy()
        gains[size:-1] -= cost
        gains[-1] += cost
        gains[string, places] = gains[size + string, places + 1] = gains[:size, -1] = gains[-1, -1] = -np.inf
        gains[-1, 1:-1][string[1:] == string[:-1]] = -np.inf
        self.key, self.length, self.size, self.gains = as_key(string), len(string), size, gains

    def applied(self, edits: list[Edit]) -> bytes:
        key = self.key
        for kind, place, _ in sorted(edits, key=lambda edit: -edit.place):
            new = (kind % self.size).to_bytes(4, sys.byteorder) if kind < 2 * self.size else b""
            key = key[: 4 * place] + new + key[4 * (place + (kind // self.size != 1)) :]
        return key

    def best(self, floor: float, most: int, kinds: slice = slice(0, None)) -> list[Edit]:
        gains = self.gains[kinds].ravel()
        above = np.flatnonzero(gains > floor)
        if len(above) > most:
            above = above[np.argpartition(-gains[above], most)[:most]]
        above = above[np.argsort(-gains[above], kind="stable")]
        rows, places = np.divmod(above, self.length + 1)
        return list(map(Edit, (rows + kinds.start).tolist(), places.tolist(), gains[above].tolist()))

    def apart(self, floor: float) -> list[Edit]:
        """Edits that gain more than `floor`, the best first, and none near a better one."""
        return _spaced(self.best(floor, self.length + 1))

    def towards(self, length: int) -> list[Edit]:
        """The cheapest edits that bring the string to this length, or nearer."""
        missing, size = length - self.length, self.size
        kinds = slice(size, 2 * size) if missing > 0 else slice(2 * size, None)
        return _spaced(self.best(-np.inf, 4 * abs(missing), kinds))[: abs(missing)] if missing else []


def _spaced(edits: list[Edit]) -> list[Edit]:
    chosen: list[Edit] = []
    taken: set[int] = set()
    for edit in edits:
        if edit.place not in taken:
            chosen.append(edit)
            taken.update(range(edit.place - _SPACING + 1, edit.place + _SPACING))
    return chosen


def edit_distance(first: np.ndarray, second: np.ndarray) -> int:
    return _edit_distance(*sorted([as_key(first), as_key(second)]))


@functools.lru_cache(maxsize=4096)
def _edit_distance(first: bytes, second: bytes) -> int:
    other = as_string(second)
    row = steps = np.arange(len(other) + 1)
    for symbol in as_string(first):
        row = np.append(row[0] + 1, np.minimum(row[1:] + 1, row[:-1] + (other != symbol)))
        row = np.minimum.accumulate(row - steps) + steps
    return int(row[-1])
