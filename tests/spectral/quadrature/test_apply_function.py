import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

import jaxsketch as js
from tests.helpers import Recorder, assert_close, dense_function, random_matrix, with_spectrum

N = 120
apply_function = js.spectral.apply_function


@pytest.mark.thorough
@given(st.integers(1, N), st.floats(-4, 0), st.sampled_from([1e-12, 1.0, 1e12]), st.integers(0, 99))
def test_the_error_is_as_reported(distinct, low, scale, seed):
    A = with_spectrum(np.resize(np.logspace(low, 0, distinct), N))
    B = random_matrix(N, 3, seed=seed) * np.float32([1, 0, 1e-6])
    estimate = apply_function(jnp.sqrt, np.float32(scale) * A, B, 180)
    truth = scale**0.5 * dense_function(np.sqrt, A) @ B
    errors, sizes = (np.sqrt(np.mean(x**2, axis=0)) for x in (estimate.value - truth, truth))
    assert np.all(errors <= 2 * estimate.stderr[0] + 1e-5 * sizes)
    assert not estimate.converged or np.all(errors <= 1e-3 * sizes)
    assert estimate.converged or low < -1.5


def test_failure_is_visible():
    B = random_matrix(N, 3)
    for A in (
        with_spectrum(np.linspace(-1, 1, N)),
        np.eye(N, dtype=np.float32) + np.eye(N, k=1, dtype=np.float32),
    ):
        estimate = apply_function(jnp.sqrt, A, B, 180)
        assert np.isnan(estimate.value).all()
        assert not estimate.converged


@pytest.mark.thorough
def test_complex_functions_groups_of_columns_and_the_count_of_products(x64):
    A, B = with_spectrum(np.linspace(-3, 3, N), np.float64), random_matrix(N, 6, np.float64)
    recorder = Recorder(A)
    estimate = apply_function(lambda x: jnp.exp(1j * x), recorder, B, 240, max_stored_matvecs=90)
    assert estimate.converged
    assert_close(estimate.value, expm(1j * A) @ B, 1e-8)
    assert recorder.count == estimate.num_matvecs < 240
    assert max(block.shape[1] for block in recorder.blocks) == 2


@pytest.mark.thorough
def test_pytrees():
    tree = {"a": jnp.ones((2, 2)), "b": jnp.ones(3)}
    estimate = apply_function(jnp.exp, lambda x: {"a": 2 * x["a"], "b": -x["b"]}, tree, 20)
    assert_close(estimate.value["a"], np.full((2, 2), np.exp(2)))
    assert_close(estimate.value["b"], np.full(3, np.exp(-1)))
    assert estimate.stderr["a"].shape == (2, 2)


@pytest.mark.thorough
def test_derivatives_in_both_modes_also_where_lanczos_breaks_down():
    n = 30
    E, B, dB, C = (random_matrix(n, k, np.complex64, seed) for seed, k in enumerate((n, 2, 2, 2)))
    E, t = E + E.conj().T, 0.7

    def product(s, A):
        def f(x):
            return jnp.exp(1j * (t + s[2]) * x)

        return apply_function(f, A + s[0] * E, B + s[1] * dB, 40, rtol=1e-5).value

    forward = jax.jit(jax.jacfwd(product))
    reverse = jax.jit(jax.grad(lambda s, A: jnp.sum(C * product(s, A)).real))
    for eigenvalues in (np.linspace(-2, 2, n), np.ones(n), np.zeros(n)):
        A = with_spectrum(eigenvalues, np.complex64)
        U, dU = expm_frechet(1j * t * np.complex128(A), 1j * t * np.complex128(E))
        truth = np.stack([dU @ B, U @ dB, 1j * A @ U @ B], axis=-1)
        assert_close(forward(jnp.zeros(3), A), truth, 1e-4)
        assert_close(reverse(jnp.zeros(3), A), np.einsum("nk,nks->s", C, truth).real, 1e-4)


@pytest.mark.parametrize(
    ("B", "message"), [(np.ones(4), r"B has shape \(4,\)"), (np.ones((3, 9)), "9 columns"), ("x", "type str")]
)
def test_mistakes_are_named(B, message):
    with pytest.raises(ValueError, match=message):
        apply_function(jnp.exp, np.eye(3), B, 8)
