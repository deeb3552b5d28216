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
    coverage,
    random_matrix,
    repeated,
    rmse,
    with_spectrum,
)

# One size and one budget, so that most tests share two compilations.
N, BUDGET = 400, 160
I = np.arange(1.0, N + 1)  # noqa: E741
SPECTRA = {
    "flat": np.linspace(3, 1, N),
    "inverse": 1 / I,
    "exponential": 0.7**I + 1e-3,
    "step": np.where(I <= 20, 1, 1e-3),
    "Laplacian": 2 - 2 * np.cos(np.pi * I / (N + 1)) + 1e-4,
}


def exact(A, shift=0.0):
    return np.log(np.linalg.eigvalsh(A.astype(np.promote_types(A.dtype, float))) + shift).sum()


@pytest.mark.parametrize("shift", [0.0, 1e-3])
@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.thorough
def test_intervals_cover(name, shift):
    A = with_spectrum(SPECTRA[name])
    estimates = repeated(lambda key: js.logdet(key, A, BUDGET, shift), 40)
    assert estimates.num_matvecs.max() <= BUDGET
    assert_calibrated(estimates, exact(A, shift))


@pytest.mark.thorough
@pytest.mark.parametrize("shift", [0.0, 1e-2])
def test_a_decaying_spectrum_is_far_better_than_plain_probes_could_be(shift):
    eigenvalues = 100 * 0.7**I + 1e-2
    A = with_spectrum(eigenvalues - shift)
    # Hutchinson's error if each product were one with log A itself.
    plain = np.sqrt(2 * N * np.var(np.log(eigenvalues)) / BUDGET)
    # Without the shift, the RMSE of 400 keys is 0.29 of that. That of 40 has a standard error of 11%.
    bound = plain / 4 if shift else 0.39 * plain
    assert rmse(repeated(lambda key: js.logdet(key, A, BUDGET, shift), 40), exact(A, shift)) < bound


@pytest.mark.thorough
@pytest.mark.parametrize("shift", [0.0, 1e-9])
def test_scaling_rows_and_columns_costs_no_accuracy(shift):
    A, scales = with_spectrum(SPECTRA["flat"]), np.logspace(-2, 6, N, dtype=np.float32)
    truth = exact(A) + 2 * np.log(np.float64(scales)).sum()
    assert (
        rmse(repeated(lambda key: js.logdet(key, A * scales * scales[:, None], BUDGET, shift), 10), truth) < 1
    )


@pytest.mark.thorough
def test_too_shallow_a_quadrature_is_covered_or_flagged():
    A = with_spectrum(np.logspace(0, -6, N))
    estimates = repeated(lambda key: js.logdet(key, A, BUDGET), 40)
    low, high = estimates.interval()
    assert rmse(estimates, exact(A)) > 30
    assert np.all(((low < exact(A)) & (exact(A) < high)) | ~estimates.converged)


@pytest.mark.thorough
@pytest.mark.parametrize("shift", [0.0, 1e-3])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_matrix_adds_its_logarithm(key, scale, shift):
    A = with_spectrum(SPECTRA["exponential"])
    plain, scaled = (js.logdet(key, np.float32(c) * A, BUDGET, c * shift) for c in (1, scale))
    assert scaled.converged
    assert abs(scaled.value - N * np.log(scale) - plain.value) < 4 * plain.stderr + 0.01


@pytest.mark.thorough
@pytest.mark.parametrize("shift", [0.0, 1e-3])
@pytest.mark.parametrize(
    "A",
    [
        with_spectrum(np.append(np.linspace(1, 2, N - 1), -0.01)),
        with_spectrum(np.append(np.linspace(1, 2, N - 2), [-1, -1])),
        with_spectrum(np.append(0.7 ** I[1:] + 0.01, -0.005)),
        -np.eye(N, dtype=np.float32),
        np.eye(N, dtype=np.float32) + np.eye(N, k=1, dtype=np.float32) / 2,
        np.full((N, N), np.nan, np.float32),
    ],
    ids=["slightly indefinite", "two negative", "decaying", "negative", "not symmetric", "nan"],
)
def test_a_matrix_that_is_not_positive_definite_gives_nan(A, shift):
    estimates = repeated(lambda key: js.logdet(key, A, BUDGET, shift), 10)
    assert np.isnan(estimates.value).all()
    assert not estimates.converged.any()


