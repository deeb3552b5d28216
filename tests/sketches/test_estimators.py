import jax
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from jaxsketch import sketches
from tests.helpers import assert_calibrated, assert_close, coverage, random_matrix, repeated, rmse


@pytest.mark.parametrize("p", [0.3, 0.9, 1, 1.2, 1.9, 2])
def test_quantiles_agree_with_scipy(p):
    for q in (0.1, 0.5, 0.95):
        assert 2 * stats.levy_stable.cdf(sketches.stable_quantile(p, q), p, 0) - 1 == pytest.approx(
            q, abs=1e-7
        )


def test_the_median_at_its_limits():
    assert sketches.stable_quantile(1 + 1e-6) == pytest.approx(1, abs=1e-6)
    assert sketches.stable_quantile(0.002) ** 0.002 == pytest.approx(1 / np.log(2), rel=2e-3)


@pytest.mark.thorough(but=["0.1-0.5"])
@pytest.mark.parametrize(("p", "quantile"), [(0.1, 0.5), (0.5, 0.3), (1, 0.5), (2, 0.8)])
def test_norms_of_a_matrix_a_spike_and_a_subspace(p, quantile):
    matrix = np.hstack([random_matrix(100, 2), np.eye(100, 1), np.zeros((100, 1))]).astype(np.float32)
    directions = random_matrix(2, 50)

    @jax.jit
    def estimates(key):
        S = sketches.p_stable(key, 400, 100, p)
        sketched = S @ matrix
        return sketched, S.log_scale, sketches.estimate_norm(S, sketched, quantile=quantile, power=True)

    sketched, log_scale, found = repeated(estimates, 100)
    assert np.isfinite(sketched).all()
    assert_calibrated(found, np.sum(np.abs(matrix) ** p))
    medians = np.median(np.abs(np.float64(sketched[:, :, :2]) @ directions), axis=1) / np.exp(
        np.float64(log_scale[0])
    )
    ratios = (medians / sketches.stable_quantile(p)) ** p / np.sum(
        np.abs(matrix[:, :2] @ directions) ** p, axis=0
    )
    # The p-th power of a median has a relative deviation below 2.4/√m.
    assert np.abs(np.log(ratios)).max() < 5 * 2.4 / 400**0.5


@pytest.mark.thorough
def test_scales_zero_and_the_gradient(key):
    S, x = sketches.p_stable(key, 200, 50, 1.5), random_matrix(50, 1)[:, 0]
    estimate = jax.jit(jax.value_and_grad(lambda x: sketches.estimate_norm(S, S @ x).value))
    value, gradient = estimate(x)
    assert_close(gradient @ x, value)
    for scale in (0, 1e-12, 1e12):
        assert_close(estimate(np.float32(scale) * x)[0], scale * value)
    assert np.isfinite(estimate(0 * x)[1]).all()


@pytest.mark.thorough
def test_a_tiny_p_stays_finite_and_says_what_it_cannot_see(key):
    S = sketches.p_stable(key, 100, 1000, 0.01)
    sketched = S @ np.eye(1000, 1, dtype=np.float32)
    assert np.isfinite(S.to_dense()).all()
    assert not sketches.estimate_norm(S, sketched, power=True).converged


@pytest.mark.parametrize("loss", [js.losses.lp(1), js.losses.huber(3)], ids=["l1", "huber"])
@pytest.mark.thorough
def test_the_m_sketch_serves_flat_spiked_and_heavy_tailed_vectors(loss):
    n, rng = 20_000, np.random.default_rng(0)
    vectors = np.float32(
        [np.ones(n), np.eye(1, n)[0], np.arange(n) < 300, rng.standard_cauchy(n), rng.normal(size=n)]
    )

    @jax.jit
    def estimates(key):
        S = sketches.m_sketch(key, 1500, n)
        sketched = S @ vectors.T
        return S.weights @ loss(sketched), jax.vmap(lambda s: sketches.estimate_loss(S, s, loss), 1)(sketched)

    plain, sharp = repeated(estimates, 60)
    truths = np.sum(loss(vectors), axis=1)
    ratios = np.median(plain, axis=0) / truths
    assert ((ratios > 0.9) & (ratios < 3.3)).all()  # there are three levels
    for i, truth in enumerate(truths):
        one = jax.tree.map(lambda leaf, i=i: leaf[:, i], sharp)
        assert rmse(one, truth) < 0.25 * truth
        assert coverage(one, truth) >= stats.binom.ppf(1e-3, 60, 0.9) / 60


def test_an_m_sketch_as_long_as_its_input_is_exact(key):
    S, x = sketches.m_sketch(key, 20, 20), random_matrix(20, 2)
    estimate = sketches.estimate_loss(S, S @ x, js.losses.lp(1))
    assert_close([estimate.value, estimate.stderr], [np.abs(x).sum(), 0])
    with pytest.raises(ValueError, match="symmetric"):
        sketches.estimate_loss(S, S @ x, js.losses.quantile(0.9))
