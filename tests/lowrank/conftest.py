"""Most tests here share two shapes, so that they share compilations."""

import numpy as np
import pytest


@pytest.fixture
def planted():
    """A float32 matrix of rank 2, and a generator for what is done to it."""
    rng = np.random.default_rng(3)
    return (rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))).astype(np.float32), rng


@pytest.fixture
def small():
    """A noisy 9 x 7 matrix with two missing entries, and weights for it."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(9, 2)) @ rng.normal(size=(2, 7)) + 0.3 * rng.normal(size=(9, 7))
    A[1, 2] = A[4, 0] = np.nan
    return A, rng.uniform(0.5, 2, A.shape)