def test_a_singular_matrix_never_converges():
    A = with_spectrum((I <= 5) * 1.0)
    assert not repeated(lambda key: js.logdet(key, A, BUDGET), 10).converged.any()


@pytest.mark.thorough
@pytest.mark.parametrize(("eigenvalues", "shift"), [(np.cos(I), 1.5), (1 / I + 1, -0.9), (0 * I, 2.0)])
def test_only_the_shifted_matrix_need_be_definite(eigenvalues, shift):
    A = with_spectrum(eigenvalues)
    assert coverage(repeated(lambda key: js.logdet(key, A, BUDGET, shift), 20), exact(A, shift)) >= 0.7


@pytest.mark.thorough
def test_lanczos_may_end_at_once(key):
    estimate = js.logdet(key, lambda x: 2 * x, 30, like=jnp.zeros(100))
    assert estimate.converged
    assert_close(estimate.value, 69.3147)


@pytest.mark.thorough
@pytest.mark.parametrize(("n", "expected"), [(1000, -693.147), (1001, -693.840)])
def test_no_switch_by_size(key, n, expected):
    def estimate(A):
        return js.logdet(key, A, 16).value

    A = 0.5 * jnp.eye(n)
    assert_close(estimate(A) if n % 2 else jax.jit(estimate)(A), expected, 1e-6)


def test_small_matrices_are_exact(key):
    estimate = js.logdet(key, np.array([[2, 1j], [-1j, 2]]), 10)
    assert (estimate.value.dtype, estimate.num_matvecs) == (np.float32, 2)
    assert abs(estimate.value - np.log(3.0)) < 2 * estimate.stderr < 1e-5
    assert_close(estimate.value, np.log(3))
    for bad in ([[1, 2], [2, 1]], [[-1, 0], [0, -1]], [[1, 1], [0, 1]], [[1, 1], [1, 1]]):
        assert not js.logdet(key, np.complex64(bad), 10).converged
    assert js.logdet(key, np.zeros((0, 0)), 10).value == 0
    A = with_spectrum([1, 1, 1, 2])
    assert_close(jax.grad(lambda A: js.logdet(key, A, 4).value)(A), np.linalg.inv(A))


def test_the_laplacian_of_a_small_graph_is_singular(key):
    for seed in range(20):
        weights = np.abs(random_matrix(50, 50, seed=seed))
        laplacian = np.diag((weights + weights.T).sum(axis=0)) - weights - weights.T
        assert np.isnan(js.logdet(key, laplacian, 50).value)


@pytest.mark.thorough
def test_the_budget_counts_every_product_in_complex_double_precision(key, x64):
    A = with_spectrum(0.7 ** I[:200], np.complex128)
    recorder = Recorder(A)
    estimate = js.logdet(key, recorder, 101, 1e-4, diagonal=np.diagonal(A))
    assert estimate.value.dtype == np.float64
    assert 80 < recorder.count == estimate.num_matvecs <= 101
    assert abs(estimate.value - exact(A, 1e-4)) < 4 * estimate.stderr < 0.1


@pytest.mark.thorough
def test_sparse_matrices_under_vmap_keep_float32(key, x64):
    n = 3000
    laplacian = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).astype(np.float32)
    shifts = np.array([0.1, 1.0])
    estimates = jax.vmap(lambda shift: js.logdet(key, laplacian, 200, shift, rank=0))(shifts)
    truth = np.log(2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) + shifts[:, None]).sum(axis=1)
    assert estimates.value.dtype == estimates.stderr.dtype == np.float32
    assert np.all(np.abs(estimates.value - truth) < 4 * estimates.stderr)


