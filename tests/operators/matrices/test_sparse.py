import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR

import jaxsketch as js
from jaxsketch._internal import _target
from tests.helpers import assert_close, random_matrix

SHAPE = (11, 8)


@jax.jit
def both_ways(A):
    op = js.as_operator(A)
    return op.to_dense(), op.H.to_dense().T


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 8)), min_size=12, max_size=12))
def test_unsorted_repeated_and_padded_entries(positions):
    values = np.arange(1.0, 13, dtype=np.float32)
    padded = np.zeros((12, 9))
    np.add.at(padded, tuple(np.transpose(positions)), values)
    A = BCOO((jnp.asarray(values), jnp.array(positions)), shape=SHAPE)
    for dense in (*both_ways(A), *both_ways(js.as_operator(A))):
        assert_close(dense, padded[:11, :8])


@pytest.mark.parametrize("shape", [SHAPE, (3, 3)], ids=["sparse", "densified"])
@pytest.mark.parametrize(
    "make",
    [
        lambda A: BCSR.fromdense(A, nse=9),
        lambda A: BCOO.fromdense(A, n_batch=1),
        lambda A: BCOO.fromdense(A, n_dense=1),
        lambda A: BCOO.fromdense(A, index_dtype=np.int8),
    ],
)
@pytest.mark.thorough
def test_jax_layouts_traced_and_concrete(make, shape):
    dense = np.eye(*shape, k=1, dtype=np.float32) * np.arange(shape[1], dtype=np.float32)
    A = make(dense)
    for result in (
        *both_ways(A),
        js.as_operator(A).to_dense(),
        jax.jit(lambda: js.as_operator(A).to_dense())(),
    ):
        assert_close(result, dense)


@pytest.mark.parametrize("layout", ["coo", "dia", "lil", "dok", "bsr"])
def test_scipy_layouts(layout):
    dense = np.eye(*SHAPE, k=-2)
    assert_close(js.as_operator(sp.csr_array(dense).asformat(layout)).to_dense(), dense)


@pytest.mark.parametrize("shape", [SHAPE, (0, 0), (0, 3)])
def test_no_entries(shape):
    for dense in both_ways(js.as_operator(sp.csr_array(shape))):
        assert_close(dense, np.zeros(shape))


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_derivatives_and_batches_of_the_values(dtype):
    rng = np.random.default_rng(0)
    positions = np.stack([rng.integers(0, size, 14) for size in SHAPE], axis=1)
    values, X = random_matrix(3, 14, dtype), random_matrix(8, 2, dtype)

    def energy(Y):
        # The second derivative of `jnp.abs` is NaN at a complex 0.
        return jnp.vdot(Y, Y).real

    def sparse_loss(v):
        op = js.as_operator(BCOO((v, positions), shape=SHAPE))
        return energy(op.H @ (op @ X))

    def dense_loss(v):
        A = jnp.zeros(SHAPE, dtype).at[tuple(positions.T)].add(v)
        return energy(A.conj().T @ (A @ X))

    for transform in (
        jax.vmap,
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: lambda v: jax.jvp(jax.grad(f), (v[0],), (v[1],))[1],
    ):
        assert_close(jax.jit(transform(sparse_loss))(values), jax.jit(transform(dense_loss))(values))


def test_accelerator_path_in_several_chunks():
    A, X = sp.random_array((30, 20), density=0.1, format="csr", dtype=np.float32, rng=0), random_matrix(20, 3)
    op = js.as_operator(A)
    with _target.platform("gpu"), js.devices.memory_budget(21 * 16):
        assert_close(op.H @ (op @ X), A.T @ (A @ X))
        assert "cpu_csr" not in jax.jit(lambda op: op @ X).lower(op).as_text()


def test_a_jax_without_its_sparse_module_gathers_and_scatters(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.sparse", None)
    A, X = sp.random_array((17, 13), density=0.2, format="csr", dtype=np.float32, rng=0), random_matrix(13, 3)
    assert_close(js.as_operator(A) @ X, A @ X)


@pytest.mark.thorough
def test_cpu_kernel_serves_adjoint_vmap_and_reverse_mode():
    op = js.as_operator(sp.eye_array(50, k=1))

    def kernel_calls(function, X):
        text = jax.jit(function).lower(op, X).compile().as_text()
        assert "scatter" not in text.replace("_by_scatter", "")
        return text.count('custom_call_target="cpu_csr_sparse_dense')

    assert kernel_calls(lambda op, X: op.H @ X, jnp.ones((50, 3))) == 1
    assert kernel_calls(jax.vmap(lambda op, x: op @ x, (None, 0)), jnp.ones((3, 50))) == 1
    assert kernel_calls(jax.grad(lambda op, X: jnp.sum((op @ X) ** 2), argnums=1), jnp.ones((50, 3))) == 2
