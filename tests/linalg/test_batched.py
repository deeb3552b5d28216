import jax
import numpy as np
import pytest

from jaxsketch.linalg._batched import from_pairs, outer_pairs, solve_grams
from tests.helpers import assert_close


@pytest.mark.parametrize("k", [3, 17])
def test_weighted_problems_agree_with_lstsq_at_any_scale(k):
    rng = np.random.default_rng(0)
    basis, b = rng.normal(size=(k, 60)), rng.normal(size=(60, 4))
    weights = rng.random((60, 4)) * [1, 1e-20, 1e20, 0]
    solve = jax.jit(lambda B, w, b: solve_grams(from_pairs(outer_pairs(B) @ w, k), B @ (w * b)))
    expected = [
        np.linalg.lstsq((basis * w**0.5).T, y * w**0.5)[0] for w, y in zip(weights.T, b.T, strict=True)
    ]
    assert_close(solve(basis, weights, b).T, expected, 1e-4)
