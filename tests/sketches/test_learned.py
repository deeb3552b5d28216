import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxsketch as js
from tests.helpers import assert_close, random_matrix, working_bytes

M, N = 12, 50


def dense(S, values):
    """With these values at the nonzeros of S, down each column."""
    columns, rows = np.nonzero(np.asarray(S.to_dense()).T)
    return jnp.zeros(S.shape).at[rows, columns].set(values.ravel())


@pytest.mark.parametrize("nonzeros", [1, 3])
@pytest.mark.thorough(but=["3"])
def test_every_product_has_the_new_values_and_their_gradient(key, nonzeros):
    S, A = js.sketches.sparse_sign(key, M, N, nonzeros), random_matrix(N, 4)
    values = random_matrix(N, nonzeros, seed=1)
    assert_close(dense(S, S.values), S.to_dense())
    learned, D = pickle.loads(pickle.dumps(S.with_values(values))), dense(S, values)
    np.testing.assert_array_equal(learned.values, values)
    assert_close(learned.H @ A[:M], D.T @ A[:M])
    assert_close(learned @ {"a": A[:20, 0], "b": A[20:, 0]}, D @ A[:, 0])
    expected = jax.value_and_grad(lambda values: jnp.sum(jnp.sin(dense_of(values) @ A)))
    places = np.nonzero(np.asarray(D).T)[::-1]

    def dense_of(values):
        return jnp.zeros((M, N)).at[places].set(values.ravel())

    for product in (
        lambda S: S @ A,
        lambda S: S @ sparse.csr_array(A),
        lambda S: (A.T @ S.T).T,
        lambda S: S.apply_rows(A[:7], 0) + S.apply_rows(A[7:], 7),
    ):
        found = jax.value_and_grad(lambda v, product=product: jnp.sum(jnp.sin(product(S.with_values(v)))))
        for ours, theirs in zip(jax.jit(found)(values), expected(values), strict=True):
            assert_close(ours, theirs, 1e-4)


def test_training_stays_sparse(key):
    S, A = js.sketches.count_sketch(key, 2000, 20_000), jax.ShapeDtypeStruct((20_000, 4), np.float32)
    gradient = jax.grad(lambda values, A: jnp.sum((S.with_values(values) @ A) ** 2))
    assert working_bytes(gradient, S.values, A) < 4 * 2000 * 20_000 / 50
    floats = [leaf for leaf in jax.tree.leaves(S.with_values(S.values)) if leaf.dtype.kind == "f"]
    assert [leaf.shape for leaf in floats] == [(20_000, 1)]
    with pytest.raises(ValueError, match=r"shape \(20000, 1\)"):
        S.with_values(np.ones(20_000))
