"""A ridge for each column, against closed forms, optimality conditions and differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import jaxsketch as js
from jaxsketch import losses
from jaxsketch.regression import fit
from tests.helpers import assert_close, random_matrix

A = np.column_stack([np.ones(120), random_matrix(120, 4, float) * [1, 10, 0.1, 1] + 2])
B = A @ [30, 1, -0.2, 8, 0] + np.random.default_rng(0).standard_t(2, 120)
FREE = np.array([0.0, 1, 1, 1, 1])


def closed_form(A, b, ridge):
    return np.linalg.solve(A.T @ A + np.diag(ridge), A.T @ b)


@pytest.mark.parametrize("rows", [120, 3])
@pytest.mark.thorough(but=["120"])
def test_least_squares_leaves_the_intercept_free(key, rows):
    found = js.lstsq(key, A[:rows], B[:rows], 50 * FREE)
    assert found.converged
    assert_close(found.x, closed_form(A[:rows], B[:rows], 50 * FREE), 1e-4)


@pytest.mark.thorough
def test_names_time_stamps_and_the_errors_of_a_ridge(key):
    frame = pd.DataFrame(A + np.array([0, 0, 1.7e9, 0, 0]), columns=list("1abcd"))
    expected, ridge = closed_form(A, B, 50 * FREE), pd.Series(50 * FREE, frame.columns)
    inverse = np.linalg.inv(A.T @ A + np.diag(50 * FREE))
    noise = np.sum((B - A @ expected) ** 2) / (120 - np.trace(inverse @ A.T @ A))
    for form in (ridge[::-1], dict.fromkeys("abcd", 50)):
        found = js.lstsq(key, frame, B, form, covariance="classical")
        assert_close(found.predict(frame), A @ expected, 1e-4)
        assert_close(found.stderr[1:], np.diag(noise * inverse @ A.T @ A @ inverse)[1:] ** 0.5, 1e-3)
    assert_close(fit(key, frame, B, losses.lp(2), ridge=ridge).predict(frame), A @ expected, 1e-4)


def dual_bound(A, b, weights, ridge, q):
    """Any slopes between q − 1 and q that sum to 0 bound the least pinball loss from below."""

    def negative(a):
        pull = A[:, 1:].T @ a
        return pull @ (pull / ridge[1:]) / 4 - a @ b, A[:, 1:] @ (pull / ridge[1:]) / 2 - b

    level = {"type": "eq", "fun": np.sum, "jac": np.ones_like}
    bounds, options = np.outer(weights, [q - 1, q]), {"ftol": 1e-12, "maxiter": 2000}
    return -minimize(negative, 0 * b, jac=True, bounds=bounds, constraints=level, options=options).fun


@pytest.mark.thorough
@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([0.02, 0.3, 0.5, 0.9]), st.integers(-2, 4))
def test_a_quantile_fit_reaches_the_dual_bound(seed, q, power):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(60), rng.normal(size=(60, 3)), np.eye(2)[np.arange(60) % 2]])
    b, weights = matrix @ rng.normal(size=6) + rng.standard_t(3, 60), 1 + 4 * rng.random(60)
    ridge = 10.0**power * np.append(0, 0.5 + rng.random(5))
    found = fit(jax.random.key(0), matrix, b, losses.quantile(q), weights=weights, ridge=ridge / 2, scale=2)
    assert found.converged
    np.testing.assert_allclose(2 * found.loss, dual_bound(matrix, b, weights, ridge, q), 1e-4)


SMOOTH = {
    "huber": (losses.huber(), 3.0),
    "mad": (losses.huber(), "mad"),
    "tukey": (losses.tukey(), "mad"),
    "power": (losses.lp(1.5), 0.5),
}


@pytest.mark.thorough
@pytest.mark.parametrize(("loss", "scale"), SMOOTH.values(), ids=SMOOTH)
def test_a_smooth_fit_balances_its_penalty(key, loss, scale):
    for size, strength in ((1, 1e-3), (1, 5), (1, 1e5), (1e8, 5), (1e-8, 5)):
        ridge, weights = strength * FREE / size**2, np.linspace(1, 9, 120)
        given_scale = scale if scale == "mad" else size * scale
        found = fit(key, A, size * B, loss, weights=weights, scale=given_scale, ridge=ridge)
        x, s = np.asarray(found.x, float), float(found.scale)
        pulls = weights * np.asarray(loss.derivative((size * B - A @ x) / s), float) / s
        assert found.converged
        assert np.all(np.abs(A.T @ pulls - 2 * ridge * x) < 1e-3 * np.abs(A.T) @ np.abs(pulls))


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*SMOOTH, "l1", "quantile"])
def test_derivatives_agree_with_differences(key, x64, name):
    @jax.jit
    def solved(matrix, b, ridge, weights, q):
        loss, scale = (SMOOTH | {"l1": (losses.lp(1), 2 * q), "quantile": (losses.quantile(q), 2.0)})[name]
        found = fit(key, matrix, b, loss, weights=weights, scale=scale, ridge=ridge * FREE.astype(b.dtype))
        return jax.numpy.append(found.x, found.loss)

    point = A, B, np.float64(20), np.linspace(1, 3, 120), np.float64(0.7)
    change = tuple(np.cos(7.0 + np.arange(np.size(x))).reshape(np.shape(x)) for x in point)
    up, down = (solved(*(x + h * dx for x, dx in zip(point, change, strict=True))) for h in (1e-5, -1e-5))
    for dtype, rtol in ((np.float64, 1e-3), (np.float32, 0.02)):
        found = jax.jvp(solved, *(tuple(x.astype(dtype) for x in xs) for xs in (point, change)))[1]
        assert_close(found[:5], (up - down)[:5] / 2e-5, rtol)
        assert_close(found[5], (up - down)[5] / 2e-5, rtol)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": [1, 2]}, "each of 5 columns"),
        ({"ridge": -FREE}, "ridge=-1.0"),
        ({"ridge": np.nan * FREE}, "finite"),
        ({"ridge": {"age": 1}}, "no names"),
        ({"ridge": 1, "loss": losses.lp(1), "scale": "mad"}, "leave out scale"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        fit(key, A, B, **options)


def test_a_ridge_for_a_column_that_is_not_there_is_refused(key):
    with pytest.raises(ValueError, match="but A has 5 columns"):
        js.lstsq(key, pd.DataFrame(A, columns=list("1abcd")), B, {9: 1.0})
