"""All subspaces of a finite vector space, for `search.minimize`."""

import functools
import itertools
import math

import numpy as np

from jaxsketch.search import Space


class Subspaces(Space):
    """The bases in reduced row echelon form of the subspaces of GF(q)^d of dimension k, each as one row."""

    def __init__(self, q: int, k: int, d: int) -> None:
        self.q, self.k, self.d, self.width = q, k, d, k * d
        # The Gaussian binomial coefficient.
        self.count = math.prod(q ** (d - i) - 1 for i in range(k)) // math.prod(
            q ** (k - i) - 1 for i in range(k)
        )

    @functools.cached_property
    def _shapes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each choice of pivots: the leading ones, the free entries, and its first position."""
        pivots = np.array(list(itertools.combinations(range(self.d), self.k)))
        is_leading = pivots[:, :, None] == np.arange(self.d)
        is_free = (pivots[:, :, None] < np.arange(self.d)) & ~is_leading.any(axis=1, keepdims=True)
        sizes = self.q ** is_free.sum(axis=(1, 2), dtype=np.int64)
        return is_leading.reshape(len(pivots), -1), is_free.reshape(len(pivots), -1), np.cumsum(sizes) - sizes

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        is_leading, is_free, firsts = self._shapes
        shape = np.searchsorted(firsts, positions, side="right") - 1
        rest, rows = positions - firsts[shape], is_leading[shape].astype(np.int64)
        for place in np.flatnonzero(is_free.any(axis=0)):
            rest, digits = np.divmod(rest, np.where(is_free[shape, place], self.q, 1))
            rows[:, place] += digits
        return rows
