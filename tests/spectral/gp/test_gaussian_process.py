import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from tests.helpers import Recorder, assert_calibrated, assert_close, assert_unbiased, repeated, working_bytes

N = 400
rng = np.random.default_rng(0)
X = rng.uniform(size=(N, 2)).astype(np.float32)
Y = (np.sin(5 * X) + 0.1 * rng.normal(size=(N, 2))).astype(np.float32)


def likelihood(parameters, key, x, y, budget):
    length, variance, noise, mean = parameters

    def kernel(a, b):
        return variance * jnp.exp(-jnp.sum((a - b) ** 2) / (2 * length**2))

    estimate = js.spectral.gp_log_likelihood(key, js.operators.kernel(kernel, x), y - mean, budget, noise)
    return estimate.value, estimate


def covariance(length):
    return np.exp(-np.sum((np.float64(X) - X[:, None]) ** 2, axis=-1) / (2 * length**2))


def exact(parameters):
    length, variance, noise, mean = parameters
    return (
        stats.multivariate_normal(cov=variance * covariance(length) + noise * np.eye(N))
        .logpdf(Y.T - mean)
        .sum()
    )


def exact_gradient(parameters):
    return np.array([(exact(parameters + h) - exact(parameters - h)) / 2e-6 for h in 1e-6 * np.eye(4)])


gradient = jax.jit(jax.grad(likelihood, has_aux=True), static_argnums=4)


@pytest.mark.parametrize(
    "parameters", [[0.2, 1.0, 0.02, 0.1], [0.03, 0.5, 0.3, 0.0]], ids=["smooth", "rough"]
)
@pytest.mark.thorough
def test_value_and_gradient_agree_with_cholesky(parameters):
    gradients, estimates = repeated(lambda key: gradient(jnp.array(parameters), key, X, Y, 240), 80)
    assert estimates.num_matvecs.max() <= 240
    assert_calibrated(estimates, exact(parameters))
    for samples, truth in zip(gradients.T, exact_gradient(np.array(parameters)), strict=True):
        assert_unbiased(samples, truth, rtol=5e-3)


def matern(logs, key=None, budget=None):
    """With noise that differs by point. Without a key, by Cholesky's method."""
    length, noise, mean = jnp.exp(logs)
    noise, y = noise * (0.1 + 10 * X[:, 0] ** 2), Y[:, 0] - mean

    def shape(r):
        return (1 + r) * jnp.exp(-r)

    if key is None:
        C = shape(np.linalg.norm(X - X[:, None], axis=-1) / length) + jnp.diag(noise)
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, C)
    K = js.operators.kernel(lambda a, b: shape(jnp.sqrt(jnp.sum(((a - b) / length) ** 2))), X)
    return js.spectral.gp_log_likelihood(key, K, y, budget, noise).value


@pytest.mark.parametrize(("budget", "runs"), [(120, 20), (N, 2)])
@pytest.mark.thorough
def test_a_rough_kernel_with_noise_by_point_has_two_derivatives(budget, runs):
    def three(*arguments):
        def twice(logs):
            both = jax.value_and_grad(matern)(logs, *arguments)
            return both[1], both

        return jax.jacfwd(twice, has_aux=True)(jnp.log(jnp.array([0.1, 0.01, 0.3])))

    ours = jax.jit(three, static_argnums=1)
    found, expected = map(jax.tree.leaves, (repeated(lambda key: ours(key, budget), runs), jax.jit(three)()))
    for samples, truth in zip(found, expected, strict=True):
        assert_unbiased(samples, truth, rtol=2e-3)
        assert samples.std(axis=0).max() < 0.02 * np.abs(truth).max()


@pytest.mark.parametrize("is_kernel", [False, True])
@pytest.mark.thorough
def test_an_unfinished_solve_shows_and_neighbours_finish_it(key, is_kernel):
    parameters = [0.05, 1.0, 1e-4, 0.0]
    if is_kernel:
        estimate = gradient(jnp.array(parameters), key, X, Y, 240)[1]
    else:
        estimate = js.spectral.gp_log_likelihood(key, covariance(0.05), Y, 240, 1e-4)
    assert estimate.converged == is_kernel
    assert abs(estimate.value - exact(parameters)) < 2 * estimate.stderr


def test_a_budget_of_n_is_exact(key):
    parameters = np.array([0.2, 1.0, 0.1, 0.1])
    derivative, estimate = gradient(jnp.array(parameters), key, X, Y, N)
    assert_close(estimate.value, exact(parameters), 1e-4)
    assert_close(derivative, exact_gradient(parameters), 1e-3)


@pytest.mark.thorough
def test_the_budget_counts_every_product(key, x64):
    recorder = Recorder(covariance(0.3))
    estimate = js.spectral.gp_log_likelihood(key, recorder, Y, 150, 0.01)
    assert recorder.count == estimate.num_matvecs <= 150
    assert abs(estimate.value - exact([0.3, 1, 0.01, 0])) < 4 * estimate.stderr < 1


@pytest.mark.thorough
def test_the_gradient_never_holds_the_matrix(key):
    n = 30_000
    x, y = jax.ShapeDtypeStruct((n, 3), np.float32), jax.ShapeDtypeStruct((n,), np.float32)
    assert working_bytes(lambda *a: gradient(*a, 300), jnp.ones(4), key, x, y) < 4 * n * n / 8


@pytest.mark.parametrize(
    ("y", "noise", "message"),
    [
        (np.ones(50), 0, "noise=0"),
        (np.ones(50), np.arange(50) - 3.0, r"noise\[0\]=-3.0"),
        (np.ones(50), np.ones(49), "or 50 of them"),
        (np.ones(50) * 1j, 1, "complex"),
        (np.ones((50, 9)), 1, "give at least 26"),
    ],
)
def test_mistakes_are_named(key, y, noise, message):
    with pytest.raises(ValueError, match=message):
        js.spectral.gp_log_likelihood(key, np.eye(50), y, 20, noise)
