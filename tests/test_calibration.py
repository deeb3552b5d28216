"""A slice of `make calibrate`: each call on a few dense problems in float32."""

import jax.numpy as jnp
import pytest

import jaxsketch as js
from benchmarks.calibration import spectra
from benchmarks.calibration.sweep import CHECKS, sweep

pytestmark = pytest.mark.optimised
COUNT = 12


@pytest.mark.parametrize("name", CHECKS)
@pytest.mark.thorough(but=["trace:hutchinson"])
def test_nothing_is_converged_and_wrong(name):
    found = sweep(name, range(COUNT), is_quick=True)
    assert found.wrong == []
    assert len(found.flagged) <= 1
    # At a coverage of 95%, over 3 of 12 miss with a chance of 0.2%.
    assert not found.coverage < 1 - 3 / COUNT


@pytest.mark.parametrize(
    ("stderr", "converged"), [(1e-9, True), (jnp.inf, False)], ids=["sure", "never sure"]
)
def test_the_sweep_fails_a_call_that_lies_and_one_that_flags_everything(monkeypatch, stderr, converged):
    def trace(*_):
        return js.Estimate(jnp.float32(-1), jnp.float32(stderr), 0, jnp.bool_(converged), jnp.int32(9))

    monkeypatch.setattr(spectra.js, "trace", trace)
    assert not sweep("trace", range(COUNT), is_quick=True).is_met
