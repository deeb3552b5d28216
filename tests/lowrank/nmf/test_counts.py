"""The Kullback-Leibler loss and fixed components, against closed forms, SciPy and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy.optimize import minimize, nnls
from scipy.special import kl_div
from sklearn.decomposition import NMF

import jaxsketch as js
from jaxsketch.lowrank import nonnegative
from tests.helpers import assert_close, assert_portable

each_loss = pytest.mark.parametrize("loss", ["kl", "squared"])


def planted(n, d, rank, seed=0, size=3.0, shape=0.5):
    rng = np.random.default_rng(seed)
    left, right = rng.gamma(shape, size=(n, rank)), rng.gamma(shape, size=(rank, d))
    return rng.poisson(size * left @ right).astype(float), right


def divergence(A, fit, weights=1):
    return np.nansum(weights * kl_div(A, np.asarray(fit.left, float) @ np.asarray(fit.right, float)))


def test_rank_one_is_the_model_of_independence(key):
    A = planted(9, 7, 3)[0]
    fit = nonnegative(key, A, 1, loss="kl")
    assert fit.converged
    assert_close(fit.to_dense(), np.outer(A.sum(1), A.sum(0)) / A.sum(), 1e-5)
    assert_close(fit.loss, divergence(A, fit), 1e-4)


@pytest.mark.thorough
def test_the_simplest_inputs(key):
    assert_close(nonnegative(key, [[1, 2], [2, np.nan]], 1, loss="kl").entries(1, 1), 4, 1e-4)
    for A in (np.zeros((2, 2)), sp.csr_array((9, 9)), np.eye(2), sp.eye_array(9).tocsr()[:, :2]):
        fit = nonnegative(key, A, 2, loss="kl")
        assert fit.converged and abs(fit.loss) < 1e-4
        np.testing.assert_allclose(fit.to_dense(), sp.csr_array(A).toarray(), atol=1e-4)


@pytest.mark.thorough
@pytest.mark.optimised
@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([0.3, 3, 1000]), st.sampled_from([0, 0.2]), st.integers(-9, 9))
def test_no_local_search_improves_on_a_converged_fit(seed, size, missing, power):
    rng, unit = np.random.default_rng(seed), 10.0**power
    A, weights = planted(14, 10, 3, seed, size)[0], 0.5 + rng.random((14, 10))
    weights[is_missing := rng.random(A.shape) < missing] = 0
    table = np.where(is_missing, np.nan, A)
    fit = nonnegative(jax.random.key(seed), unit * table, 3, weights, loss="kl", ridge=0.05)

    def loss(x):
        left, right = x[:42].reshape(14, 3), x[42:].reshape(3, 10)
        slopes = weights * (1 - A / (left @ right))
        gradient = np.append(slopes @ right.T, left.T @ slopes) + 0.1 * x
        return np.sum(weights * kl_div(A, left @ right)) + 0.05 * x @ x, gradient

    start = np.maximum(np.append(fit.left, fit.right).astype(float) / unit**0.5, 1e-12)
    best = minimize(loss, start, jac=True, bounds=[(1e-12, None)] * 72, options={"ftol": 1e-13}).fun
    assert fit.converged
    np.testing.assert_allclose([fit.loss / unit, loss(start)[0]], best, 1e-3)


@pytest.mark.thorough
@pytest.mark.optimised
def test_sparse_counts_reach_the_loss_of_scikit_learn_in_every_form(key):
    A = planted(300, 500, 4, size=1.0, shape=0.15)[0]
    sparse = sp.coo_array(A)
    assert sparse.nnz < A.size / 5
    peer = NMF(4, beta_loss="kullback-leibler", solver="mu", init="nndsvda", max_iter=300, tol=0)
    theirs = kl_div(A, peer.fit_transform(A) @ peer.components_).sum()
    halves = sp.coo_array((np.tile(sparse.data / 2, 2), np.tile(sparse.coords, 2)), A.shape)
    for form in (A, halves, js.as_operator(sparse.T).H, BCOO.from_scipy_sparse(sparse)):
        fit = nonnegative(key, form, 4, loss="kl")
        assert fit.converged and divergence(A, fit) < 1.001 * theirs
        assert_close(fit.loss, divergence(A, fit), 1e-4)
    assert_close(fit.fit_rows(sparse.tocsr()[:50]).to_dense(), fit.to_dense()[:50], 0.01)
    A[A == 3] = np.nan
    fit = nonnegative(key, sp.csr_array(A), 4, loss="kl")
    assert_close(fit.loss, divergence(A, fit), 1e-4)
    assert_close(fit.loss, nonnegative(key, A, 4, loss="kl").loss, 2e-3)


@pytest.mark.thorough
def test_memory_follows_the_stored_entries(key):
    places = np.random.default_rng(0).integers(200_000, size=(2, 50_000))
    op = js.as_operator(sp.coo_array((np.ones(50_000, np.float32), places), (200_000, 200_000)))
    program = jax.jit(lambda op: nonnegative(key, op, 4, loss="kl").left).lower(op).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * 2**20


@pytest.mark.thorough
def test_a_word_that_no_component_has_does_not_spoil_a_new_row(key):
    A = planted(20, 8, 2)[0] * (np.arange(8) > 0)
    fit = nonnegative(key, A, 2, loss="kl")
    new = fit.fit_rows(A + (np.arange(8) == 0))
    assert new.converged and np.isinf(new.loss)
    assert_close(new.left, fit.left, 0.01)


@pytest.mark.thorough
@each_loss
def test_fixed_components_stay_and_the_others_are_found(key, loss):
    A, truth = planted(200, 30, 3, size=200.0)
    frame, known = pd.DataFrame(A, columns=[f"w{j}" for j in range(30)]), 1e-3 * truth[:2]
    fit = nonnegative(
        key, frame, 3, loss=loss, fixed=pd.DataFrame(known, columns=frame.columns).iloc[:, ::-1]
    )
    np.testing.assert_array_equal(fit.right[:2], known.astype(np.float32))
    assert fit.converged and np.corrcoef(fit.right[2], truth[2])[0, 1] > 0.99
    assert fit.loss < 1.05 * nonnegative(key, A, 3, loss=loss).loss
    assert fit.entries(3, "w7") == fit.entries(3, 7)


@pytest.mark.thorough
def test_with_all_components_fixed_it_is_nonnegative_least_squares(key):
    A, truth = planted(20, 12, 3)
    assert_close(nonnegative(key, A, 3, fixed=truth).left, [nnls(truth.T, row)[0] for row in A], 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(("loss", "held"), [("kl", 0), ("kl", 1), ("squared", 1)])
def test_derivatives_agree_with_differences(key, x64, loss, held):
    A, truth = planted(12, 9, 2, size=20.0)
    A[2, 3] = np.nan

    @jax.jit
    def outcome(A, weights, ridge, fixed):
        options = {"loss": loss, "ridge": ridge, "fixed": fixed if held else None, "rtol": 1e-15}
        fit = nonnegative(key, A, 2, weights, num_starts=1, **options)
        return jnp.append(fit.to_dense(), fit.loss)

    point = A, np.ones(A.shape), np.float64(0.1), truth[:1] + 0.1
    change = tuple(np.nan_to_num(x) * np.cos(np.arange(x.size)).reshape(x.shape) for x in point)
    up, down = (outcome(*(x + h * dx for x, dx in zip(point, change, strict=True))) for h in (1e-3, -1e-3))
    found = jax.jvp(outcome, point, change)[1]
    assert_close(found[:-1], (up - down)[:-1] / 2e-3, 2e-3)
    assert_close(found[-1], (up - down)[-1] / 2e-3, 2e-3)


@pytest.mark.thorough
def test_the_gradient_in_sparse_counts_is_the_log_ratio_and_lowers_for_accelerators(key):
    sparse = BCOO.fromdense(jnp.asarray(planted(30, 40, 2, size=0.5, shape=0.2)[0]))

    def fitted(values):
        return nonnegative(key, BCOO((values, sparse.indices), shape=sparse.shape), 2, loss="kl")

    gradient = jax.grad(lambda values: fitted(values).loss)
    means = fitted(sparse.data).entries(*sparse.indices.T)
    assert_close(jax.jit(gradient)(sparse.data), np.log(sparse.data / means), 0.01)
    assert_portable(gradient, sparse.data)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (np.eye(3), {"loss": "poisson"}, "loss='poisson'"),
        (-np.eye(3), {"loss": "kl"}, r"A\[0, 0\] is -1; the Kullback"),
        (-sp.eye_array(9), {"loss": "kl"}, r"A\[0, 0\] is -1; the Kullback"),
        (np.eye(3), {"loss": "kl", "method": "sketched"}, "takes neither"),
        (np.eye(3), {"fixed": np.ones((3, 3))}, "1 to 2 real rows of 3"),
        (np.eye(3), {"fixed": [1, -1, 0]}, "negative"),
    ],
)
def test_mistakes_are_named(key, A, options, message):
    with pytest.raises(ValueError, match=message):
        nonnegative(key, A, 2, **options)
