"""Models that allow only some modes of differentiation, half precision, and batches of pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from tests.helpers import assert_close, dense_function, random_matrix

X = random_matrix(5, 3)
PARAMS = {"b": jnp.asarray(X[0] / 3), "w": jnp.asarray(random_matrix(3, 3, seed=1) / 2)}
FLAT, UNFLATTEN = ravel_pytree(PARAMS)


@jax.custom_vjp
def reverse_tanh(x):
    return jnp.tanh(x)


reverse_tanh.defvjp(lambda x: (y := reverse_tanh(x), y), lambda y, g: (g * (1 - y**2),))


def opaque(function, *arrays):
    """As a fused kernel is to JAX."""
    return jax.pure_callback(function, jax.typeof(arrays[0]), *arrays, vmap_method="broadcast_all")


@jax.custom_vjp
def fused_tanh(x):
    return opaque(np.tanh, x)


fused_tanh.defvjp(
    lambda x: (y := fused_tanh(x), y), lambda y, g: (opaque(lambda y, g: g * (1 - y**2), y, g),)
)


def layer(tanh):
    return lambda p: tanh(X @ p["w"] + p["b"])


def steps(p, step=lambda f: f, count=3):
    return jax.lax.scan(step(lambda x, _: (jnp.tanh(x @ p["w"] + p["b"]), None)), X, length=count)[0]


def runge_kutta(p, count=20):
    def step(x, _):
        slopes = [x @ p["w"] + p["b"]]
        for share in (0.5, 0.5, 1):
            slopes.append((x + share / count * slopes[-1]) @ p["w"] + p["b"])
        return x + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / (6 * count), None

    return jax.lax.scan(step, X, length=count)[0]


# Each with a plain version.
MODELS = {
    "custom_vjp": (layer(reverse_tanh), layer(jnp.tanh)),
    "odeint": (lambda p: odeint(lambda x, t, p: x @ p["w"] + p["b"], X, jnp.arange(2.0), p)[1], runge_kutta),
    "remat and scan": (lambda p: steps(p, jax.checkpoint), steps),
}


def assert_curvature(model, plain, rtol):
    J = jax.jacrev(lambda w: plain(UNFLATTEN(w)).ravel())(FLAT)
    assert_close(js.operators.jacobian(model, PARAMS).to_dense(), J, rtol)
    assert_close(js.operators.jacobian(model, PARAMS).T.to_dense(), J.T, 1e-4)
    assert_close(ravel_pytree(js.operators.gauss_newton(model, PARAMS) @ PARAMS)[0], J.T @ J @ FLAT, rtol)
    H = js.operators.hessian(lambda p: jnp.sum(model(p) ** 2), PARAMS)
    assert_close(H.to_dense(), jax.hessian(lambda w: jnp.sum(plain(UNFLATTEN(w)) ** 2))(FLAT), rtol)


@pytest.mark.thorough(but=["custom_vjp"])
@pytest.mark.parametrize("name", MODELS)
def test_curvature_is_that_of_the_plain_model(name):
    assert_curvature(*MODELS[name], 1e-4)


@pytest.mark.thorough
def test_a_reverse_only_model_has_a_mean_over_batches_with_an_adjoint_and_a_gradient(key):
    def size(tanh, params):
        J = js.operators.average(lambda c: js.operators.jacobian(lambda p: c * layer(tanh)(p), params), X[0])
        return js.trace(key, J.H @ J, 12).value

    assert_close(*(size(tanh, PARAMS) for tanh in (reverse_tanh, jnp.tanh)))
    assert_close(*(jax.grad(size, 1)(tanh, PARAMS)["w"] for tanh in (reverse_tanh, jnp.tanh)))


@pytest.mark.thorough
def test_a_fused_kernel_gets_differences_and_says_so(key):
    with pytest.warns(js.PrecisionWarning, match="central differences"):
        assert_curvature(layer(fused_tanh), layer(jnp.tanh), 1e-3)
    with pytest.warns(js.PrecisionWarning):
        estimate = js.trace(key, js.operators.hessian(lambda p: layer(fused_tanh)(p).sum(), PARAMS), 12)
    exact = jnp.trace(jax.hessian(lambda w: layer(jnp.tanh)(UNFLATTEN(w)).sum())(FLAT))
    assert abs(estimate.value - exact) < 4 * estimate.stderr
    with pytest.raises(ValueError, match="half precision"):
        js.operators.hessian(lambda w: fused_tanh(w).sum(), jnp.ones(3, jnp.bfloat16))


def test_a_mistake_in_the_function_is_raised_as_it_is():
    with pytest.raises(TypeError, match="contracting dimensions"):
        js.operators.jacobian(lambda p: p["w"] @ X, PARAMS)


@pytest.mark.thorough
def test_a_bfloat16_gauss_newton_matrix_is_semidefinite_within_its_rounding(key):
    x, w = (jnp.asarray(a, jnp.bfloat16) for a in (random_matrix(6, 40), random_matrix(40, 4, seed=1) / 6))
    G = js.operators.gauss_newton(lambda p: jnp.tanh(x @ p["w"]), {"w": w})
    J = jax.jacrev(lambda w: jnp.tanh(x.astype(float) @ w).ravel())(w.astype(float)).reshape(24, -1)
    values = np.linalg.eigvalsh(J @ J.T)[::-1]
    assert_close(js.spectral.nystrom(key, G, 20).values, values[:20], 0.05)
    estimate = js.trace(key, G, 60, "xnystrace")
    assert abs(estimate.value - values.sum()) < min(4 * estimate.stderr, 0.05 * values.sum())
    top, solution = js.spectral.eigenpairs(key, G, 100), js.spectral.solve(key, G, {"w": w}, 1.0)
    assert (top.converged, solution.converged) == (True, True)
    assert_close(top.values, values[:1], 0.02)
    assert_close(
        solution.x["w"].ravel(), np.linalg.solve(J.T @ J + np.eye(160), w.astype(float).ravel()), 0.1
    )


def test_batches_of_pytrees_go_in_and_come_out(key):
    J, block = js.operators.jacobian(layer(jnp.tanh), PARAMS), random_matrix(12, 4)
    dense, batch = np.asarray(J.to_dense()), J.unflatten(block)
    assert_close(J @ batch, (dense @ block).T.reshape(4, 5, 3))
    assert_close(
        jax.vmap(lambda p: ravel_pytree(p)[0], out_axes=1)(J.H @ (J @ batch)), dense.T @ dense @ block
    )
    solution = js.spectral.solve(key, J.H @ J, batch, 1.0, rank=0)
    expected = np.linalg.solve(dense.T @ dense + np.eye(12), block)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), solution.x, J.unflatten(expected))
    assert solution.residual.shape == (4,)
    with pytest.raises(ValueError, match="or a batch"):
        J @ {"b": batch["b"], "w": batch["w"][:3]}


@pytest.mark.thorough
def test_other_calls_take_batches_and_a_scalar_for_each_leaf(key):
    J, block = js.operators.jacobian(layer(jnp.tanh), PARAMS), random_matrix(12, 2)
    dense, batch, G = np.asarray(J.to_dense(), float), J.unflatten(block), J.H @ J
    shifted = dense.T @ dense + np.eye(12)
    for found, expected in [
        (
            js.spectral.apply_function(jnp.cos, G, batch, 60).value,
            dense_function(np.cos, dense.T @ dense) @ block,
        ),
        (js.lstsq(key, J, J @ batch, ridge=1.0).x, np.linalg.solve(shifted, dense.T @ dense @ block)),
        (
            js.spectral.solve(key, G, batch, 1.0, rank=0, diagonal={"b": 3, "w": 1}).x,
            np.linalg.solve(shifted, block),
        ),
    ]:
        jax.tree.map(lambda *pair: assert_close(*pair, 1e-3), found, J.unflatten(expected))
