import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import (
    METHODS,
    Recorder,
    assert_close,
    assert_unbiased,
    compilations,
    coverage,
    keys,
    with_spectrum,
)

EIGENVALUES = np.arange(1.0, 301) ** -1.0
A, TRUTH = with_spectrum(EIGENVALUES), EIGENVALUES.sum()


def half_width(estimate, level=0.95):
    low, high = estimate.interval(level)
    return (high - low) / 2


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.thorough
def test_growing_reuses_every_product_and_stops_at_the_cap(key, method):
    recorder = Recorder(A)

    def run(**tolerance):
        recorder.blocks.clear()
        estimate = js.trace(key, recorder, 200, method, max_stored_matvecs=70, **tolerance)
        assert jax.block_until_ready(estimate).num_matvecs == recorder.count
        assert abs(estimate.value - TRUTH) < 4 * estimate.stderr
        return estimate

    loose, impossible = run(rtol=0.5), run(rtol=1e-4)
    assert loose.converged
    assert loose.num_matvecs <= 35
    assert not impossible.converged
    assert impossible.num_matvecs == 200
    target = float(half_width(impossible) * half_width(loose)) ** 0.5
    middle = run(atol=target)
    assert middle.converged
    assert half_width(middle) <= target
    assert loose.num_matvecs < middle.num_matvecs < 200


@pytest.mark.parametrize("method", METHODS[2:])
@pytest.mark.thorough
def test_grown_estimate_is_as_good_as_a_fixed_one(method):
    grown, fixed = (
        jax.lax.map(lambda key, rtol=rtol: js.trace(key, A, 70, method, rtol=rtol), keys(300))
        for rtol in (1e-9, None)
    )
    assert_unbiased(grown.value, TRUTH)
    assert_unbiased(grown.stderr - fixed.stderr, 0)
    assert abs(np.std(grown.value) / np.std(fixed.value) - 1) < 4 / 300**0.5


@pytest.mark.thorough
def test_stopping_keeps_the_interval_honest():
    estimates = jax.lax.map(lambda key: js.trace(key, A, 160, rtol=0.02), keys(400))
    assert estimates.converged.all()
    assert len(set(estimates.num_matvecs.tolist())) > 1
    assert coverage(estimates, TRUTH) >= 0.94 - 3 * (0.94 * 0.06 / 400) ** 0.5
    assert np.all(half_width(estimates) <= 0.02 * estimates.value)


@pytest.mark.thorough
def test_exact_when_that_is_cheaper(key):
    for cap in (None, 340):
        estimate = js.trace(key, A, cap, "hutchinson", rtol=1e-3)
        assert (estimate.stderr, estimate.num_matvecs, estimate.converged) == (0, 332, True)
        assert_close(estimate.value, TRUTH)


@pytest.mark.thorough
def test_gives_up_at_once_on_nan_or_below_rounding_error(key):
    for matrix, converged in [(np.full((300, 300), np.nan), False), (np.eye(300), False), (0 * A, True)]:
        estimate = js.trace(key, matrix, 200, "hutchinson", rtol=1e-9)
        assert (estimate.num_matvecs, estimate.converged) == (32, converged)


@pytest.mark.thorough
def test_level_sets_the_interval_that_is_tested(key):
    sure, unsure = (js.trace(key, A, 250, "hutchinson", rtol=0.1, level=level) for level in (0.999, 0.8))
    assert half_width(sure, 0.999) <= 0.1 * sure.value
    assert unsure.num_matvecs < sure.num_matvecs


def test_new_tolerance_compiles_nothing(key):
    js.trace(key, A, 200, "hutchinson", rtol=0.5)
    with compilations() as seen:
        js.trace(key, A, 200, "hutchinson", rtol=0.01, atol=1)
    assert not seen


@pytest.mark.thorough
def test_vmap_spends_only_what_the_slowest_member_needs(key):
    recorder = Recorder(A)
    batch = jax.vmap(lambda rtol: js.trace(key, recorder, 290, "hutchinson", rtol=rtol))(
        jnp.array([0.5, 0.06])
    )
    assert batch.converged.all()
    assert batch.num_matvecs[0] == 32 < batch.num_matvecs[1] < 290
    assert recorder.count == batch.num_matvecs[1]


@pytest.mark.thorough
def test_both_modes_of_differentiation(key):
    def value(scale):
        return js.trace(key, scale * js.as_operator(A), 150, "xtrace", rtol=1e-4, max_stored_matvecs=64).value

    primal, tangent = jax.jvp(value, (2.0,), (1.0,))
    # The mean remaining eigenvalue is frozen too, so this is close to, not equal to, primal / 2.
    assert_close(tangent, primal / 2, 0.01)
    assert_close(jax.grad(value)(2.0), tangent, 1e-4)
