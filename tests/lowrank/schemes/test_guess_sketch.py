import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxsketch as js
from jaxsketch.lowrank.schemes._median_regression import median_regression
from tests.helpers import assert_close
from tests.lowrank.references import best_rank_one, loss_along, objective, truncated_svd

# A trend, and one entry far from it.
A = np.array([[1, 2, 3], [2, 5, 5], [3, 6, 10], [4, 7, 12], [5, 11, -20], [6, 12, 17]], np.float32)


def test_median_regression_is_the_best_minimax_fit_to_half_of_the_rows():
    rng = np.random.default_rng(0)
    designs, b = rng.normal(size=(2, 6, 3)), rng.standard_cauchy((6, 3))
    x = jax.jit(median_regression)(designs, b)
    for j in range(3):
        least = np.inf
        for half in map(list, itertools.combinations(range(6), 4)):
            G, ones = designs[:, half, j].T, np.ones((4, 1))
            bound = linprog(
                [0, 0, 1],
                np.block([[G, -ones], [-G, -ones]]),
                np.r_[b[half, j], -b[half, j]],
                bounds=(None, None),
            )
            least = min(least, bound.fun)
        assert_close(np.sort(np.abs(b[:, j] - x[:, j] @ designs[..., j]))[3], least, 1e-4)


@pytest.mark.parametrize(
    ("p", "weights"),
    [
        (1, None),
        (1.5, None),
        (0.5, None),
        (3, None),
        (1, [[1, 2, 2]] * 3 + [[3, 1, 1]] * 3),
        (2, [[1, 2, 2]] * 3 + [[3, 1, 1]] * 3),
    ],
)
@pytest.mark.thorough
def test_comes_near_the_optimum_of_a_search_over_directions(key, p, weights):
    W = 1 if weights is None else np.array(weights)
    fit = js.lowrank.guess_sketch(key, A, 1, p, weights, grid=5 if p < 3 else 9)
    assert fit.converged
    assert_close(fit.loss, objective(A, fit.to_dense(), p, W), 1e-3)
    assert 0.999 < (fit.loss / best_rank_one(A, p, W)) ** (1 / max(p, 1)) < 1.1
    assert fit.loss < objective(A, truncated_svd(A, 1), p, W)
    if weights is not None:
        # Only two of the three columns of the weights have their sketches guessed.
        assert fit.num_iterations == 3 * 5 ** (2 * 3)


@pytest.mark.thorough
def test_beats_every_fit_within_the_span_of_the_rows(key):
    n = 8
    hard = np.c_[np.ones(n), np.eye(n)].astype(np.float32)
    # Fitting the first column alone costs n. A fit from the span costs 2 (n − 1) or more.
    mixtures = np.array(
        list(itertools.product((0, 1), repeat=n))[1:] + list(np.random.default_rng(0).normal(size=(500, n)))
    )
    assert loss_along(hard, mixtures @ hard, 1).min() >= 2 * (n - 1) - 1e-6
    assert js.lowrank.guess_sketch(key, hard, 1).loss <= 1.25 * n
    assert js.lowrank.lp(key, hard, 1).loss <= 1.0001 * n


@pytest.mark.thorough
def test_bicriteria_beats_the_best_of_the_lower_rank(key):
    B = np.c_[A, A[::-1, :2] ** 2]
    fit = js.lowrank.bicriteria(key, B, 1, num_samples=600)
    assert (fit.left.shape, fit.right.shape, fit.converged, fit.num_iterations) == (
        (6, 3),
        (3, 5),
        False,
        600,
    )
    assert_close(fit.loss, objective(B, fit.to_dense(), 1), 1e-4)
    # No fit of rank 1 does better on all the columns than the best does on three of them.
    assert fit.loss < best_rank_one(B[:, 2:], 1)


def test_a_matrix_of_the_rank_needs_no_guess(key):
    exact = np.outer(A[:, 0], A[0])
    fit = js.lowrank.guess_sketch(key, exact, 1)
    assert fit.num_iterations == 0
    assert_close(fit.to_dense(), exact)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"rank": 2, "grid": 100},
            "There are 300,000,000,000,000,000,000 guesses, more than max_candidates=1,000,000",
        ),
        ({"p": np.inf}, "p=inf"),
        ({"rank": 2, "sketch_rows": 3}, "sketch_rows=3 must be an integer of at least 4"),
        ({"sketch_rows": 500}, "124,750 subsets"),
        ({"p": 3, "sketch_rows": 7}, "more than the 6 rows"),
        ({"sketch_columns": 5}, "needs p < 1"),
        ({"row_scales": [1]}, "needs p > 2"),
        ({"grid": [0, np.nan]}, "finite real numbers"),
        ({"num_samples": 0}, "num_samples=0"),
    ],
)
def test_bad_options_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.lowrank.guess_sketch(key, A, **{"rank": 1} | options)


def test_host_drivers_refuse_what_they_cannot_do(key):
    with pytest.raises(ValueError, match="runs on the host"):
        jax.jit(lambda A: js.lowrank.guess_sketch(key, A, 1))(A)
    with pytest.raises(ValueError, match="at least 1 and below 2"):
        js.lowrank.bicriteria(key, A, 1, 2)
    with pytest.raises(ValueError, match="nor missing entries"):
        js.lowrank.bicriteria(key, np.where(A > 0, A, np.nan), 1)
