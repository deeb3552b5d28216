import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsketch as js
from tests.helpers import assert_close, assert_unbiased, compilations, working_bytes

N = 500
rng = np.random.default_rng(0)
X, NEW = rng.uniform(size=(N, 2)).astype(np.float32), rng.uniform(-0.2, 1.2, (600, 2)).astype(np.float32)
Y = (np.sin(5 * X) + 0.1 * rng.normal(size=(N, 2))).astype(np.float32)
NOISE = 0.003 + 0.1 * X[:, 0] ** 2
SMALL = {"rank": 64, "neighbours": 96}


def matern(length):
    def kernel(a, b):
        r = jnp.sqrt(jnp.sum(((a - b) / length) ** 2))
        return (1 + r) * jnp.exp(-r)

    return kernel


def dense(length, x, y, noise, new, xp=np):
    def matrix(a, b):
        r = xp.sqrt(xp.sum((a[:, None] - b) ** 2, axis=-1) + 1e-30) / length
        return (1 + r) * xp.exp(-r)

    x, new = (np.float64(x), np.float64(new)) if xp is np else (x, new)
    weights = xp.linalg.solve(matrix(x, x) + noise * xp.eye(len(x)), matrix(x, new))
    return weights.T @ y, matrix(new, new) - matrix(new, x) @ weights


def posterior(key, length=0.2, y=Y, **options):
    return js.spectral.gp_posterior(key, matern(jnp.float32(length)), X, y, NOISE, **options)


@pytest.mark.parametrize(("options", "slack"), [({}, 0), (SMALL, 0.02)], ids=["exact", "bound"])
@pytest.mark.thorough
def test_predictions_agree_with_a_dense_solve(key, options, slack):
    for length in (0.01, 0.2, 1.0):
        with compilations() as seen:
            found = posterior(key, length, **options)
            mean, variance = found.predict(NEW)
        assert length == 0.01 or not seen
        expected, covariance = dense(length, X, Y, NOISE, NEW)
        assert found.converged
        assert_close(mean, expected, 1e-3)
        # Rounding errs by some ε of the prior variance.
        assert np.all(variance >= np.diagonal(covariance) - 5e-6)
        assert np.all(variance <= (1 + slack) * np.diagonal(covariance) + 5e-6)
    np.testing.assert_allclose(found.covariance(NEW[:150]), covariance[:150, :150], atol=1e-5)
    np.testing.assert_array_equal(found.mean(NEW), mean)


@pytest.mark.thorough
def test_a_loose_bound_shows(key):
    found = posterior(key, rank=2, neighbours=4)
    errors = found.predict(NEW).variance / np.diagonal(dense(0.2, X, Y, NOISE, NEW)[1]) - 1
    assert not found.converged
    assert 0 < errors.min() < np.median(errors) < found.variance_error < 2 * errors.max()


@given(st.integers(0, 2**30), st.floats(0.02, 3), st.floats(1e-3, 10))
@settings(max_examples=15)
@pytest.mark.thorough
def test_a_few_repeated_points_at_any_scale(seed, length, noise):
    x, key = X[np.random.default_rng(seed).integers(4, size=6)], jax.random.key(seed)
    expected, covariance = dense(length, x, Y[:6, 0], noise, X[:5])
    lengths = jnp.array([length, length])
    for scale in jnp.array([1e-6, 1e6]):

        def kernel(a, b, scale=scale):
            return scale**2 * matern(lengths)(a, b)

        found = js.spectral.gp_posterior(key, kernel, x, scale * Y[:6, 0], scale**2 * noise)
        mean, variance = found.predict(X[:5])
        np.testing.assert_allclose(mean / scale, expected, atol=1e-3)
        np.testing.assert_allclose(variance / scale**2, np.diagonal(covariance), atol=5e-6)


@pytest.mark.parametrize(("points", "count"), [(20, 2000), (600, 32)], ids=["matrix", "pathwise"])
@pytest.mark.thorough
def test_draws_have_the_joint_distribution(key, points, count):
    draws = posterior(key, **SMALL).sample(jax.random.key(1), NEW[:points], count)
    mean, covariance = dense(0.2, X, Y, NOISE, NEW[:points])
    assert draws.shape == (count, points, 2)
    values, vectors = np.linalg.eigh(covariance)
    # Below this lies the white noise that keeps the matrices definite.
    white = (vectors / np.sqrt(values))[:, values > 1e-3].T @ (np.float64(draws) - mean)
    assert_unbiased(white, 0)
    for part in (white, white[:, -10:], white[:, :10]):
        assert abs(np.mean(part**2) - 1) < stats.norm.isf(1e-4) * (2 / part.size) ** 0.5
    assert_unbiased(np.mean(white[..., 0] * white[..., 1], axis=1), 0)


