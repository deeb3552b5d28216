"""Matrices of any size whose entries are computed on demand, in NumPy alone."""

import dataclasses

import numpy as np
from scipy.special import ndtri


def _hashed(*numbers: np.ndarray | int) -> np.ndarray:
    """64 random bits for each tuple of numbers, by the finaliser of SplitMix64."""
    x = np.zeros(1, np.uint64)
    for number in numbers:
        x = x + np.asarray(number).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        x = x ^ x >> np.uint64(31)
    return x


def _uniform(*numbers: np.ndarray | int) -> np.ndarray:
    return ((_hashed(*numbers) >> np.uint64(11)) + 0.5) * 2.0**-53


@dataclasses.dataclass
class Planted:
    """A product of random factors over GF(prime), or the reals for None, with a share of entries changed.

    The changes are "scattered", or fill whole rows and columns ("lines"), or are spread over a tenth of them
    ("bands").
    """

    prime: int | None
    rank: int
    epsilon: float
    noise: str
    seed: int
    num_reads: int = 0

    def _element(self, *numbers: np.ndarray | int) -> np.ndarray:
        uniform = _uniform(self.seed, *numbers)
        return ndtri(uniform) if self.prime is None else (uniform * self.prime).astype(np.int64)

    def clean(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        total = sum(self._element(0, k, i) * self._element(1, k, j) for k in range(self.rank))
        return total.astype(np.float32) if self.prime is None else total % self.prime

    def __call__(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        self.num_reads += np.broadcast(i, j).size
        width = {"scattered": 1, "bands": 0.1, "lines": self.epsilon / 2}[self.noise]
        lines = (_uniform(self.seed, 2, i) < width) * 1 + (_uniform(self.seed, 3, j) < width)
        is_hit = _uniform(self.seed, 4, i, j) < lines * self.epsilon / (2 * width)
        if self.prime is None:
            return (self.clean(i, j) + is_hit * 10 * self._element(5, i, j)).astype(np.float32)
        change = 1 + (_uniform(self.seed, 5, i, j) * (self.prime - 1)).astype(np.int64)
        return (self.clean(i, j) + is_hit * change) % self.prime
