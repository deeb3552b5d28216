import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxsketch as js
from jaxsketch.lowrank._table import Table
from tests.helpers import assert_close, compilations, keys
from tests.lowrank.references import best_rank_one, objective, truncated_svd

KEY = jax.random.key(0)


def hit(clean, rng, share, size):
    return np.where(rng.random(clean.shape) < share, rng.uniform(-size, size, clean.shape), clean).astype(
        np.float32
    )


@pytest.mark.parametrize(("share", "size"), [(0, 0), (0.1, 50), (0.2, 50), (0.1, 1e6), (0.1, 1e25)])
def test_outliers_and_gaps_leave_the_planted_matrix(planted, share, size):
    clean, rng = planted
    A = hit(clean, rng, share, size)
    A[rng.random(A.shape) < 0.1] = np.nan
    for key in keys(3):
        fit = js.lowrank.lp(key, A, 2)
        assert fit.converged
        assert_close(fit.to_dense(), clean, 2e-5)
        assert abs(fit.loss - objective(A, fit.to_dense(), 1)) <= 1e-5 * np.nansum(np.abs(A))


def test_scale_and_form_of_the_input_do_not_matter(planted, key):
    clean, rng = planted
    A = hit(clean, rng, 0.1, 50)
    js.lowrank.lp(key, A, 2)
    with compilations() as seen:
        fits = {scale: js.lowrank.lp(key, scale * A, 2, num_starts=3) for scale in (1e-12, 1e12)}
    assert not seen
    for scale, fit in fits.items():
        assert_close(fit.to_dense(), scale * clean, 2e-5)
        assert fit.left.dtype == np.float32
    assert_close(js.lowrank.lp(key, sp.csr_array(A), 2).to_dense(), clean, 2e-5)
    masked = np.ma.masked_array(np.where(clean == A, A, 1e9), clean != A)
    assert js.lowrank.lp(key, masked, 2).loss < 1e-5 * np.abs(clean).sum()


def test_rows_of_very_different_sizes_are_each_recovered(planted, key):
    clean, rng = planted
    sizes = np.logspace(-2, 2, 60, dtype=np.float32)[:, None]
    assert_close(js.lowrank.lp(key, sizes * hit(clean, rng, 0.05, 5), 2).to_dense() / sizes, clean, 1e-3)


def test_an_svd_that_beats_every_start_is_not_lost(planted, key):
    A = planted[0].copy()
    A[3, 4] = 1e6
    assert js.lowrank.lp(key, A, 2).loss <= objective(A, truncated_svd(A, 2), 1) < 1e5


def test_factors_are_the_balanced_svd_of_their_product(planted, key):
    fit = js.lowrank.lp(key, planted[0], 2)
    u, s, _ = np.linalg.svd(planted[0])
    assert_close(np.abs(fit.left), np.abs(u[:, :2]) * s[:2] ** 0.5, 1e-4)
    assert_close(fit.right @ fit.right.T, np.diag(s[:2]), 1e-4)
    assert (fit.left.max(axis=0) >= -fit.left.min(axis=0)).all()


@pytest.mark.thorough
def test_too_few_rounds_are_reported_and_a_start_resumes(planted, key):
    clean, rng = planted
    A = hit(clean, rng, 0.2, 50)
    early = js.lowrank.lp(key, A, 2, max_iterations=2)
    assert (early.converged, early.num_iterations) == (False, 2)
    assert_close(js.lowrank.lp(key, A, 2, start=early).to_dense(), clean, 2e-5)


@pytest.mark.parametrize("p", [0.5, 1, 1.5, 6, np.inf])
@pytest.mark.thorough
def test_rank_one_reaches_the_optimum_of_a_search_over_directions(key, p):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A, W = rng.integers(-9, 10, (6, 3)).astype(np.float32), rng.integers(1, 4, (6, 3))
        A[0, 0] = np.nan
        fit = js.lowrank.lp(key, A, 1, p, W)
        # A residual of rounding size adds its square root to the loss.
        assert fit.loss <= best_rank_one(A, p, W) * (1.002 if p < 1 else 1.0002)
        assert fit.converged
        assert_close(fit.loss, objective(A, fit.to_dense(), p, W), 1e-3 if p < 1 else 1e-5)


