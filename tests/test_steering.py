"""A plain call, which the host steers, against the one program that jit makes of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close, random_matrix, with_spectrum

A, FLAT = with_spectrum(np.arange(1.0, 301) ** -2), with_spectrum(np.linspace(1, 2, 300))
TALL, WIDE = random_matrix(300, 5), random_matrix(30, 80)
LOW = (TALL[:120, :2] ** 2 @ WIDE[:2] ** 2) + random_matrix(120, 80, seed=1) ** 2 / 100
GAPS = np.where(random_matrix(120, 80, seed=2) > 0.5, np.float32("nan"), LOW)
B = TALL[:, 0] + FLAT[0]

CALLS = {
    "trace": (lambda key, A: js.trace(key, A, 64), A),
    "flat trace": (lambda key, A: js.trace(key, A, 64), FLAT),
    "tolerance": (lambda key, A: js.trace(key, A, 128, rtol=0.002), A),
    "complex trace": (
        lambda key, A: js.trace(key, A, 64),
        with_spectrum(0.9 ** np.arange(300), np.complex64),
    ),
    "diagonal": (lambda key, A: js.diagonal(key, A, 32), A),
    "logdet": (lambda key, A: js.logdet(key, A, 96, 0.01), A),
    "scaled logdet": (lambda key, A: js.logdet(key, A, 96), FLAT),
    "trace_of": (lambda key, A: js.trace_of(key, jnp.sqrt, A, 96), FLAT),
    "rounding alone": (lambda key, A: js.trace_of(key, jnp.exp, A, 96), np.eye(300, dtype=np.float32)),
    "density": (lambda key, A: js.spectral.density(key, A, 96), FLAT),
    "svd": (lambda key, A: js.svd(key, A, 3), A),
    "huber": (lambda key, A: js.regression.fit(key, A, B, js.losses.huber(1.0), scale="mad"), TALL),
    "basis_pursuit": (lambda _, A: js.sensing.basis_pursuit(A, WIDE[:, 3] - WIDE[:, 9]), WIDE),
    "lp": (lambda key, A: js.lowrank.lp(key, A, 2), GAPS),
    "weighted": (lambda key, A: js.lowrank.weighted(key, A, 2), GAPS),
    "nonnegative": (lambda key, A: js.lowrank.nonnegative(key, A, 2), LOW),
}


def figures(result):
    if isinstance(result, js.Estimate):
        return result.value, result.stderr
    if isinstance(result, js.Solution):
        return result.x, jnp.abs(result.x).sum()
    if isinstance(result, js.lowrank.Factorization):
        return result.to_dense(), result.loss
    return (result.s, result.u) if isinstance(result, tuple) else figures(result.trace(jnp.log))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough(but=["trace"])
def test_both_ways_agree_in_values_errors_and_types(key, x64, name):
    call, matrix = CALLS[name]
    plain, whole = call(key, matrix), jax.jit(call)(key, matrix)
    for own, other in zip(jax.tree.leaves(plain), jax.tree.leaves(whole), strict=True):
        assert np.shape(own) == other.shape
        # An objective's numbers become arrays only under jit.
        assert isinstance(own, float) or (isinstance(own, jax.Array) and own.dtype == other.dtype)
    (value, second), (expected, expected_second) = figures(plain), figures(whole)
    assert_close(value, expected, 5e-3)
    assert_close(second, expected_second, 0.1)


def programs(call):
    """The names of those that the call compiles."""
    names = []

    def listen(event, _, fun_name="", **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        call()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return " ".join(names)


@pytest.mark.thorough
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU is steered")
def test_a_stage_is_compiled_only_when_it_is_reached(key):
    assert "_plain" in programs(lambda: js.trace(key, FLAT, 64))
    assert "_plain" not in programs(lambda: js.trace(key, A, 64))
    loose, tight = (programs(lambda rtol=rtol: js.trace(key, A, 256, rtol=rtol)) for rtol in (0.1, 1e-3))
    assert loose.count("_compressed") == 1 < tight.count("_compressed")


@pytest.mark.thorough
def test_the_result_lies_where_the_input_does_and_no_transfer_is_implicit(key):
    device = jax.devices("cpu")[3]
    matrix = jax.device_put(A, device)
    with jax.transfer_guard("disallow"):
        estimate = js.trace(key, matrix, 64)
    assert {leaf.device for leaf in jax.tree.leaves(estimate)} == {device}
    assert not js.trace(key, A, 64).value.committed
