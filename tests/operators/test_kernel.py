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
