"""A fit's verdict on its gaps, against its true error there."""

import warnings

import jax
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch.lowrank import GapWarning, lp, nonnegative, observed, weighted

pytestmark = pytest.mark.thorough(but=["weighted"])


def error_over_that_of_the_mean(fit, A, truth):
    errors = [np.mean((guess - truth)[np.isnan(A)] ** 2) for guess in (fit.to_dense(), np.nanmean(A, axis=0))]
    return np.sqrt(errors[0] / errors[1])


@pytest.fixture
def ratings():
    rng = np.random.default_rng(0)
    tastes = 0.3 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40)) + rng.normal(size=(60, 40))
    truth = np.clip(np.round(3.3 + tastes), 1, 5).astype(np.float32)
    return np.where(rng.random((60, 40)) < np.linspace(0.8, 0.06, 40), truth, np.nan), truth


@pytest.mark.parametrize("method", [weighted, lp, nonnegative])
def test_overfitted_gaps_are_flagged_and_sound_ones_are_not(key, ratings, method):
    A, truth = ratings
    with pytest.warns(GapWarning, match="js.lowrank.complete") as caught:
        fit = method(key, A, 2)
    assert caught[0].filename == __file__
    assert error_over_that_of_the_mean(fit, A, truth) > 1.1
    assert fit.gaps_trusted.item() is False

    rng = np.random.default_rng(1)
    truth = (rng.random((60, 2)) @ rng.random((2, 40)) + 0.02 * rng.random((60, 40))).astype(np.float32)
    A = np.where(rng.random((60, 40)) < 0.5, truth, np.nan)
    with warnings.catch_warnings(action="error"):
        fit = method(key, A, 2)
    assert error_over_that_of_the_mean(fit, A, truth) < 0.1
    assert fit.gaps_trusted
    assert method(key, truth, 2).gaps_trusted


def test_complete_does_what_the_warning_promises(key, ratings):
    assert error_over_that_of_the_mean(js.lowrank.complete(key, ratings[0]), *ratings) < 1


def test_the_verdict_holds_under_jit_for_lists_and_at_any_scale(key, ratings, planted):
    A, sound = ratings[0], planted[0] + 0 * ratings[0]
    verdict = jax.jit(lambda A: weighted(key, A, 2).gaps_trusted)
    rows, columns = np.nonzero(~np.isnan(A))
    for scale in (1e-12, 1e12):
        assert not verdict(scale * A)
        assert verdict(scale * sound)
    assert not verdict(observed(rows, columns, A[rows, columns]))
    assert verdict(observed(rows, columns, sound[rows, columns]))


def test_an_exact_fit_is_not_trusted_where_nothing_fixes_it(key, planted):
    blocks, empty, few = (planted[0].copy() for _ in range(3))
    blocks[:30, 20:] = blocks[30:, :20] = empty[:5] = np.nan
    few[np.random.default_rng(0).random(few.shape) > 0.07] = np.nan
    for A in (blocks, empty + 5, few):
        with pytest.warns(GapWarning):
            assert not weighted(key, A, 2).gaps_trusted


def test_a_ridge_mends_a_rank_that_is_too_high(key, planted):
    truth = planted[0] + 0.5 * planted[1].normal(size=(60, 40))
    A = np.where(planted[1].random((60, 40)) < 0.35, truth, np.nan)
    for method in (weighted, lp):
        with pytest.warns(GapWarning):
            assert error_over_that_of_the_mean(method(key, A, 5), A, truth) > 1.1
        fit = method(key, A, 5, ridge=2.0)
        assert fit.gaps_trusted
        assert error_over_that_of_the_mean(fit, A, truth) < 0.7
