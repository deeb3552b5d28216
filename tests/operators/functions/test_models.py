"""Models of Flax and Equinox, and operators of lineax, as their users have them."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from flax import nnx
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from tests.helpers import assert_close, compilations, random_matrix, working_bytes

pytestmark = pytest.mark.thorough
X = jnp.asarray(random_matrix(12, 3))


class Network(nnx.Module):
    def __init__(self, rngs):
        self.hidden, self.head = nnx.Linear(3, 3, rngs=rngs), nnx.Linear(3, 2, rngs=rngs)
        self.norm, self.drop = nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
        self.again = self.hidden
        self.gains = jnp.array([1.0, 2.0, 0.5])

    def __call__(self, x):
        return self.head(jnp.tanh(self.again(self.drop(self.norm(jnp.tanh(self.hidden(self.gains * x)))))))


def loss(model):
    return jnp.mean((jax.vmap(model)(X) if isinstance(model, eqx.Module) else model(X)) ** 4)


def flax_hessian(model, part=nnx.Param):
    graph, chosen, rest = nnx.split(model, part, ...)
    flat, unravel = ravel_pytree(chosen)
    return jax.jit(jax.hessian(lambda flat: loss(nnx.merge(graph, unravel(flat), rest, copy=True))))(flat)


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_flax_model_has_its_params_alone_and_each_once(mode):
    model = Network(nnx.Rngs(0))
    getattr(model, mode)()
    before = jax.tree.leaves(model)
    assert_close(js.operators.hessian(loss, model).to_dense(), flax_hessian(model), 1e-4)
    assert all(old is new for old, new in zip(before, jax.tree.leaves(model), strict=True))


@pytest.mark.parametrize(
    "wrt",
    [
        "head",
        ["head.bias", "head.kernel"],
        lambda name: "head" in name,
        nnx.PathContains("head"),
        {"head": True},
    ],
    ids=["name", "names", "function", "filter", "mask"],
)
def test_a_part_of_a_flax_model(wrt):
    model = Network(nnx.Rngs(0))
    expected = flax_hessian(model, nnx.PathContains("head"))
    assert_close(js.operators.hessian(loss, model, wrt=wrt).to_dense(), expected, 1e-4)


def test_a_newton_step_has_the_form_of_a_flax_gradient(key):
    model = Network(nnx.Rngs(0))
    model.eval()
    H, gradient = js.operators.hessian(loss, model), nnx.grad(loss)(model)
    step = js.spectral.solve(key, H + 50 * js.operators.identity(H), gradient).x
    assert jax.tree.structure(step) == jax.tree.structure(H @ gradient) == jax.tree.structure(gradient)
    damped = flax_hessian(model) + 50 * np.eye(H.shape[0])
    assert_close(ravel_pytree(step)[0], np.linalg.solve(damped, ravel_pytree(gradient)[0]), 1e-3)
    root = js.spectral.apply_function(lambda x: 1 / (x + 50), H, gradient, 20).value
    assert_close(root["head"]["kernel"][...], step["head"]["kernel"][...], 1e-3)


def test_eigenvectors_are_models_and_can_be_pickled(key):
    model = Network(nnx.Rngs(0))
    H = js.operators.hessian(loss, model)
    pairs = jax.jit(lambda H: js.spectral.eigenpairs(key, H, 100, 2))(H)
    vector = pairs.vector(1)
    assert_close((H @ vector).head.kernel[...], pairs.values[1] * vector.head.kernel[...], 1e-3)
    np.testing.assert_array_equal(H.unflatten(pairs.vectors).head.kernel[...][1], vector.head.kernel[...])
    stored = pickle.loads(pickle.dumps(pairs))
    np.testing.assert_array_equal(ravel_pytree(stored.vector(1))[0], pairs.vectors[:, 1])
    with pytest.raises(ValueError, match="index=2"):
        pairs.vector(2)


def test_under_the_jit_of_flax_and_with_new_weights_nothing_compiles_again(key):
    def trace(model):
        return js.trace(key, js.operators.hessian(loss, model), 100).value

    first, second = Network(nnx.Rngs(0)), Network(nnx.Rngs(1))
    assert_close(nnx.jit(trace)(first), trace(first))
    with compilations() as seen:
        value = trace(second)
    assert not seen
    assert_close(value, np.trace(flax_hessian(second)), 1e-4)


def test_an_equinox_model_and_a_part_of_it(key):
    model = eqx.nn.MLP(3, 2, 4, 2, jnp.tanh, key=key)
    last = eqx.tree_at(lambda m: m.layers[-1], jax.tree.map(lambda _: False, model), True)
    for wrt, part in ((None, eqx.is_array), (last, last), ("layers.2", last)):
        chosen, rest = eqx.partition(model, part)
        flat, unravel = ravel_pytree(chosen)
        dense = jax.jit(jax.hessian(lambda flat: loss(eqx.combine(unravel(flat), rest))))(flat)  # noqa: B023
        H = js.operators.hessian(loss, model, wrt=wrt)
        assert_close(H.to_dense(), dense, 1e-4)
    # The whole gradient may be passed for the part, and the answer is an update.
    gradient = eqx.filter_grad(loss)(model)
    moved = eqx.apply_updates(model, H @ gradient)
    assert moved.layers[0].weight is model.layers[0].weight
    change = dense @ ravel_pytree(gradient.layers[2])[0]
    assert_close(ravel_pytree(moved.layers[2])[0], flat + change)


@pytest.mark.parametrize(
    ("wrt", "message"), [("haed", "'head.bias'"), (lambda name: False, "no parameter"), (3, "wrt holds 3")]
)
def test_a_wrong_choice_is_named(wrt, message):
    with pytest.raises(ValueError, match=message):
        js.operators.hessian(loss, Network(nnx.Rngs(0)), wrt=wrt)


def test_lineax_operators(key):
    A = jnp.asarray(random_matrix(5, 5))
    gram = lineax.MatrixLinearOperator(A @ A.T, lineax.positive_semidefinite_tag)
    tree = lineax.FunctionLinearOperator(lambda p: {"y": A @ p["x"]}, {"x": jax.ShapeDtypeStruct((5,), "f")})
    symmetric = lineax.DiagonalLinearOperator(A[0] * 1j)
    for operator, structure in (
        (gram, "psd"),
        (2 * gram + gram, None),
        (tree, "general"),
        (symmetric, "general"),
    ):
        op = js.as_operator(operator)
        assert structure in (None, op.structure)
        assert_close(op.H.to_dense(), operator.as_matrix().conj().T)
    assert_close((js.as_operator(tree) @ {"x": A[0]})["y"], A @ A[0])
    assert_close(js.spectral.solve(key, gram, A[0], 1.0).x, np.linalg.solve(A @ A.T + np.eye(5), A[0]), 1e-3)


def convolutions(weights, images):
    for kernel in weights:
        images = jnp.tanh(jax.lax.conv(images, kernel, (1, 1), "SAME"))
    return jnp.mean(images**2)


@pytest.mark.parametrize("is_differentiated", [False, True])
def test_a_block_is_sized_by_its_activations(key, is_differentiated):
    shapes = [(32, 3, 3, 3), (32, 32, 3, 3), (128, 3, 32, 32)]
    *weights, images = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)

    def needs(products, **options):
        def trace(weights, images):
            op = js.operators.hessian(convolutions, weights, images, **options)
            return js.trace(key, op, products, "hutchinson").value

        return working_bytes(jax.grad(trace) if is_differentiated else trace, weights, images)

    one = needs(1)
    assert needs(100) < 4 * one < needs(100, block_size=50)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_block_size_reaches_every_function_and_changes_nothing(size):
    A, widths = jnp.asarray(random_matrix(6, 6)), set()
    watch = jax.custom_batching.custom_vmap(lambda v: v)
    watch.def_vmap(lambda width, batched, v: (widths.add(width) or v, True))
    op = js.as_operator(lambda v: A @ watch(v), like=A[0])
    assert_close(js.as_operator(2 * op + A, block_size=size).to_dense(), 3 * A)
    assert max(widths, default=1) == {1: 1, 2: 2, 5: 3}[size]
    assert_close(js.as_operator(lambda v: A @ v, like=A[0], block_size=size).H.to_dense(), A.T)
