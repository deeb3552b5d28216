"""Low-rank matrices with corrupt entries, small enough to check whole."""

import numpy as np
from scipy import stats

from jaxsketch.fields import GF, REALS

SHAPE = (300, 400)


def field_of(p):
    return REALS if p is None else GF(p)


def planted(p, rank=3, epsilon=0.01, is_packed=False, seed=0):
    """The clean matrix and the corrupt one, over GF(p) or for None the reals."""
    rng, sizes = np.random.default_rng(seed), ((SHAPE[0], rank), (rank, SHAPE[1]))
    is_hit = rng.random(SHAPE) < epsilon
    if is_packed:
        is_hit = (np.arange(SHAPE[0])[:, None] % round(2 / epsilon) == 9) | (
            np.arange(SHAPE[1]) % round(2 / epsilon) == 9
        )
    if p is None:
        clean = np.matmul(*(rng.normal(size=size) for size in sizes)).astype(np.float32)
        return clean, clean + is_hit * np.float32(10 ** rng.uniform(-1, 6, SHAPE))
    clean = np.matmul(*(rng.integers(p, size=size) for size in sizes)) % p
    return clean, (clean + is_hit * rng.integers(1, p, size=SHAPE)) % p


def share_differing(a, b):
    return np.mean(~np.isclose(a, b, rtol=1e-4, atol=1e-4))


def whole(result, entries):
    return np.asarray(result.query(entries, np.arange(SHAPE[0])[:, None], np.arange(SHAPE[1])))


def assert_measured(error, truth, checks=1000):
    assert stats.binomtest(round(float(error) * checks), checks, max(truth, 1e-9)).pvalue > 1e-4


def rank_mod(p, A):
    """By plain elimination."""
    A, rank = np.array(A, np.int64) % p, 0
    while A.any():
        i, j = np.argwhere(A)[0]
        A, rank = (A - np.outer(A[:, j], A[i] * pow(int(A[i, j]), -1, p) % p)) % p, rank + 1
    return rank


class Counted:
    """An oracle in plain NumPy, which tiles a matrix without end and counts what is read."""

    def __init__(self, matrix):
        self.matrix, self.count = matrix, 0

    def __call__(self, i, j):
        self.count += np.broadcast(i, j).size
        return self.matrix[i % len(self.matrix), j % self.matrix.shape[1]]