@pytest.mark.parametrize("mode", ["reverse with a shift", "forward"])
@pytest.mark.thorough
def test_derivatives_are_those_of_the_exact_value(mode):
    factor = random_matrix(N, 5)
    shift = 0.01 if "shift" in mode else 0.0
    bump = factor @ factor.T / N

    def value(t, key, A):
        return js.logdet(key, (1 + t[0]) * A + t[1] * bump, BUDGET, shift and shift + t[2]).value

    derivative = jax.jit((jax.grad if shift else jax.jacfwd)(value))
    for eigenvalues in (0.7**I + 0.01, SPECTRA["flat"], np.ones(N)):
        A = with_spectrum(eigenvalues)
        inverse = np.linalg.inv(np.float64(A) + shift * np.eye(N))
        truth = np.array([np.sum(inverse * A), np.sum(inverse * bump), np.trace(inverse) if shift else 0])
        samples = repeated(lambda key: derivative(jnp.zeros(3), key, A), 20)  # noqa: B023
        for index in range(3 if shift else 2):
            assert_unbiased(samples[:, index], truth[index], rtol=1e-3)
            assert samples[:, index].std() < 0.2 * truth[index]


@pytest.mark.thorough
def test_a_third_derivative_is_refused(key):
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        jax.eval_shape(jax.grad(jax.hessian(lambda t: js.logdet(key, t * jnp.eye(20), 8).value)), 1.0)


@pytest.mark.parametrize(("shift", "dtype"), [(0.01, np.float32), (0.0, np.complex64)])
@pytest.mark.thorough
def test_second_derivatives_are_those_of_the_exact_value(shift, dtype):
    factor, A = random_matrix(100, 5, dtype), with_spectrum(0.7 ** I[:100] + 0.01, dtype)
    bump = factor @ factor.conj().T / 100

    def matrix(t):
        return jnp.exp(t[0]) * A + t[1] ** 2 * bump

    def value(t, key):
        return js.logdet(key, matrix(t), 64, shift and shift * jnp.exp(t[1])).value

    def dense(t):
        return jnp.linalg.slogdet(matrix(t) + shift * jnp.exp(t[1]) * jnp.eye(100))[1]

    point, outer = jnp.array([0.0, 0.2]), jax.jacfwd if shift else jax.jacrev
    both = jax.jit(outer(jax.value_and_grad(value)))
    slopes, curvatures = repeated(lambda key: both(point, key), 20)
    expected = jax.jit(jax.jacfwd(jax.value_and_grad(dense)))(point)
    assert_unbiased(slopes, expected[0], rtol=1e-3)
    assert_unbiased(curvatures, expected[1], rtol=2e-3)
    assert_close(curvatures, curvatures.mT, 1e-3)
    assert curvatures.std(axis=0).max() < 0.2 * np.abs(expected[1]).max()


def test_new_values_compile_nothing_once_their_stages_were_reached(key):
    # Only the second is worth a preconditioner.
    spectra = SPECTRA["flat"], SPECTRA["step"]
    for values in spectra:
        js.logdet(key, with_spectrum(values), BUDGET, 0.5)
    with compilations() as seen:
        for values in spectra:
            js.logdet(key, with_spectrum(1.1 * values), BUDGET, 0.25)
    assert not seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_matvecs": 7}, "num_matvecs=7 is too few; give at least 8"),
        ({"rank": 30}, "with rank=30; give at least 38"),
        ({"depth": 20}, "with depth=20; give at least 40"),
        ({"shift": 1j}, "shift=1j"),
        ({"shift": np.ones(100)}, "must be a finite number"),
        ({"diagonal": np.ones(3)}, "diagonal has 3 entries"),
        ({"A": np.ones((3, 4))}, "square"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.logdet(key, **{"A": np.eye(100), "num_matvecs": 32, **options})


@pytest.mark.thorough
def test_a_spectrum_too_wide_for_the_depth_is_covered_or_not_converged(x64):
    eigenvalues = np.logspace(0, -12, 400)
    A = with_spectrum(eigenvalues, np.float64)
    estimates = repeated(lambda key: js.logdet(key, A, 200, 1e-12), 20)
    low, high = estimates.interval()
    truth = np.log(eigenvalues + 1e-12).sum()
    assert np.sum(estimates.converged & ((truth < low) | (high < truth))) <= 4


@pytest.mark.thorough
def test_rounding_that_grows_with_n_is_in_the_interval(key):
    entries = np.pad(np.geomspace(14, 1748, 12, dtype=np.float32), (0, 10**6 - 12))
    estimate = js.logdet(key, js.operators.diagonal(entries), 64, shift=1.0)
    assert abs(estimate.value - np.log1p(np.float64(entries)).sum()) < 2 * estimate.stderr < 1
