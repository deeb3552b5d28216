import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from tests.helpers import assert_close, compilations, random_matrix

PARAMS = {"hidden": random_matrix(3, 4), "out": random_matrix(4, 2, seed=1)}
DATA = random_matrix(5, 3, seed=2)


def model(params, data):
    return jnp.tanh(jax.nn.relu(data @ params["hidden"]) @ params["out"])


def loss(outputs):
    return jnp.sum(jax.nn.logsumexp(outputs, axis=1))


def objective(params, data):
    return loss(model(params, data))


def test_against_dense_derivatives():
    flat, unravel = ravel_pytree(PARAMS)
    J = jax.jit(jax.jacobian(lambda x: model(unravel(x), DATA).ravel()))(flat)
    H = jax.jit(jax.hessian(lambda x: objective(unravel(x), DATA)))(flat)
    H_loss = jax.jit(jax.hessian(loss))(model(PARAMS, DATA)).reshape(10, 10)
    cases = [
        (js.operators.jacobian(model, PARAMS, DATA), J, "general"),
        (js.operators.jacobian(model, PARAMS, DATA).H, J.T, "general"),
        (js.operators.hessian(objective, PARAMS, DATA), H, "hermitian"),
        (js.operators.gauss_newton(model, PARAMS, DATA), J.T @ J, "psd"),
        (js.operators.gauss_newton(model, PARAMS, DATA, loss=loss), J.T @ H_loss @ J, "hermitian"),
    ]
    for op, dense, structure in cases:
        assert_close(op.to_dense(), dense)
        assert op.structure == structure


@pytest.mark.thorough
def test_a_training_loop_compiles_once(key):
    js.trace(key, js.operators.hessian(objective, PARAMS, DATA), 4, "hutchinson")
    with compilations() as seen:
        js.trace(
            key, js.operators.hessian(objective, jax.tree.map(np.negative, PARAMS), 2 * DATA), 4, "hutchinson"
        )
    assert not seen


def test_gradient_of_a_hessian_trace(key):
    # The Hessian of Σ x⁴ is diagonal, so sign probes give its trace 12 Σ x² exactly.
    def penalty(x):
        return js.trace(key, js.operators.hessian(lambda x: jnp.sum(x**4), x), 3, "hutchinson").value

    x = jnp.arange(10.0)
    assert_close(jax.jit(jax.grad(penalty))(x), 24 * x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.operators.hessian(jnp.sin, jnp.ones(2)), "one real scalar"),
        (lambda: js.operators.hessian(lambda x: (x.sum(), x), jnp.ones(2)), "one real scalar"),
        (lambda: js.operators.jacobian(jnp.sin, 1j * jnp.ones(2)), "x is complex"),
        (lambda: js.operators.jacobian(jnp.fft.fft, jnp.ones(2)), "real floats"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@given(
    constant=st.sampled_from([3, np.int64(3), np.array(3, np.uint8), True]),
    extra=st.sampled_from(["relu", jnp.tanh, None, jax.random.key(0), np.arange(2)]),
    weights=st.sampled_from([[1.0, 2.0], [1, 2.0], np.array([1.0, 2.0])]),
)
@settings(max_examples=12)
def test_integers_and_other_leaves_are_constants_and_arrive_as_they_are(constant, extra, weights):
    def f(p):
        assert p["n"] is constant and p["extra"] is extra
        return jnp.sum(jnp.asarray(p["w"]) ** 2) * p["n"] ** 2

    x = {"w": weights, "n": constant, "extra": extra}
    op = js.operators.hessian(f, x)
    product = op @ x
    assert (op.shape, product["n"], product["extra"]) == ((2, 2), None, None)
    assert_close(np.asarray(product["w"]), 2.0 * constant**2 * np.array([1, 2]))
    assert js.operators.jacobian(lambda p: {"w": f(p), "n": f(p), "extra": f(p)}, x).shape == (3, 2)


def test_which_numbers_are_parameters():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Layer:
        w: object
        rate: float

    def size(x):
        return js.operators.jacobian(lambda x: jnp.ones(()), x).shape[1]

    points = [np.arange(2), 2, (1, 2), {"w": np.ones(2), "b": 0.5}, Layer(1.0, 0.5), Layer(np.ones(2), 0.5)]
    assert list(map(size, points)) == [2, 1, 2, 3, 2, 2]
    like = {"w": np.ones(2), "step": 7}
    assert js.as_operator(lambda v: jax.tree.map(lambda leaf: 2 * leaf, v), like).shape == (2, 2)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_reaches_the_function_and_shows_in_the_error(key, dtype):
    data, w = jnp.asarray(DATA[None], dtype)[:, None], jnp.ones((1, 1, 2, 2), dtype)

    def f(w):
        return jnp.sum(jax.lax.conv(data, w, (1, 1), "VALID") ** 2)

    truth, eps = np.trace(np.float64(jax.jit(jax.hessian(f))(w)).reshape(4, 4)), float(jnp.finfo(dtype).eps)
    estimate = js.trace(key, js.operators.hessian(f, w), 4)
    assert estimate.value.dtype == np.float32
    assert abs(estimate.value - truth) <= 2 * estimate.stderr < eps * truth
    assert js.operators.gauss_newton(f, w, loss=jnp.exp).dtype == np.float32
    assert js.as_operator(lambda v: jax.lax.mul(v, w), like=w).H.dtype == np.float32
    assert js.operators.kernel(lambda a, b: jax.lax.mul(a, w.sum()), w.ravel()).dtype == np.float32
