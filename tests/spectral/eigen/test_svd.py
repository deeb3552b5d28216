import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import Recorder, assert_close, random_matrix, repeated, with_spectrum

N, D, RANK = 150, 100, 5


def with_singular_values(values, dtype=np.float32, shape=(N, D)):
    left, right = (
        np.linalg.qr(random_matrix(n, min(shape), np.promote_types(dtype, np.float64), n))[0] for n in shape
    )
    return (left * values @ right.conj().T).astype(dtype)


def joined(u, s, vh):
    return u * s @ vh


@pytest.mark.thorough
@given(st.integers(0, 2**31), st.sampled_from([1e-12, 1, 1e12]), st.integers(0, D), st.floats(0, 2))
def test_any_scale_rank_and_decay_is_near_the_best(seed, scale, rank, decay):
    values = np.arange(1, D + 1) ** -decay * (np.arange(D) < rank)
    A = with_singular_values(values)
    u, s, vh = map(np.float64, js.svd(jax.random.key(seed), A * np.float32(scale), RANK))
    assert_close(np.hstack([u.T @ u, vh @ vh.T]), np.hstack([np.eye(RANK)] * 2))
    assert np.linalg.norm(A - joined(u, s / scale, vh), 2) <= 1.01 * values[RANK] + 1e-5 * values[0]
    assert (u[np.abs(u).argmax(axis=0), range(RANK)] > 0).all()


def test_graded_and_broken_matrices(key):
    A = np.eye(N, D, dtype=np.float32) * np.pad(np.float32([1e6, 1, 0.5]), (0, D - 3))
    np.testing.assert_allclose(js.svd(key, A, RANK).s[:3], [1e6, 1, 0.5], rtol=1e-4)
    A[7, 3] = np.nan
    assert np.isnan(js.svd(key, A, RANK).s).all()


@pytest.mark.thorough
def test_small_cases(key):
    np.testing.assert_allclose(js.svd(key, np.diag(np.float32([1e6, 1, 0.5])), 2).s, [1e6, 1], rtol=1e-6)
    for A in (np.arange(80).reshape(10, 8), np.arange(80).reshape(10, 8).T):
        u, s, vh = js.svd(key, A, 2)
        assert u.dtype == np.float32
        assert (np.asarray(u)[np.abs(u).argmax(axis=0), [0, 1]] > 0).all()
        assert_close(joined(u, s, vh), A)
    assert_close(js.svd(key, [[1, 1j], [1j, -1]], 1).s, [2])
    gradient = jax.jit(
        jax.grad(lambda A, rank: jnp.sum(joined(*js.svd(key, A, rank)) ** 2)), static_argnums=1
    )
    for diagonal, rank in (([2, 0, 0], 1), ([2, 0, 0], 2), ([2, 2, 0], 2), ([0, 0, 0], 2)):
        assert_close(gradient(np.diag(np.float32(diagonal)), rank), 2 * np.diag(diagonal))


@pytest.mark.thorough
def test_subspace_iteration_and_the_error_estimate(key):
    values = np.arange(1, D + 1) ** -1.0
    A = with_singular_values(values, np.complex64, (D, N))
    factors = js.svd(key, A, RANK, "subspace")
    assert_close(factors.s, values[:RANK])
    error = js.spectral.approximation_error(jax.random.key(1), A, factors)
    assert abs(error.value - np.linalg.norm(values[RANK:])) < 4 * error.stderr < 0.2 * error.value


@pytest.mark.thorough
def test_one_pass_is_not_adaptive_and_meets_its_bound(key):
    values = np.arange(1, D + 1) ** -1.0
    first, second = Recorder(with_singular_values(values)), Recorder(random_matrix(N, D))
    for A in (first, second):
        jax.block_until_ready(js.svd(key, A, 11, "one-pass", oversampling=0))
    blocks = [sorted(A.blocks, key=len) for A in (first, second)]
    assert [block.shape for block in blocks[0]] == [(D, 11), (N, 23)]
    jax.tree.map(np.testing.assert_array_equal, *blocks)
    found = repeated(lambda key: js.svd(key, first, 11, "one-pass", oversampling=0), 30)
    errors = [np.sum((first.matrix - joined(*factors)) ** 2) for factors in zip(*found, strict=True)]
    assert np.mean(errors) <= 4 * np.sum(values[5:] ** 2)


@pytest.mark.thorough
def test_derivatives_match_differences_of_the_dense_svd(key, x64):
    A = with_singular_values(0.7 ** np.arange(D), np.complex128)
    direction = random_matrix(N, D, np.complex128)

    def dense(A):
        u, s, vh = np.linalg.svd(A)
        signs = np.sign(u[np.abs(u[:, :3]).argmax(axis=0), range(3)])
        return u[:, :3] / signs, s[:3], signs[:, None] * vh[:3]

    tangents = jax.jit(lambda A: jax.jvp(lambda A: js.svd(key, A, 3), (A,), (direction,))[1])(A)
    for ours, up, down in zip(
        tangents, dense(A + 1e-6 * direction), dense(A - 1e-6 * direction), strict=True
    ):
        assert_close(ours, (up - down) / 2e-6, 1e-6)


@pytest.mark.thorough
def test_nystrom_lies_below_meets_its_bound_and_sees_indefinite_input(key):
    values = np.arange(1, D + 1) ** -1.5
    A = with_spectrum(values)
    found = repeated(lambda key: js.spectral.nystrom(key, A, RANK), 20)
    assert (found.values <= values[:RANK] * (1 + 1e-5)).all()
    errors = [np.linalg.norm(A - joined(u, s, u.T), "nuc") for s, u in zip(*found, strict=True)]
    assert np.mean(errors) <= (1 + RANK / (RANK + 9)) * values[RANK:].sum()
    assert np.isnan(js.spectral.nystrom(key, -A, RANK).values).all()
    assert_close(js.spectral.nystrom(key, np.full_like(A, 1e12), RANK).values, np.eye(RANK)[0] * 1e14)


@pytest.mark.thorough
def test_nystroms_gradient(key):
    A, weights = with_spectrum(0.5 ** np.arange(40)), random_matrix(40, 1)[:, 0]

    def measure(values, vectors):
        return values[0] * (weights @ vectors[:, 0]) ** 2

    ours = jax.jit(jax.grad(lambda A: measure(*js.spectral.nystrom(key, A, 2, num_iterations=1))))(A)
    values, vectors = np.linalg.eigh(np.float64(A))
    top, along = vectors[:, -1], weights @ vectors
    turn = vectors[:, :-1] @ (along[:-1] / (values[-1] - values[:-1]))
    assert_close(
        ours,
        along[-1] ** 2 * np.outer(top, top) + along[-1] * (np.outer(turn, top) + np.outer(top, turn)),
        1e-3,
    )


def test_mistakes_are_named(key):
    A = np.ones((2, 5))
    with pytest.raises(ValueError, match=r"rank=3 .* \(2, 5\)"):
        js.svd(key, A, 3)
    with pytest.raises(ValueError, match="num_iterations=2"):
        js.svd(key, A, 1, "one-pass", num_iterations=2)
    with pytest.raises(ValueError, match="square"):
        js.spectral.nystrom(key, A, 1)
    with pytest.raises(ValueError, match="factors"):
        js.spectral.approximation_error(key, A, (A, A))
