"""Small-set expansion and label cover, against every set and every labelling of small graphs."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from jaxsketch import lowerbounds as lb
from tests.helpers import assert_close

N = 12
SETS = np.array(list(itertools.product([False, True], repeat=N)))[1:]
CYCLE = np.roll(np.eye(N), 1, 0) + np.roll(np.eye(N), -1, 0)


def random_regular(seed):
    halves = sum(np.eye(N)[order] for order in np.random.default_rng(seed).permuted([range(N)] * 3, axis=1))
    return halves + halves.T


def assert_the_theorem_holds(adjacency, threshold):
    reduced, walk = lb.small_set_projector(adjacency, threshold), adjacency / adjacency[0].sum()
    values, vectors = np.linalg.eigh(walk)
    top = vectors[:, values >= threshold - 1e-9]
    assert_close(reduced.matrix, top @ top.T, 1e-4)
    assert reduced.dimension == top.shape[1]
    sizes = SETS.sum(axis=1)
    expansions = np.sum(SETS @ walk * ~SETS, axis=1) / sizes
    assert_close(reduced.expansion(SETS[1234]), expansions[1234])
    norm = float(lb.p_to_q_norm(jax.random.key(0), reduced.matrix, 2, 4).value)
    for size in range(1, 7):
        # As the thesis has it, in norms of means.
        epsilon = norm * N ** (1 / 2 - 1 / 4) * (size / N) ** (2 / 8)
        bound = reduced.least_expansion(size / N, 4, norm)
        assert bound == pytest.approx(1 - threshold - epsilon**2, abs=1e-5)
        assert reduced.least_expansion(size / N) - 1e-5 <= bound <= expansions[sizes <= size].min() + 1e-5


@pytest.mark.parametrize("adjacency", [CYCLE, 1 - np.eye(N), np.kron(np.eye(3), 1 - np.eye(4))])
def test_a_small_norm_means_that_small_sets_expand(adjacency):
    assert_the_theorem_holds(adjacency, 0.5)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_same_on_random_regular_graphs(seed):
    assert_the_theorem_holds(random_regular(seed), 0.21)


def test_the_bound_is_attained_by_disjoint_cliques_with_loops():
    reduced = lb.small_set_projector(np.kron(np.eye(3), np.ones((4, 4))), 1e-3)
    assert reduced.least_expansion(2 / N, np.inf) == pytest.approx(0.5, abs=2e-3)
    assert reduced.expansion([0, 1]) == 0.5


def test_a_graph_that_is_not_regular_is_refused():
    for adjacency in (np.triu(CYCLE), np.roll(np.eye(N), 1, 0), -CYCLE, 0 * CYCLE, CYCLE[1:]):
        with pytest.raises(ValueError, match="regular graph"):
            lb.small_set_projector(adjacency)
    assert np.isnan(jax.jit(lb.small_set_projector)(np.triu(CYCLE)).matrix).all()


EDGES = np.array(list(itertools.combinations(range(4), 2)))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2.5, 4]))
def test_the_long_code_of_just_the_satisfying_labels_has_the_lemmas_norm(seed, p):
    rng = np.random.default_rng(seed)
    projections, planted = rng.integers(2, size=(6, 2, 3)), rng.integers(3, size=4)
    projections[range(6), 1, planted[EDGES[:, 1]]] = projections[range(6), 0, planted[EDGES[:, 0]]]
    reduced = lb.label_cover_to_minimum(EDGES, projections, "proven")
    A = np.float64(reduced.matrix)
    assert A.shape == (2 * 32 - 4 * 3 + 6 * 3, 32)
    for labels in [planted, *rng.integers(3, size=(5, 4))]:
        met = [
            pair[0, labels[u]] == pair[1, labels[v]] for (u, v), pair in zip(EDGES, projections, strict=True)
        ]
        f = np.float64(reduced.vector(labels))
        assert set(f) == {-1, 1}
        assert reduced.satisfied(labels) == pytest.approx(np.mean(met))
        np.testing.assert_array_equal(reduced.labels(f), labels)
        if all(met):
            assert np.linalg.norm(A @ f, p) == pytest.approx(32 ** (1 / p))
            assert np.linalg.norm(A @ f, p) / np.linalg.norm(f, p / (p - 1)) == pytest.approx(
                reduced.completeness(p)
            )
        else:
            assert np.linalg.norm(A @ f, p) >= len(A) ** 3


def test_the_matrix_is_that_of_the_definition():
    rng = np.random.default_rng(0)
    projections, f = rng.integers(3, size=(6, 2, 3)), rng.normal(size=(4, 8))
    H, singles = linalg.hadamard(8), [1, 2, 4]
    fourier = f @ H / 8
    edges = [
        np.bincount(first, fourier[u, singles], 3) - np.bincount(second, fourier[v, singles], 3)
        for (u, v), (first, second) in zip(EDGES, projections, strict=True)
    ]
    parts = fourier[:, singles] @ H[singles], 7 * np.delete(fourier, singles, 1), 7 * np.array(edges)
    found = lb.label_cover_to_minimum(EDGES, projections, 7).matrix @ f.ravel()
    assert_close(found, np.concatenate([part.ravel() for part in parts]))


@pytest.mark.thorough
@pytest.mark.parametrize("length", [4, 5])
def test_the_minimum_tells_whether_a_cycle_can_be_labelled(key, length):
    """Each edge adds 1 modulo 4, so the labels close up after four."""
    edges = np.stack([np.arange(length), np.roll(np.arange(length), 1)], axis=1)
    reduced = lb.label_cover_to_minimum(edges, np.tile([[0, 1, 2, 3], [1, 2, 3, 0]], (length, 1, 1)))
    least = lb.p_to_q_minimum(key, reduced.matrix, 4 / 3, 4)
    ratio, share = least.value / reduced.completeness(4), reduced.satisfied(reduced.labels(least.vector))
    assert (abs(ratio - 1) < 0.01 and share == 1) if length == 4 else (ratio > 1.2 and share < 1)


def test_mistakes_in_a_label_cover_are_named():
    for arguments, message in [
        ((EDGES, np.zeros((5, 2, 3), int)), r"pass \(E, 2\)"),
        ((EDGES, np.full((6, 2, 3), 3)), "projections must hold integers from 0 to 2"),
        ((EDGES - 1, np.zeros((6, 2, 3), int)), "edges must hold"),
        ((EDGES, np.zeros((6, 2, 100), int)), "take fewer labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            lb.label_cover_to_minimum(*arguments)
