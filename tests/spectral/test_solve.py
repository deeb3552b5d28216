import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import Recorder, assert_close, random_matrix, with_spectrum, working_bytes

N = 200
solve = js.spectral.solve
B = random_matrix(N, 3) * np.float32([1, 0, 1e-9])


@pytest.mark.thorough
@given(st.floats(0.3, 1), st.floats(-2, 1), st.sampled_from([1e-12, 1, 1e12]), st.sampled_from([1e-12, 1e12]))
def test_matches_a_dense_solve_at_any_scale(decay, log_shift, scale, size):
    A, shift = with_spectrum(decay ** np.arange(N)), 10**log_shift
    solution = solve(jax.random.key(0), np.float32(scale) * A, np.float32(size) * B, scale * shift)
    truth = np.linalg.solve(np.float64(A) + shift * np.eye(N), B)
    assert solution.converged
    for column in range(3):
        assert_close(np.float64(solution.x[:, column]) * scale / size, truth[:, column], 1e-3)


@pytest.mark.thorough
def test_nystrom_saves_most_iterations_and_counts_its_products(key, x64):
    A, b = with_spectrum(0.8 ** np.arange(N), np.complex128), B[:, 0]
    recorder = Recorder(A)
    fast, slow = solve(key, recorder, b, 1e-6, rtol=1e-8), solve(key, A, b, 1e-6, rtol=1e-8, rank=0)
    at_once = solve(key, A, b, 1e-6, rtol=1e-8, rank=N // 2)
    assert (fast.converged, at_once.converged) == (True, True)
    assert 20 * at_once.num_iterations < slow.num_iterations
    assert recorder.count == fast.num_matvecs <= 2 * at_once.num_matvecs
    assert_close(fast.residual, np.linalg.norm(A @ fast.x + 1e-6 * fast.x - b) / np.linalg.norm(b), 0.1)


def test_the_diagonal_undoes_bad_scaling(key):
    scales = np.logspace(0, 2, N)
    A = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)) * scales * scales[:, None]
    solution = solve(key, A, scales, rank=0)
    assert solution.converged
    assert solution.num_iterations < 25
    assert_close(solution.x, np.linalg.solve(A.toarray(), scales), 1e-4)


@pytest.mark.thorough
def test_failure_is_visible(key):
    hard = solve(key, with_spectrum(np.logspace(0, -5, N)), B, max_iterations=3)
    assert (hard.converged, hard.num_iterations, hard.residual[1]) == (False, 3, 0)
    assert hard.residual[0] > 0.1
    indefinite = solve(key, with_spectrum(np.linspace(-1, 3, N)), B)
    assert np.isnan(indefinite.x[:, 0]).all()
    for A in (random_matrix(N, N) + 9 * np.eye(N, dtype=np.float32), np.zeros((N, N), np.float32)):
        assert not solve(key, A, B).converged
    assert not solve(key, np.eye(N, dtype=np.float32), B * np.nan).converged


def test_pytrees_and_the_smallest_sizes(key):
    solution = solve(key, lambda x: {"w": 2 * x["w"]}, {"w": jnp.ones((2, 3))}, 2.0, rank=0)
    assert_close(solution.x["w"], np.full((2, 3), 0.25))
    assert solution.residual.shape == ()
    assert solve(key, [[4]], [[2]]).residual.shape == (1,)
    assert solve(key, np.zeros((0, 0)), np.zeros(0)).converged


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_implicit_derivatives_of_first_and_second_order(key, dtype):
    A, b = with_spectrum(np.linspace(1, 3, 20), dtype), random_matrix(20, 2, dtype)
    E, c = with_spectrum(np.cos(np.arange(20)), dtype)[::-1, ::-1], random_matrix(20, 2, dtype, seed=1)

    def ours(t):
        return jnp.sum(c * solve(key, A + t[0] * E, b + t[1] * c, t[2], rank=0).x).real

    def dense(t):
        return jnp.sum(c * jnp.linalg.solve(A + t[0] * E + t[2] * jnp.eye(20), b + t[1] * c)).real

    derivative = jax.hessian if dtype == np.float32 else jax.grad
    assert_close(*(jax.jit(derivative(f))(jnp.zeros(3)) for f in (ours, dense)), 1e-3)


@pytest.mark.thorough
def test_the_memory_of_a_gradient_does_not_hold_the_iterations(key):
    def total(d):
        return jnp.sum(solve(key, lambda x: d * x, jnp.ones(10_000), rank=0, max_iterations=5000).x)

    assert working_bytes(jax.grad(total), jnp.ones(10_000)) < 20 * 4 * 10_000


@pytest.mark.parametrize(
    ("options", "message"),
    [({"b": np.ones(4)}, "b has shape"), ({"rtol": -1}, "rtol=-1"), ({"rank": -1}, "rank=-1")],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        solve(key, np.eye(3), **{"b": np.ones(3), **options})


@pytest.mark.thorough
def test_the_default_builds_no_preconditioner_where_few_iterations_do(key):
    A = with_spectrum(0.5 ** np.arange(N))
    default, plain = (solve(key, lambda v: A @ v, B[:, 0].real, 0.01, rank=rank) for rank in (None, 0))
    assert default.converged
    assert default.num_matvecs == plain.num_matvecs < 30


@pytest.mark.thorough
def test_a_start_saves_iterations_and_changes_neither_the_solution_nor_its_derivative(key):
    A, b = with_spectrum(np.logspace(0, -2, N)), random_matrix(N, 1)[:, 0]
    exact, cold = np.linalg.solve(A, b), solve(key, A, b, rank=0)
    starts = exact + 1e-3 * b, 1e12 * b, 0 * b, np.nan * b
    near, *others = (solve(key, A, b, start=start, rank=0) for start in starts)
    assert near.num_iterations < cold.num_iterations / 2
    for solution in (near, *others):
        assert solution.converged
        assert solution.num_iterations <= cold.num_iterations + 3
        assert_close(solution.x, exact, 1e-3)
    slope = jax.grad(lambda b: solve(key, A, b, start=exact, rank=0).x.sum())(b)
    assert_close(slope, np.linalg.solve(A, np.ones(N)), 1e-3)
    with pytest.raises(ValueError, match="start has 2 vectors"):
        solve(key, A, b, start=np.ones((N, 2)))


@pytest.mark.thorough
def test_a_preconditioner_serves_later_matrices_and_passes_through_jit(key):
    A, b = with_spectrum(0.8 ** np.arange(N)), random_matrix(N, 1)[:, 0]
    P = js.spectral.preconditioner(key, A, 1e-3, rank=60)
    assert np.linalg.cond(np.asarray(P.to_dense()) @ (A + 1e-3 * np.eye(N))) < 28
    later = jax.jit(lambda P: solve(key, 1.1 * A, b, 2e-3, preconditioner=P))(P)
    assert 3 * later.num_matvecs < solve(key, 1.1 * A, b, 2e-3, rank=0).num_matvecs
    assert_close(later.x, np.linalg.solve(1.1 * A + 2e-3 * np.eye(N), b), 1e-3)
