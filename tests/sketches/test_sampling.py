import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

from jaxsketch import sketches
from tests.helpers import assert_close, random_matrix

A = np.random.default_rng(0).standard_t(1.5, (3000, 4)).astype(np.float32)
A[5] = 0


def leverage(matrix):
    u, s, _ = np.linalg.svd(np.asarray(matrix, np.complex128), full_matrices=False)
    return np.sum(np.abs(u[:, s > 1e-6 * s[0]]) ** 2, axis=1)


def test_leverage_of_a_sparse_matrix_of_deficient_rank(key):
    matrix = A * (random_matrix(3000, 4) > 1.3)
    matrix[:, 3] = 2 * matrix[:, 0]
    assert_close(sketches.leverage_scores(key, sp.csr_array(matrix * 1e12)), leverage(matrix), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("p", [0.5, 1, 5])
def test_lewis_weights_are_their_own_leverage_scores_and_embed_the_norm(key, p):
    weights = np.float64(sketches.lewis_weights(key, A, p))
    factors = np.where(weights > 0, weights, 1) ** (0.5 - 1 / p)
    np.testing.assert_allclose(weights, leverage(factors[:, None] * A), rtol=1e-2, atol=1e-20)
    directions = random_matrix(4, 200)
    sampled = np.asarray(sketches.row_sample(key, 1600, np.float32(weights), p=p) @ A)
    ratios = np.divide(*(np.sum(np.abs(np.float64(m) @ directions) ** p, axis=0) for m in (sampled, A)))
    # A row's term is at most d^max(1, p/2) times the mean, so the variance is below that over m.
    assert np.abs(ratios - 1).max() < 3 * (4 ** max(1, p / 2) / 1600) ** 0.5


def test_draws_follow_the_importance_through_the_tree(key):
    importance = np.zeros(300_000, np.float32)
    places = [0, 63, 64, 5000, 299_999]
    importance[places] = [1, 2, 3, 4, 10]
    S = sketches.row_sample(key, 4000, importance * 1e30, p=1)
    drawn, counts = np.unique(S.indices, return_counts=True)
    assert drawn.tolist() == places
    assert stats.chisquare(counts, importance[places] * 200).pvalue > 1e-3
    assert_close(S.scales, 1 / (200 * importance[S.indices]))


def test_uniform_draws_from_nearly_two_billion_rows(key):
    n = 1_700_000_000
    S = jax.device_get(sketches.uniform_sample(key, 20_000, n))
    assert stats.kstest(S.indices / n, "uniform").pvalue > 1e-3
    assert_close(S.scales[0] ** 2, n / 20_000)


def test_a_lewis_sample_keeps_the_l1_norm(key):
    directions = random_matrix(4, 200)
    sampled = np.asarray(sketches.lewis_sample(key, 1600, A) @ A)
    ratios = np.divide(*(np.abs(np.float64(m) @ directions).sum(axis=0) for m in (sampled, A)))
    # The variance is below d/m, times at most 2 for weights that are only rough.
    assert np.abs(ratios - 1).max() < 3 * (2 * 4 / 1600) ** 0.5
