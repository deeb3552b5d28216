"""The rules that hold for every public compiled function. `make grid` runs them."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxsketch._internal._checks import is_array, is_traced
from jaxsketch._internal._public import _Caller
from jaxsketch.lowrank import GapWarning
from tests.grid.cases import CASES
from tests.helpers import assert_close, assert_portable, compilations, keys

pytestmark = pytest.mark.thorough
KEY = jax.random.key(0)
PAIR = jax.make_mesh((2,), ("pair",), devices=jax.devices("cpu")[:2])


@pytest.fixture(
    scope="module",
    params=[pytest.param(n, id=n.split()[0], marks=pytest.mark.xdist_group(n.split()[0])) for n in CASES],
)
def case(request):
    yield CASES[request.param]
    jax.clear_caches()


def value(case, A, key=KEY):
    return case.value(case.call(key, A))


def floats(tree):
    return [
        leaf for leaf in map(jnp.asarray, jax.tree.leaves(tree)) if jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]


def direction(A):
    noise = np.random.default_rng(0).normal(size=A.shape)
    return np.asarray(noise + noise.T if A.ndim == 2 and len(A) == len(A.T) else noise, A.dtype)


def test_numpy_and_jax_input_agree_and_a_second_call_compiles_nothing(case):
    on_device = jnp.asarray(case.A)
    expected, first = value(case, case.A), value(case, on_device)
    with compilations() as seen:
        second = value(case, on_device)
    assert seen == []
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(second, first)
    assert_close(np.float64(first), np.float64(expected), case.rtol)


def test_tables_give_the_result_of_their_numbers(case, monkeypatch):
    """Each vector and matrix that is passed to a public call goes in as pandas holds it."""
    take, expected = _Caller.take, value(case, case.A)

    def as_table(argument):
        if not is_array(argument) or argument.ndim not in (1, 2) or argument.dtype.kind not in "biuf":
            return argument
        if is_traced(argument):
            return argument
        nullable = argument.dtype.name.title().replace("Uint", "UInt").replace("Bool", "boolean")
        table = pd.DataFrame(np.asarray(argument), dtype=nullable)
        return table if argument.ndim == 2 else table[0]

    monkeypatch.setattr(_Caller, "take", lambda caller, argument: take(caller, as_table(argument)))
    assert_close(np.float64(value(case, case.A)), np.float64(expected), case.rtol)


def test_scaling_the_input_scales_the_answer(case):
    if case.degree is None:
        pytest.skip("there is no such law")
    # Powers of 4 near 1e±12, which round nothing.
    for scale in (4.0**20, 4.0**-20):
        scaled = np.float64(value(case, np.float32(scale) * case.A)) / scale**case.degree
        assert_close(scaled, np.float64(value(case, case.A)), case.rtol)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_is_refused_or_shows(case, bad):
    if case.A.dtype.kind != "f":
        pytest.skip("the input is not real")
    A = np.array(case.A)
    # In every row, so that no sample of them can miss it.
    A[(slice(None), 0)[: A.ndim]] = bad
    # Warnings are errors here, and a column that stays empty gets one.
    with contextlib.suppress(ValueError, GapWarning), np.errstate(invalid="ignore"):
        result = case.call(KEY, A)
        is_finite = np.isfinite(case.value(result)).all()
        assert is_finite != case.shows_nan or not getattr(result, "converged", True)


@pytest.mark.parametrize("side", [0, 1])
def test_an_empty_or_one_by_one_input_is_refused_in_words_or_has_a_finite_answer(case, side):
    if case.A.ndim != 2:
        pytest.skip("the input is no matrix")
    try:
        result = value(case, np.ones((side, side), case.A.dtype))
    except ValueError as error:
        last = error.__traceback__
        while last.tb_next:
            last = last.tb_next
        assert last.tb_frame.f_globals["__name__"].startswith("jaxsketch."), error
    else:
        assert np.isfinite(result).all()


def two_inputs(case):
    return keys(2), np.stack([case.A, case.A[::-1, ::-1] if case.A.ndim == 2 else case.A])


def assert_agrees_with_single_calls(case, batch):
    for result, key, A in zip(np.asarray(batch), *two_inputs(case), strict=True):
        assert_close(np.float64(result), np.float64(value(case, A, key)), case.rtol)


def with_gradient(case):
    """Of a key and A. JAX traces custom rules only when it differentiates, after the call has returned."""

    def both(key, A):
        total = jax.jit(lambda A: jnp.sum(value(case, A, key)))
        return jax.value_and_grad(total)(A) if case.is_smooth else total(A)

    return both


def test_a_batch_under_jit_agrees_with_single_calls(case):
    batch = jax.jit(jax.vmap(lambda key, A: value(case, A, key)))(*two_inputs(case))
    assert_agrees_with_single_calls(case, batch)


def test_within_shard_map_each_device_gets_its_own_result(case):
    def each(function):
        def own(keys, inputs):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(keys[0], inputs[0]))

        return jax.jit(jax.shard_map(own, mesh=PAIR, in_specs=jax.P("pair"), out_specs=jax.P("pair")))

    inputs = jax.device_put(two_inputs(case), jax.NamedSharding(PAIR, jax.P("pair")))
    assert_agrees_with_single_calls(case, each(lambda key, A: value(case, A, key))(*inputs))
    if case.is_smooth:
        assert each(with_gradient(case)).eval_shape(*inputs)[1].shape == inputs[1].shape


def test_an_explicit_mesh_gives_the_result_of_one_device(case):
    spec = jax.P("pair") if case.A.ndim and len(case.A) % 2 == 0 else jax.P()
    A = jax.device_put(case.A, jax.NamedSharding(PAIR, spec))
    with jax.set_mesh(PAIR):
        found = value(case, A)
        if case.is_smooth:
            _, gradient = jax.jit(with_gradient(case)).eval_shape(KEY, A)
            assert gradient.sharding == jax.typeof(A).sharding
    assert_close(np.float64(found), np.float64(value(case, case.A)), case.rtol)
    assert not isinstance(found, jax.Array) or found.sharding.mesh == PAIR


def test_strict_promotion_changes_nothing(case):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = value(case, case.A)
        jax.jit(with_gradient(case)).lower(KEY, case.A)
    np.testing.assert_array_equal(found, value(case, case.A))


def test_both_modes_give_one_finite_derivative(case):
    if not case.is_smooth:
        pytest.skip("there is no derivative")
    A, change = jnp.asarray(case.A), direction(case.A)

    @jax.jit
    def both(A):
        """In one program, which compiles the kernels that they share once."""
        result, forward = jax.jvp(lambda A: value(case, A), (A,), (change,))
        weights = np.cos(np.arange(result.size, dtype=np.float32)).reshape(result.shape)
        return result, forward, weights, jax.grad(jax.jit(lambda A: jnp.sum(weights * value(case, A))))(A)

    result, forward, weights, gradient = jax.device_get(both(A))
    assert np.isfinite(forward).all() and np.isfinite(gradient).all() and np.any(gradient)
    size = np.linalg.norm(np.ravel(gradient)) * np.abs(change).max()
    assert abs(np.sum(weights * forward) - np.sum(gradient * change)) <= 5 * case.rtol * size
    if case.degree is not None:
        # Euler's identity for a homogeneous function. Estimates of a derivative have noise of their own.
        expected = case.degree * np.sum(weights * result)
        assert abs(np.sum(gradient * A) - expected) <= 0.1 * np.abs(weights * result).sum()


def test_the_precision_is_that_of_the_input(case, x64):
    if case.A.dtype.kind != "f" or case.A.ndim == 0:
        pytest.skip("no real array sets it")
    assert jax.eval_shape(lambda A: value(case, A), case.A).dtype == np.float32
    wide = value(case, case.A.astype(np.float64))
    assert wide.dtype == np.float64
    assert np.isfinite(wide).all()


@pytest.mark.parametrize("is_differentiated", [False, True], ids=["value", "gradient"])
def test_it_lowers_for_accelerators_in_32_bits_at_full_precision(case, is_differentiated):
    if is_differentiated and not case.is_smooth:
        pytest.skip("there is no derivative")
    if is_differentiated:
        function = jax.grad(jax.jit(lambda key, A: jnp.sum(value(case, A, key) ** 2)), 1)
    else:
        function = lambda key, A: jax.tree.leaves(case.call(key, A))  # noqa: E731
    assert_portable(function, KEY, case.A)
