"""Derivatives that converge later than their values, on a spatial model whose spectrum has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.scipy.fft import dctn, idctn

import jaxsketch as js
from tests.helpers import assert_close, assert_unbiased, keys

pytestmark = [pytest.mark.optimised, pytest.mark.thorough, pytest.mark.usefixtures("x64")]

SIDE, K, BUDGET = 24, 0.002, 64
PATH = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE)).tolil()
PATH[0, 0] = PATH[-1, -1] = 1
ALONG = 2 - 2 * np.cos(np.pi * np.arange(SIDE) / SIDE)
EIGENVALUES = ALONG + ALONG[:, None]
SLOPE = np.sum(2 / (EIGENVALUES + K))


def precision(k):
    """(L + k I)², for the Laplacian of a grid with free edges."""
    return (js.as_operator(sp.kronsum(PATH, PATH)) + js.operators.diagonal(jnp.full(SIDE**2, k))) ** 2


def filtered(gains):
    """The cosine transform diagonalises L."""
    return lambda x: idctn(gains * dctn(x.reshape(SIDE, SIDE), norm="ortho"), norm="ortho").ravel()


def slope_of(estimate):
    def value(k, key):
        found = estimate(key, precision(k))
        return found.value, found

    return jax.jit(jax.grad(value, has_aux=True))


def test_the_gradient_of_logdet_goes_deeper_than_its_value():
    slope = slope_of(lambda key, A: js.logdet(key, A, BUDGET))
    found = np.array([slope(K, key)[0] for key in keys(20)])
    assert_unbiased(found, SLOPE, rtol=1e-3)
    # 16 plain probes would have 0.19: the least eigenvalue alone is half of the sum.
    assert found.std() < 0.05 * SLOPE


def test_a_miss_is_nan_and_without_the_solves_it_shows_in_converged(key):
    capped, estimate = slope_of(lambda key, A: js.logdet(key, A, BUDGET, max_iterations=5))(K, key)
    assert np.isnan(capped)
    assert np.isfinite(estimate.value)
    rough, estimate = slope_of(lambda key, A: js.logdet(key, A, BUDGET, max_iterations=0))(K, key)
    assert 0 < rough < 0.6 * SLOPE
    assert not estimate.converged


INVERSE = filtered((EIGENVALUES + 2 * K) ** -2)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda key, A: js.logdet(key, A, BUDGET, preconditioner=INVERSE, max_iterations=12),
        lambda key, A: js.trace_of(key, jnp.log, A, BUDGET, preconditioner=INVERSE, max_iterations=12),
    ],
    ids=["logdet", "trace_of"],
)
def test_the_users_preconditioner_makes_a_few_iterations_enough(estimate):
    slope = slope_of(estimate)
    assert_unbiased(np.array([slope(K, key)[0] for key in keys(10)]), SLOPE, rtol=0.01)


def test_trace_of_goes_on_to_its_tolerance_or_says_that_it_has_not():
    slope = slope_of(lambda key, A: js.trace_of(key, jnp.log, A, BUDGET, max_iterations=100))
    found = np.array([slope(0.3, key)[0] for key in keys(10)])
    assert_unbiased(found, np.sum(2 / (EIGENVALUES + 0.3)), rtol=0.01)
    assert not slope(K, keys(1)[0])[1].converged


def test_a_factor_with_its_determinant_serves_the_value_and_the_solves(key):
    gains, y = 1 / (EIGENVALUES + 2 * K), np.random.default_rng(0).normal(size=SIDE**2)
    pair, spectrum = (filtered(gains), np.log(gains).sum()), (EIGENVALUES + K) ** 2 + 1e-7
    x = filtered(1 / spectrum)(y)
    truth = -(y @ x + np.log(2 * np.pi * spectrum).sum()) / 2
    estimate = js.spectral.gp_log_likelihood(key, precision(K), y, BUDGET, 1e-7, preconditioner=pair)
    assert estimate.converged
    assert abs(estimate.value - truth) < 4 * estimate.stderr < 4
    solution = js.spectral.solve(key, precision(K), y, 1e-7, preconditioner=pair)
    assert solution.num_iterations < 12
    assert_close(solution.x, x, 1e-6)


def test_the_solve_for_y_goes_on_for_a_gradient(key):
    y = np.random.default_rng(0).normal(size=SIDE**2)
    slope = jax.grad(lambda y: js.spectral.gp_log_likelihood(key, precision(0.1), y, BUDGET, 1e-3).value)(y)
    assert_close(slope, -filtered(1 / ((EIGENVALUES + 0.1) ** 2 + 1e-3))(y), 0.01)


def test_a_preconditioner_of_another_shape_is_named(key):
    with pytest.raises(ValueError, match=r"preconditioner is float64 of shape \(3, 3\)"):
        js.logdet(key, precision(K), BUDGET, preconditioner=np.eye(3))
