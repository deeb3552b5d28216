import sys
import time

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from jaxsketch.lowrank import grouped, weighted_optimum
from jaxsketch.lowrank.schemes import _bracket
from jaxsketch.lowrank.schemes._polynomial import System

KEY = jax.random.key(0)


def brute_force(A, W, rank):
    """For three columns. A line or a plane is given by a point of the sphere, which a grid covers."""

    def losses(angles):
        a, b = np.atleast_2d(angles).T
        v = np.stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)], axis=1)
        if rank == 2:
            return np.sum((v @ A.T) ** 2 / (v**2 @ W.T**-2.0), axis=1)
        return np.sum((W * A) ** 2) - np.sum((v @ (W**2 * A).T) ** 2 / (v**2 @ W.T**2), axis=1)

    grid = np.stack(np.meshgrid(*[np.linspace(0.001, np.pi, 300)] * 2), axis=-1).reshape(-1, 2)
    return minimize(lambda x: losses(x)[0], grid[losses(grid).argmin()], method="Nelder-Mead", tol=1e-10).fun


def assert_brackets(found, A, W, optimum, rtol=0.01):
    assert found.upper == pytest.approx(np.sum((W * (A - found.left @ found.right)) ** 2))
    assert found.converged
    # A bound above the fit's loss would be cut down to it, and go unseen.
    assert found.lower < found.upper or found.reason == "svd"
    assert (1 - rtol) * found.upper <= found.lower <= optimum * (1 + 1e-9) <= found.upper * (1 + 1e-6)


@pytest.mark.thorough
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.sampled_from([1e-12, 1, 1e12]), st.booleans())
def test_the_bounds_close_on_the_optimum(seed, rank, scale, is_transposed):
    rng = np.random.default_rng(seed)
    A, W = rng.normal(size=(3, 3)), rng.uniform(0.3, 3, (3, 3))
    optimum = brute_force(A, W, rank) * scale**2
    A, W = (scale * A.T, W.T) if is_transposed else (scale * A, W)
    assert_brackets(weighted_optimum(KEY, A, rank, W, time_limit=60), A, W, optimum)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_no_relaxation_is_above_the_optimum_and_a_rotation_keeps_it(seed, rank):
    rng = np.random.default_rng(seed)
    A, W = rng.normal(size=(6, 3)), rng.uniform(0.3, 3, (2, 3))[rng.integers(2, size=6)]
    problem, optimum = _bracket._Problem(A, W, rank), brute_force(A, W, rank)
    assert 0 < problem.relaxed() <= optimum * (1 + 1e-9)
    rotated = problem.T.rotated()[0].T
    assert brute_force(rotated.A, rotated.W, rank) == pytest.approx(optimum, rel=1e-6)


def test_equal_weights_have_the_svds_answer():
    A = np.random.default_rng(0).normal(size=(7, 5))
    found = weighted_optimum(KEY, A, 2, rtol=1e-6)
    assert_brackets(found, A, 1, np.sum(np.linalg.svdvals(A)[2:] ** 2), 1e-6)
    assert found.reason == "svd"
    assert weighted_optimum(KEY, np.zeros((2, 3)), 1).upper == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_product_has_converged_in_its_own_precision(dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 2)).astype(dtype) @ rng.normal(size=(2, 4)).astype(dtype)
    found = weighted_optimum(KEY, A, 2, rng.uniform(0.3, 3, A.shape), time_limit=60)
    assert found.converged
    assert found.upper < (100 * np.finfo(dtype).eps) ** 2 * np.sum(A**2)


def test_a_loss_that_light_weights_make_small_is_not_taken_for_rounding():
    A, W = np.array([[1.0, 2], [3, -1], [1, 1]]), np.array([[1, 1e-9], [1e-9, 1e-9], [1e-9, 1e-9]])
    found = weighted_optimum(KEY, A, 1, W, time_limit=60)
    assert found.converged
    assert found.lower >= 0.99 * found.upper > 0


A, W = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 1]]), np.array([[1.0, 3, 1], [3, 1, 1], [1, 1, 2]])


def test_the_system_has_a_solution_just_above_the_optimum_and_none_below():
    system, optimum = System(A, W, 1, 1e-6, 1e-6), brute_force(A, W, 1)
    assert system.is_below(0.999 * optimum, time.monotonic() + 60) is False
    right = system.is_below(1.01 * optimum, time.monotonic() + 60)
    assert _bracket._Problem(A, W, 1).regressed(right).loss < 1.01 * optimum


def test_the_binary_search_finds_the_optimum_without_a_local_search(monkeypatch):
    monkeypatch.setattr(_bracket, "_ROUNDS", 0)
    monkeypatch.setattr(_bracket, "_STARTS", 0)
    assert weighted_optimum(KEY, A, 1, W, time_limit=0).upper > 1.1 * brute_force(A, W, 1)
    assert_brackets(weighted_optimum(KEY, A, 1, W, time_limit=60), A, W, brute_force(A, W, 1))


def test_an_infimum_that_no_fit_attains_is_not_ruled_out():
    found = weighted_optimum(KEY, [[0, 1], [1, np.nan]], 1, time_limit=60)
    assert found.lower == 0
    assert found.upper < 1e-6


@pytest.mark.thorough
def test_a_sketch_gets_further_than_the_factors():
    """Each row and column of A is repeated ten times, with a little noise: 29 unknowns become 2."""
    rng, groups = np.random.default_rng(0), np.arange(30) // 10
    large = A[groups][:, groups] + 1e-3 * rng.normal(size=(30, 30))
    found = weighted_optimum(KEY, large, 1, grouped(W, groups, groups), time_limit=60)
    assert (found.converged, found.reason) == (True, "sketch")
    assert found.lower <= 100 * brute_force(A, W, 1) == pytest.approx(found.upper, rel=1e-3)


@pytest.mark.thorough
def test_a_problem_that_is_too_hard_keeps_true_bounds_and_says_so():
    rng = np.random.default_rng(0)
    hard, weights = rng.normal(size=(8, 8)), rng.uniform(0.3, 3, (8, 8))
    found = weighted_optimum(KEY, hard, 2, weights, time_limit=2)
    assert not found.converged
    assert 0 < found.lower < found.upper


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(ValueError, match="limit is 10,000 entries"):
        weighted_optimum(KEY, np.ones((200, 200)), 1)
    with pytest.raises(ValueError, match="weights must be finite"):
        weighted_optimum(KEY, A, 1, -W)
    with pytest.raises(ValueError, match="runs on the host"):
        jax.jit(lambda A: weighted_optimum(KEY, A, 1))(A)
    monkeypatch.setitem(sys.modules, "z3", None)
    with pytest.raises(ValueError, match="needs z3"):
        weighted_optimum(KEY, A, 1)
