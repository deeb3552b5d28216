"""Codes, rank d − 1 over a field, and bicliques, against brute force."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch import lowerbounds as lb
from jaxsketch.fields import GF

SEEDS = st.integers(0, 2**32)


def cyclic(polynomial, n):
    return np.array(
        [np.roll(np.pad(polynomial, (0, n - len(polynomial))), s) for s in range(n - len(polynomial) + 1)]
    )


def vectors(q, length):
    return np.array(list(itertools.product(range(q), repeat=length)))


def product(q, A, B):
    if q != 4:
        return A @ B % q
    table = np.array([[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
    return np.bitwise_xor.reduce(table[A[..., None], B], axis=-2)


CODES = {
    "Hamming": (2, cyclic([1, 1, 0, 1], 7), 3),
    "Golay": (2, cyclic([1, 0, 1, 0, 1, 1, 1, 0, 0, 0, 1, 1], 23), 7),
    "ternary Golay": (3, cyclic([2, 0, 1, 2, 1, 1], 11), 5),
    "Reed-Solomon": (11, np.arange(11) ** np.arange(5)[:, None] % 11, 7),
}


@pytest.mark.parametrize("name", CODES)
@pytest.mark.thorough(but=["Hamming", "Golay"])
def test_known_codes_give_their_distance_and_a_fit_that_wrong(name):
    q, G, distance = CODES[name]
    found, fit = lb.minimum_distance(G, GF(q)), lb.discrete_hyperplane(G.T, GF(q))
    assert found.distance == np.count_nonzero(found.word) == distance
    np.testing.assert_array_equal(found.message @ G % q, found.word)
    assert fit.rank == len(G) - 1
    assert fit.loss == np.count_nonzero((np.asarray(fit.left) @ fit.right - G.T) % q) == distance


@pytest.mark.thorough
def test_a_quadratic_residue_code_of_2_to_the_36_words():
    row = np.isin(np.arange(71), np.arange(1, 71) ** 2 % 71)
    assert lb.minimum_distance([np.roll(row, shift) for shift in range(71)]).distance == 11


@pytest.mark.parametrize(
    ("q", "shape"), [(2, (11, 27)), (3, (6, 14)), (4, (5, 13)), (2, (6, 300))], ids=["2", "3", "4", "long"]
)
@pytest.mark.thorough
@given(seed=SEEDS, repeats=st.booleans())
def test_the_distance_is_that_of_all_words(q, shape, seed, repeats):
    G = np.random.default_rng(seed).integers(q, size=shape)
    G[-1] = G[0] if repeats else G[-1]
    weights = np.count_nonzero(product(q, vectors(q, len(G)), G), axis=1)
    found = lb.minimum_distance(G, GF(q))
    assert found.distance == np.count_nonzero(found.word) == weights[weights > 0].min()
    np.testing.assert_array_equal(product(q, found.message, G), found.word)


@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.thorough
@settings(max_examples=20)
@given(seed=SEEDS, is_dependent=st.booleans())
def test_rank_two_of_three_columns_is_the_best_of_all_factors(q, seed, is_dependent):
    rng = np.random.default_rng(seed)
    A = rng.integers(q, size=(9, 3))
    A[:, 1] = (A[:, 0] + A[:, 2]) % q if is_dependent else A[:, 1]
    spans = vectors(q, 2) @ vectors(q, 6).reshape(-1, 2, 3) % q
    best = (spans[:, :, None] != A).sum(3).min(1).sum(1).min()
    fit = lb.discrete_hyperplane(A, GF(q))
    assert fit.loss == np.count_nonzero(fit.to_dense() != A) == best
    normal = np.asarray(lb.normal_from_fit(fit))
    assert normal.any()
    assert np.count_nonzero(A @ normal % q) == best
    other = vectors(q, 3)[rng.integers(1, q**3)]
    assert lb.discrete_fit_from_normal(A, other, GF(q)).loss == np.count_nonzero(A @ other % q)


def graph(seed):
    return np.random.default_rng(seed).random((5, 6)) < 0.6


def most_edges(edges):
    sets = vectors(2, len(edges))
    return (sets.sum(1) * (sets @ ~edges == 0).sum(1)).max()


def assert_biclique(found, edges):
    rows, columns, count = jax.device_get(found)
    assert edges[rows][:, columns].all()
    assert count == rows.sum() * columns.sum()


@pytest.mark.thorough
@given(SEEDS, st.sampled_from([0, 1e-12, 1e-6, 1e-2, 1]))
def test_with_the_proven_penalty_a_fit_rounds_to_a_biclique_as_good_as_its_loss(seed, noise):
    edges, rng = graph(seed), np.random.default_rng(seed + 1)
    reduced = lb.biclique_to_weighted(edges, "proven")
    matrix, weights = np.asarray(reduced.matrix, float), np.asarray(reduced.weights, float)
    losses = []
    for rows in vectors(2, 5):
        columns = rows @ ~edges == 0
        left, right = -3 * (rows + noise * rng.normal(size=5)), (columns + noise * rng.normal(size=6)) / -3
        losses.append(np.sum((weights * (matrix - np.outer(left, right))) ** 2))
        found = reduced.biclique((left, right))
        assert_biclique(found, edges)
        assert found.num_edges >= edges.sum() - losses[-1] - 0.5
    if noise <= 1e-12:
        assert min(losses) == pytest.approx(edges.sum() - most_edges(edges), abs=1e-3)


@pytest.mark.thorough
def test_the_weighted_solver_finds_the_largest_biclique(key):
    for edges in [*map(graph, range(10)), np.zeros((5, 6), bool), np.ones((5, 6), bool)]:
        reduced = lb.biclique_to_weighted(edges)
        found = reduced.biclique(js.lowrank.weighted(key, reduced.matrix, 1, reduced.weights))
        assert_biclique(found, edges)
        assert found.num_edges == most_edges(edges)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.minimum_distance([[0, 0]]), "not 0"),
        (lambda: lb.minimum_distance([[0, 2]]), r"generator\[0, 1\] is 2"),
        (lambda: lb.minimum_distance([[1]], js.fields.REALS), "GF"),
        (lambda: lb.minimum_distance(CODES["Golay"][1], max_candidates=10), r"a distance from \d to 7"),
        (lambda: lb.discrete_fit_from_normal([[1, 1]], [0, 0]), "normal is 0"),
        (lambda: lb.biclique_to_weighted([[1, 0.5]]), "adjacency holds 0.5"),
        (lambda: lb.biclique_to_weighted([[1]], "paper"), "'proven'"),
        (lambda: lb.biclique_to_weighted(graph(0)).biclique((np.ones((5, 2)), np.ones((2, 6)))), "rank 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
