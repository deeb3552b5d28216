import itertools
import math
import sys
import time

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxsketch as js
from jaxsketch.lowrank._verifier import is_satisfiable
from jaxsketch.lowrank.nmf import _rank, _rank_decision
from jaxsketch.lowrank.nmf._rank_decision import decide
from jaxsketch.lowrank.nmf._rational import as_fractions, echelon
from tests.helpers import assert_close

KEY = jax.random.key(0)
SQUARE = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 1]])
HEXAGON = np.array([np.roll([0, 0, 1, 2, 2, 1], i) for i in range(6)])


def bounds(A, **options):
    """The result, once its witnesses have been checked."""
    found, A = (
        js.lowrank.nonnegative_rank(KEY, A, **options),
        np.asarray(A.toarray() if sp.issparse(A) else A, float),
    )
    assert min(found.left.min(initial=0), found.right.min(initial=0)) >= 0
    assert found.left.shape == (len(A), found.upper)
    assert_close(found.left @ found.right, A, 1e-5)
    assert found.lower <= found.upper
    assert len(found.witness) == (0 if found.reason == "polynomial system" else found.lower)
    if found.reason == "rank":
        assert np.linalg.det(A[np.ix_(*found.witness.T)]) != 0
    if found.reason == "fooling set":
        assert all(
            A[i, j] * A[k, m] > 0 == A[i, m] * A[k, j]
            for (i, j), (k, m) in itertools.combinations(found.witness, 2)
        )
    return found


@pytest.mark.thorough(but=["A5-5-polynomial system"])
@pytest.mark.parametrize(
    ("A", "value", "reason"),
    [
        ([[0, 1, 1, 1], [1, 2, 1, 1], [2, 4, 2, 2], [3, 5, 2, 2]], 2, "rank"),
        (SQUARE, 4, "fooling set"),
        (sp.csr_array(np.pad(SQUARE, 1)), 4, "fooling set"),
        (np.zeros((2, 3)), 0, "rank"),
        (np.diag([1e12, 1e-12, 0]), 2, "rank"),
        (HEXAGON, 5, "polynomial system"),
        # A square inside another: a triangle fits between them if the ratio of their sides is at most √2 − 1.
        (7 * SQUARE + 5, 3, "rank"),
        (3 * SQUARE + 2, 4, "polynomial system"),
        (1e-12 * (3 * SQUARE + 2), 4, "polynomial system"),
    ],
)
def test_known_ranks(A, value, reason):
    found = bounds(A, time_limit=60)
    assert (found.value, found.reason) == (value, reason)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_does_not_raise_the_rank(dtype):
    rng = np.random.default_rng(0)
    assert bounds((rng.random((12, 4)) @ rng.random((4, 10))).astype(dtype), time_limit=60).value == 4


@given(arrays(int, (4, 2), elements=st.integers(0, 3)), arrays(int, (2, 5), elements=st.integers(0, 3)))
def test_up_to_two_it_is_the_rank(left, right):
    assert bounds(left @ right).value == np.linalg.matrix_rank(left @ right)


def test_z3_supplies_factors_when_the_search_finds_none(monkeypatch):
    monkeypatch.setattr(_rank, "search_factors", lambda *_: None)
    assert bounds(7 * SQUARE + 5, time_limit=60).value == 3


def test_the_general_system_decides_sizes_other_than_the_rank():
    def verdict(A, size):
        return decide(exact := as_fractions(np.array(A), 0), echelon(exact), size, math.inf)

    assert verdict([[2, 1], [1, 2]], 1) is False
    assert verdict([[1, 2], [2, 4]], 2).min() >= 0


@pytest.mark.thorough
def test_a_seed_on_which_z3_is_stuck_gives_way_to_the_next(monkeypatch):
    asked = []

    def stuck_at_first(solver, deadline):
        asked.append(deadline - time.monotonic())
        assert asked[0] <= 1
        return is_satisfiable(solver, deadline) if len(asked) > 1 else time.sleep(asked[0])

    monkeypatch.setattr(_rank_decision, "is_satisfiable", stuck_at_first)
    exact = as_fractions(2 * SQUARE + 1, 0)
    assert decide(exact, echelon(exact), 3, time.monotonic() + 600) is False


def test_unknown_is_an_answer(monkeypatch):
    found = bounds(3 * SQUARE + 2, time_limit=0)
    assert (found.value, found.lower, found.upper) == (None, 3, 4)
    monkeypatch.setitem(sys.modules, "z3", None)
    assert bounds(3 * SQUARE + 2, time_limit=0.2).value is None
    with pytest.raises(ValueError, match=r"jaxsketch\[exact\]"):
        bounds(SQUARE, exact=True)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([[1, -1]], r"A\[0, 1\] is -1"),
        ([[np.nan]], "is nan"),
        ([[1j]], "dtype"),
        ([1], "shape"),
        (sp.eye_array(10**6), "max_size=40"),
    ],
)
def test_bad_input_is_named(key, A, message):
    with pytest.raises(ValueError, match=message):
        js.lowrank.nonnegative_rank(key, A)
