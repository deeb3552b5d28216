import jax
import numpy as np
import pytest

from jaxsketch.linalg._batched import from_pairs, invert_grams, outer_pairs, solve_grams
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


@pytest.mark.parametrize("k", [1, 9, 41])
def test_inverses_and_their_derivatives_are_those_of_numpy(k):
    rng = np.random.default_rng(k)
    roots = rng.normal(size=(5, k, 2 * k + 2)) * np.geomspace(1, 100, k)[:, None]
    stack, change = roots @ roots.mT, np.broadcast_to(np.eye(k), (5, k, k))
    found = jax.jit(lambda *pair: jax.jvp(invert_grams, pair[:1], pair[1:]))(stack.T, change.T)
    inverses = np.linalg.inv(stack)
    assert_close(found[0].T, inverses, 1e-4)
    assert_close(found[1].T, -inverses @ inverses, 1e-4)