@pytest.mark.thorough
@given(
    arrays(np.float32, (6, 3), elements=st.sampled_from([0, 0, 1, -1, 3, 1000, np.nan])),
    st.sampled_from([1, 6, np.inf]),
)
def test_never_worse_than_the_truncated_svd(A, p):
    fit = js.lowrank.lp(KEY, A, 1, p, np.ones((6, 3)))
    root = 1 if p == np.inf else p
    bound = objective(A, truncated_svd(A, 1), p) ** (1 / root) + 1e-5 * np.abs(np.nan_to_num(A)).max()
    assert objective(A, fit.to_dense(), p) ** (1 / root) <= bound


@pytest.mark.parametrize(
    "loss", [js.losses.tukey(2.0), js.losses.custom(lambda r: r**4 + r**2, is_convex=True)]
)
@pytest.mark.thorough
def test_other_losses_end_where_their_gradient_vanishes(planted, key, loss):
    clean, rng = planted
    A = hit(clean + 0.2 * rng.normal(size=clean.shape), rng, 0.1, 3 if loss.is_convex else 50)
    fit = js.lowrank.lp(key, A, 2, loss=loss)
    slopes = np.asarray(loss.derivative(A - fit.to_dense()))
    assert_close(fit.loss, loss(A - fit.to_dense()).sum())
    assert fit.converged
    assert fit.loss < loss(A - truncated_svd(A, 2)).sum()
    for sums, size in (
        (slopes @ fit.right.T, np.abs(slopes) @ np.abs(fit.right.T)),
        (fit.left.T @ slopes, np.abs(fit.left.T) @ np.abs(slopes)),
    ):
        assert np.abs(sums).max() < 3e-3 * size.max()


@pytest.mark.thorough
def test_a_quantile_fit_has_that_share_of_the_entries_below_it(planted, key):
    clean, rng = planted
    A = (np.abs(clean[:, :1]) + 5 + rng.normal(size=clean.shape)).astype(np.float32)
    r = A - js.lowrank.lp(key, A, 1, loss=js.losses.quantile(0.8)).to_dense()
    assert np.mean(r < -1e-4) <= 0.8 <= np.mean(r < 1e-4)


def test_tolerances_come_from_known_entries_however_few(key):
    A = np.full((300, 300), np.nan, np.float32)
    A[7, 5], A[-1, -1] = 1, 2
    sample = Table(jax.numpy.asarray(A), None).sample(key)
    assert set(sample.values[sample.is_seen].tolist()) == {1, 2}


@pytest.mark.thorough
def test_listed_entries_are_fitted_robustly(key):
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(600, 2)) @ rng.normal(size=(2, 400))
    rows, columns = np.nonzero(rng.random(clean.shape) < 0.2)
    fit = js.lowrank.lp(key, js.lowrank.observed(rows, columns, hit(clean[rows, columns], rng, 0.1, 100)), 2)
    assert_close(fit.to_dense(), clean, 2e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0}, "p=0.0 must be above 0"),
        ({"p": np.nan}, "p=nan"),
        ({"p": 2, "loss": js.losses.huber()}, "both given"),
        ({"p": js.losses.huber()}, "pass it as loss="),
        ({"loss": js.losses.huber}, "call it"),
        ({"num_starts": 0}, "num_starts=0"),
        ({"rtol": -1}, "rtol=-1"),
        ({"start": (np.ones((3, 2)), np.ones((2, 4)))}, r"two real arrays of shapes \(\(3, 1\), \(1, 4\)\)"),
    ],
)
def test_bad_options_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.lowrank.lp(key, np.ones((3, 4)), 1, **options)


@pytest.mark.thorough
def test_a_band_with_outliers_on_which_alternation_stalls_is_completed(x64, key):
    rng = np.random.default_rng(1)
    clean = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 48))
    first = rng.integers(-2, 40, (300, 1))
    A = np.where((first <= np.arange(48)) & (np.arange(48) < first + 11), clean, np.nan)
    A[np.arange(0, 300, 10), first[::10, 0] + 4] += 0.5
    fit = js.lowrank.lp(key, A, 3)
    assert fit.loss < 1.001 * objective(A, clean, 1)
    # In a few rows the outlier has such leverage that it is cheaper to fit.
    assert np.sum(np.abs(fit.to_dense() - clean).max(axis=1) > 1e-3) <= 3
    assert fit.gaps_trusted
