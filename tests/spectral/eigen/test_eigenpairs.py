import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import Recorder, assert_close, random_matrix, with_spectrum

N = 500
eigenpairs = js.spectral.eigenpairs


@pytest.mark.thorough
@given(
    st.lists(st.integers(0, 5), min_size=5, max_size=5),
    st.sampled_from([0, 1]),
    st.sampled_from([1e-12, 1, 1e12]),
)
def test_finds_every_copy_of_the_largest(top, bulk, scale):
    eigenvalues = np.append(np.add(top, 2), bulk * np.linspace(-9, 1, N - 5))
    A = np.diag(scale * eigenvalues).astype(np.float32)
    pairs = eigenpairs(jax.random.key(0), A, 450, 3)
    assert pairs.converged
    assert_close(pairs.values / scale, np.sort(eigenvalues)[:-4:-1])
    assert_close(pairs.vectors.T @ pairs.vectors, np.eye(3))


def test_too_few_products_show_in_true_residuals(key):
    eigenvalues = np.linspace(1, 0, N)
    A = with_spectrum(eigenvalues)
    pairs = eigenpairs(key, A, 450, 3, rtol=1e-7)
    assert not pairs.converged
    assert pairs.num_matvecs <= 450
    assert np.all(pairs.values <= eigenvalues[:3] + 1e-6)
    assert_close(
        pairs.residuals, np.linalg.norm(A @ pairs.vectors - pairs.values * pairs.vectors, axis=0), 0.01
    )


def test_hard_inputs(key):
    zero = eigenpairs(key, np.zeros((N, N), np.float32), 450, 3)
    assert zero.converged
    assert not zero.values.any()
    assert_close(
        eigenpairs(key, np.diag(np.pad(np.float32([1e6, 1, 0.5]), (0, N - 3))), 450, 3).values[:2], [1e6, 1]
    )
    assert not eigenpairs(key, random_matrix(N, N), 450, 3).converged
    assert not eigenpairs(key, np.full((N, N), np.nan, np.float32), 450, 3).converged


@pytest.mark.thorough
def test_restarts_reach_double_precision_at_the_small_end(key, x64):
    eigenvalues = np.linspace(1, 30, N) ** 0.5
    A = with_spectrum(eigenvalues, np.complex128)
    recorder = Recorder(A)
    pairs = eigenpairs(key, recorder, 499, 2, "smallest", block_size=1, max_stored_matvecs=30)
    assert pairs.converged
    assert 30 < recorder.count == pairs.num_matvecs < 400
    assert_close(pairs.values, eigenvalues[:2], 1e-13)
    assert_close(pairs.vectors, eigenpairs(key, A, N, 2, "smallest").vectors, 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("which", "dtype", "budget"), [("largest", np.float32, 50), ("smallest", np.complex64, 60)]
)
def test_derivatives_match_finite_differences(key, which, dtype, budget):
    A, E = (
        with_spectrum(np.append([-9, -6, 6, 9], np.linspace(-1, 1, 56)), dtype),
        random_matrix(60, 60, dtype),
    )
    E, weights = E + E.conj().T, random_matrix(60, 2, dtype, seed=1)

    def summary(values, vectors):
        return values[0] - 2 * values[1] + (weights * vectors).sum().real

    def exact(t):
        values, vectors = np.linalg.eigh(A.astype(complex) + t * E.astype(complex))
        order = [-1, -2] if which == "largest" else [0, 1]
        vectors = vectors[:, order]
        return summary(values[order], vectors / np.sign(vectors[np.abs(vectors).argmax(axis=0), [0, 1]]))

    def ours(t):
        pairs = eigenpairs(key, A + t * E, budget, 2, which)
        return summary(pairs.values, pairs.vectors)

    derivative = (jax.grad if which == "largest" else jax.jacfwd)(ours)(0.0)
    assert_close(derivative, (exact(1e-6) - exact(-1e-6)) / 2e-6, 1e-3)


def test_the_gradient_is_finite_at_a_multiple_eigenvalue(key):
    def squared_norm(A):
        pairs = eigenpairs(key, A, 3, 2)
        return jnp.sum(((pairs.vectors * pairs.values) @ pairs.vectors.T) ** 2)

    assert_close(jax.jit(jax.grad(squared_norm))(jnp.diag(jnp.array([2.0, 0, 0]))), np.diag([4.0, 0, 0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((8, 3), "give at least 9"), ((99, 101), "count=101"), ((50, 1, "biggest"), "which='biggest'")],
)
def test_mistakes_are_named(key, arguments, message):
    with pytest.raises(ValueError, match=message):
        eigenpairs(key, np.eye(100), *arguments)


@pytest.mark.thorough
def test_each_value_is_judged_at_its_own_scale(key):
    def top(largest):
        return js.spectral.eigenpairs(key, np.diag(np.r_[largest, 9, 4, np.linspace(0, 1, 297)]), 250, 3)

    assert top(1e3).converged
    np.testing.assert_allclose(top(1e3).values, [1e3, 9, 4], 1e-4)
    for found in map(top, (1e7, 1e12, 1e16)):
        assert not found.converged or np.allclose(found.values[1:], [9, 4], 1e-4)
    complete_graph = 300 * np.eye(300) - 1
    assert js.spectral.eigenpairs(key, complete_graph, 250, 3, "smallest", block_size=3).values[0] < 1e-3
