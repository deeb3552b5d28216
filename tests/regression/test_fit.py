import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from benchmarks.calibration.tables import least_quantile_loss
from jaxsketch import losses
from jaxsketch.linalg._median import weighted_median
from jaxsketch.regression import _band, fit
from tests.helpers import assert_close, repeated

N, D = 120, 4
TRUTH = np.array([1.0, -2, 3, 0.5])


def data(seed=0, n=N, dtype=np.float32):
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(n), rng.normal(size=(n, D - 1))])
    return dtype(A), dtype(A @ TRUTH + rng.standard_t(2, n)), dtype(rng.integers(0, 4, n))


def pinball(r, q):
    return np.maximum(q * r, (q - 1) * r)


def linear_program(A, b, weights, q):
    bounds = np.float64(weights)[:, None] * [q - 1, q]
    return -optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds).eqlin.marginals


@pytest.mark.thorough
@given(
    st.integers(0, 2**31), st.sampled_from([0.05, 0.5, 0.8]), st.sampled_from([1e-12, 1, 1e12]), st.booleans()
)
def test_quantiles_reach_the_linear_programs_optimum(seed, q, scale, has_ties):
    A, b, weights = data(seed)
    if has_ties:
        A, b = A.round(), b.round()
        A[:, 3] = A[:, 2]
    dirty = np.where(weights == 0, np.nan, b * np.float32(scale))
    found = fit(
        jax.random.key(seed),
        np.where(weights[:, None] == 0, np.nan, A),
        dirty,
        losses.quantile(q),
        weights=weights,
    )
    least = weights @ pinball(b - A @ linear_program(A, b, weights, q), q)
    assert found.converged
    assert_close(
        [weights @ pinball(b - A @ np.float64(found.x) / scale, q), found.loss / scale], [least] * 2, 3e-6
    )


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["ordinary", "ties"])
def test_many_rows_go_through_the_band_or_fall_back(key, kind, monkeypatch):
    monkeypatch.setattr(_band, "_FEWEST_ROWS", 10_000)
    A, b, weights = data(n=12_000)
    A, b = (A.round(), (b / 3).round()) if kind == "ties" else (A, b)
    x = linear_program(A, b, weights, 0.7)
    far = np.where(b - A @ x > 5, np.float32(1e9), b)  # moving a point away leaves a quantile fit as it is
    found = fit(key, A, far, losses.quantile(0.7), weights=weights)
    assert found.converged
    assert_close(*(weights @ pinball(b - A @ np.float64(v), 0.7) for v in (found.x, x)), 1e-6)


