import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import Recorder, assert_close, random_matrix

largest_entry = js.spectral.largest_entry
SHAPE = 150, 200


@given(
    st.integers(0, 999),
    st.sampled_from([60, 150]),
    st.sampled_from([0, -9]),
    st.sampled_from([1e-30, 1, 1e30]),
)
def test_the_value_is_attained_and_a_peak_is_one(seed, budget, offset, scale):
    A = np.float32(scale) * (random_matrix(*SHAPE, seed=seed) + offset)
    entry = largest_entry(jax.random.key(seed), A, budget)
    assert entry.value == A[entry.row, entry.column]
    assert entry.num_matvecs <= budget
    assert entry.is_exact == (budget == 150)
    assert not entry.converged or entry.value == A[entry.row].max() == A[:, entry.column].max()
    assert not entry.is_exact or entry.value == A.max()


@pytest.mark.parametrize("kind", ["spike", "low rank"])
def test_finds_the_largest_of_structured_matrices(kind):
    found = 0
    for seed in range(20):
        noise = random_matrix(*SHAPE, seed=seed)
        A = {
            "spike": noise + 25 * (np.arange(noise.size) == 1409 * seed).reshape(SHAPE),
            "low rank": noise[:, :3] @ noise[-3:],
        }[kind].astype(np.float32)
        value = largest_entry(jax.random.key(seed), A, 60).value
        found += value == A.max()
    # Reading 60 rows at random would find 40% of them.
    assert found >= {"spike": 20, "low rank": 19}[kind]


@pytest.mark.thorough
def test_moduli_of_a_complex_matrix_and_the_count_of_products(key):
    A = random_matrix(*SHAPE, np.complex64)
    A[7, 11] = -40j
    recorder = Recorder(A)
    entry = largest_entry(key, recorder, 37, absolute=True)
    assert (entry.value, entry.row, entry.column, entry.converged) == (40, 7, 11, True)
    assert recorder.count == entry.num_matvecs <= 37


def test_the_gradient_marks_the_entry(key):
    A = jnp.array([[1.0, -5, 2], [0, 3, 1]])
    assert_close(
        jax.grad(lambda A: largest_entry(key, A, 2, absolute=True).value)(A), [[0, -1, 0], [0, 0, 0]]
    )


def test_nan_shows(key):
    A = random_matrix(*SHAPE)
    A[3, 4] = np.nan
    assert not largest_entry(key, A, 60).converged


@pytest.mark.parametrize(
    ("A", "message"),
    [(np.eye(3) * 1j, "absolute=True"), (np.eye(20), "at least 12"), (np.ones((0, 3)), "no entry")],
)
def test_mistakes_are_named(key, A, message):
    with pytest.raises(ValueError, match=message):
        largest_entry(key, A, 5)
