"""Sketches of pytrees, and the sketch that is made for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxsketch import sketches
from tests.helpers import assert_close, assert_unbiased, keys, random_matrix, working_bytes

VECTOR = random_matrix(70, 1)[:, 0]
PARTS = VECTOR[:10], VECTOR[10:].reshape(6, 10)


@pytest.mark.parametrize("kind", ["gaussian", "count_sketch", "srht", "fold_sketch"])
@pytest.mark.thorough(but=["fold_sketch"])
def test_a_pytree_is_one_vector_of_its_parameters(key, kind):
    for tree in ({"b": PARTS[0], "steps": 3, "w": PARTS[1]}, list(PARTS), (PARTS,)):
        S = getattr(sketches, kind)(key, 12, tree)
        assert_close(S @ tree, S.to_dense() @ VECTOR)
    # A list of as many rows as the sketch has columns is a matrix.
    assert_close(S @ list(np.stack([VECTOR, VECTOR], 1)), np.stack([S @ VECTOR] * 2, 1))
    with pytest.raises(ValueError, match="has 60 parameters"):
        S @ {"w": PARTS[1]}


@given(st.sampled_from([64, 67, 96, 300]), st.lists(st.integers(0, 1500), min_size=1, max_size=3))
@settings(max_examples=8)
@pytest.mark.thorough
def test_folding_agrees_with_the_matrix_for_any_leaves(m, sizes):
    rows = random_matrix(3, sum(sizes) + 1)
    S = sketches.fold_sketch(jax.random.key(0), m, rows.shape[1])
    expected = rows @ np.asarray(S.to_dense()).T
    leaves = dict(enumerate(np.split(rows, np.cumsum(sizes), axis=1)))
    assert_close(jax.vmap(lambda tree: S @ tree)(leaves), expected)
    assert_close(rows @ S.T, expected)
    assert_close(S @ rows.T, expected.T)


@pytest.mark.thorough
def test_folding_has_the_derivative_of_its_matrix(key):
    S, x = sketches.fold_sketch(key, 64, 500), jnp.cos(jnp.arange(500.0))
    for differentiate in (jax.jacfwd, jax.jacrev):
        assert_close(differentiate(lambda x: S @ {"x": x})(x), S.to_dense())


@pytest.mark.thorough
def test_folding_has_the_variance_of_count_sketch_on_periodic_vectors():
    m, count = 64, 4000
    # Without the turns, all of the entries of one of these would share a bucket.
    for period in (m, m - 3):
        x = np.float32(np.arange(20 * m) % period == 0)
        x /= np.linalg.norm(x)
        squares = jax.vmap(lambda key: jnp.sum((sketches.fold_sketch(key, m, len(x)) @ x) ** 2))(keys(count))  # noqa: B023
        assert_unbiased(squares, 1)
        errors = (np.float64(squares) - 1) ** 2
        assert errors.mean() < 2 / m + stats.norm.isf(1e-4) * stats.sem(errors)


@pytest.mark.thorough
def test_a_batch_of_gradients_is_not_copied(key):
    tree = {
        "b": jax.ShapeDtypeStruct((64, 1000), np.float32),
        "w": jax.ShapeDtypeStruct((64, 999, 1000), "f"),
    }
    S = sketches.fold_sketch(key, 4096, 10**6)
    assert working_bytes(jax.vmap(lambda tree: S @ tree), tree) < 64 * 4e6 / 8


def test_a_fold_sketch_of_over_2_to_the_32_entries_follows_the_same_hash(key):
    S, start = sketches.fold_sketch(key, 256, 2**33), 2**32 + 12345
    rows, signs = S._places_in((2, 300), start)
    expected = S._places_of(*map(jnp.uint32, np.divmod(start + np.arange(600), S._length)))
    assert (rows.ravel().tolist(), signs.ravel().tolist()) == tuple(
        part.ravel().tolist() for part in expected
    )
    with pytest.raises(ValueError, match="takes only S @ pytree"):
        S.apply_rows(np.ones(3), 0)
