"""The recipes of docs/curvature.md, against dense matrices in float64."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxsketch as js
from tests.helpers import assert_close
from tests.test_docs import run_examples

pytestmark = pytest.mark.thorough


@pytest.fixture(scope="module")
def page():
    page = SimpleNamespace(**run_examples("curvature.md"))
    flat, unflatten = ravel_pytree(page.params)

    def linearised(x, y):
        J = jax.jacrev(lambda w: page.predict(unflatten(w), x))(flat)
        return np.asarray(J, float), np.asarray(page.predict(page.params, x) - y, float)

    page.train_J, page.errors = linearised(page.x, page.y)
    page.test_J, page.test_errors = linearised(page.x_test, page.y_test)
    return page


def test_the_optimiser_divides_by_the_gauss_newton_diagonal(page):
    exact, found = np.mean(page.train_J**2, axis=0), ravel_pytree(page.state[0])[0]
    assert np.median(abs(found / exact - 1)) < 0.25


def test_influence_and_trak(page):
    def scores(S):
        known, new = page.train_J @ S.T, page.test_J @ S.T
        kernel = new @ np.linalg.solve(known.T @ known + page.damping * np.eye(len(S)), known.T)
        return -page.test_errors[:, None] * kernel * page.errors

    assert_close(page.influence, scores(np.eye(page.G.shape[0])), 1e-3)
    assert_close(page.scores, scores(np.asarray(page.S.to_dense(), float)), 1e-2)


def test_laplace(page):
    weights, priors = (
        [np.asarray(leaf, float) for leaf in tree.values()] for tree in (page.params, page.priors)
    )
    layers = np.repeat([0, 1], [w.size for w in weights])
    precision = page.train_J.T @ page.train_J / page.noise**2 + np.diag(np.array(priors)[layers])
    covariance, pairs = np.linalg.inv(precision), list(zip(priors, weights, strict=True))
    exact = stats.norm.logpdf(page.errors, 0, page.noise).sum() - np.linalg.slogdet(precision)[1] / 2
    exact += sum(w.size * np.log(p) - p * np.sum(w**2) for p, w in pairs) / 2
    stderr = js.logdet(page.key, page.precision(page.priors), 200).stderr
    assert abs(page.evidence - exact) < 2 * stderr < 2
    traces = np.bincount(layers, np.diag(covariance))
    slopes = [(w.size / p - np.sum(w**2) - trace) / 2 for (p, w), trace in zip(pairs, traces, strict=True)]
    assert np.all(abs(np.array(list(page.gradient.values())) - slopes) < 0.05 * traces)
    assert_close(page.variances, np.diag(page.test_J @ covariance @ page.test_J.T), 1e-3)
