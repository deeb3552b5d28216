import jax
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close
from tests.lowrank.references import least_squares, objective, truncated_svd


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["alternating", "projection"])
def test_reaches_the_optimum_of_a_general_solver(x64, key, small, method):
    A, W = small
    for ridge in (1e-30, 0.5):
        fit = js.lowrank.weighted(key, A, 2, W, ridge=ridge, method=method)
        assert fit.converged
        assert_close(fit.loss, least_squares(A, 2, W, ridge), 1e-8)
        penalty = ridge * (np.sum(fit.left**2) + np.sum(fit.right**2))
        assert_close(fit.loss, objective(A, fit.to_dense(), 2, W) + penalty, 1e-12)

    # With all weights 1, a ridge lowers each singular value by its own size.
    u, s, vh = np.linalg.svd(np.nan_to_num(A), full_matrices=False)
    for ridge in (1.0, (s[0] + s[1]) / 2):
        fit = js.lowrank.weighted(key, np.nan_to_num(A), 2, np.ones_like(A), ridge=ridge, method=method)
        assert_close(fit.to_dense(), (u[:, :2] * np.maximum(s[:2] - ridge, 0)) @ vh[:2], 1e-4)


@pytest.mark.thorough
def test_weights_of_rank_one_give_the_svd_of_the_scaled_matrix(planted, key):
    clean, rng = planted
    A, W = clean + rng.normal(size=clean.shape), np.outer(rng.uniform(0.1, 3, 60), rng.uniform(0.1, 3, 40))
    for a, w in ((1, 1), (1e12, 1e-12), (1e-12, 1e6)):
        fit = js.lowrank.weighted(key, a * A, 2, w * W)
        assert fit.converged
        assert_close(fit.to_dense(), a * truncated_svd(W * A, 2) / W, 1e-3)
    assert_close(js.lowrank.lp(key, A, 2, 2, W).to_dense(), truncated_svd(W * A, 2) / W, 1e-3)


@pytest.mark.thorough
def test_weights_beyond_the_precision_are_not_called_converged(planted, key):
    clean, rng = planted
    A, W = clean + 0.1 * rng.normal(size=clean.shape), np.where(rng.random(clean.shape) < 0.05, 1e5, 1)
    assert not js.lowrank.weighted(key, A, 2, W).converged


def test_what_is_unknown_is_fitted_by_the_shortest_coefficients(planted, key):
    clean, W = planted[0], np.ones((60, 40))
    A = clean.copy()
    A[0], A[1, 1:], A[5, 5], W[5, 5], W[:, 7], W[0, 0] = np.nan, np.nan, np.inf, 0, 0, np.nan
    fit = js.lowrank.weighted(key, A, 2, W)
    assert not fit.left[0].any()
    assert not fit.right[:, 7].any()
    assert_close(np.delete(fit.to_dense(), 7, 1)[2:], np.delete(clean, 7, 1)[2:], 1e-4)
    assert_close(fit.left[1], np.linalg.lstsq(fit.right[:, :1].T, clean[1, :1])[0], 0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [js.lowrank.weighted, js.lowrank.nonnegative])
def test_two_by_two_with_missing_entries(key, method):
    def fitted(A):
        fit = method(key, A, 1)
        return fit.entries(1, 1) + fit.loss, fit

    run = jax.jit(jax.value_and_grad(fitted, has_aux=True))
    (value, _), gradient = run(np.array([[1, 2], [2, np.nan]]))
    assert_close(value, 4, 1e-4)
    # The missing entry is b c / a.
    assert_close(gradient, [[-4, 2], [2, 0]], 1e-3)
    for A, expected in [
        ([[0, 0], [0, np.nan]], np.zeros((2, 2))),
        ([[1, np.nan], [2, np.nan]], [[1, 0], [2, 0]]),
        (np.full((2, 2), np.nan), np.zeros((2, 2))),
    ]:
        (_, fit), gradient = run(np.array(A))
        assert fit.converged
        assert_close(fit.to_dense(), expected)
        assert np.isfinite(gradient).all()
    (value, fit), _ = run(np.array([[1, np.inf], [2, 3]]))
    assert np.isnan(value)
    assert not fit.converged