SMOOTH = {
    "huber": (losses.huber(1), lambda t: np.clip(t, -1, 1)),
    "fair": (losses.fair(1), lambda t: t / (1 + np.abs(t))),
    "power": (losses.lp(1.5), lambda t: np.sign(t) * np.abs(t) ** 0.5),
    "tukey": (losses.tukey(5), lambda t: t * np.maximum(1 - t**2 / 25, 0) ** 2),
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.thorough
def test_the_gradient_vanishes_and_the_scale_is_the_median(name):
    loss, slope = SMOOTH[name]
    for seed, (outlier, unit) in enumerate([(0, 1), (1e6, 1), (1e12, 1), (1e3, 1e-12), (1e3, 1e12)]):
        A, b, _ = data(seed)
        b[:20] += outlier
        found = fit(jax.random.key(seed), A, b * np.float32(unit), loss, scale="mad")
        r = b - A @ np.float64(found.x) / unit
        pulls = slope(r / (np.median(np.abs(r)) / 0.67449))
        assert found.converged
        assert_close(found.scale / unit, np.median(np.abs(r)) / 0.67449, 1e-4)
        assert (np.abs(A.T @ pulls) < 1e-4 * np.abs(A.T) @ np.abs(pulls)).all()
        assert name == "power" or np.abs(found.x / unit - TRUTH).max() < 1.5


@pytest.mark.thorough
def test_a_narrow_huber_loss_is_l1_on_sparse_input_with_two_sides(key):
    A, b, _ = data()
    A = sp.block_diag([sp.coo_array(A[:20])] * 6, "csr")
    sides = np.column_stack([b, -2 * b])
    found = fit(key, A, sides, losses.huber(1e-5))
    least = np.abs(b - A @ linear_program(A, b, np.ones(N), 0.5)).sum()
    assert found.converged
    assert_close(np.abs(sides - A @ np.float64(found.x)).sum(axis=0), [least, 2 * least])


@pytest.mark.thorough
def test_a_loss_of_ones_own_and_a_power_below_one_ignore_outliers(key):
    A, b, _ = data()
    b = np.float32(A @ TRUTH) + np.where(np.arange(N) < 45, 30 + np.abs(b), 0)
    for loss in (lambda r: 1 - jnp.exp(-r * r), losses.lp(0.5)):
        found = fit(key, A, b, loss)
        assert found.converged
        assert_close(found.x, TRUTH, 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", [losses.huber(), losses.lp(1)], ids=["huber", "l1"])
def test_zero_residuals_and_nan(key, loss):
    A = np.float32([[10, 1], [11, 1], [28, 1]])
    for height in (7, 0):
        found = fit(key, A, np.full(3, height), loss)
        assert found.converged
        assert_close(found.x, [0, height])
    found = fit(key, A, [1, np.nan, 2], loss)
    assert not found.converged
    assert np.isnan(found.x).all()


@pytest.mark.thorough
def test_the_median_of_a_hundred_thousand_values(key):
    found = fit(key, np.ones((100_000, 1)), np.repeat([0, 1e6], [60_000, 40_000]), losses.lp(1))
    assert found.converged
    assert abs(found.x[0]) < 1e-6


@pytest.mark.parametrize("method", ["lewis", "m-sketch"])
@pytest.mark.thorough
def test_a_smaller_problem_keeps_the_rows_that_matter(method):
    A, b, _ = data(n=8000)
    A[:, 3] = np.eye(1, 8000)
    b[0] = 1e4
    least = np.abs(b - A @ linear_program(A, b, np.ones(8000), 0.5)).sum()
    found = repeated(lambda key: fit(key, A, b, losses.lp(1), method=method, sketch_rows=600), 20)
    assert found.converged.all()
    assert_close(found.loss, np.abs(b - found.x @ A.T).sum(axis=1))
    assert least < found.loss.min() < np.quantile(found.loss, 0.9) < 1.05 * least


@pytest.mark.parametrize(("make", "scale"), [(losses.huber, "mad"), (losses.quantile, 1.0)])
@pytest.mark.thorough
def test_implicit_gradients_match_differences(key, x64, make, scale):
    (A, b, weights), (dA, db, _) = data(0, 41, np.float64), data(1, 41, np.float64)

    @jax.jit
    @jax.value_and_grad
    def measure(t):
        found = fit(
            key,
            A + t * dA,
            b + t * db,
            make(0.7 + t),
            weights=(weights + 0.3) * (1 + t * db),
            scale=scale,
            rtol=1e-13,
        )
        return found.x @ TRUTH + found.scale + found.loss / 40

    assert_close(measure(0.0)[1], (measure(1e-6)[0] - measure(-1e-6)[0]) / 2e-6, 1e-4)


median = jax.jit(weighted_median)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 3)), min_size=6, max_size=6))
def test_the_weighted_median_is_that_of_repeated_values(pairs):
    values, counts = np.transpose([*pairs, (5, 1)])
    assert median(np.float32(values), np.float32(counts)) == np.median(np.repeat(values, counts))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 1]}, "weights is"),
        ({"weights": [1, -1, 1]}, "0 or more"),
        ({"scale": "auto"}, "'mad'"),
        ({"scale": 0}, "scale=0"),
        ({"sketch_rows": 2}, "sketch_rows=2"),
        ({"method": "m-sketch", "weights": [1, 1, 1]}, "no weights"),
        ({"method": "m-sketch", "loss": losses.quantile(0.3)}, "symmetric"),
        ({"b": [1j, 1, 1]}, "complex"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        fit(key, **{"A": np.ones((3, 1)), "b": np.ones(3), **options})


@pytest.mark.parametrize("n", [20_000, 100_000])
@pytest.mark.thorough
def test_extreme_quantiles_reach_the_linear_programs_loss(key, n):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(n), rng.normal(size=n)].astype(np.float32)
    b = (A @ [1, 2] + rng.standard_t(5, n)).astype(np.float32)
    for q in (0.001, 0.01, 0.999):
        found = fit(key, A, b, losses.quantile(q))
        r = b - A @ np.float64(found.x)
        assert found.converged
        assert abs(np.sum(r < 0) - q * n) <= 2
        assert np.sum(np.maximum(q * r, (q - 1) * r)) <= (1 + 1e-6) * least_quantile_loss(np.float64(A), r, q)
