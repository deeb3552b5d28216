"""The quick compiler settings. The other tests override them, so these run in a process of their own."""

import jax
import jax.numpy as jnp
import pytest

from jaxsketch._internal import _compile
from tests.helpers import as_a_user

SCRIPT = """
import jax, numpy as np, jaxsketch as js
key, rng = jax.random.key(0), np.random.default_rng(0)
A = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200))
print(abs(js.svd(key, A, 2).s / np.linalg.svd(A)[1][:2] - 1).max() < 1e-5)
print(abs(js.trace(key, A @ A.T, 32).value / np.sum(A * A) - 1) < 1e-5)
print(abs(js.spectral.eigenpairs(key, A.T @ A, 32).values[0] / np.linalg.norm(A, 2) ** 2 - 1) < 1e-4)
print(abs(js.diagonal(key, A @ A.T, 32).value.sum() / np.sum(A * A) - 1) < 1e-4)
"""


@pytest.mark.thorough
def test_results_are_right_with_the_settings_that_users_get():
    assert as_a_user("-c", SCRIPT) == "True\n" * 4


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the settings are for CPUs")
def test_only_a_short_outermost_call_gets_the_settings(monkeypatch):
    monkeypatch.setattr(_compile, "_options", lambda: {"no_such_option": True})
    cube = _compile.compiled("power")(lambda x, power: x**power)
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        cube(2.0, 3)
    assert cube(2.0, 3, is_long=True) == 8
    assert jax.jit(lambda: cube(2.0, 3))() == 8
    assert jax.grad(cube)(2.0, power=3) == 12
    assert jax.vmap(lambda x: cube(x, 3))(jnp.arange(3)).tolist() == [0, 1, 8]


def test_the_users_flags_and_other_versions_of_jax_are_left_alone(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 10, 2))
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert _compile._options() == {"xla_cpu_use_fusion_emitters": False}
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    assert _compile._options() == {}
