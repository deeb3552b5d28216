"""Bias, error bars and derivatives over many keys."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import METHODS, assert_unbiased, coverage, keys, random_matrix, spectra, with_spectrum

N, BUDGET, RUNS = 240, 60, 200
SPECTRA = spectra(N, step=22)
# Three binomial standard deviations below 94%, which is what a t interval attains on skewed samples.
MIN_COVERAGE = 0.94 - 3 * (0.94 * 0.06 / RUNS) ** 0.5


@functools.partial(jax.jit, static_argnames=("method", "budget", "probes", "stored"))
def repeat(A, method, budget=BUDGET, probes=None, stored=None):
    return jax.lax.map(
        lambda key: js.trace(key, A, budget, method, probes=probes, max_stored_matvecs=stored), keys(RUNS)
    )


def rmse(estimates, truth):
    return np.sqrt(np.mean(np.abs(np.asarray(estimates.value, np.complex128) - truth) ** 2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thorough(but=["hutch++"])
def test_unbiased_with_honest_intervals(method):
    for name, eigenvalues in SPECTRA.items():
        estimates, truth = repeat(with_spectrum(eigenvalues), method), eigenvalues.sum()
        assert_unbiased(estimates.value, truth)
        assert coverage(estimates, truth) >= MIN_COVERAGE, name
        low, high = estimates.interval()
        assert np.median(high - low) / 2 <= max(3 * rmse(estimates, truth), 1e-5 * truth), name


@pytest.mark.thorough
def test_default_has_the_better_of_xtrace_and_hutchinson():
    for name, eigenvalues in SPECTRA.items():
        A, truth = with_spectrum(eigenvalues), eigenvalues.sum()
        best = min(rmse(repeat(A, method), truth) for method in ("xtrace", "hutchinson"))
        # The ratio of two RMSEs has a relative standard deviation of 1/√RUNS.
        assert rmse(repeat(A, "auto"), truth) <= best * (1 + 3 / RUNS**0.5) + 1e-6 * truth, name


@pytest.mark.thorough
def test_default_beats_xtrace_on_semidefinite_matrices_of_any_scale():
    for name, gain in (("inverse square", 0.85), ("step", 0.2)):
        A, truth = with_spectrum(SPECTRA[name]), SPECTRA[name].sum()
        plain = rmse(repeat(A, "xtrace"), truth)
        for scale in np.float32([1e-20, 1, 1e20]):
            assert rmse(repeat(scale * A, "auto"), scale * truth) < gain * plain * scale, name


@pytest.mark.thorough
def test_default_is_unharmed_where_the_core_misleads():
    i = np.arange(1.0, N + 1)
    for A in (
        with_spectrum(np.where(i <= BUDGET // 2 + 3, 1 / i, -2e-3)),
        with_spectrum((-1) ** i / i**2),
        with_spectrum(i**-2) @ (np.eye(N, dtype=np.float32) + random_matrix(N, N) / 100),
    ):
        estimates, truth = repeat(A, "auto"), np.trace(A, dtype=np.float64)
        assert_unbiased(estimates.value, truth)
        assert coverage(estimates, truth) >= MIN_COVERAGE


@pytest.mark.thorough
def test_default_is_homogeneous_under_differentiation(key):
    A = with_spectrum(SPECTRA["inverse square"])
    value, gradient = jax.value_and_grad(lambda c: js.trace(key, c * A, BUDGET).value)(1.0)
    np.testing.assert_allclose(gradient, value, rtol=3e-6)


@pytest.mark.thorough
def test_default_stays_honest_where_its_choice_is_close():
    for power in (0.2, 0.25, 0.3, 0.35, 0.4):
        eigenvalues = np.arange(1.0, N + 1) ** -power
        estimates = repeat(with_spectrum(eigenvalues), "auto")
        assert_unbiased(estimates.value, eigenvalues.sum())
        assert coverage(estimates, eigenvalues.sum()) >= MIN_COVERAGE


@pytest.mark.thorough
def test_hutchinson_variance_has_its_closed_form():
    A = with_spectrum(SPECTRA["step"]) + np.diag(np.linspace(0, 1, N, dtype=np.float32))
    total, diagonal = np.sum(A**2), np.sum(np.diag(A) ** 2)
    variances = {
        "rademacher": 2 * (total - diagonal),
        "gaussian": 2 * total,
        "sphere": 2 * N / (N + 2) * (total - np.trace(A) ** 2 / N),
    }
    for probes, variance in variances.items():
        assert_unbiased(repeat(A, "hutchinson", probes=probes).stderr ** 2, variance / BUDGET)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thorough
def test_complex_input_with_part_of_the_budget_not_stored(method):
    A = with_spectrum(1 / np.arange(1.0, 51), np.complex64)
    if method != "xnystrace":
        A = (1 + 1j) * A + random_matrix(50, 50, np.complex64) / 100
    estimates = repeat(A, method, budget=30, stored=16)
    assert np.all(estimates.num_matvecs == 30)
    assert_unbiased(estimates.value, np.trace(A))
    assert 0.8 < np.sqrt(np.mean(estimates.stderr**2)) / rmse(estimates, np.trace(A)) < 1.2


@pytest.mark.parametrize(("method", "probes"), [*((m, None) for m in METHODS), ("xnystrace", "rademacher")])
@pytest.mark.thorough
def test_derivatives_are_finite_and_unbiased(method, probes):
    n = 40
    direction = random_matrix(n, n)

    @jax.jit
    def derivatives(A):
        def one(key):
            def value(A):
                return js.trace(key, A, 20, method, probes=probes).value

            return jax.grad(value)(A), jax.jvp(value, (A,), (direction,))[1]

        return jax.lax.map(one, keys(300))

    matrices = [
        *map(with_spectrum, spectra(n, step=7).values()),
        np.zeros((n, n)),
        np.diag(np.eye(n)[0]),
        np.eye(n),
    ]
    for A in matrices:
        gradients, tangents = map(np.asarray, derivatives(jnp.asarray(A)))
        assert_unbiased(gradients, np.eye(n))
        assert_unbiased(tangents, np.trace(direction))
        # Along I and along A, a bias too small to see in one entry would add up.
        assert_unbiased(np.trace(gradients, axis1=1, axis2=2), n, rtol=1e-4)
        assert_unbiased(1 + np.sum(gradients * A, axis=(1, 2)), 1 + np.trace(A), rtol=1e-4)
        np.testing.assert_allclose(
            tangents, np.sum(gradients * direction, axis=(1, 2)), atol=1e-3 * tangents.std()
        )
