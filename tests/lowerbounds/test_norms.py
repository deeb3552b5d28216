"""p→q norms and rank d − 1 in ℓp, against searches over all directions and linear programs."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.optimize import linprog, minimize

import jaxsketch as js
from jaxsketch import lowerbounds as lb
from tests.helpers import assert_close, compilations, random_matrix

INF = np.inf
TALL = random_matrix(9, 3)


def searched(A, p, q, sign):
    """The extremum over a fine cloud of directions, polished. `sign` is 1 for the minimum."""

    def ratio(x):
        return sign * norm(A.astype(float) @ x, q, axis=0) / norm(x, p, axis=0)

    cloud = np.random.default_rng(0).normal(size=(A.shape[1], 20_000))
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return sign * minimize(ratio, cloud[:, ratio(cloud).argmin()], method="Nelder-Mead", options=options).fun


def assert_attained(found, A, p, q, expected):
    x = np.asarray(found.vector, np.promote_types(A.dtype, np.float64))
    assert found.converged
    assert_close([norm(x, p), norm(A @ x, q) / expected, found.value / expected], np.ones(3), 2e-5)


def differences(f, A, direction, step=1e-3):
    return (f(A + step * direction) - f(A - step * direction)) / (2 * step)


@pytest.mark.parametrize(("p", "q"), [(2, 4), (3, 1.5), (1.2, 7), (1, 3), (3, INF)])
@pytest.mark.thorough(but=["2-4", "1-3", "3-inf"])
@settings(max_examples=8)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1, 1e-12, 1e12]))
def test_the_norm_is_that_of_a_search_at_any_scale(p, q, seed, scale):
    A = random_matrix(9, 3, seed=seed)
    assert_attained(
        lb.p_to_q_norm(jax.random.key(0), scale * A, p, q), scale * A, p, q, scale * searched(A, p, q, -1)
    )


@pytest.mark.thorough
def test_the_cut_like_norm_of_a_sparse_matrix_is_that_of_all_signs(key):
    A = sp.random_array((20, 10), density=0.5, rng=0, data_sampler=np.random.default_rng(0).standard_normal)
    best = abs(A @ np.array(list(itertools.product([-1, 1], repeat=10))).T).sum(0).max()
    assert_attained(lb.p_to_q_norm(key, A, INF, 1, num_starts=200), A, INF, 1, best)


@pytest.mark.thorough
def test_complex_input_is_conjugated(key):
    A = random_matrix(7, 5, np.complex64)
    assert_attained(lb.p_to_q_norm(key, A, 2, 2), A, 2, 2, norm(A, 2))
    assert_attained(lb.p_to_q_norm(key, A, 3, INF), A, 3, INF, norm(A, 1.5, axis=1).max())


def test_zero_nan_and_a_lack_of_steps_show_and_nothing_compiles_again(key):
    lb.p_to_q_norm(key, TALL, 2, 4)
    zeros, spoiled = 0 * TALL, np.where(np.eye(9, 3), np.nan, TALL)
    with compilations() as seen:
        zero, bad, short = (
            lb.p_to_q_norm(key, A, 2, 4, max_iterations=limit)
            for A, limit in ((zeros, 9), (spoiled, 9), (TALL, 1))
        )
    assert seen == []
    assert (zero.value, zero.converged) == (0, True)
    assert norm(zero.vector) == pytest.approx(1)
    assert np.isnan(bad.value)
    assert not bad.converged
    assert not short.converged


@pytest.mark.parametrize(
    ("rows", "p", "q"), [(9, 3, 1.5), (9, 4 / 3, 4), (3, 3, 1.5), (3, INF, 1), (9, 2, 2)]
)
@pytest.mark.thorough
@settings(max_examples=8)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1, 1e-12, 1e12]))
def test_the_minimum_is_that_of_a_search_at_any_scale(rows, p, q, seed, scale):
    A = random_matrix(rows, 3, seed=seed) + 2 * np.eye(rows, 3, dtype=np.float32)
    found = lb.p_to_q_minimum(jax.random.key(0), scale * A, p, q)
    assert_attained(found, scale * A, p, q, scale * searched(A, p, q, 1))


@pytest.mark.thorough
def test_dependent_columns_give_zero_and_nan_shows(key):
    for A in (
        TALL @ np.float32([[1, 0, 1], [0, 1, 2], [0, 0, 0]]),
        TALL * np.float32([1, 0, 1]),
        0 * TALL,
        TALL.T,
    ):
        found = lb.p_to_q_minimum(key, A, 3, 1.5)
        assert found.converged
        assert found.value < 1e-5
        assert norm(found.vector, 3) == pytest.approx(1, rel=1e-5)
    found = lb.p_to_q_minimum(key, np.where(np.eye(9, 3), np.nan, TALL), 3, 1.5)
    assert np.isnan(found.value)
    assert not found.converged


@pytest.mark.parametrize(
    ("call", "sign"), [(lb.p_to_q_norm, -1), (lb.p_to_q_minimum, 1)], ids=["norm", "minimum"]
)
@pytest.mark.thorough
def test_derivatives_under_jit_and_vmap_match_differences_of_a_search(key, call, sign):
    direction = random_matrix(9, 3, seed=1)
    gradient = jax.jit(jax.vmap(jax.grad(lambda A: call(key, A, 3, 2.5).value)))(np.stack([TALL, 0 * TALL]))
    expected = differences(lambda A: searched(A, 3, 2.5, sign), TALL.astype(float), direction)
    assert np.sum(gradient[0] * direction) == pytest.approx(expected, rel=5e-3)
    assert np.isfinite(gradient).all()


def distances(A, right, p):
    """Σ |r|^p after the best regression of each row on `right`."""

    def loss(coefficients):
        r = A - coefficients.reshape(len(A), -1) @ right
        return np.sum(abs(r) ** p), -(p * np.sign(r) * abs(r) ** (p - 1) @ right.T).ravel()

    return minimize(loss, (A @ np.linalg.pinv(right)).ravel(), jac=True, method="L-BFGS-B", tol=1e-14).fun


@pytest.mark.parametrize("p", [1.5, 4])
@pytest.mark.thorough
def test_rank_one_of_two_columns_is_the_best_of_all_lines(key, p):
    A = random_matrix(9, 2).astype(float)

    def by_angle(angle):
        return distances(A, np.array([[np.cos(angle[0]), np.sin(angle[0])]]), p)

    best = minimize(by_angle, min(np.linspace(0, np.pi, 40)[:, None], key=by_angle), method="Nelder-Mead").fun
    fit = lb.lp_hyperplane(key, A, p)
    assert (fit.rank, fit.converged) == (1, True)
    assert_close([fit.loss, np.sum(abs(A - fit.to_dense()) ** p)], [best, best], 2e-5)
    x = np.asarray(lb.normal_from_fit(fit))
    assert (norm(A @ x, p) / norm(x, p / (p - 1))) ** p == pytest.approx(best, rel=2e-5)


@pytest.mark.thorough
def test_in_l1_the_best_hyperplane_is_the_best_regression_of_one_column(key):
    A = random_matrix(30, 5)
    least = min(
        linprog(
            np.r_[np.zeros(4), np.ones(60)],
            A_eq=np.c_[np.delete(A, j, 1), np.eye(30), -np.eye(30)],
            b_eq=A[:, j],
            bounds=[(None, None)] * 4 + [(0, None)] * 60,
        ).fun
        for j in range(5)
    )
    assert lb.lp_hyperplane(key, A, 1).loss == pytest.approx(least, rel=2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("p", [1.5, 3])
def test_the_hyperplane_has_the_derivatives_of_the_best_fit(key, x64, p):
    A, direction = TALL.astype(float), random_matrix(9, 3, np.float64, seed=1)

    def outputs(A):
        fit = lb.lp_hyperplane(key, A, p)
        return jax.numpy.append(fit.to_dense(), fit.loss)

    assert_close(jax.jvp(outputs, (A,), (direction,))[1], differences(outputs, A, direction), 5e-3)


@pytest.mark.parametrize("p", [1.5, 3])
@pytest.mark.thorough(but=["3"])
@settings(max_examples=10)
@given(normal=st.lists(st.integers(-3, 3), min_size=3, max_size=3).filter(any))
def test_a_normal_gives_the_nearest_rows_in_its_hyperplane_and_comes_back(p, normal):
    fit, x = lb.fit_from_normal(TALL, normal, p), np.array(normal)
    assert abs(fit.to_dense() @ x).max() < 1e-5
    formula = (norm(TALL @ x, p) / norm(x, p / (p - 1))) ** p
    assert_close(
        [formula, distances(TALL.astype(float), np.asarray(fit.right, float), p)], [fit.loss] * 2, 2e-5
    )
    assert abs(lb.normal_from_fit(fit) @ x) == pytest.approx(norm(x), rel=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("p", [1.5, 3])
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1, 1e-12, 1e12]))
def test_a_two_to_q_norm_is_read_from_a_minimum(p, seed, scale):
    A, dual = random_matrix(3, 2, seed=seed), p / (p - 1)
    reduced, exact = lb.norm_to_minimum(scale * A, p, 0.02), searched(A, 2, dual, -1)
    assert 0.02 < reduced.error < 0.021
    # The least ‖B x‖_p / ‖x‖_p* lies in a narrow valley, so the search goes over B x.
    B = np.asarray(reduced.matrix, float) * scale**2
    least = 1 / searched(np.linalg.inv(B), p, dual, -1)
    assert 0.98 <= least * exact**2 <= 1.0001
    assert reduced.norm(least / scale**2) == pytest.approx(scale * exact, rel=0.01)
    if p == 1.5:
        z = reduced.vector(lb.p_to_q_minimum(jax.random.key(0), reduced.matrix, dual, p).vector)
        assert norm(A @ z, dual) / norm(z) == pytest.approx(exact, rel=0.01)


def test_the_reduced_matrix_has_the_derivative_of_its_differences(x64):
    A, direction, weights = (
        random_matrix(3, width, np.float64, seed) for seed, width in enumerate((2, 2, 3))
    )

    def total(A):
        return (weights * lb.norm_to_minimum(A, 1.5).matrix).sum()

    assert_close(np.sum(jax.grad(total)(A) * direction), differences(total, A, direction, 1e-6))


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([1, 1e-12, 1e12]))
def test_the_kernel_vector_is_the_best_that_least_squares_can_hide(seed, rank, scale):
    rng = np.random.default_rng(seed)
    S = rng.integers(1, 4, size=(5, rank)) @ rng.integers(-9, 10, size=(rank, 40)) + 0.0
    S[:, ~S.any(0)] = S[:, [abs(S).sum(0).argmax()]]
    found = jax.device_get(lb.kernel_vector(scale * S))
    # The shortest tail that cancels an entry of 1 at each place.
    tails = [norm(np.linalg.lstsq(np.delete(S, i, 1), S[:, i], rcond=1e-9)[0]) for i in range(40)]
    assert abs(S @ found.vector).max() < 1e-5 * abs(S).max()
    assert found.distortion == pytest.approx(np.hypot(1, 1 / min(tails)), rel=1e-3)
    assert found.distortion >= (40 / rank) ** 0.5 * (1 - 1e-5)
    assert abs(found.vector).argmax() == found.place


@pytest.mark.thorough
def test_a_column_that_a_sketch_never_reads_is_hidden_whole(key):
    found = lb.kernel_vector(js.as_operator(sp.eye_array(5, 40)))
    np.testing.assert_array_equal(found.vector, np.eye(40)[5])
    assert found.distortion == INF


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: lb.p_to_q_norm(key, TALL, 0.5, 2), "p=0.5"),
        (lambda key: lb.p_to_q_norm(key, np.ones((0, 2)), 2, 2), "with entries"),
        (lambda key: jax.jit(lambda q: lb.p_to_q_norm(key, TALL, 2, q))(2.0), "q is traced"),
        (lambda key: lb.p_to_q_minimum(key, TALL, 2, INF), "at most 50"),
        (lambda key: lb.p_to_q_minimum(key, sp.eye_array(10**5), 2, 2), "raise max_entries"),
        (lambda key: lb.lp_hyperplane(key, TALL * np.nan, 2), "NaN"),
        (lambda key: lb.lp_hyperplane(key, TALL.T, 2), "transpose"),
        (lambda key: lb.lp_hyperplane(key, TALL[:, :1], 2), "d ≥ 2"),
        (lambda key: lb.fit_from_normal(TALL, [0, 0, 0], 2), "normal is 0"),
        (lambda key: lb.fit_from_normal(TALL, [1, 0], 2), "3 columns"),
        (lambda key: lb.normal_from_fit(TALL), "pass a Factorization"),
        (lambda key: lb.norm_to_minimum(0 * TALL, 1.5), "A is 0"),
        (lambda key: lb.norm_to_minimum(TALL, 1), "p=1"),
        (lambda key: lb.kernel_vector(TALL), "fewer rows"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)
