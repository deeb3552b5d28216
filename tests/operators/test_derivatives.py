import jax
import jax.numpy as jnp
import numpy as np
import pytest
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
