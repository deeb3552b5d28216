"""The peer for mean decks: a compiled recursion over the tree of all patterns, in two threads."""

import math

import numba
import numpy as np

_THREADS = 2
# Sums move to float64 this often.
_READS_IN_FLOAT32 = 64


@numba.njit(parallel=True, fastmath=True)
def _counts(bits: np.ndarray, k: int) -> np.ndarray:
    """Level l of the tree is at 2ˡ, with the latest symbol as the highest digit.

    So a symbol adds each level to one half of the next, in a contiguous loop that is vectorised. Levels that
    cannot have begun, or cannot be completed, are left out.
    """
    num_reads, length = bits.shape
    sums = np.zeros((_THREADS, 1 << k))
    for thread in numba.prange(_THREADS):
        tree = np.zeros(2 << k, np.float32)
        for read in range(thread, num_reads, _THREADS):
            tree[: 1 << k] = 0
            tree[1] = 1
            for t in range(length):
                for level in range(min(t, k - 1), max(-1, k - length + t - 1), -1):
                    size = 1 << level
                    parents, children = tree[size : 2 * size], tree[(2 + bits[read, t]) * size :]
                    for i in range(size):
                        children[i] += parents[i]
            if read // _THREADS % _READS_IN_FLOAT32 == 0 or read >= num_reads - _THREADS:
                sums[thread] += tree[1 << k :]
                tree[1 << k :] = 0
    return sums.sum(0)


def mean_deck(bits: np.ndarray, k: int) -> np.ndarray:
    counts = _counts(bits, k).reshape([2] * k).T.ravel()
    return counts / (len(bits) * math.comb(bits.shape[1], k))
