import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.linalg._lanczos import extend_krylov, extend_lanczos, ritz_pairs, start_krylov, start_lanczos
from tests.helpers import assert_close, random_matrix, with_spectrum

N = 24
few_values = st.lists(st.integers(-3, 3), min_size=N, max_size=N).map(np.array)


@jax.jit
def chains_of(A, block, depth):
    lanczos = extend_lanczos(start_lanczos(block, 40, keep_basis=False), lambda x: A @ x, depth)
    return lanczos, ritz_pairs(lanczos)


@jax.jit
def krylov_of(A, block):
    key = jax.random.key(0)
    return extend_krylov(key, start_krylov(key, block, 18), lambda x: A @ x)


@given(few_values, st.integers(1, 20), st.sampled_from([1e-12, 1.0, 1e12]))
def test_gauss_rules_match_the_moments_also_past_a_breakdown(eigenvalues, depth, scale):
    A, block = with_spectrum(eigenvalues / 3, np.complex64), random_matrix(N, 3, np.complex64)
    lanczos, ritz = chains_of(scale * A, block, depth)
    unit = block / np.linalg.norm(block, axis=0)
    for power in range(min(2 * depth, 8)):
        moments = np.sum(unit.conj() * (np.linalg.matrix_power(A, power) @ unit), axis=0).real
        rules = np.sum(ritz.vectors[:, 0] ** 2 * (ritz.values / scale) ** power, axis=1)
        np.testing.assert_allclose(rules, moments, atol=2e-5)
    assert not lanczos.is_skew().any()


def test_chains_stop_at_an_invariant_space_and_keep_a_zero_column_finite():
    block = random_matrix(N, 3, np.complex64) * np.float32([1, 1, 0])
    lanczos, ritz = chains_of(2 * np.eye(N, dtype=np.complex64), block, 20)
    assert lanczos.depth == 1
    assert_close(ritz.values[:, 0], [2, 2, 0])


@given(few_values, st.sampled_from([1e-12, 1.0, 1e12]))
def test_krylov_basis_stays_orthonormal_through_breakdowns(eigenvalues, scale):
    A = with_spectrum(eigenvalues, np.complex64)
    basis, matrix, size = map(np.asarray, krylov_of(scale * A, random_matrix(N, 3, np.complex64)))
    assert size == 18
    assert_close(basis.conj().T @ basis, np.eye(21))
    np.testing.assert_allclose(A @ basis[:, :18], basis @ (matrix / scale), atol=1e-5 * np.abs(A).max())


@pytest.mark.parametrize("skew", [1, 1j])
def test_chains_notice_a_matrix_that_is_not_hermitian(skew):
    A = with_spectrum(np.linspace(1, 2, N), np.complex64) + 0.1 * skew * np.eye(N, k=1, dtype=np.complex64)
    lanczos, _ = chains_of(A, random_matrix(N, 3, np.complex64), 5)
    assert lanczos.is_skew().any()
