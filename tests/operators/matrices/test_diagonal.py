import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsketch as js
from jaxsketch import linalg as la
from jaxsketch.operators._entries import real_diagonal
from tests.helpers import assert_close, with_spectrum

TREE = {"b": jnp.array([1.0, 2.0]), "steps": 3, "w": jnp.array([[3.0], [4.0]])}


@pytest.mark.parametrize("like", [4, TREE, jnp.zeros(4), js.as_operator(np.ones((2, 4)))])
def test_identity(like):
    op = js.operators.identity(like)
    assert (op.structure, op.dtype) == ("psd", np.float32)
    np.testing.assert_array_equal(op.to_dense(), np.eye(4))


@pytest.mark.parametrize("entries", [TREE, [1, 2, 3, 4], np.arange(1, 5), pd.Series([1.0, 2, 3, 4])])
def test_diagonal(entries):
    np.testing.assert_array_equal(js.operators.diagonal(entries).to_dense(), np.diag([1, 2, 3, 4]))


def test_complex_entries_are_conjugated():
    np.testing.assert_array_equal(js.operators.diagonal([1j, 2]).H.to_dense(), np.diag([-1j, 2]))


def test_damping_keeps_the_structure_the_pytree_and_the_diagonal():
    A = js.as_operator(with_spectrum(np.arange(4.0)), structure="psd")
    damped = A + 0.5 * js.operators.identity(TREE)
    assert damped.structure == "psd"
    assert_close((damped @ TREE)["b"], ((A.to_dense() + np.eye(4) / 2) @ np.arange(1, 5))[:2])
    expected = np.diagonal(A.to_dense()) + 0.5 + np.arange(1, 5)
    assert_close(la.joined(real_diagonal(damped + js.operators.diagonal(TREE))), expected)


@pytest.mark.parametrize(("like", "message"), [(0.5, "like=0.5"), ("n", "holds no numbers")])
def test_mistakes_are_named(like, message):
    with pytest.raises(ValueError, match=message):
        js.operators.identity(like)


def test_a_scalar_stands_for_a_whole_leaf():
    params, scalars = {"b": np.ones(2), "w": np.ones((2, 2))}, {"b": 3.0, "w": 5}
    H, expected = js.operators.identity(params), np.diag([3.0, 3, 5, 5, 5, 5])
    for like in (params, H):
        assert_close(js.operators.diagonal(scalars | {"b": np.full(2, 3)}, like=like).to_dense(), expected)
    D = js.operators.diagonal({"b": 3.0, "w": 5.0})
    assert_close((H + D).to_dense(), np.eye(6) + expected)
    assert_close((2 * D - H).to_dense(), 2 * expected - np.eye(6))
    slopes = jax.grad(lambda s: jnp.trace(js.operators.diagonal(s, like=H).to_dense()))({"b": 1.0, "w": 1.0})
    assert slopes == {"b": 2, "w": 4}
    with pytest.raises(ValueError, match="needs 6"):
        js.operators.diagonal({"b": 1.0, "other": 2.0}, like=H)
