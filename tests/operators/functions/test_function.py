import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close, random_matrix


def test_pytree_in_and_out():
    like = {"b": jax.ShapeDtypeStruct((), np.float32), "w": jnp.zeros((2, 2))}
    op = js.as_operator(lambda p: (p["w"].sum(axis=0) + p["b"], 2 * p["b"]), like)
    assert_close(op.to_dense(), [[1, 1, 0, 1, 0], [1, 0, 1, 0, 1], [2, 0, 0, 0, 0]])
    sums, doubled = op @ {"b": 1.0, "w": jnp.eye(2)}
    assert (sums.tolist(), doubled) == ([2, 2], 2)
    back = (3 * op.H @ op + np.eye(5)) @ {"b": 1.0, "w": jnp.eye(2)}
    assert (back["b"], back["w"].tolist()) == (25, [[7, 6], [6, 7]])


def test_closed_over_arrays_are_leaves_and_differentiable():
    A = random_matrix(4, 4)
    (leaf,) = jax.tree.leaves(js.as_operator(lambda v: A @ v, jnp.zeros(4)))
    assert_close(leaf, A)
    gradient = jax.grad(lambda B: jnp.sum(js.as_operator(lambda v: B @ v, jnp.zeros(4)).H @ jnp.arange(4.0)))(
        A
    )
    assert_close(gradient, np.outer(np.arange(4), np.ones(4)))


def test_similar_functions_are_not_confused():
    x = jnp.arange(4.0)
    matrices = [random_matrix(4, 4, seed=seed) for seed in range(2)]
    functions = [
        *(lambda v, c=c: c * v for c in (2.0, 2.000001)),
        *(lambda v, k=k: jnp.roll(v, k) for k in (1, 2)),
        *(jax.jit(lambda v, A=A: A @ v) for A in matrices),
        *(lambda v, c=c: jax.lax.fori_loop(0, 2, lambda _, u: c * u, v) for c in (2.0, 3.0)),
        lambda v: v - v[::-1],
        lambda v: v[::-1] - v,
    ]
    for function in functions:
        assert_close(js.as_operator(function, x) @ x, function(x), 2e-7)


def test_a_changed_closure_is_seen():
    state = {"scale": 1.0}

    def scale(v):
        return state["scale"] * v

    for state["scale"] in (2.0, 5.0):
        assert_close(js.as_operator(scale, jnp.zeros(2)) @ jnp.ones(2), [state["scale"]] * 2)


def test_complex_output_makes_the_operator_complex():
    op = js.as_operator(jnp.fft.fft, jnp.zeros(4))
    assert_close(op.H.to_dense(), np.fft.fft(np.eye(4)).conj().T)
    with pytest.raises(ValueError, match="not linear"):
        js.as_operator(jnp.real, jnp.zeros(4, np.complex64))


def test_function_that_cannot_be_transposed():
    def doubling(v):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, v))[1]

    op = js.as_operator(doubling, jnp.zeros(2))
    assert_close(op.to_dense(), 4 * np.eye(2))
    with pytest.raises(ValueError, match="no adjoint"):
        _ = op.H


def test_a_tuple_of_numbers_is_a_flat_vector_for_a_function_of_a_list():
    product = js.as_operator(lambda pair: [pair[1], 2 * pair[0]], like=[0.0, 0.0]) @ (1.0, 3.0)
    assert product.tolist() == [3, 2]
