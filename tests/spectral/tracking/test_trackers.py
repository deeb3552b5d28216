import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import (
    Recorder,
    assert_close,
    assert_unbiased,
    keys,
    random_matrix,
    repeated,
    with_spectrum,
)

N, STEPS, BUDGET = 100, 24, 24
TRACKERS = {
    "delta_shift": js.spectral.delta_shift(BUDGET),
    "delta_shift_plus_plus": js.spectral.delta_shift_plus_plus(BUDGET),
    "binary_tree": js.spectral.binary_tree(BUDGET, period=4),
}
START = with_spectrum(np.linspace(-1, 3, N))
DRIFT = np.stack([START + 0.002 * t * with_spectrum(np.arange(N) / N)[::-1, ::-1] for t in range(STEPS)])


@jax.jit(static_argnums=0)
def track(tracker, key, matrices):
    return jax.lax.scan(
        lambda state, A: tracker.update(A, state)[::-1], tracker.init(key, matrices[0]), matrices
    )[1]


def errors(tracker, matrices, runs=100):
    estimates = repeated(lambda key: track(tracker, key, matrices), runs)
    return estimates, estimates.value - np.trace(np.float64(matrices), axis1=1, axis2=2)


@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.thorough(but=["delta_shift"])
def test_estimates_are_unbiased_and_their_intervals_cover(name):
    estimates, error = errors(TRACKERS[name], DRIFT)
    assert_unbiased(error, np.zeros(STEPS))
    low, high = estimates.interval()
    # The steps of a run are correlated, so this allows for 100 samples only.
    assert np.mean(np.abs(error) <= (high - low) / 2) > 0.85
    assert np.median(high - low) / 2 < 4 * np.sqrt(np.mean(error**2))
    assert estimates.num_matvecs.mean() <= BUDGET


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "share"), [("delta_shift", 0.4), ("delta_shift_plus_plus", 0.8)])
def test_a_slow_drift_beats_fresh_estimates(name, share):
    fresh = np.sqrt(2 * (np.sum(START**2) - np.sum(np.diagonal(START) ** 2)) / BUDGET)
    assert np.sqrt(np.mean(errors(TRACKERS[name], DRIFT)[1][:, -4:] ** 2)) < share * fresh


@pytest.mark.thorough
def test_the_tree_follows_changes_of_low_rank_exactly():
    vectors = random_matrix(STEPS, N)
    matrices = (
        START
        + np.cumsum(vectors[:, None] * vectors[..., None] * (np.arange(STEPS) % 2)[:, None, None], axis=0) / N
    )
    error = errors(TRACKERS["binary_tree"], np.float32(matrices), 3)[1]
    # The first update is step 1, so a period runs from index 3 to index 6.
    assert np.ptp(error[:, 3:7], axis=1).max() < 1e-3 < np.ptp(error[:, 6:8], axis=1).min()


@pytest.mark.thorough
@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize("fault", [1e6, np.nan])
def test_a_wild_matrix_is_forgotten(name, fault):
    matrices = DRIFT.copy()
    matrices[5] *= fault
    estimates, error = errors(TRACKERS[name], matrices, 10)
    assert estimates.converged[:, 5].all() == np.isfinite(fault)
    assert np.abs(error[:, 7:]).max() < 40


@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_scales(key, name, scale):
    plain, scaled = (track(TRACKERS[name], key, np.float32(c) * DRIFT) for c in (1, scale))
    assert_close(scaled.value, scale * plain.value, 1e-3)


@pytest.mark.thorough
def test_delta_shift_is_the_papers_recursion_and_uses_each_matrix_once(key):
    tracker, recorders = js.spectral.delta_shift(8, damping=0.25), [Recorder(A) for A in DRIFT[::20]]
    first = tracker.init(key, recorders[0])
    second, _ = tracker.update(recorders[1], first)
    (before,), (now,) = (recorder.blocks for recorder in recorders)
    probes = now[:, :4]
    np.testing.assert_array_equal(before[:, 4:], probes)
    change = np.trace(probes.T @ (DRIFT[20] - 0.75 * DRIFT[0]) @ probes) / 4
    assert_close(second.value, 0.75 * first.estimate.value + change)
    assert recorders[1].count == second.num_matvecs == 8


@pytest.mark.parametrize("name", ["delta_shift", "delta_shift_plus_plus"])
@pytest.mark.thorough
def test_a_hessian_in_a_training_loop_has_the_right_gradient(name):
    tracker = TRACKERS[name]

    def hessian(w):
        return js.operators.hessian(lambda w: jnp.sum((START @ w) ** 4) / 12, w)

    def last_gradient(key):
        def step(carry, _):
            w, state = carry
            gradient, state = jax.grad(
                lambda w: (lambda e, s: (e.value, s))(*tracker.update(hessian(w), state)), has_aux=True
            )(w)
            return (0.99 * w, state), gradient

        w = jnp.ones(N)
        return jax.lax.scan(step, (w, tracker.init(key, hessian(w))), length=3)[1][-1]

    truth = 2 * START.T @ (np.sum(START**2, axis=1) * (START @ np.full(N, 0.99**2)))
    assert_unbiased(jax.jit(jax.vmap(last_gradient))(keys(200)).sum(axis=1), truth.sum(), rtol=0.01)


def test_mistakes_are_named(key):
    for build, message in [
        (lambda: js.spectral.delta_shift(3), "at least 4"),
        (lambda: js.spectral.delta_shift(8, damping=1.5), "damping=1.5"),
        (lambda: js.spectral.binary_tree(99, period=6), "power of two"),
        (lambda: js.spectral.binary_tree(8), "at least 16"),
        (lambda: TRACKERS["delta_shift"].update(np.eye(3), None), "state is of type"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    for tracker in TRACKERS.values():
        with pytest.raises(ValueError, match="earlier matrices had 3 rows"):
            jax.eval_shape(lambda: tracker.update(np.eye(4), tracker.init(key, np.eye(3))))  # noqa: B023
