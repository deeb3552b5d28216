import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from tests.helpers import assert_close, repeated, with_spectrum

N, BUDGET = 600, 320
SPECTRA = {
    "band and spikes": np.append(np.linspace(-1, 1, N - 3) ** 3, [-4, 3, 5]),
    "two bands": np.append(np.linspace(0, 1, 200), np.linspace(2, 2.5, N - 200)),
    "three values": np.repeat([-1.0, 0.0, 2.0], [100, 200, 300]),
}
LOWS, HIGHS = np.array([-np.inf, -0.5, 0.3, 1.5, 2.7]), np.array([0.6, 0.4, 2.2, np.inf, 4])


def density(key, eigenvalues):
    return js.spectral.density(key, with_spectrum(eigenvalues), BUDGET)


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.thorough
def test_counts_cover(name):
    A, eigenvalues = with_spectrum(SPECTRA[name]), SPECTRA[name][:, None]
    counts = repeated(lambda key: js.spectral.density(key, A, BUDGET).count(LOWS, HIGHS), 20)
    truth = np.sum((eigenvalues >= LOWS) & (eigenvalues <= HIGHS), axis=0)
    low, high = counts.interval()
    # The quadratures of a step wander, and for about one key in 200 that looks like a trend without a limit.
    assert np.sum(~counts.converged) <= stats.binom.isf(1e-3, 20, 1 / 200)
    is_covered = (low <= truth) & (truth <= high) & np.isfinite(counts.stderr)
    assert np.all(np.mean(is_covered, axis=0) >= stats.binom.ppf(1e-4, 40, 0.9) / 40)
    assert np.median(high - low, axis=0).max() < 0.08 * N


@pytest.mark.thorough
def test_isolated_eigenvalues_are_counted_exactly_and_bound_the_spectrum(key):
    spectrum = density(key, SPECTRA["band and spikes"])
    counts = spectrum.count(np.array([-9, 2, 3, 6, -np.inf]), np.array([-2, 9, 3, 9, np.inf]))
    np.testing.assert_allclose(counts.value, [1, 2, 1, 0, N], atol=1e-3)
    assert_close(np.array(spectrum.bounds), [-4, 5])


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.thorough
def test_pdf_is_the_smoothed_spectrum(key, name):
    spectrum, points = density(key, SPECTRA[name]), np.linspace(-6, 7, 1301)
    width = float(spectrum.resolution)
    estimate = spectrum.pdf(points, width)
    truth = stats.norm.pdf(points[:, None], SPECTRA[name], width).mean(axis=1)
    assert_close(estimate.value, truth, 0.1)
    assert np.all(np.abs(estimate.value - truth) <= 6 * estimate.stderr + 0.01 * truth.max())
    assert_close(np.trapezoid(spectrum.pdf(points, 0.2).value, points), 1, 0.01)


@pytest.mark.parametrize("memory", [2**30, 2**10], ids=["deflated", "no basis"])
@pytest.mark.thorough
def test_a_hessians_outliers_are_resolved_and_no_mass_lies_outside(key, memory):
    rng, outliers = np.random.default_rng(0), np.array([9.0, 20, 21, 30])
    eigenvalues = np.r_[outliers, rng.exponential(0.3, 40), 1e-3 * rng.normal(size=N - 44)]
    with js.devices.memory_budget(memory):
        spectrum = js.spectral.density(key, with_spectrum(eigenvalues), 100)
    ax = js.plot.density(spectrum)
    x, y = ax.lines[0].get_data()
    assert ax.get_yscale() == "log"
    assert_close([x[0], x[-1]], [0, 30], 0.005)
    assert_close(np.trapezoid(y, x), 1, 0.01)
    assert not spectrum.pdf([-0.3, 30.3]).value.any()
    peaks, valleys = np.interp(outliers, x, y), np.interp([5, 15, 20.5, 25], x, y)
    assert peaks.min() > max(100 * valleys.max(), ax.get_ylim()[0])


@pytest.mark.thorough
def test_a_band_keeps_its_height_up_to_its_edges(key):
    spectrum = density(key, np.linspace(1, 3, N))
    assert_close(spectrum.pdf(np.linspace(1.01, 2.99, 1301)).value, np.full(1301, 0.5), 0.3)
    assert not spectrum.pdf(np.linspace(3.01, 4, 1301)).value.any()
    assert js.plot.density(spectrum).get_yscale() == "linear"


def test_any_trace_from_the_same_products(key):
    estimate = density(key, SPECTRA["two bands"]).trace(jnp.cos)
    assert abs(estimate.value - np.cos(SPECTRA["two bands"]).sum()) < 4 * estimate.stderr < 10
    assert estimate.num_matvecs <= BUDGET


def test_small_matrices_are_exact(key):
    spectrum = js.spectral.density(key, with_spectrum([0, 0, 1, 2], np.complex64), 4)
    count = spectrum.count(0, 1)
    assert (count.value, count.stderr, count.num_matvecs) == (3, 0, 4)
    assert np.isnan(js.spectral.density(key, np.triu(np.ones((4, 4), np.complex64)), 4).count(0, 1).value)


def test_mistakes_are_named(key):
    with pytest.raises(NotImplementedError, match="use trace_of"):
        jax.grad(lambda A: js.spectral.density(key, A, 3).trace(jnp.exp).value)(jnp.eye(3))
    spectrum = density(key, SPECTRA["two bands"])
    with pytest.raises(ValueError, match="bandwidth"):
        spectrum.pdf([0.0], 0)
    with pytest.raises(ValueError, match="low is complex"):
        spectrum.count(1j)
