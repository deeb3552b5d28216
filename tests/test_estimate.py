import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsketch as js
from tests.helpers import assert_close


def estimate(value, stderr, dof):
    return js.Estimate(value, stderr, jnp.int32(1), jnp.bool_(True), jnp.asarray(dof))


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_interval_is_students(level):
    dof = np.array([1, 2, 7, 64, 65, 100, 5000, 2**31 - 2])
    low, high = estimate(jnp.full((8, 3), 5.0), jnp.full((8, 3), 2.0), dof).interval(level)
    expected = np.broadcast_to(2 * stats.t.ppf((1 + level) / 2, dof)[:, None], (8, 3))
    np.testing.assert_allclose(high - 5, expected, rtol=1e-4)
    np.testing.assert_allclose(5 - low, expected, rtol=1e-4)


def test_complex_interval_bounds_both_parts():
    low, high = estimate(jnp.complex64(1 + 2j), jnp.float32(1), 10**6).interval()
    assert_close(np.array([low, high]), 1 + 2j + np.array([-1, 1]) * 1.959966 * (1 + 1j))


@pytest.mark.parametrize("level", [0, 1, 95, "high", float("nan")])
def test_bad_level(level):
    with pytest.raises(ValueError, match="level="):
        estimate(1.0, 1.0, 3).interval(level)