@pytest.mark.thorough
def test_pathwise_draws_of_a_smooth_kernel_are_smooth(key):
    for length in jnp.array([0.2, 2.0, 1e3]):
        found = js.spectral.gp_posterior(
            key, lambda a, b, length=length: jnp.exp(-(((a - b) / length) ** 2)), X[:30, 0], Y[:30, 0], 0.01
        )
        draws = found.sample(key, grid := jnp.linspace(0, 1, 1000), 100)
        mean, variance = found.predict(grid)
        # The whole jitter would give 3e-2. With ten of 1,000 eigenvalues above it, a tenth is kept.
        assert np.abs(np.diff(draws, 2)).mean() < 5e-3
        assert abs(np.mean((draws - mean) ** 2 / variance) - 1) < stats.norm.isf(1e-4) * (2 / 100) ** 0.5


@pytest.mark.thorough
def test_derivatives_agree_with_those_of_a_dense_solve(key):
    point = jnp.float32(0.2), X, Y[:, 0], NOISE, NEW[:10]

    def ours(length, x, y, noise, new):
        found = js.spectral.gp_posterior(key, matern(length), x, y, noise, rank=96, neighbours=128)
        return jnp.sum(jnp.stack(found.predict(new)), axis=1)

    def exact(*point):
        mean, covariance = dense(*point, jnp)
        return jnp.stack([mean.sum(), jnp.trace(covariance)])

    found, expected = (jax.jit(jax.jacrev(f, range(5)))(*point) for f in (ours, exact))
    for slopes, truth in zip(found, expected, strict=True):
        assert_close(slopes[0], truth[0], 2e-3)
        assert_close(slopes[1], truth[1], 2e-2)


@pytest.mark.thorough
def test_pathwise_draws_scale_with_the_kernel(key):
    def draws(scale):
        def kernel(a, b):
            return scale**2 * matern(0.05)(a, b)

        found = js.spectral.gp_posterior(key, kernel, X[:40], scale * Y[:40, 0], 0.1 * scale**2)
        return jnp.mean(found.sample(key, NEW) ** 2)

    value, slope = jax.jit(jax.value_and_grad(draws))(1.0)
    assert_close(slope, 2 * value, 1e-2)


@pytest.mark.thorough
def test_nothing_holds_the_matrix(key):
    n = 60_000
    x, y = jax.ShapeDtypeStruct((n, 2), np.float32), jax.ShapeDtypeStruct((n,), np.float32)

    def total(length, x, y):
        found = js.spectral.gp_posterior(key, matern(length), x, y, 0.1)
        return sum(found.predict(x)).sum() + found.sample(key, x).sum()

    assert working_bytes(jax.grad(total), 1.0, x, y) < 4 * n * n / 4


@pytest.mark.parametrize("kind", ["seconds", "milliseconds", "traced"])
@pytest.mark.thorough
def test_time_stamps_keep_their_digits(key, kind):
    steps, new = 60 * np.arange(50), np.array([31, 1501, 3100])
    origin = {"seconds": 1.7e9, "milliseconds": 1_700_000_000_123, "traced": np.int32(1_700_000_001)}[kind]

    def predict(x, new):
        return js.spectral.gp_posterior(key, matern(100.0), x, Y[:50, 0], 0.01).predict(new)

    if kind == "traced":
        mean, variance = jax.jit(predict)(np.int32(origin + steps), np.int32(origin + new))
    else:
        mean, variance = predict(pd.Series(origin + steps), pd.Series(origin + new))
    expected, covariance = dense(100.0, steps[:, None], Y[:50, 0], 0.01, new[:, None])
    assert_close(mean, expected, 1e-4)
    assert_close(variance, np.diagonal(covariance), 1e-4)


@pytest.mark.thorough
def test_mistakes_are_named(key):
    found = js.spectral.gp_posterior(key, matern(1.0), X[:5], Y[:5], 0.1)
    with pytest.raises(ValueError, match=r"x_new has shape \(2,\).*\(m, 2\)"):
        found.predict(NEW[0])
    with pytest.raises(ValueError, match="raise max_entries"):
        found.covariance(NEW, max_entries=1000)
    with pytest.raises(ValueError, match="pass a function"):
        js.spectral.gp_posterior(key, np.eye(5), X[:5], Y[:5], 0.1)
    with pytest.raises(ValueError, match="y has shape"):
        js.spectral.gp_posterior(key, matern(1.0), X[:5], Y[:4], 0.1)
    assert not js.spectral.gp_posterior(key, lambda a, b: jnp.sum(a - b) ** 2, X[:5], Y[:5], 1e-3).converged


@pytest.mark.thorough
def test_a_wild_target_shows_in_the_error_of_the_mean(key):
    x, new = np.random.default_rng(0).random(300).astype(np.float32), np.linspace(0, 1, 50, dtype=np.float32)
    C, cross = (np.exp(-5 * np.abs(np.float64(x)[:, None] - points)) for points in (x, new))
    weights = np.linalg.solve(C + 0.01 * np.eye(300), cross)
    for wild in (1, 99999):
        y = np.r_[wild, np.sin(6 * x[1:])].astype(np.float32)
        posterior = js.spectral.gp_posterior(key, lambda a, b: jnp.exp(-5 * jnp.abs(a - b)), x, y, 0.01)
        error = np.max(np.abs(posterior.mean(new) - y @ weights) / np.sqrt(1 - np.sum(weights * cross, 0)))
        assert error < 3 * posterior.mean_error
        assert posterior.converged == (error < 1) == (wild == 1)
