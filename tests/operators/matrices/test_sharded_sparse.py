"""Sparse matrices whose rows are divided among eight devices, against dense ones and against one device."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType

import jaxsketch as js
from tests.helpers import assert_close, random_matrix

KEY, thorough = jax.random.key(0), pytest.mark.thorough


def mesh(kind=AxisType.Explicit, shape=(8,)):
    return jax.make_mesh(
        shape, ("rows", "more")[: len(shape)], (kind,) * len(shape), devices=jax.devices("cpu")
    )


def graph(n, seed=0):
    """Positive definite, and with most of its entries in the first rows."""
    rng = np.random.default_rng(seed)
    places = (n * rng.random((2, 4 * n)) ** 3).astype(int)
    A = sp.coo_array((rng.random(4 * n, np.float32), tuple(places)), shape=(n, n)).tocsr()
    return A + A.T + sp.diags_array(1 + (A + A.T).sum(1))


@thorough(but=["Explicit"])
@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_products_on_any_shape(kind):
    A = sp.random_array((101, 37), density=0.1, dtype=np.complex64, rng=0)
    op = js.operators.shard_rows(A, mesh(getattr(AxisType, kind), (4, 2)))
    X, Y = random_matrix(37, 19, np.complex64), random_matrix(101, 1)[:, 0]
    assert {leaf.addressable_shards[0].data.size for leaf in jax.tree.leaves(op)} == {-(-A.nnz // 8)}
    assert_close(op @ X, A @ X)
    assert_close(op.H @ Y, A.conj().T @ Y)
    assert_close(pickle.loads(pickle.dumps(op)).H @ Y, A.conj().T @ Y)


@thorough
def test_a_matrix_without_entries_and_a_mesh_of_one_device():
    assert not np.any(js.operators.shard_rows(sp.csr_array((5, 3)), mesh()) @ np.ones(3))
    alone = jax.make_mesh((1,), ("rows",), devices=jax.devices("cpu")[:1])
    assert_close(js.operators.shard_rows(BCOO.fromdense(jnp.eye(9, 7)), alone) @ np.ones(7), np.arange(9) < 7)


@thorough
def test_a_bcoo_matrix_on_a_mesh_has_derivatives_in_its_entries():
    whole = BCOO.from_scipy_sparse(sp.random_array((40, 30), density=0.08, dtype=np.float32, rng=0))
    X, rows = random_matrix(30, 3), jax.NamedSharding(mesh(AxisType.Auto), jax.P("rows"))

    def energy(values, indices, convert):
        return jnp.sum(jax.vmap(convert(BCOO((values, indices), shape=whole.shape)).__matmul__)(X.T) ** 2)

    gradient = jax.jit(jax.grad(energy), static_argnums=2)
    found = gradient(*jax.device_put((whole.data, whole.indices), rows), js.as_operator)
    assert_close(found, gradient(whole.data, whole.indices, BCOO.todense))


@thorough
@pytest.mark.parametrize(
    "call",
    [
        lambda op: js.trace(KEY, op, 96).value,
        lambda op: js.logdet(KEY, op, 100, 0.5).value,
        lambda op: js.svd(KEY, op, 10).u[0],
    ],
    ids=["trace", "logdet", "svd"],
)
def test_a_device_has_under_a_fifth_of_the_memory_and_the_operations(call):
    A, costs, values = graph(20_000), [], []
    for op in (js.as_operator(A), js.operators.shard_rows(A, mesh())):
        compiled = jax.jit(call).lower(op).compile()
        memory = compiled.memory_analysis()
        costs.append(
            [memory.argument_size_in_bytes + memory.temp_size_in_bytes, compiled.cost_analysis()["flops"]]
        )
        values.append(compiled(op))
    assert_close(values[1], values[0], 1e-4)
    assert (np.divide(*costs) > 5).all(), costs


@thorough
def test_calls_that_read_the_entries():
    A = graph(90)
    op, S = js.operators.shard_rows(A, mesh()), js.sketches.count_sketch(KEY, 20, 90)
    variances = np.linalg.eigvalsh(np.cov(A.toarray().T))[::-1]
    assert_close(js.spectral.pca(KEY, op, 2).explained_variance, variances[:2], 1e-4)
    assert_close((S @ op).to_dense(), S @ A)
    assert_close(js.lstsq(KEY, op, A @ np.ones(90)).x, np.ones(90), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"), [((np.eye(3), None), "jax.device_put"), ((sp.eye_array(3), 8), "jax.make_mesh")]
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.operators.shard_rows(*arguments)
