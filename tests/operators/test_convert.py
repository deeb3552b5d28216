"""Every kind of input, under every transformation, against its dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxsketch as js
from tests.helpers import Recorder, assert_close, compilations, random_matrix

KINDS = {
    "numpy": js.as_operator,
    "jax": lambda A: js.as_operator(jnp.asarray(A)),
    "csr": lambda A: js.as_operator(sp.csr_array(A)),
    "csc_matrix": lambda A: js.as_operator(sp.csc_matrix(A)),
    "bcoo": lambda A: js.as_operator(BCOO.fromdense(A)),
    "bcsr": lambda A: js.as_operator(BCSR.fromdense(A)),
    "function": lambda A: js.as_operator(lambda v: A @ v, like=jnp.zeros(A.shape[1], jnp.float32)),
    "linear_operator": lambda A: js.as_operator(aslinearoperator(A)),
}


def example(dtype=np.float32, seed=0):
    return (random_matrix(13, 9, dtype, seed) * (random_matrix(13, 9) > 1.2)).astype(dtype)


@pytest.mark.thorough(but=["bcoo-float32"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("kind", KINDS)
def test_products(x64, kind, dtype):
    A, X, Y = example(dtype), random_matrix(9, 4, dtype), random_matrix(13, 4, dtype)
    op, rtol = KINDS[kind](A), 50 * np.finfo(dtype).eps
    assert (op.shape, op.H.shape, op.dtype, (op @ X).dtype) == ((13, 9), (9, 13), dtype, dtype)
    assert_close(op @ X, A @ X, rtol)
    assert_close(op @ X[:, 0], A @ X[:, 0], rtol)
    assert_close(op.H @ Y, A.conj().T @ Y, rtol)
    assert_close(Y.T @ op, Y.T @ A, rtol)
    assert_close(op.H.H.to_dense(), A, rtol)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", ["numpy", "csr", "function", "linear_operator"])
def test_transformations(kind, dtype):
    A, X = example(dtype), random_matrix(9, 6, np.complex64).reshape(9, 2, 3)
    op = KINDS[kind](A)
    assert_close(jax.jit(jax.vmap(lambda op, x: op @ x, (None, 2), 2))(op, X), np.einsum("ij,jkl->ikl", A, X))

    def energy(matrix):
        return lambda x: jnp.sum(jnp.abs(matrix @ x) ** 2)

    x, direction = X[..., 0], X[..., 1]
    assert_close(jax.grad(energy(op))(x), jax.grad(energy(jnp.asarray(A)))(x))
    assert_close(jax.jvp(lambda x: op @ x, (x,), (direction,))[1], A @ direction)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "linear_operator"])
def test_new_values_compile_nothing(kind):
    x = jnp.ones(9)
    KINDS[kind](example()) @ x
    with compilations() as seen:
        product = KINDS[kind](example(seed=1)) @ x
    assert not seen
    assert_close(product, example(seed=1).sum(axis=1))


def test_the_compilation_counter_counts():
    with compilations() as seen:
        js.as_operator(np.ones((3, 77))) @ np.ones(77)
    assert seen


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, np.ndarray.tolist, aslinearoperator])
@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
def test_integers_are_promoted(wrap, dtype):
    A = np.eye(8, dtype=dtype)[::-1]
    product = js.as_operator(wrap(A)) @ (np.arange(8) / 2)
    assert product.dtype == np.float32
    assert_close(product, np.arange(8)[::-1] / 2)


@pytest.mark.thorough
def test_unusual_dtypes():
    assert js.as_operator(jnp.eye(2, dtype=jnp.bfloat16)).dtype == np.float32
    assert_close(js.as_operator(np.eye(2, dtype=">f8")).to_dense(), np.eye(2))
    assert_close(js.as_operator(np.array([[2**40]])).to_dense(), [[2.0**40]])


def test_linear_operator_gets_whole_blocks_also_under_vmap():
    A = Recorder(example())
    jax.vmap(lambda X: js.as_operator(A) @ X)(jnp.ones((5, 9, 4))).block_until_ready()
    assert [block.shape for block in A.blocks] == [(9, 20)]


def test_linear_operator_without_adjoint():
    forward_only = LinearOperator((3, 3), matvec=np.cumsum, dtype=np.float32)
    for A in (forward_only, 2 * forward_only):
        with pytest.raises(ValueError, match="rmatvec"):
            _ = js.as_operator(A).H
    assert_close(js.as_operator(forward_only) @ np.ones(3), [1, 2, 3])


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (np.ones(3), {}, r"shape \(3,\)"),
        (np.ones((2, 2, 2)), {}, "vmap"),
        (np.array([["a"]]), {}, "not numeric"),
        (np.ma.masked_equal(np.eye(2), 0), {}, "masked"),
        ("matrix.npy", {}, "type str"),
        (jnp.cumsum, {}, "like="),
        (jnp.cumsum, {"like": {}}, "holds no array"),
        (np.eye(2), {"structure": "spd"}, "structure='spd'.*'psd'"),
        (np.ones((2, 3)), {"structure": "psd"}, r"square.*\(2, 3\)"),
        (sp.coo_array((2**31, 2**31)), {}, "32 bits"),
    ],
)
def test_mistakes(A, options, message):
    with pytest.raises(ValueError, match=message):
        js.as_operator(A, **options)


@pytest.mark.thorough
def test_true_twice_at_one_place_is_true():
    from jax.experimental.sparse import BCOO

    twice = sp.coo_array(([True, False, True], ([0, 0, 0], [0, 0, 0])), shape=(1, 2))
    listed = BCOO((jnp.asarray(twice.data), jnp.zeros((3, 2), int)), shape=(1, 2))
    assert [js.as_operator(A).to_dense().tolist() for A in (twice, listed)] == [[[1, 0]]] * 2


@pytest.mark.thorough
def test_a_linear_operator_that_declares_a_false_dtype_is_refused():
    def times(factor):
        return js.as_operator(LinearOperator((2, 2), lambda v: factor * v, dtype=float))

    assert (times(2 + 1e-9j) @ np.ones(2)).tolist() == [2, 2]
    with pytest.raises(ValueError, match="its product is complex"):
        jax.block_until_ready(times(1j) @ np.ones(2))
