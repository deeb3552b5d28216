import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxsketch as js
from tests.helpers import assert_close, random_matrix, working_bytes


def rbf(scale, x, y=None, **options):
    return js.operators.kernel(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / scale), x, y, **options)


@pytest.mark.parametrize("block_rows", [None, 1, 4, 100])
def test_matches_dense(block_rows):
    x, y = random_matrix(10, 3), random_matrix(7, 3, seed=1)
    assert_close(rbf(2.0, x, y, block_rows=block_rows).to_dense(), np.exp(-cdist(x, y, "sqeuclidean") / 2))


def test_adjoint_of_an_asymmetric_complex_kernel():
    x, y = np.arange(5), np.arange(3)
    op = js.operators.kernel(lambda a, b: a + 2j * b, x, y)
    assert_close(op.H.to_dense(), (x[:, None] + 2j * y).conj().T)


def test_gradient_in_the_length_scale():
    x = random_matrix(10, 3)
    distances = cdist(x, x, "sqeuclidean")
    gradient = jax.grad(lambda scale: jnp.sum(rbf(scale, x, block_rows=4) @ jnp.ones(10)))(2.0)
    assert_close(gradient, np.sum(np.exp(-distances / 2) * distances / 4))


def test_neither_value_nor_gradient_stores_the_matrix():
    def total(scale, x):
        return jnp.sum(rbf(scale, x) @ x)

    points = jax.ShapeDtypeStruct((50_000, 3), np.float32)
    assert working_bytes(jax.value_and_grad(total, (0, 1)), 2.0, points) < 4 * 50_000**2 / 50


def test_mistakes():
    with pytest.raises(ValueError, match="scalar"):
        js.operators.kernel(jnp.subtract, np.ones((4, 2)))
    with pytest.raises(ValueError, match="block_rows=0"):
        rbf(1.0, np.ones(4), block_rows=0)


@pytest.mark.thorough
@pytest.mark.parametrize("dimension", [1, 3, 30])
@pytest.mark.parametrize(
    "k",
    [
        lambda w, a, b: jnp.exp(-jnp.sum(((a - b) / w) ** 2)),
        lambda w, a, b: jnp.sum(jnp.abs(a - b) * w[:1]) + jnp.mean(jnp.maximum(a * a, b)),
        lambda w, a, b: jnp.sum(jnp.tanh(a[::-1]) * b / jnp.sum(w)) * jnp.sum(a > b) + jnp.sum(a),
    ],
)
def test_sums_written_out_keep_values_and_gradients(k, dimension):
    x, w = random_matrix(5, dimension), np.linspace(3, 4, dimension, dtype=np.float32)

    def ours(w, x):
        return jnp.sum(js.operators.kernel(lambda a, b: k(w, a, b), x, x + 0.5) @ jnp.arange(5.0))

    def plain(w, x):
        entries = jax.vmap(jax.vmap(k, (None, None, 0)), (None, 0, None))(w, x, x + 0.5)
        return jnp.sum(entries @ jnp.arange(5.0))

    results = (jax.jit(jax.value_and_grad(f, (0, 1)))(w, x) for f in (ours, plain))
    jax.tree.map(assert_close, *results)


def test_coordinate_differences_are_not_stored():
    points, block = (jax.ShapeDtypeStruct((1000, width), np.float32) for width in (20, 2))
    assert working_bytes(lambda x, b: rbf(2.0, x) @ b, points, block) < 4 * 1000**2 * 5


DISTANCES = {
    "sqrt": lambda d: jnp.sqrt(jnp.sum(d**2)),
    "power": lambda d: (d @ d) ** 0.5,
    "norm": jnp.linalg.norm,
    "within jit": jax.jit(lambda d: jnp.sqrt(jnp.maximum(jnp.sum(d * d), 0))),
}


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.thorough(but=["sqrt"])
def test_a_plain_matern_kernel_has_derivatives_where_points_meet(name):
    points = np.array([[0, 1], [0.5, 0.25], [0, 1], [2, 0]])

    def total(length, x):
        def matern(a, b):
            r = DISTANCES[name]((a - b) / length)
            return (1 + r) * jnp.exp(-r)

        return jnp.sum(js.operators.kernel(matern, x) @ jnp.ones(4))

    differences = (points[:, None] - points) / 2
    r = np.linalg.norm(differences, axis=-1)
    by_length, by_points = jax.jit(jax.grad(total, (0, 1)))(2.0, jnp.asarray(points, "f"))
    assert_close(by_length, np.sum(r**2 * np.exp(-r)) / 2)
    assert_close(by_points, -np.sum(np.exp(-r)[..., None] * differences, axis=1))
    assert_close(jax.jit(jax.hessian(total))(2.0, points), np.sum((r - 3) * r**2 * np.exp(-r)) / 4)


def test_the_root_of_a_parameter_keeps_its_infinite_slope():
    def total(variance):
        return jnp.sum(js.operators.kernel(lambda a, b: jnp.sqrt(variance) * a * b, jnp.ones(2)).to_dense())

    assert not np.isfinite(jax.grad(total)(0.0))
