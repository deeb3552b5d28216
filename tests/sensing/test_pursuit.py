import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import jaxsketch as js
from jaxsketch.sensing import basis_pursuit, subspace_pursuit
from tests.helpers import assert_close, random_matrix

M, N = 40, 100


def problem(seed, k, dtype=np.float32):
    x = random_matrix(N, 1, dtype, seed + 1)[:, 0] * (np.arange(N) < k)
    A = random_matrix(M, N, dtype, seed) / M**0.5
    return A, A @ x, x


def least_l1(A, y):
    return optimize.linprog(np.ones(2 * N), A_eq=np.hstack([A, -A]), b_eq=y).fun


@pytest.mark.thorough
@given(
    st.integers(0, 2**31),
    st.integers(0, 30),
    st.sampled_from([1e-12, 1, 1e12]),
    st.sampled_from([1e-12, 1, 1e12]),
)
def test_basis_pursuit_solves_the_linear_program_recoverable_or_not(seed, k, gain, size):
    A, y, x = problem(seed, k)
    found = basis_pursuit(A * np.float32(gain), y * np.float32(size))
    assert found.converged
    recovered = np.float64(found.x) * gain / size
    assert_close(np.abs(recovered).sum(), least_l1(A, y), 1e-4)
    assert_close(A @ recovered, y, 1e-4)
    if k <= 5:
        assert_close(recovered, x, 1e-4)


@pytest.mark.thorough
def test_badly_conditioned_rows_infeasible_data_and_nan():
    A, y, x = problem(0, 6)
    mixing = np.float32(linalg.orth(random_matrix(M, M)) * np.logspace(0, -2.5, M))
    found = basis_pursuit(mixing @ A, mixing @ y)
    assert found.converged
    assert_close(found.x, x, 1e-3)
    A[1] = A[0]
    assert not basis_pursuit(A, y, max_iterations=1000).converged
    A[3, 3] = np.nan
    assert np.isnan(basis_pursuit(A, y).x).all()


def test_the_l2_l1_guarantee_for_a_vector_that_is_not_sparse():
    x = np.float32(np.arange(1, N + 1) ** -1.5)
    for seed in range(5):
        A = problem(seed, 0)[0]
        assert np.linalg.norm(basis_pursuit(A, A @ x).x - x) <= x[5:].sum() / 5**0.5


@given(st.integers(0, 2**31), st.sampled_from([0.01, 0.2, 0.9, 1.1]))
def test_with_noise_the_optimality_conditions_hold(seed, share):
    A, y, _ = problem(seed, 8)
    found = basis_pursuit(A, y, share * np.linalg.norm(y))
    x = np.float64(found.x)
    assert found.converged
    if share > 1:
        assert not x.any()
        return
    noise = share * np.linalg.norm(y)
    # On the support found, the optimum has a closed form; it is the true one if no other column does better.
    inverse, signs = np.linalg.pinv(np.float64(A[:, x != 0])), np.sign(x[x != 0])
    outside, pull = y - A[:, x != 0] @ (inverse @ y), inverse.T @ signs
    step = np.sqrt(noise**2 - outside @ outside) / np.linalg.norm(pull)
    # A gap of 1e-5 leaves the dual's direction open by an angle of about √(2e-5 / share).
    dual = pull + outside / step
    assert np.abs(A.T @ dual).max() < 1 + 2 * np.linalg.norm(dual) * (2e-5 / share) ** 0.5
    # A tolerance on the residual moves the optimum by the length of the dual vector times as much.
    reach = np.linalg.norm(dual) * np.linalg.norm(y)
    assert abs(np.abs(x).sum() - signs @ inverse @ (y - step * pull)) < 1e-4 * reach
    assert np.linalg.norm(y - A @ x) <= noise + 2e-5 * np.linalg.norm(y)


@pytest.mark.thorough
def test_derivatives_with_and_without_noise(x64):
    (A, _, x), (turn, _, _) = problem(0, 4, np.float64), problem(5, 0, np.float64)

    @jax.jit
    @jax.value_and_grad
    def measure(t, noise):
        moved = A + t * turn
        return jnp.sum(
            basis_pursuit(moved, moved @ (x * (1 + t)), noise * (1 - t), rtol=1e-12).x * np.arange(N)
        )

    for noise in (0.0, 0.3):
        assert_close(
            measure(0.0, noise)[1], (measure(1e-5, noise)[0] - measure(-1e-5, noise)[0]) / 2e-5, 1e-4
        )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "solve", [basis_pursuit, lambda S, y: subspace_pursuit(S, y, 5)], ids=["l1", "greedy"]
)
def test_a_complex_signal_from_a_fast_transform(key, solve):
    S, x = (
        js.sketches.srht(key, M, N),
        problem(0, 5, np.complex64)[2][np.random.default_rng(0).permutation(N)],
    )
    found = solve(S, S @ x)
    assert found.converged
    assert_close(found.x, x, 1e-4)


@pytest.mark.thorough
@given(st.integers(0, 2**31), st.integers(0, 5), st.sampled_from([1e-12, 1, 1e12]))
def test_subspace_pursuit_sees_directions_not_lengths(seed, k, size):
    A, y, x = problem(seed, k)
    lengths = np.float32(10 ** np.random.default_rng(seed).uniform(-3, 3, N))
    found = subspace_pursuit(A * lengths, y * np.float32(size), 5)
    assert found.converged
    assert_close(np.float64(found.x) * lengths / size, x, 1e-4)


def test_a_long_column_does_not_outvote_the_right_one():
    assert_close(js.sensing.subspace_pursuit([[1, 6], [0, 8]], [1, 0], 1).x, [1, 0])


@pytest.mark.thorough
def test_subspace_pursuit_under_noise_has_the_fit_and_derivative_of_its_support():
    A, _, x = problem(0, 4)
    y = A @ np.sign(x) + 0.02 * random_matrix(M, 1)[:, 0]
    found, pullback = jax.jit(lambda y: jax.vjp(lambda y: subspace_pursuit(A, y, 4).x, y))(y)
    inverse = np.linalg.pinv(A[:, :4])
    assert_close(found, np.pad(inverse @ y, (0, N - 4)))
    assert_close(jax.jit(lambda f: f(jnp.ones(N)))(pullback)[0], inverse.sum(axis=0), 1e-4)


def test_mistakes_are_named():
    A, y, _ = problem(0, 1)
    with pytest.raises(ValueError, match="noise=-1"):
        basis_pursuit(A, y, -1)
    with pytest.raises(ValueError, match="vmap"):
        basis_pursuit(A, A)
    with pytest.raises(ValueError, match="sparsity=41"):
        subspace_pursuit(A, y, 41)
