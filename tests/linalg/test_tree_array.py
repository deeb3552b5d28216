"""Vectors in leaves, against the joined array."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from jaxsketch import linalg as la
from tests.helpers import assert_close, random_matrix, with_spectrum

SHAPES = (3, 2), (), (0, 4), (2, 1, 5)
N = 17
KERNELS = {
    "arithmetic": lambda a, b: (2 - a * b.conj() / (1 + abs(b)) ** 2) * jnp.arange(3) + a[:, :1],
    "with an array": lambda a, b: jnp.arange(N)[:, None] * a - la.joined(b),
    "rows": lambda a, b: la.norm(a, axis=1)[:, None] * b - a.mean(axis=1, keepdims=True),
    "sums": lambda a, b: la.column_dots(a, b) + la.norm(a, axis=0) + la.magnitude(b, axis=0) + la.norm(b),
    "products": lambda a, b: la.matmul(a, la.inner(a, b[:, 1:])) + la.matmul(a[:, :1], jnp.ones((1, 2))),
    "columns": lambda a, b: la.with_columns(
        la.pad_columns(la.hstack([a, b]), -1, 2), 3, la.columns_at(b, 1, 2)
    ),
    "stacks": lambda a, b: la.ungrouped(la.grouped(la.hstack([a, b]), 3) * jnp.arange(3)[:, None, None]),
    "groups": lambda a, b: la.by_columns(lambda x: x * la.norm(x, axis=0), a, 2),
    "signs": lambda a, b: a * la.fixing_signs(a),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_gives_what_it_does_for_the_joined_array(name):
    arrays = [random_matrix(N, 3, np.complex64, seed) for seed in range(2)]
    found = jax.jit(KERNELS[name])(*(la.in_form(jnp.asarray(array), SHAPES) for array in arrays))
    assert_close(la.joined(found), jax.jit(KERNELS[name])(*arrays))


def test_the_first_of_equal_entries_is_the_pivot():
    block = la.in_form(jnp.array([[0, 1, -2, 2, 2, 2.0], [0, 0, 0, 1, -2, 2]]).T, ((2, 2), (2,)))
    assert la.pivots(block, block).tolist() == [[-2, -2]]


def test_jax_numpy_does_not_join_the_leaves_unseen():
    with pytest.raises(TypeError):
        jnp.sum(la.zeros(SHAPES, 1, float))


@pytest.mark.parametrize(("kind", "dtype"), [("rademacher", "float32"), ("sphere", "complex64")])
def test_leaves_get_the_probes_of_a_flat_vector(key, kind, dtype):
    assert_close(
        la.joined(la.draw_probes(key, kind, SHAPES, 5, dtype)), la.draw_probes(key, kind, N, 5, dtype)
    )


def test_probes_do_not_repeat_after_2_to_the_32_entries(key):
    shapes = (4096,), (2**16 - 1, 2**16), (2**16 - 4096,), (4096,)
    first, last = jax.jit(lambda: la.draw_probes(key, "rademacher", shapes, 2, "float32").leaves[::3])()
    signs = np.vstack([first, last])
    assert_close(signs @ signs.T / 4096, np.eye(4), 5 / 64)


@settings(max_examples=15)
@given(st.sampled_from([(), (5,), (3, 1, 4), (70_000, 2)]), st.integers(0, 2**43), st.integers(2**12, 2**31))
def test_positions_are_exact_beyond_32_bits(shape, start, base):
    expected = np.divmod(start + np.arange(math.prod(shape), dtype=np.int64).reshape(shape), base)
    for found, part in zip(jax.jit(lambda: la.positions(shape, start, base))(), expected, strict=True):
        np.testing.assert_array_equal(found, part)


@pytest.mark.thorough
@settings(max_examples=6)
@given(st.lists(st.lists(st.integers(0, 4), max_size=3).map(tuple), min_size=1, max_size=4))
def test_an_operator_on_any_leaves_gives_what_its_matrix_does(shapes):
    like, key = [np.zeros(shape, np.float32) for shape in [(3, 3), *shapes]], jax.random.key(0)
    flat, unflatten = ravel_pytree(like)
    A = with_spectrum(np.linspace(1, 3, len(flat)))
    op = js.as_operator(lambda v: unflatten(A @ ravel_pytree(v)[0]), like, "psd")
    assert_close(*(ravel_pytree(js.diagonal(key, B, 3).value)[0] for B in (op, A)))
    solution = js.spectral.solve(key, op, unflatten(flat + 1), rank=0)
    assert_close(ravel_pytree(solution.x)[0], np.linalg.solve(A, flat + 1), 1e-4)
