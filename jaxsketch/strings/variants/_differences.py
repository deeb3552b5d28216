"""The edits between two close strands, by Ukkonen's furthest-reaching diagonals."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsketch.strings.alignment._edits import Edit

MOST_EDITS = 40
_CHUNK = 16


class Differences(NamedTuple):
    """Edits of the first strand, from left to right and each as far left as it can be.

    Those that only make one strand go on beyond the other are the `overhangs`.
    """

    inner: list[Edit]
    overhangs: list[Edit]


def differences(first: np.ndarray, second: np.ndarray, size: int) -> Differences | None:
    """None if it takes more than `MOST_EDITS`."""
    return _differences(first.astype(np.uint8).tobytes(), second.astype(np.uint8).tobytes(), size)


@functools.lru_cache(maxsize=2**14)
def _differences(first: bytes, second: bytes, size: int) -> Differences | None:
    if (steps := _script(first[::-1], second[::-1])) is None:
        return None
    # Each edit with the spans that it covers in either strand.
    spans = [
        (len(first) - i - a, len(first) - i, len(second) - j - b, len(second) - j) for i, j, a, b in steps
    ]
    edits = [
        Edit(2 * size if j == after else second[j] + size * (i == end), i, 0.0) for i, end, j, after in spans
    ]
    heads = [sorted((first[:i], second[:j]), key=len) for _, i, _, j in spans]
    tails = [sorted((first[i:], second[j:]), key=len) for i, _, j, _ in spans]
    start = max((k + 1 for k, (a, b) in enumerate(heads) if b.endswith(a)), default=0)
    stop = min((k for k, (a, b) in enumerate(tails) if k >= start and b.startswith(a)), default=len(edits))
    return Differences(edits[start:stop], edits[:start] + edits[stop:])


def _script(first: bytes, second: bytes) -> list[tuple[int, int, int, int]] | None:
    """From the last edit to the first: its places in both strings, and the symbols that it takes of each."""

    def slid(i: int, j: int) -> int:
        while len(part := first[i : i + _CHUNK]) == _CHUNK and part == second[j : j + _CHUNK]:
            i, j = i + _CHUNK, j + _CHUNK
        while i < len(first) and j < len(second) and first[i] == second[j]:
            i, j = i + 1, j + 1
        return i

    # For each diagonal j − i: the furthest i, and the edits that lead there as a linked list.
    front: dict[int, tuple[int, tuple]] = {0: (slid(0, 0), ())}
    for _ in range(MOST_EDITS + 1):
        i, path = front.get(len(second) - len(first), (-1, ()))
        if i == len(first):
            steps = []
            while path:
                steps.append(path[0])
                path = path[1]
            return steps
        following: dict[int, tuple[int, tuple]] = {}
        for a, b in ((1, 1), (1, 0), (0, 1)):
            for diagonal, (i, path) in front.items():
                j = i + diagonal
                if (
                    i + a <= len(first)
                    and j + b <= len(second)
                    and i + a > following.get(diagonal + b - a, (-1,))[0]
                ):
                    following[diagonal + b - a] = i + a, ((i, j, a, b), path)
        front = {diagonal: (slid(i, i + diagonal), path) for diagonal, (i, path) in following.items()}
    return None
