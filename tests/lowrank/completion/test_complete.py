"""Predictions are held to the planted truth, and to the posterior under the planted model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsketch.lowrank import complete, observed
from tests.helpers import assert_close, compilations, working_bytes

KEY = jax.random.key(0)
SHAPE, NOISE = (120, 30), 0.3
thorough = pytest.mark.thorough


def planted(seed=0, rank=3, noise=NOISE, seen=0.6, shape=SHAPE):
    """The truth, a noisy copy, that with gaps, and the right factor."""
    rng = np.random.default_rng(seed)
    right = rng.normal(size=(rank, shape[1]))
    truth = rng.normal(size=(shape[0], rank)) @ right
    noisy = truth + noise * rng.normal(size=shape)
    return truth, noisy, np.where(rng.random(shape) < seen, noisy, np.nan).astype(np.float32), right


def listed(A, shape=None):
    rows, columns = np.nonzero(~np.isnan(A))
    order = np.random.default_rng(0).permutation(len(rows))
    return observed(rows[order], columns[order], A[rows, columns][order], shape or A.shape)


def oracle(A, right):
    """The best prediction for one who knows the right factor and the noise."""
    rows = []
    for row in A:
        basis = right[:, ~np.isnan(row)]
        gram = basis @ basis.T + NOISE**2 * np.eye(len(right))
        rows.append(np.linalg.solve(gram, basis @ row[~np.isnan(row)]) @ right)
    return np.array(rows)


def error(found, truth, where):
    return np.sqrt(np.mean((np.asarray(found) - truth)[where] ** 2))


def test_gaps_are_predicted_nearly_as_well_as_by_an_oracle():
    truth, _, A, right = planted()
    fit, gaps = complete(KEY, A), np.isnan(A)
    # Learning the columns too adds a share d / n to the squared error, and their offsets a third of that.
    assert error(fit.to_dense(), truth, gaps) < 1.3 * error(oracle(A, right), truth, gaps)
    assert fit.converged
    assert 3 <= fit.rank <= 4
    assert not fit.outliers.any()


def test_intervals_cover_new_observations_in_columns_of_unequal_noise():
    truth, _, A, _ = planted(noise=0)
    noisy = truth + np.random.default_rng(1).normal(size=SHAPE) * np.where(np.arange(30) < 15, 0.2, 0.8)
    fit, (rows, columns) = complete(KEY, (noisy + 0 * A).astype(np.float32)), np.nonzero(np.isnan(A))
    low, high = fit.interval(rows, columns, 0.9)
    is_covered = np.asarray((low < noisy[rows, columns]) & (noisy[rows, columns] < high))
    quiet, loud = is_covered[columns < 15], is_covered[columns >= 15]
    assert abs(is_covered.mean() - 0.9) < 4 * np.sqrt(0.09 / len(is_covered))
    # The prior draws the two kinds together. One noise for both would cover 100% and 77%.
    assert 0.82 < loud.mean() < quiet.mean() < 0.97


def test_exact_data_is_recovered_and_the_fit_comes_to_rest():
    truth, _, A, _ = planted(noise=0)
    fit = complete(KEY, A)
    assert (fit.rank, fit.converged) == (3, True)
    assert error(fit.to_dense(), truth, np.isnan(A)) < 1e-3


@settings(max_examples=3)
@given(st.integers(0, 2**31))
def test_the_units_of_columns_do_not_matter(seed):
    rng, A = np.random.default_rng(seed), planted()[2]
    scales = 10.0 ** rng.permutation(np.linspace(-9, 9, 30)).astype(np.float32)
    shifts = scales * rng.uniform(-50, 50, 30).astype(np.float32)
    plain, other = complete(KEY, A, scale_columns=True), complete(KEY, A * scales + shifts)
    assert_close((other.to_dense() - shifts) / scales, plain.to_dense(), 2e-3)
    assert_close(other.stderr(0, np.arange(30)) / scales, plain.stderr(0, np.arange(30)), 2e-2)


@thorough
@settings(max_examples=10)
@given(st.integers(0, 2**31), st.floats(0.02, 0.9))
def test_pure_noise_is_predicted_no_worse_than_by_its_mean(seed, seen):
    _, noisy, A, _ = planted(seed, rank=0, seen=seen)
    assert error(complete(KEY, A).to_dense(), noisy, np.isnan(A)) < 1.1 * NOISE


def test_unseen_rows_and_columns_fall_back_on_the_offsets():
    rng = np.random.default_rng(0)
    by_row, by_column = rng.normal(size=(120, 1)), rng.normal(size=30)
    A = (3 + by_row + by_column + 0.01 * rng.normal(size=SHAPE)).astype(np.float32)
    A[0] = A[:, 0] = np.nan
    # In a table such a column would stay empty. In a list it is a new item.
    known = np.nonzero(~np.isnan(A))
    fit = complete(KEY, observed(*known, A[known], SHAPE))
    assert_close(fit.to_dense()[0, 1:], np.mean(A[1:, 1:], axis=0), 2e-3)
    assert_close(fit.to_dense()[1:, 0], np.mean(A[1:, 1:], axis=1), 2e-3)
    assert fit.stderr(0, 1) == pytest.approx(by_row[1:].std(), rel=0.1)
    assert fit.stderr(1, 1) < 0.02


def test_constant_columns_stay_constant():
    A = planted()[2] * np.geomspace(1, 1e4, 30, dtype=np.float32)
    A[:, 4] = 7 + 0 * A[:, 4]
    assert (complete(KEY, A).to_dense()[:, 4] == 7).all()
    assert (complete(KEY, 7 + 0 * A).to_dense() == 7).all()


def test_new_rows_are_predicted_like_fitted_ones():
    truth, _, A, right = planted(shape=(240, 30))
    new, gaps = complete(KEY, A[:120]).fit_rows(A[120:]), np.isnan(A[120:])
    assert error(new.filled(), truth[120:], gaps) < 1.3 * error(oracle(A[120:], right), truth[120:], gaps)
    assert np.array_equal(new.filled()[~gaps], A[120:][~gaps])


@thorough
def test_a_list_is_fitted_like_its_table_whatever_ids_are_unused():
    A = planted()[2]
    table, rows = complete(KEY, A, 3), np.arange(120)[:, None]
    assert_close(complete(KEY, listed(A), 3).filled(), table.filled(), 5e-3)
    i, j = np.nonzero(~np.isnan(A))
    spread = complete(KEY, observed(1000 * i, 5000 * j, A[i, j], (10**6, 10**6)), 3)
    assert_close(spread.entries(1000 * rows, 5000 * np.arange(30)), table.to_dense(), 2e-2)
    assert_close(spread.stderr(1000 * rows, 5000 * np.arange(30)), table.stderr(rows, np.arange(30)), 2e-2)
    assert spread.stderr(1, 5000) > 3 * spread.stderr(1000, 5000)
    new = spread.fit_rows(observed(i[i == 0], 5000 * j[i == 0], A[0, j[i == 0]], (1, 10**6)))
    assert_close(new.entries(0, 5000 * np.arange(30)), table.to_dense()[0], 2e-2)


@thorough
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("form", [np.asarray, listed])
def test_outliers_are_named_and_left_out(form, noise):
    truth, _, A, _ = planted(noise=noise, seen=0.8)
    rng = np.random.default_rng(1)
    is_wild = (rng.random(SHAPE) < 0.08) & ~np.isnan(A)
    A = np.where(is_wild, A + rng.choice([-1, 1], SHAPE) * 10 ** rng.uniform(0.5, 9, SHAPE), A).astype("f")
    fit = complete(KEY, form(A), robust=True)
    expected = is_wild
    if form is listed:
        expected = is_wild[~np.isnan(A)][np.random.default_rng(0).permutation((~np.isnan(A)).sum())]
    assert np.sum(fit.outliers != expected) <= 2
    assert fit.converged
    assert error(fit.filled(replace_outliers=True), truth, is_wild | np.isnan(A)) < 0.01 + 0.7 * noise
    assert np.array_equal(np.asarray(fit.filled())[is_wild], A[is_wild])


@thorough
def test_the_search_widens_until_components_are_left_over():
    truth, _, A, _ = planted(rank=36, noise=0.1, seen=0.8, shape=(150, 100))
    fit = complete(KEY, A)
    assert 36 <= fit.rank <= 38
    assert error(fit.to_dense(), truth, np.isnan(A)) < 0.2


@thorough
@pytest.mark.parametrize("robust", [False, True])
def test_derivatives_are_those_of_finite_differences(robust):
    A = planted(rank=2, seen=0.8, shape=(24, 10))[2].astype(np.float64)
    rows, columns = np.nonzero(np.isnan(A))
    direction = np.random.default_rng(1).normal(size=A.shape)

    @jax.jit
    def summary(A):
        fit = complete(KEY, A, 2, robust, rtol=1e-9)
        new = fit.fit_rows(2 * A[:3]).to_dense()
        return jnp.sum(jnp.sin(fit.entries(rows, columns)) + fit.stderr(rows, columns)) + jnp.mean(new**2)

    with jax.enable_x64():
        expected = (summary(A + 1e-4 * direction) - summary(A - 1e-4 * direction)) / 2e-4
        gradient = jax.grad(summary)(A)
        assert jnp.sum(gradient * direction) == pytest.approx(float(expected), rel=1e-2)
        assert not gradient[rows, columns].any()


@thorough
def test_memory_follows_the_known_entries():
    rng = np.random.default_rng(0)
    entries = observed(*rng.integers(10**5, size=(2, 10**6)), rng.normal(size=10**6), (10**5, 10**5))
    assert working_bytes(lambda A: complete(KEY, A, 4).entries(0, 0), entries) < 200 * 10**6


def test_results_are_stored_and_a_second_call_compiles_nothing():
    fit = complete(KEY, planted()[2])
    with compilations() as found:
        complete(KEY, planted(seed=1)[2])
    assert not found
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).filled(), fit.filled())


def test_too_few_rounds_show():
    assert not complete(KEY, planted()[2], max_iterations=7).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: complete(KEY, np.nan * A), "no known entry"),
        (lambda A: complete(KEY, A[0]), "pass a matrix"),
        (lambda A: complete(KEY, np.where(A > 3, np.inf, A)), "is inf"),
        (lambda A: complete(KEY, A, 31), "rank=31"),
        (lambda A: complete(KEY, A, robust="yes"), "True or False"),
        (lambda A: complete(KEY, scipy.sparse.eye(3)), "observed"),
        (lambda A: jax.jit(complete)(KEY, A), "pass a rank"),
        (lambda A: complete(KEY, A).entries(120, 0), "outside the shape"),
        (lambda A: complete(KEY, A).fit_rows(A[:, :3]), "rows of 30 entries"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(planted()[2])
