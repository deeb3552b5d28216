"""The memory budget bounds what a call allocates, and the methods for a tight one stay right."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from jaxsketch import linalg as la
from jaxsketch import spectral
from tests.helpers import assert_calibrated, assert_close, dense_function, repeated, with_spectrum

KEY, N, thorough = jax.random.key(0), 300, pytest.mark.thorough
VALUES = np.r_[100, 30, 10, np.linspace(0.5, 2, N - 3)]
A, B = with_spectrum(VALUES), np.cos(np.arange(3 * N, dtype=np.float32)).reshape(N, 3)
CALLS = {
    "trace": lambda op, b: js.trace(KEY, op, 500),
    "layer_traces": lambda op, b: spectral.layer_traces(KEY, op, 500),
    "solve": lambda op, b: spectral.solve(KEY, op, b),
    "eigenpairs": lambda op, b: spectral.eigenpairs(KEY, op, 500),
    "density": lambda op, b: spectral.density(KEY, op, 500),
    "apply_function": lambda op, b: spectral.apply_function(jnp.exp, op, b, 30),
    "logdet's gradient": lambda op, b: jax.grad(lambda op: js.logdet(KEY, op, 500, 1.0).value)(op),
}


def tight():
    return js.devices.memory_budget(12 * 4 * N)


@thorough
@pytest.mark.parametrize("vectors", [20, 120])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_allocates_no_more_than_the_budget(name, vectors):
    def call(params):
        def product(v):
            return jax.tree.map(lambda w, v: w * v + jnp.roll(v, 1, 0) + jnp.roll(v, -1, 0), params, v)

        return CALLS[name](js.as_operator(product, params, "psd"), params)

    params, budget = [jax.ShapeDtypeStruct((2**10, 2**11), jnp.float32)] * 2, vectors * 2**24
    with js.devices.memory_budget(budget):
        memory = jax.jit(call).lower(params).compile().memory_analysis()
    assert 2**24 < memory.temp_size_in_bytes + memory.output_size_in_bytes <= budget


def test_the_default_is_a_quarter_of_the_memory_that_a_device_reports(monkeypatch):
    class Device(SimpleNamespace):
        __hash__ = object.__hash__

    for stats, expected in [({"bytes_limit": 2**36}, 2**34), (None, 2**30)]:
        monkeypatch.setattr(js.devices, "find", lambda stats=stats: Device(memory_stats=lambda: stats))
        assert la.memory_budget() == expected
    with js.devices.memory_budget(5):
        assert la.memory_budget() == 5


@thorough
def test_traces_are_hutchinsons():
    with tight():
        for call in (js.trace, js.diagonal):
            assert_close(call(KEY, A, 40).value, call(KEY, A, 40, "hutchinson").value)


@thorough
def test_one_probe_at_a_time_gives_intervals_that_hold():
    with tight():
        assert_calibrated(repeated(lambda key: js.logdet(key, A, 200), 100), np.log(VALUES).sum())


@thorough
def test_a_gradient_needs_no_stored_basis():
    with tight():
        slopes = repeated(
            lambda key: jax.grad(lambda c: js.trace_of(key, jnp.log, A + c * A @ A, 200).value)(0.0), 60
        )
    assert abs(slopes.mean() - VALUES.sum()) < 4 * slopes.std() / 60**0.5 < 0.2 * VALUES.sum()


@thorough
@pytest.mark.parametrize(("which", "rtol"), [("largest", None), ("smallest", 1e-3), ("largest", 0.0)])
def test_an_eigenpair_needs_no_stored_basis(which, rtol):
    values = np.r_[VALUES[:-1], 0.4]
    with tight():
        pairs = spectral.eigenpairs(KEY, with_spectrum(values), 299, which=which, rtol=rtol)
    exact, vectors = (part[..., -(which == "largest")] for part in np.linalg.eigh(with_spectrum(values)))
    assert (pairs.converged, pairs.num_matvecs <= 299) == (rtol != 0, True)
    assert_close(pairs.values[0], exact, rtol or 1e-5)
    assert abs(vectors @ pairs.vector()) > 0.99


@thorough
def test_a_function_times_vectors_needs_no_stored_basis():
    with tight():
        estimate = spectral.apply_function(jnp.sqrt, A, B, 600)
    assert (estimate.converged, estimate.num_matvecs <= 600) == (True, True)
    assert_close(estimate.value, dense_function(np.sqrt, A) @ B, 1e-3)


@thorough
def test_a_solve_takes_one_column_at_a_time_and_no_preconditioner():
    with tight():
        solution = spectral.solve(KEY, A, B, start=B)
    assert solution.converged
    assert solution.num_matvecs <= 3 * (solution.num_iterations + 2)
    assert_close(solution.x, np.linalg.solve(A, B), 1e-4)
