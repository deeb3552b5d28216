import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import jaxsketch as js
from tests.helpers import (
    Recorder,
    assert_close,
    assert_unbiased,
    coverage,
    keys,
    random_matrix,
    spectra,
    with_spectrum,
    working_bytes,
)

N = 100
METHODS = ["auto", "hutchinson", "xdiag"]
DECAYING = with_spectrum(0.7 ** np.arange(N))
DOMINANT = np.diag(np.arange(N, dtype=np.float32)) + random_matrix(N, N) / 100


@functools.partial(jax.jit, static_argnames=("method", "stored"))
def repeat(A, method, stored=None):
    return jax.lax.map(lambda key: js.diagonal(key, A, 40, method, max_stored_matvecs=stored), keys(300))


@pytest.mark.parametrize(("method", "stored"), [*((m, None) for m in METHODS), ("xdiag", 20)])
@pytest.mark.thorough(but=["hutchinson-None"])
def test_unbiased_with_honest_intervals(method, stored):
    for A in [*map(with_spectrum, spectra(N, step=12).values()), DOMINANT]:
        estimates = repeat(A, method, stored)
        assert_unbiased(estimates.value, np.diag(A))
        assert coverage(estimates, np.diag(A)) > 0.92
        rmse = np.sqrt(np.mean((estimates.value - np.diag(A)) ** 2))
        assert np.median(estimates.stderr) < 2 * rmse + 1e-5 * np.abs(A).max()


@pytest.mark.thorough
def test_default_picks_the_better_method():
    for A in (DECAYING, DOMINANT):
        auto, *named = (np.std(repeat(A, method, None).value - np.diag(A)) for method in METHODS)
        assert auto < 1.1 * min(named) < 0.1 * max(named)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_gradient_is_unbiased(method):
    weights = np.linspace(-1, 2, 30, dtype=np.float32)
    gradient = jax.grad(lambda A, key: weights @ js.diagonal(key, A, 14, method).value)
    gradients = jax.jit(jax.vmap(gradient, (None, 0)))
    for A in [*map(with_spectrum, spectra(30, step=4).values()), np.zeros((30, 30), np.float32)]:
        assert_unbiased(gradients(A, keys(300)), np.diag(weights))


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_budget_and_scale(key, method):
    for A in (DECAYING, DOMINANT):
        recorder = Recorder(A)
        estimate = jax.block_until_ready(js.diagonal(key, recorder, 21, method))
        assert 20 <= recorder.count == estimate.num_matvecs <= 21
        for scale in np.float32([1e-20, 1e20]):
            scaled = js.diagonal(key, scale * A, 21, method)
            assert_close(scaled.value, scale * estimate.value, 1e-3)
            assert_close(scaled.stderr, scale * estimate.stderr, 1e-2)


@pytest.mark.thorough
def test_pytree_in_pytree_out(key):
    params = {"a": jnp.arange(6.0).reshape(2, 3), "b": jnp.ones(4)}
    op = js.operators.hessian(lambda p: jnp.sum(p["a"] ** 3) + jnp.sum(p["b"] ** 2), params)
    for budget in (4, 10):
        estimate = js.diagonal(key, op, budget)
        assert_close(estimate.value["a"], 6 * params["a"])
        assert_close(estimate.interval()[1]["b"], np.full(4, 2), 1e-4)
    assert not estimate.stderr["a"].any()


def test_operator_without_adjoint(key):
    A = LinearOperator((20, 20), matvec=lambda v: 3 * v, dtype=np.float32)
    assert_close(js.diagonal(key, A, 8).value, np.full(20, 3))
    with pytest.raises(ValueError, match="rmatvec"):
        js.diagonal(key, A, 8, "xdiag")


@pytest.mark.thorough
def test_memory_of_the_gradient_does_not_grow_with_the_budget(key):
    def needed(budget):
        gradient = jax.grad(
            lambda d: jnp.sum(js.diagonal(key, lambda v: d * v, budget, "hutchinson", like=d).value ** 2)
        )
        return working_bytes(gradient, jax.ShapeDtypeStruct((10**5,), np.float32))

    assert needed(128 * 500) < 1.05 * needed(128 * 5)


def test_nan_is_visible(key):
    assert not js.diagonal(key, jnp.asarray(DECAYING).at[0, 1].set(np.nan), 21).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DECAYING, 3, "xdiag"), "at least 4"),
        ((DECAYING, 9, "xtrace"), "'xdiag'"),
        ((np.ones((2, 3)), 9), "square"),
    ],
)
def test_mistakes(key, arguments, message):
    with pytest.raises(ValueError, match=message):
        js.diagonal(key, *arguments)
