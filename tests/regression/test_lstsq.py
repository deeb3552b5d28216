import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import linalg

import jaxsketch as js
from tests.helpers import Recorder, assert_close, assert_unbiased, random_matrix, repeated

N, D = 3000, 12
LEFT = np.linalg.qr(random_matrix(N, D + 1, np.float64))[0]
RIGHT = np.linalg.qr(random_matrix(D, D, np.float64))[0]


@pytest.mark.thorough(but=["float32-5"])
@pytest.mark.parametrize(("dtype", "most_decades"), [(np.float32, 5), (np.float64, 13)])
@given(st.integers(0, 2**31), st.floats(0, 1), st.floats(0, 1), st.sampled_from([1e-12, 1, 1e12]))
@example(695, 0.9995, 0.0, 1e12)
def test_as_accurate_as_householders_method(dtype, most_decades, seed, condition, closeness, scale):
    A = LEFT[:, :D] * np.logspace(0, -most_decades * condition, D) @ RIGHT
    x = random_matrix(D, 1, np.float64, seed)[:, 0]
    A, b = dtype(scale * A), dtype(scale * (A @ x + 10 ** (-most_decades * closeness) * LEFT[:, D]))
    with jax.enable_x64(dtype is np.float64):
        solution = jax.device_get(js.lstsq(jax.random.key(seed), A, b))
    assert (solution.converged, solution.rank, solution.x.dtype) == (True, D, dtype)
    # Waldén, Karlson and Sun's estimate of the backward error, in extended precision.
    A, b, found = (np.longdouble(v) for v in (A / scale, b / scale, solution.x))
    r, (_, s, vh) = b - A @ found, np.linalg.svd(np.float64(A), full_matrices=False)
    error = np.linalg.norm(vh @ (A.T @ r) / np.hypot(s * np.linalg.norm(found), np.linalg.norm(r)))
    assert error < 10 * np.finfo(dtype).eps


def test_deficient_rank_unequal_columns_zeros_and_nan(key):
    A, b = random_matrix(N, D), random_matrix(N, 1, seed=1)[:, 0]
    sizes = np.logspace(-9, 9, D, dtype=np.float32)
    assert_close(js.lstsq(key, A * sizes, b).x * sizes, linalg.lstsq(np.float64(A), b)[0])
    A[:, 3], A[:, 4] = 4 * A[:, 0] + A[:, 1], 0
    solution = js.lstsq(key, A, b)
    assert (solution.converged, solution.rank) == (True, D - 2)
    assert_close(solution.x, linalg.lstsq(np.float64(A), b, cond=1e-6)[0])
    assert_close(A * sizes @ js.lstsq(key, A * sizes, b).x, A @ solution.x, 1e-4)
    for zero in (js.lstsq(key, 0 * A, b), js.lstsq(key, A, 0 * b)):
        assert zero.converged
        assert not zero.x.any()
    A[7, 7] = np.nan
    solution = js.lstsq(key, A, b)
    assert not solution.converged
    assert np.isnan(solution.x).all()


@pytest.mark.thorough
def test_sparse_and_coherent_with_a_ridge_and_several_sides(key):
    A = sp.vstack([1e3 * sp.eye_array(40), sp.random_array((5000, 40), density=0.01, rng=0)]).astype(
        np.float32
    )
    b, dense = random_matrix(5040, 3), np.float64(A.toarray())
    solution = js.lstsq(key, A, b, 1e5)
    assert solution.converged
    assert_close(solution.x, np.linalg.solve(dense.T @ dense + 1e5 * np.eye(40), dense.T @ b))
    assert_close(
        solution.residual, np.linalg.norm(b - dense @ solution.x, axis=0) / np.linalg.norm(b, axis=0)
    )


@pytest.mark.thorough
def test_a_wide_complex_operator_of_deficient_rank_gets_the_shortest_solution(key):
    matrix = random_matrix(D, 8, np.complex64) @ random_matrix(8, N, np.complex64)
    A, b = Recorder(matrix), random_matrix(D, 1, np.complex64)[:, 0]
    solution = jax.block_until_ready(js.lstsq(key, A, b))
    assert (solution.converged, solution.rank) == (True, 8)
    assert_close(solution.x, linalg.lstsq(np.complex128(matrix), b, cond=1e-6)[0], 1e-4)
    assert solution.num_matvecs == A.count


@pytest.mark.thorough
def test_sketch_and_solve_loses_d_over_m():
    A, b = np.float32(LEFT[:, :D]), np.float32(LEFT[:, D])
    found = repeated(lambda key: js.lstsq(key, A, b, method="sketch-and-solve", sketch_rows=100), 60)
    assert_unbiased(found.residual**2, 1 + D / (100 - D - 1))


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_first_and_second_derivatives(key, shape, x64):
    A, b, turn = (random_matrix(shape[0], d, np.float64, d) for d in (shape[1], 1, shape[1]))
    turn = turn[::-1]

    def ours(t):
        return jnp.sum(js.lstsq(key, A + t * turn, b * (1 + t) + t, 0.5 + t).x ** 3)

    def dense(t):
        M = A + t * turn
        return np.sum(np.linalg.solve(M.T @ M + (0.5 + t) * np.eye(shape[1]), M.T @ (b * (1 + t) + t)) ** 3)

    down, level, up = map(dense, (-1e-4, 0, 1e-4))
    first, second = jax.jit(lambda t: jax.jvp(jax.grad(ours), (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(
        [first, second], [(up - down) / 2e-4, (up - 2 * level + down) / 1e-8], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((6, 2), {}, r"b has shape \(5,\); A of shape \(6, 2\)"),
        ((5, 2), {"ridge": -1}, "ridge=-1"),
        ((5, 2), {"sketch": 1}, "sketch=1"),
        ((5, 2), {"sketch_rows": 1}, "sketch_rows=1"),
        ((5, 2), {"sketch": 4, "sketch_rows": 4}, "both given"),
        ((5, 0), {}, "one column"),
        ((5, 9), {"method": "sketch-and-solve"}, "as many rows"),
    ],
)
def test_mistakes_are_named(key, shape, options, message):
    with pytest.raises(ValueError, match=message):
        js.lstsq(key, np.ones(shape), np.ones(5), **options)


def test_too_many_unknowns_are_refused_before_any_work(key):
    with pytest.raises(ValueError, match="GiB"):
        js.lstsq(key, sp.eye_array(10**5), np.ones(10**5))
