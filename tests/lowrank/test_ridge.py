"""The ridge of `lp` and `nonnegative`, against general solvers and differences."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxsketch as js
from tests.helpers import assert_close
from tests.lowrank.references import least_squares, objective

pytestmark = pytest.mark.thorough


def least_power(A, W, p, ridge, start):
    """SLSQP on the factors and a bound for each residual, or one for all."""
    (n, d), seen = A.shape, ~np.isnan(A)
    size = 2 * (n + d)

    def residuals(x):
        return (W * (A - x[: 2 * n].reshape(n, 2) @ x[2 * n : size].reshape(2, d)))[seen]

    def loss(x):
        return np.sum(np.abs(x[size:]) ** (1 if p == np.inf else p)) + ridge * np.sum(x[:size] ** 2)

    bounds = np.abs(residuals(start))
    start = np.append(start, bounds.max() if p == np.inf else bounds)
    limits = {"type": "ineq", "fun": lambda x: np.append(x[size:] - residuals(x), x[size:] + residuals(x))}
    return optimize.minimize(loss, start, constraints=limits, options={"maxiter": 500, "ftol": 1e-12}).fun


@pytest.mark.parametrize(("p", "ridge"), [(1, 0.7), (1.5, 0.7), (4, 0.7), (np.inf, 0.03)])
def test_lp_reaches_the_optimum_of_a_general_solver(x64, key, small, p, ridge):
    A, W = 9 * small[0], small[1] / 7
    ridge /= 7
    fit = js.lowrank.lp(key, A, 2, p, W, ridge=ridge)
    penalty = ridge * (np.sum(fit.left**2) + np.sum(fit.right**2))
    assert_close(fit.loss, objective(A, fit.to_dense(), p, W) + penalty, 1e-10)
    assert penalty > 0.2 * fit.loss
    start = np.append(fit.left, fit.right) + 0.1 * np.random.default_rng(0).normal(size=32)
    assert_close(fit.loss, least_power(A, W, p, ridge, start), 1e-4)
    assert_close(fit.fit_rows(A, W).loss, fit.loss, 1e-4)


def test_nonnegative_reaches_the_optimum_of_a_general_solver(x64, key, small):
    A, W = 5 * np.abs(small[0]), small[1]
    fit = js.lowrank.nonnegative(key, A, 2, W, ridge=2.0)
    assert_close(fit.loss, least_squares(A, 2, W, 2.0, lower=0), 1e-7)
    assert_close(fit.fit_rows(A, W).to_dense(), fit.to_dense(), 1e-3)
    for method in ("full", "sketched"):
        fit = js.lowrank.nonnegative(key, np.nan_to_num(A), 2, ridge=0.05, method=method)
        assert_close(fit.loss, least_squares(np.nan_to_num(A), 2, 1, 0.05, lower=0), 1e-7)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (js.lowrank.lp, {"p": 1.5}),
        (js.lowrank.lp, {"p": 4}),
        (js.lowrank.lp, {"loss": js.losses.huber(0.5)}),
        (js.lowrank.nonnegative, {}),
    ],
)
def test_derivatives_in_the_entries_and_the_ridge_are_those_of_differences(x64, key, small, method, options):
    A, direction = 3 * np.abs(small[0]), small[1] - 1

    def along(t):
        fit = method(key, A + t * direction, 2, ridge=0.7 + t, rtol=1e-13, **options)
        return fit.loss, fit.to_dense()

    for found, high, low in zip(jax.jvp(along, (0.0,), (1.0,))[1], along(1e-3), along(-1e-3), strict=True):
        assert_close(found, (high - low) / 2e-3, 1e-2)


@pytest.mark.parametrize("method", [js.lowrank.lp, js.lowrank.nonnegative])
def test_a_negative_ridge_is_refused(key, method):
    with pytest.raises(ValueError, match="ridge=-1"):
        method(key, np.ones((3, 3)), 1, ridge=-1)