@pytest.mark.thorough
def test_a_band_on_which_alternation_stalls_is_completed(x64, key):
    rng = np.random.default_rng(1)
    times = np.linspace(0, 3, 36)
    clean = rng.normal(size=(900, 3)) @ np.array([np.cos(times), np.sin(times), np.ones(36)])
    first = rng.integers(-2, 33, (900, 1))
    A = np.where((first <= np.arange(36)) & (np.arange(36) < first + 6), clean, np.nan).T
    assert js.lowrank.continuous._projection.step_cost(A.shape, 3) > js.lowrank.continuous._weighted._CHEAP
    fit = js.lowrank.weighted(key, A, 3)
    assert fit.converged
    assert_close(fit.to_dense(), clean.T, 1e-6)


@pytest.mark.thorough
def test_listed_entries_agree_with_a_table_and_may_repeat(x64, key, small):
    A, W = small
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(A))).T
    # Twice the entries at 1/√2 of the weight, moved apart, add a constant to the loss.
    values, weights = (
        np.append(A[rows, columns] + 1, A[rows, columns] - 1),
        np.tile(W[rows, columns], 2) / 2**0.5,
    )
    fit = js.lowrank.weighted(
        key, js.lowrank.observed(np.tile(rows, 2), np.tile(columns, 2), values), 2, weights
    )
    assert_close(fit.loss - np.sum(weights**2), least_squares(A, 2, W), 1e-7)


@pytest.mark.thorough
def test_completion_needs_memory_for_its_entries_only(key):
    rng, n = np.random.default_rng(0), 3000
    left, right = rng.normal(size=(2, n, 2))
    rows, columns = rng.integers(n, size=(2, 30 * n))
    known = js.lowrank.observed(rows, columns, np.sum(left[rows] * right[columns], axis=1), (n, n))
    compiled = jax.jit(lambda known: js.lowrank.weighted(key, known, 2)).lower(known).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * n * n / 4
    rows, columns = rng.integers(n, size=(2, 1000))
    assert_close(compiled(known).entries(rows, columns), np.sum(left[rows] * right[columns], axis=1), 1e-4)


@pytest.mark.parametrize("sketch", ["count_sketch", "gaussian"])
@pytest.mark.thorough
def test_a_sketch_costs_the_predicted_factor(planted, key, sketch):
    clean, rng = planted
    A, W = clean + 0.1 * rng.normal(size=clean.shape), rng.uniform(0.5, 2, clean.shape)
    least = js.lowrank.weighted(key, A, 2, W).loss
    fit = js.lowrank.weighted(key, A, 2, W, method="sketched", sketch=sketch, sketch_rows=22)
    # Each of the two sides adds about rank / (rows − rank − 1).
    assert 1.001 < fit.loss / least < 1 + 2 * 2 / 19
    assert_close(
        js.lowrank.weighted(key, clean, 2, W, method="sketched", sketch=sketch, sketch_rows=22).to_dense(),
        clean,
        1e-4,
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": -1}, "ridge=-1"),
        ({"method": "svd"}, "method='svd'"),
        ({"sketch_rows": 9}, "needs method='sketched'"),
        ({"method": "sketched", "sketch_rows": 2}, "sketch_rows=2"),
        ({"A": js.lowrank.observed([0], [0], [1]), "method": "sketched"}, "needs a full table"),
        (
            {"A": js.lowrank.observed([0], [0], [1], (10**5, 10**5)), "method": "projection"},
            "operations a step",
        ),
    ],
)
def test_bad_options_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.lowrank.weighted(key, **{"A": np.ones((3, 4)), "rank": 1} | options)
