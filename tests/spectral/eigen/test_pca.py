"""PCA, and the SVD to a tolerance, against NumPy's SVD in double precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import jaxsketch as js
from jaxsketch.spectral import pca
from tests.helpers import assert_close, compilations, random_matrix, working_bytes

thorough = pytest.mark.thorough


def with_values(values, rows=400, seed=0, dtype=np.float32):
    left, right = (
        np.linalg.qr(random_matrix(n, len(values), dtype, seed + n).astype(np.result_type(dtype, float)))[0]
        for n in (rows, len(values))
    )
    return ((left * values) @ right.conj().T).astype(dtype)


def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(0.5 / np.arange(1, 201) ** 0.5, (400, 200)).astype(np.float32)


def assert_is_pca(found, A, rtol=1e-4):
    A, rank = np.asarray(A, np.result_type(A.dtype, float)), len(found.components)
    _, s, vh = np.linalg.svd(A - A.mean(axis=0), full_matrices=False)
    assert found.converged
    np.testing.assert_allclose(found.explained_variance, s[:rank] ** 2 / (len(A) - 1), rtol)
    np.testing.assert_allclose(found.explained_variance_ratio, s[:rank] ** 2 / np.sum(s**2), rtol)
    assert_close(found.mean, A.mean(axis=0))
    pivots = vh[np.arange(rank), np.argmax(np.abs(vh[:rank]), axis=1), None]
    assert_close(found.components, vh[:rank] * np.abs(pivots) / pivots, 100 * rtol)


@thorough(but=["csr_array"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix, BCOO.fromdense, pd.DataFrame])
def test_a_slowly_decaying_spectrum(key, form):
    A = counts()
    found = pca(key, form(A), 20)
    assert_is_pca(found, A)
    scores = (A - A.mean(axis=0)) @ np.asarray(found.components).T
    assert_close(found.transform(form(A)), scores)
    assert_close(found.transform(A[3]), scores[3])
    assert_close(found.inverse_transform(scores), scores @ np.asarray(found.components) + A.mean(axis=0))
    with compilations() as compiled:
        pca(key, form(2 * A), 20)
    assert not compiled


@thorough
def test_functions_repeated_entries_wide_and_complex_matrices(key):
    A = counts()
    rows, columns = np.tile(np.nonzero(A), 2)
    assert_is_pca(pca(key, sp.coo_array((A[rows, columns] / 2, (rows, columns)), A.shape), 5), A)
    assert_is_pca(pca(key, lambda x: jnp.asarray(A) @ x, 5, like=jnp.zeros(200)), A)
    assert_is_pca(pca(key, js.as_operator(sp.csr_array(A)).H, 5), A.T)
    Z = with_values(1 / np.arange(1, 151) ** 0.5, dtype=np.complex64) + np.complex64(2j)
    assert_is_pca(found := pca(key, Z, 5), Z)
    assert_close(found.transform(found.inverse_transform(np.eye(5))), np.eye(5), 1e-4)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.integers(-12, 12))
def test_columns_in_any_units_and_far_from_zero(seed, power):
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(50, 6)) * np.geomspace(1, 100, 6) + [1.7e9, 0, 0, 5, 0, 0]) * 10.0**power
    found = pca(jax.random.key(0), A, 6)
    assert_is_pca(found, A, 1e-3)
    assert_close(found.inverse_transform(found.transform(A)) - A.mean(axis=0), A - A.mean(axis=0), 1e-4)


@thorough
def test_a_sparse_column_far_from_zero_spoils_no_variance(key):
    A = counts()
    A[:, 7] = 2020 + np.arange(400) % 3
    assert_is_pca(pca(key, sp.csr_array(A), 5), A, 2e-3)


SPECTRA = {
    "slow": 1 / np.arange(1, 201) ** 0.1,
    "one giant": np.append(1e4, np.linspace(1, 0.5, 199)),
    "steep": 0.7 ** np.arange(200),
    "repeated": np.append(np.ones(40), np.linspace(0.7, 0.1, 160)),
    "low rank": np.append([3, 2, 1], np.zeros(197)),
    "zero": np.zeros(200),
}


@thorough
@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("is_wide", [False, True])
def test_an_svd_meets_its_tolerance(key, name, is_wide):
    A = with_values(SPECTRA[name])
    A = A.T if is_wide else A
    u, s, vh = (np.asarray(part, float) for part in js.svd(key, A, 30, rtol=1e-4))
    allowed = 1e-4 * s + 1e-5 * s[0]
    assert (np.abs(s - SPECTRA[name][:30]) <= allowed).all()
    assert (np.linalg.norm(A @ vh.T - s * u, axis=0) <= allowed).all()
    assert (np.linalg.norm(A.T @ u - s * vh.T, axis=0) <= allowed).all()
    assert_close(u.T @ u, np.eye(30), 1e-4)
    assert_close(vh @ vh.T, np.eye(30), 1e-4)


@thorough
def test_a_missed_tolerance_shows(key):
    A = with_values(np.linspace(1, 0.99, 200))
    assert np.isnan(js.svd(key, A, 5, rtol=1e-6, num_iterations=0).s).any()
    found = pca(key, A, 5, rtol=1e-6, max_restarts=0)
    assert not found.converged
    assert found.residuals.max() > 1e-5
    A[0, 0] = np.nan
    found = pca(key, A, 5)
    assert not found.converged
    assert np.isnan(found.explained_variance).all()


@thorough
def test_derivatives_are_those_of_the_dense_computation(x64, key):
    A = counts().astype(float)

    def ours(A):
        found = pca(key, A, 3, rtol=1e-9)
        return found.explained_variance_ratio, found.components

    def dense(A):
        _, s, vh = jnp.linalg.svd(A - A.mean(axis=0), full_matrices=False)
        return s[:3] ** 2 / jnp.sum(s**2), vh[:3]

    def gradient(method):
        return jax.jit(jax.grad(lambda A: jnp.sum((parts := method(A))[0]) + jnp.sum(parts[1] ** 4)))(A)

    assert_close(gradient(ours), gradient(dense), 1e-6)


@thorough
def test_a_sparse_matrix_is_never_made_dense(key):
    op = js.as_operator(sp.eye_array(200_000, dtype=np.float32, format="csr"))
    assert working_bytes(lambda op: pca(key, op, 2).components, op) < 2**30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key, A: pca(key, A, 7), "rank=7"),
        (lambda key, A: pca(key, A[:1], 1), "one row"),
        (lambda key, A: pca(key, A, 2, rtol=0), "rtol=0"),
        (lambda key, A: pca(key, A, 6).transform(A.T), "X has 50 columns"),
        (lambda key, A: pca(key, A, 6).inverse_transform(A.T), "pass 6 for each row"),
        (lambda key, A: js.svd(key, A, 2, "one-pass", rtol=0.1), "neither a method"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key, random_matrix(50, 6))


def variances_of(A):
    moved = np.float64(A) - A[0]
    # LAPACK keeps the small values if the large columns come first.
    return np.linalg.svd((moved - moved.mean(0))[:, np.argsort(-moved.std(0))], compute_uv=False)[:3] ** 2 / (
        len(A) - 1
    )


@pytest.mark.parametrize("width", [20, 200])
@pytest.mark.thorough
def test_a_column_of_time_stamps_hides_no_other(key, width):
    A = np.random.default_rng(0).normal(size=(2000, width)) * np.r_[3, 2, np.ones(width - 2)]
    for unit in (3600, 3_600_000):
        A[:, 7] = 1.7e9 + unit * np.arange(2000)
        found = js.spectral.pca(key, A, 3)
        assert found.converged
        np.testing.assert_allclose(found.explained_variance, variances_of(A), 2e-3)
        np.testing.assert_allclose(np.var(found.transform(A), 0, ddof=1), variances_of(A), 2e-3)
    # Once all columns share the large values, float32 has lost the small ones.
    A[:, 7] = 1e7 * A[:, 8]
    assert not js.spectral.pca(key, A @ np.linalg.qr(A[:width] / A.std(0))[0], 3).converged


@pytest.mark.parametrize("form", ["float32", "float64", "blocks", "wide blocks"])
@pytest.mark.thorough
def test_a_sparse_column_far_from_zero_does_not_cancel(key, form):
    A = sp.random_array((600, 1100 if form == "wide blocks" else 200), density=0.02, rng=0).toarray()
    A[:, 7] = 20240101 + (form != "float32") * np.arange(600) % 3
    given = sp.csr_array(A.astype(np.float32) if form == "float32" else A)
    found = js.spectral.pca(key, [given[:250], given[250:]] if "blocks" in form else given, 3)
    assert found.converged
    np.testing.assert_allclose(found.explained_variance, variances_of(A), 2e-3)
    np.testing.assert_allclose(found.explained_variance_ratio, variances_of(A) / A.var(0, ddof=1).sum(), 2e-3)
    np.testing.assert_allclose(np.var(found.transform(given), 0, ddof=1), variances_of(A), 2e-3)


@pytest.mark.thorough
def test_a_small_deficient_table_needs_no_restart(key):
    X = random_matrix(12, 2) @ random_matrix(2, 5, seed=1)
    fit = js.spectral.pca(key, X, 4, max_restarts=0)
    assert fit.converged
    assert_close(fit.explained_variance, np.linalg.eigvalsh(np.cov(X.T))[:0:-1])


@pytest.mark.thorough
def test_a_share_of_the_variance_gives_the_fewest_components_that_explain_it(key):
    A = (np.random.default_rng(0).normal(size=(300, 80)) * 0.95 ** np.arange(80)).astype(np.float32)
    variances = np.linalg.svd(A - A.mean(0), compute_uv=False) ** 2
    for share, form in ((0.5, A), (0.95, A), (0.5, [A[:100], A[100:]])):
        found = js.spectral.pca(key, form, share)
        count = 1 + np.sum(np.cumsum(variances) < share * variances.sum())
        np.testing.assert_allclose(found.explained_variance, variances[:count] / 299, 1e-3)
        assert found.transform(A).shape == (300, count)
    assert js.spectral.pca(key, np.ones((300, 80)), 0.9).components.shape == (1, 80)
    with pytest.raises(ValueError, match="found on the host"):
        jax.jit(lambda A: js.spectral.pca(key, A, 0.5))(A)
