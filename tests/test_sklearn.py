"""The estimators under scikit-learn's own checks, and against its estimators."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import decomposition, linear_model
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import jaxsketch as js
from jaxsketch import sklearn as ours
from tests.helpers import as_a_user, assert_close, compilations, random_matrix

pytestmark = pytest.mark.thorough
# These ask for agreement to 1e-7. All pass with JAX's x64 on.
SUBSETS = ["check_methods_subset_invariance"]
WEIGHTS = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
NEED_FLOAT64 = {
    "NMF": SUBSETS,
    "RobustPCA": SUBSETS,
    "RobustRegressor": WEIGHTS,
    "QuantileRegressor": WEIGHTS,
}
X = np.abs(random_matrix(103, 2, float)) @ np.abs(random_matrix(2, 10, float, 1)) + 0.1 * np.abs(
    random_matrix(103, 10, float, 2)
)
Y = X @ np.arange(10) + 5 + np.random.default_rng(0).standard_t(3, 103)
FRAME = pd.DataFrame(X, columns=list("abcdefghij"), index=np.arange(103) + 7)


def made(name):
    return getattr(ours, name)(random_state=0, **{"n_components": 2} if name == "RandomProjection" else {})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ours.__all__)
def test_scikit_learns_own_checks_pass(name):
    expected = dict.fromkeys(NEED_FLOAT64.get(name, ()), "float32")
    estimator_checks.check_estimator(made(name), expected_failed_checks=expected)
    with jax.enable_x64(True):
        for check in expected:
            getattr(estimator_checks, check)(name, made(name))
    jax.clear_caches()


@pytest.mark.parametrize("name", ours.__all__)
def test_folds_share_their_compilation_and_names_pass_through(name):
    (first, _), *others = KFold(5).split(X)
    frame = FRAME.iloc[:, :8] ** np.r_[np.ones(7), 4]
    call = "predict" if "Regressor" in name else "transform"
    getattr(made(name).fit(frame.iloc[first], Y[first]), call)(frame[:21])
    with compilations() as seen:
        for train, test in others:
            getattr(fitted := made(name).fit(frame.iloc[train], Y[train]), call)(frame.iloc[test])
    assert seen == [] and list(fitted.feature_names_in_) == list(frame)
    if call == "transform":
        found = fitted.set_output(transform="pandas").transform(frame)
        assert list(found) == list(fitted.get_feature_names_out()) and found.index.equals(frame.index)


@pytest.mark.parametrize("loss", ["squared", "kl"])
def test_sparse_folds_with_their_own_vocabularies_share_a_compilation(loss):
    counts = sp.random_array((103, 200), density=0.1, rng=0).tocsr()
    ours.NMF(3, loss, random_state=0).fit(counts[:82, :190]).transform(counts[82:, :190])
    with compilations() as seen:
        model = ours.NMF(3, loss, random_state=0)
        left, new = model.fit_transform(counts[20:]), model.transform(counts[20:40])
    assert seen == [] and model.components_.shape == (3, 200)
    assert_close(new, left[:20], 0.02)
    assert_close(model.transform(counts[20:40].toarray()), new, 0.01)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_padding_changes_no_result(form):
    rows = np.where(X > 1.5, X, 0)
    found, expected = ours.PCA(0.9, random_state=0).fit(form(rows)), decomposition.PCA(0.9).fit(rows)
    for name in (
        "components_",
        "explained_variance_",
        "explained_variance_ratio_",
        "singular_values_",
        "mean_",
    ):
        assert_close(getattr(found, name), getattr(expected, name), 1e-3)
    assert_close(
        found.inverse_transform(found.transform(form(rows))),
        expected.inverse_transform(expected.transform(rows)),
        1e-3,
    )
    assert ours.PCA(random_state=0).fit(form(rows)).result_.converged
    assert_close(made("TruncatedSVD").fit(form(rows)).singular_values_, np.linalg.svd(rows)[1][:2], 1e-4)
    peer = decomposition.NMF(2, max_iter=2000).fit(rows)
    assert_close(made("NMF").fit(form(rows)).reconstruction_err_, peer.reconstruction_err_, 1e-3)
    peer = linear_model.QuantileRegressor(quantile=0.8, alpha=0).fit(rows, Y)
    assert_close(ours.QuantileRegressor(0.8).fit(form(rows), Y).predict(rows), peer.predict(rows), 1e-3)
    projection = ours.RandomProjection(4, random_state=0).fit(form(rows))
    assert_close(projection.transform(form(rows)), rows @ np.asarray(projection.sketch_.to_dense()).T, 1e-5)


def test_a_regressor_has_a_free_intercept_and_named_errors(key):
    found = ours.RobustRegressor(js.losses.lp(2), 1.0, ridge=30.0).fit(FRAME, Y + 1000)
    peer = linear_model.Ridge(30.0).fit(X, Y + 1000)
    assert_close(found.coef_, peer.coef_, 1e-3)
    assert_close(found.intercept_, peer.intercept_, 1e-5)
    result = made("RobustRegressor").fit(FRAME, Y).result_
    assert_close(result.stderr, js.regression.fit(key, FRAME.assign(one=1.0), Y, scale="mad").stderr, 0.01)
    assert [line.split()[0] for line in result.summary().splitlines()[10:12]] == ["j", "intercept"]


def test_robust_pca_ignores_outliers():
    clean = random_matrix(103, 2, float) @ random_matrix(2, 30, float, 1)
    dirty = np.where(np.random.default_rng(0).random(clean.shape) < 0.05, 100, clean)
    model = made("RobustPCA").fit(dirty)
    assert np.median(np.abs(model.inverse_transform(model.transform(dirty)) - clean).max(axis=1)) < 1e-3
    assert_close(model.components_ @ model.components_.T, np.eye(2), 1e-4)


def test_an_imputer_fills_categories_in_a_pipeline():
    truth = FRAME.assign(size=pd.Categorical(np.where(X.sum(axis=1) > 12, "large", "small")))
    hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    filled = make_pipeline(made("Imputer")).fit(truth.mask(hidden)).transform(truth.mask(hidden))
    assert (filled.dtypes == truth.dtypes).all()
    assert (filled["size"] == truth["size"])[hidden[:, -1]].mean() > 0.8
    assert np.abs(filled.iloc[:, :10] - X).to_numpy()[hidden[:, :10]].mean() < 0.15


def test_without_the_extra_the_error_names_it():
    script = """
import sys, jaxsketch as js
sys.modules["sklearn"] = None
try:
    js.sklearn
except ImportError as error:
    print(error)
"""
    assert "sklearn extra" in as_a_user("-c", script)
