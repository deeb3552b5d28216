import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxsketch as js
from tests.helpers import (
    Recorder,
    assert_calibrated,
    assert_close,
    assert_unbiased,
    compilations,
    dense_function,
    random_matrix,
    repeated,
    rmse,
    spectra,
    with_spectrum,
)

N, BUDGET = 400, 160
SPECTRA = spectra(N, step=20)


def power(p):
    """Every exponent shares one compilation, since an array that f closes over is a leaf."""
    exponent = jnp.float32(p)
    return lambda x: x**exponent


@pytest.mark.thorough
@pytest.mark.parametrize("p", [0.5, 3])
@pytest.mark.parametrize("name", ["flat", "inverse square", "step", "rank 5"])
def test_intervals_cover(name, p):
    A, f = with_spectrum(SPECTRA[name]), power(p)
    estimates = repeated(lambda key: js.trace_of(key, f, A, BUDGET), 30)
    assert estimates.num_matvecs.max() <= BUDGET
    assert_calibrated(estimates, np.sum(SPECTRA[name] ** p))


def test_deflation_takes_out_both_ends():
    eigenvalues = np.concatenate([[-9, -7, 8, 10], np.linspace(-1, 1, N - 4)])
    A = with_spectrum(eigenvalues)
    estimates = repeated(lambda key: js.trace_of(key, power(4), A, BUDGET), 10)
    # One exact sample for each product would leave a hundred times as much.
    assert rmse(estimates, np.sum(eigenvalues**4)) < np.sqrt(2 * np.sum(eigenvalues**8) / BUDGET) / 100


def test_a_known_diagonal_makes_a_linear_function_exact(key):
    assert_close(js.trace_of(key, power(1), with_spectrum(SPECTRA["flat"]), BUDGET).value, 2.0 * N)


def test_an_unresolved_singularity_does_not_converge():
    A = with_spectrum(np.logspace(0, -5, N))
    assert not repeated(lambda key: js.trace_of(key, power(-1), A, BUDGET), 10).converged.any()


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_scales(key, scale):
    A = with_spectrum(SPECTRA["inverse square"])
    plain, scaled = (js.trace_of(key, power(0.5), np.float32(c) * A, BUDGET) for c in (1, scale))
    assert scaled.converged
    assert abs(scaled.value - scale**0.5 * plain.value) <= 3 * scale**0.5 * plain.stderr


@pytest.mark.parametrize("budget", [BUDGET, N])
def test_nan_outside_the_domain_and_for_a_matrix_that_is_not_hermitian(key, budget):
    indefinite = with_spectrum(np.append(SPECTRA["flat"][1:], -0.5))
    for A, p in ((indefinite, 0.5), (random_matrix(N, N), 2), (np.full_like(indefinite, np.inf), 2)):
        estimate = js.trace_of(key, power(p), A, budget)
        assert np.isnan(estimate.value)
        assert not estimate.converged


@pytest.mark.thorough
def test_estrada_index_of_a_sparse_graph_under_vmap(x64):
    upper = sp.triu(sp.random_array((500, 500), density=0.02, rng=0) > 0, 1)
    A = (upper + upper.T).astype(np.float32)
    estimates = jax.vmap(lambda key: js.trace_of(key, jnp.exp, A, 200))(
        jax.random.split(jax.random.key(0), 8)
    )
    truth = np.trace(dense_function(np.exp, A.toarray()))
    assert estimates.value.dtype == np.float32
    assert rmse(estimates, truth) < min(2 * estimates.stderr.mean(), 0.01 * truth)


@pytest.mark.thorough
def test_the_budget_counts_every_product_in_complex_double_precision(key, x64):
    A = with_spectrum(5 / np.arange(1, 201), np.complex128)
    recorder = Recorder(A)
    estimate = js.trace_of(key, jnp.sin, recorder, 99, rank=40, depth=6)
    assert 80 < recorder.count == estimate.num_matvecs <= 99
    assert abs(estimate.value - np.trace(dense_function(np.sin, A)).real) < 4 * estimate.stderr < 1


@pytest.mark.parametrize("budget", [BUDGET, N])
@pytest.mark.thorough
def test_derivatives_in_the_matrix_and_in_the_function(budget):
    factor = random_matrix(N, 5)
    bump = factor @ factor.T / N

    def value(t, key, A):
        return js.trace_of(key, lambda x: jnp.exp(t[0] * x), A + t[1] * bump, budget).value

    derivative = jax.jit(jax.grad(value))
    for name in ("flat", "rank 5", "inverse square"):
        A = with_spectrum(SPECTRA[name])
        exponential = dense_function(lambda x: np.exp(2 * x), A)
        samples = repeated(lambda key: derivative(jnp.array([2.0, 0]), key, A), 2 if budget == N else 20)  # noqa: B023
        assert_unbiased(samples[:, 0], np.sum(exponential * A), rtol=1e-4)
        assert_unbiased(samples[:, 1], 2 * np.sum(exponential * bump), rtol=1e-3)


def test_the_gradient_is_finite_at_a_cusp(key):
    gradient = jax.grad(lambda A: js.trace_of(key, jnp.sqrt, A, 3).value)(jnp.diag(jnp.array([4.0, 0, 0])))
    assert_close(gradient, np.diag([0.25, 0, 0]))


def test_a_new_closure_compiles_nothing(key):
    A = with_spectrum(SPECTRA["flat"])
    first, second = power(2), power(3)
    js.trace_of(key, first, A, BUDGET)
    with compilations() as seen:
        js.trace_of(key, second, 2 * A, BUDGET)
    assert not seen


@pytest.mark.parametrize(
    ("f", "message"),
    [("exp", "f is of type str"), (lambda x: jnp.stack([x, x]), "scalar"), (lambda x: 1j * x, "complex")],
)
def test_mistakes_are_named(key, f, message):
    with pytest.raises(ValueError, match=message):
        js.trace_of(key, f, np.eye(3), 3)
