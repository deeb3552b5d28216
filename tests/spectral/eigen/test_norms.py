import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import jaxsketch as js
from tests.helpers import (
    Recorder,
    assert_calibrated,
    assert_close,
    assert_unbiased,
    random_matrix,
    repeated,
    with_spectrum,
)

schatten_norm = js.spectral.schatten_norm
LEFT, RIGHT = (np.linalg.qr(random_matrix(rows, 300, np.complex128))[0] for rows in (300, 450))


def with_singular_values(values):
    return ((LEFT * values) @ RIGHT.conj().T).astype(np.complex64)


@pytest.mark.parametrize("p", [1, 2, math.inf])
@pytest.mark.thorough
def test_intervals_cover_at_any_scale(p):
    i = np.arange(1.0, 301)
    for values in (1e25 / i, 1e-25 * np.append(3, np.linspace(2, 1, 299)), 1.0 * (i <= 5)):
        A = with_singular_values(values)
        estimates = repeated(lambda key: schatten_norm(key, A, 240, p), 15)  # noqa: B023
        assert (estimates.value.dtype, estimates.num_matvecs.max() <= 240) == (np.float32, True)
        if p == 1 and not values[-1]:
            # The interval also holds for a sixth value of 2e-4, which Aᴴ A cannot tell from 0.
            low, high = estimates.interval()
            assert estimates.converged.all()
            assert np.all((low < 5) & (high > 5 + 2e-4))
            assert np.median(high - low) < 3e-3
            assert_close(estimates.value, np.full(15, 5), 1e-5)
        else:
            assert_calibrated(estimates, np.linalg.norm(values, p))
    zero = schatten_norm(jax.random.key(0), 0 * A, 240, p)
    assert (zero.value, zero.converged) == (0, True)
    assert not schatten_norm(jax.random.key(0), np.nan * A, 240, p).converged


@pytest.mark.parametrize("p", [40, math.inf])
@pytest.mark.thorough(but=["inf"])
def test_hermitian_matrices_take_one_product_a_step(key, p):
    eigenvalues = np.append([-50, 49], np.linspace(-1, 1, 198))
    recorder = Recorder(with_spectrum(eigenvalues))
    estimate = schatten_norm(key, js.as_operator(recorder, structure="hermitian"), 60, p)
    assert recorder.count == estimate.num_matvecs <= 60
    assert_close(estimate.value, np.linalg.norm(eigenvalues, p))


@pytest.mark.thorough
def test_a_shallow_spectral_norm_is_a_lower_bound_that_says_so(key):
    recorder = Recorder(random_matrix(200, 100))
    estimate = js.spectral.spectral_norm(key, recorder, 15)
    assert recorder.count == estimate.num_matvecs == 15
    assert not estimate.converged
    assert estimate.value < np.linalg.norm(recorder.matrix, 2) < estimate.value + 4 * estimate.stderr


def test_frobenius_needs_no_adjoint(key):
    A = random_matrix(100, 200)
    op = LinearOperator(A.shape, lambda x: A @ x, dtype=A.dtype)
    estimate = js.spectral.frobenius_norm(key, op, 50)
    assert abs(estimate.value - np.linalg.norm(A)) < 4 * estimate.stderr < 0.05 * estimate.value
    with pytest.raises(ValueError, match="no adjoint"):
        js.spectral.spectral_norm(key, op, 50)


@pytest.mark.thorough
@pytest.mark.parametrize("p", [0.5, 2, math.inf])
def test_small_matrices_are_exact_with_finite_gradients(key, p):
    estimate = schatten_norm(key, np.array([[1, 1j], [1j, -1]]), 2, p)
    assert_close(estimate.value, 2.0)
    # A singular value that is 0 up to rounding may add its p-th power.
    assert estimate.stderr < 16 * np.finfo(np.float32).eps ** min(p, 1)
    gradient = jax.jit(jax.grad(lambda A: schatten_norm(key, A, 3, p).value))
    assert_close(gradient(jnp.diag(jnp.array([2.0, 0, 0]))), np.diag([1.0, 0, 0]))
    assert np.isfinite(gradient(jnp.zeros((3, 3)))).all()


@pytest.mark.parametrize("p", [3, math.inf])
@pytest.mark.thorough
def test_derivatives(p):
    values = 1 / np.arange(1.0, 301)
    A, E = with_singular_values(values), with_singular_values(np.cos(np.arange(300)))
    truth = np.sum((values / np.linalg.norm(values, p)) ** min(p - 1, 999) * np.cos(np.arange(300)))
    derivative = jax.jit(jax.grad(lambda t, key: schatten_norm(key, A + t * E, 100, p).value))
    assert_unbiased(repeated(lambda key: derivative(0.0, key), 20), truth, rtol=1e-3)


@pytest.mark.parametrize(
    ("budget", "p", "message"), [(50, 0, "p=0"), (50, 65, "p=65"), (16, 1, "at least 17")]
)
def test_mistakes_are_named(key, budget, p, message):
    with pytest.raises(ValueError, match=message):
        schatten_norm(key, np.eye(100), budget, p)
