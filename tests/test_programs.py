"""A plain call against the one program that jit makes of it, and the fallbacks that the two hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close, compilations, random_matrix, with_spectrum

STEEP, FLAT = with_spectrum(np.arange(1.0, 301) ** -2), with_spectrum(np.linspace(1, 2, 300))
TALL, WIDE = random_matrix(300, 5), random_matrix(30, 80)
LOW = (TALL[:120, :2] ** 2 @ WIDE[:2] ** 2) + random_matrix(120, 80, seed=1) ** 2 / 100
MISSING = np.where(random_matrix(120, 80, seed=2) > 0.5, np.float32("nan"), LOW)

# Those in which the host chooses among programs. Any other call is the same program both ways.
CALLS = {
    "tolerance": (lambda key, A: js.trace(key, A, rtol=0.002), STEEP),
    "exact": (lambda key, A: js.trace(key, A, rtol=1e-6), FLAT),
    "svd": (
        lambda key, A: js.svd(key, A, 20, rtol=1e-3),
        with_spectrum(np.repeat([2.0, 1, 0.5], [40, 60, 200])),
    ),
    "basis_pursuit": (lambda _, A: js.sensing.basis_pursuit(A, WIDE[:, 3] - WIDE[:, 9]), WIDE),
    "lp": (lambda key, A: js.lowrank.lp(key, A, 2, fallback=False), MISSING),
    "weighted": (lambda key, A: js.lowrank.weighted(key, A, 2), MISSING),
    "nonnegative": (lambda key, A: js.lowrank.nonnegative(key, A, 2), LOW),
}


def figures(result):
    if isinstance(result, js.Estimate):
        return result.value, result.stderr
    if isinstance(result, js.Solution):
        return result.x, jnp.abs(result.x).sum()
    if isinstance(result, js.lowrank.Factorization):
        return result.to_dense(), result.loss
    return result.s, result.u.T @ result.u


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough(but=["basis_pursuit"])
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


@pytest.mark.thorough
def test_a_plain_call_compiles_a_fallback_only_when_it_is_reached(key):
    jax.clear_caches()
    js.trace(key, STEEP, rtol=0.1)
    with compilations() as seen:
        assert int(js.trace(key, FLAT, rtol=0.1).num_matvecs) < 300
        assert seen == []
        assert int(js.trace(key, FLAT, rtol=1e-6).num_matvecs) > 300
        assert seen != []


@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (lambda key, A, **option: js.svd(key, A, 2, rtol=1e-3, **option), (300, 200)),
        (lambda key, A, **option: js.spectral.pca(key, A, 2, **option), (300, 200)),
        (lambda key, A, **option: js.lowrank.lp(key, A, 2, **option), (120, 80)),
        (lambda key, A, **option: js.lowrank.lp(key, A, 2, 2, **option), (200, 150)),
        (lambda key, A, **option: js.sensing.basis_pursuit(A, A[:, 0], **option), (30, 80)),
        (
            lambda key, A, **option: js.regression.fit(key, A, A[:, 0], js.losses.lp(1), **option),
            (100_000, 3),
        ),
    ],
    ids=["svd", "pca", "lp", "lp at 2", "basis_pursuit", "fit"],
)
@pytest.mark.thorough(but=["svd"])
def test_a_fallback_can_be_left_out_of_the_program(key, call, shape):
    def branches(**option):
        program = jax.make_jaxpr(lambda A: call(key, A, **option))(jax.ShapeDtypeStruct(shape, np.float32))
        return str(program).count("cond[")

    assert branches(fallback=False) < branches()


@pytest.mark.thorough
def test_without_its_fallback_a_tolerance_that_is_missed_shows(key):
    _, A = CALLS["svd"]
    assert_close(js.svd(key, A, 20, rtol=1e-3).s, np.full(20, 2), 1e-4)
    assert np.isnan(js.svd(key, A, 20, rtol=1e-3, fallback=False).s).any()


@pytest.mark.thorough
def test_the_result_lies_where_the_input_does_and_no_transfer_is_implicit(key):
    device = jax.devices("cpu")[3]
    own_key, matrix = jax.device_put((key, STEEP), device)
    with jax.transfer_guard("disallow"):
        estimate = js.trace(own_key, matrix, 64)
    assert {leaf.device for leaf in jax.tree.leaves((estimate, js.trace(key, matrix, rtol=0.1)))} == {device}
    assert not js.trace(key, STEEP, 64).value.committed
