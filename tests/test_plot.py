"""What the figures draw is read back from their Axes."""

import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from matplotlib import pyplot
from scipy import stats

import jaxsketch as js
from jaxsketch.strings import Population, encode
from tests.helpers import assert_close, random_matrix


@pytest.fixture(autouse=True)
def _rendered():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def estimate(values, stderr, products):
    values = np.asarray(values, np.float32)
    like = np.ones(values.shape, np.int32)
    return js.Estimate(
        values, np.float32(stderr) * like.astype(np.float32), products * like, like > 0, 10 * like
    )


def band_at(ax, x):
    vertices = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    heights = vertices[np.isclose(vertices[:, 0], x), 1]
    return heights.min(), heights.max()


def test_convergence_draws_the_error_its_band_and_the_claimed_width():
    noise = np.random.default_rng(0).normal(size=(2, 400))
    given = pyplot.subplots()[1]
    runs = [estimate(-10 + noise[0], 1, 40), estimate(-10 + 2 * noise[1], 2, 10)]
    assert js.plot.convergence(runs, -10, ax=given, label="ours") is given
    error, claimed = given.lines
    rms = np.sqrt(np.mean(noise**2, axis=1))
    assert_close(error.get_xydata(), [[10, 0.2 * rms[1]], [40, 0.1 * rms[0]]], 1e-7)
    assert_close(claimed.get_ydata(), np.array([0.2, 0.1]) * stats.t.isf(0.025, 10))
    # For normal errors the exact interval is that of a χ² law.
    assert_close(band_at(given, 40), 0.1 * rms[0] * np.sqrt(400 / stats.chi2.isf([0.025, 0.975], 400)), 0.01)
    assert [text.get_text() for text in given.get_legend().get_texts()] == ["ours"]
    assert (given.get_xscale(), given.get_yscale(), given.get_ylabel()) == ("log", "log", "relative error")


def test_convergence_marks_what_a_logarithm_cannot_show_and_works_without_the_truth():
    runs = [estimate(np.nan, np.nan, 1), estimate(7, np.inf, 2), estimate(6, 1, 4), estimate(5, 0, 8)]
    ax = js.plot.convergence(runs, 5, relative=False, show_claimed=False)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 2, 1, np.nan])
    assert {line.get_marker(): list(line.get_xdata()) for line in ax.lines[1:]} == {"v": [8], "x": [1]}
    assert_close(js.plot.convergence(runs).lines[0].get_ydata()[2], stats.t.isf(0.025, 10) / 6)


@pytest.mark.thorough
def test_density_is_the_smoothed_spectrum_and_shows_one_outlier(key):
    values = np.r_[np.linspace(0, 1, 19), 5]
    ax = js.plot.density(js.spectral.density(key, np.diag(values), 20), bandwidth=0.1, log=True, color="red")
    x, y = ax.lines[0].get_data()
    assert_close(y, stats.norm.pdf(x[:, None], values, 0.1).mean(1), 1e-4)
    assert np.trapezoid(y, x) == pytest.approx(1, abs=1e-3)
    assert ax.get_ylim()[0] < y[x > 4].max() < y.max() < ax.get_ylim()[1]
    assert_close(band_at(ax, x[50]), [y[50]] * 2)


def images(axes):
    return [np.ma.filled(ax.images[0].get_array(), np.nan) for ax in axes]


@pytest.mark.thorough
@pytest.mark.parametrize("form", [np.array, sp.coo_array, BCOO.fromdense], ids=["dense", "SciPy", "BCOO"])
def test_low_rank_shows_the_same_entries_of_fit_and_residual(form):
    A = random_matrix(9, 5)
    u, s, vh = np.linalg.svd(A)
    fit = js.spectral.SVD(u[:, :2], s[:2], vh[:2])
    dense = (fit.u * fit.s) @ fit.vh
    axes = js.plot.low_rank(form(A), fit, max_side=5)
    assert_close(images(axes), [dense[::2], (A - dense)[::2]])
    low, high = axes[1].images[0].get_clim()
    assert low == -high < 0
    assert axes[0].get_ylim() == (8.5, -0.5)


@pytest.mark.thorough
def test_low_rank_takes_gaps_fields_and_any_of_one_to_three_axes():
    A, given = np.array([[1, 2, 0], [2, np.nan, 1], [1, 1, 1]]), pyplot.subplots(1, 4)[1]
    fit = js.lowerbounds.discrete_fit_from_normal(np.nan_to_num(A), [0, 0, 1], js.fields.GF(3))
    three = given[:3]
    assert js.plot.low_rank(A, fit, ax=three) is three
    np.testing.assert_array_equal(images(three), [A, fit.to_dense(), [[0, 0, 0], [0, np.nan, 1], [0, 0, 1]]])
    assert js.plot.low_rank(A, np.zeros((3, 3)), ax=given[3], limits=(-1, 5), residual_limit=7) is given[3]
    assert [ax.images[0].get_clim() for ax in given[3].child_axes] == [(-1, 5), (-7, 7)]
    np.testing.assert_array_equal(images(given[3].child_axes), [np.zeros((3, 3)), A])


def test_population_orders_by_weight_and_lists_what_was_missed():
    found = Population(encode(["$a$", "ab?a"], "ab$"), [0.25, 0.75])
    truth = Population(encode(["bb", "$a$", "$a$"], "ab$"), [0.5, 0.125, 0.375])
    grid, bars = js.plot.population(found, truth).child_axes
    rows = [
        "".join(text.get_text() for text in grid.texts if text.get_position()[1] == row) for row in range(3)
    ]
    assert rows == ["ab?a", "$a$", "bb"]
    assert [bar.get_width() for bar in bars.patches] == [0.75, 0.25, 0]
    assert [segment[0, 0] for segment in bars.collections[0].get_segments()] == [0, 0.5, 0.5]


def test_long_soft_strings_get_a_legend_and_fade_where_unsure():
    ones = np.linspace(0, 1, 101)
    grid, _ = js.plot.population(Population(np.stack([1 - ones, ones], axis=1)[None], [1.0])).child_axes
    image = grid.images[0].get_array()[0]
    assert_close(image[:, 3], abs(2 * ones - 1))
    colors = [patch.get_facecolor()[:3] for patch in grid.get_legend().get_patches()]
    assert_close(image[[0, -1], :3], colors)
    assert not grid.texts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.plot.convergence([1.0], 1), "list of Estimate"),
        (lambda: js.plot.convergence([estimate(1, 1, 1)], 0), "relative=False"),
        (lambda: js.plot.convergence([estimate(1, 1, 1)], [1, 2]), "one for each run"),
        (lambda: js.plot.convergence([estimate(1, 1, 1)], 1, ax="left"), "Axes"),
        (lambda: js.plot.density(np.ones(3)), "js.spectral.density"),
        (lambda: js.plot.low_rank(np.ones((2, 3)), np.ones((3, 2))), r"shape \(2, 3\)"),
        (lambda: js.plot.low_rank([[1j]], [[1]]), "complex"),
        (lambda: jax.jit(lambda A: js.plot.low_rank(A, A))(np.ones((2, 2))), "on the host"),
        (lambda: js.plot.population(["01"]), "Population"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="plot extra"):
        js.plot.low_rank([[1]], [[1]])
