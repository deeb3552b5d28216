"""Each stated guarantee, by its measured distortion or rate of failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import pdist

from jaxsketch import sketches
from tests.helpers import assert_close, assert_unbiased, random_matrix, repeated

RUNS, DELTA = 50, 0.1
# Half of it is coordinate vectors, which are hard for sparse sketches and for sampling.
BASIS = np.linalg.qr(np.hstack([np.eye(2000, 2), random_matrix(2000, 2)]))[0].astype(np.float32)


def images(make, matrix, runs=RUNS):
    return np.float64(repeated(lambda key: make(key) @ matrix, runs))


def assert_fails_rarely(errors, epsilon):
    """And the errors are not so small that the size was wasteful."""
    assert np.sum(errors > epsilon) <= stats.binom.isf(1e-3, len(errors), DELTA)
    assert np.median(errors) > epsilon / 50


@pytest.mark.parametrize(
    "kind", ["gaussian", "rademacher", "sparse_sign", "srht", "count_sketch", "leverage_sample"]
)
@pytest.mark.thorough(but=["sparse_sign"])
def test_subspace_embeddings_are_unbiased_and_meet_their_size(kind):
    rule = kind if kind in ("count_sketch", "leverage_sample") else "gaussian"
    m = sketches.subspace_rows(4, 0.6, DELTA, rule)
    sketched = images(
        lambda key: getattr(sketches, kind)(key, m, BASIS if "sample" in kind else len(BASIS)), BASIS
    )
    errors = sketched.mT @ sketched - np.eye(4)
    assert_fails_rarely(np.linalg.norm(errors, 2, axis=(1, 2)), 0.6)
    if kind != "count_sketch":  # whose rare collisions do not show in the variance of so few runs
        assert_unbiased(errors + np.eye(4), np.eye(4))


def test_the_proven_size_of_srht_lies_between_the_gaussian_and_the_whole_transform():
    assert sketches.subspace_rows(4, 0.5) < sketches.subspace_rows(4, 0.5, sketch="srht", n=10**6) < 10**5
    assert sketches.subspace_rows(4, 0.5, sketch="srht", n=100) == 128


@pytest.mark.thorough
def test_distances_sparse_vectors_and_projection_costs(key):
    """The sets are fixed; `gaussian` draws the matrices."""
    n, points = 60, random_matrix(30, 60)
    # Unit vectors with two nonzeros: the support function is the length of the two largest entries.
    width = sketches.mean_width(key, lambda g: jnp.linalg.norm(jax.lax.top_k(abs(g), 2)[0]), n=n)
    sizes = (
        sketches.jl_rows(30, 0.5, DELTA),
        sketches.gordon_rows(width, 0.5, DELTA),
        sketches.projection_cost_rows(3, 0.5, DELTA),
    )
    stack = images(lambda key: sketches.gaussian(key, max(sizes), n), np.eye(n, dtype=np.float32), 50)
    jl, gordon, cost = (stack[:, :m] * (max(sizes) / m) ** 0.5 for m in sizes)
    assert_fails_rarely(
        np.array([abs((pdist(points @ S.T) / pdist(points)) ** 2 - 1).max() for S in jl]), 0.5
    )

    pairs = np.transpose(np.triu_indices(n, 1))
    grams = (gordon.mT @ gordon)[:, pairs[:, :, None], pairs[:, None, :]]
    assert_fails_rarely(np.abs(np.linalg.eigvalsh(grams) - 1).max(axis=(1, 2)), 0.5)

    for spectrum in (np.arange(n) < 4, np.arange(n) < 8, 1 / np.arange(1, n + 1)):
        exact, errors = np.diag(spectrum**2.0), []
        for S in cost:
            gram = (S * spectrum).T @ (S * spectrum)
            # The worst projection for ε = 0.5 takes extreme eigenvectors of these differences.
            excess = (np.linalg.eigvalsh(d)[3:].sum() for d in (gram - 1.5 * exact, 0.5 * exact - gram))
            errors.append(max(excess) > 1e-9)
        assert sum(errors) <= stats.binom.isf(1e-3, len(errors), DELTA)


def test_jl_rows_is_the_least_that_the_union_bound_allows():
    def failure(m):
        return 4950 * (stats.chi2.cdf(0.8 * m, m) + stats.chi2.sf(1.2 * m, m))

    m = sketches.jl_rows(100, 0.2)
    assert failure(m) <= 0.01 < failure(m - 1)


@pytest.mark.thorough
@pytest.mark.parametrize("spherical", [False, True])
def test_mean_width_of_a_segment(key, spherical):
    estimate = sketches.mean_width(key, [np.zeros(9), np.ones(9)], 4000, spherical=spherical)
    length = 2**0.5 * special.gamma(5) / special.gamma(4.5) if spherical else 1
    assert abs(estimate.value - 3 * (2 / np.pi) ** 0.5 / length) < 4 * estimate.stderr < 0.1 * estimate.value
    assert sketches.gordon_rows(2, 0.5, n=9) == sketches.gordon_rows(6, 0.5)


def test_distortion_ignores_the_basis_and_its_rank(key):
    S = random_matrix(50, 2000) / 50**0.5
    values = np.linalg.svd(S @ BASIS)[1] ** 2
    found = sketches.distortion(S, BASIS @ random_matrix(4, 6) * np.logspace(-9, 9, 6, dtype=np.float32))
    assert_close(np.array(found), [np.abs(values - 1).max(), values[-1], values[0]], 1e-4)
    assert sketches.distortion(S[:3], BASIS).low == 0


@pytest.mark.thorough
def test_least_squares_on_a_gaussian_sketch_loses_what_theory_says():
    """The excess of the squared residual has mean d/(m − d − 1), for each of several regressions."""
    outside = random_matrix(2000, 1, seed=1)
    outside -= BASIS @ (BASIS.T @ outside)
    sketched = images(
        lambda key: sketches.gaussian(key, 30, 2000),
        np.hstack([BASIS, outside / np.linalg.norm(outside)]),
        200,
    )
    assert_unbiased([np.sum(np.linalg.lstsq(s[:, :4], s[:, 4])[0] ** 2) for s in sketched], 4 / 25)
