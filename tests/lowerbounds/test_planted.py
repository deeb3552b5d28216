"""The laws of planted cliques, biclusters and their reduction, and the error rates of the tests."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxsketch import lowerbounds as lb
from jaxsketch.lowerbounds._clique_reduction import kernel_distance
from tests.helpers import assert_close, assert_unbiased, keys

RUNS, N = 3000, 6


@jax.jit
def cliques(size):
    return jax.vmap(lambda key: lb.planted_clique(key, N, size))(keys(RUNS))


@jax.jit
def biclusters(size, signal):
    return jax.vmap(lambda key: lb.planted_bicluster(key, N, size, signal))(keys(RUNS))


def assert_uniform(masks, count):
    counts = np.unique(masks, axis=0, return_counts=True)[1]
    assert len(counts) == count
    assert stats.chisquare(counts).pvalue > 1e-4


def assert_white(samples):
    """The entries of each sample are independent standard normals."""
    flat = np.asarray(samples, np.float64).reshape(len(samples), -1)
    assert stats.kstest(flat.ravel(), "norm").pvalue > 1e-4
    errors = (flat.T @ flat / len(flat) - np.eye(flat.shape[1])) / np.sqrt(1 + np.eye(flat.shape[1]))
    assert abs(errors).max() * len(flat) ** 0.5 < stats.norm.isf(1e-4 / errors.size)


def assert_rate(events, chance, alternative="two-sided"):
    assert stats.binomtest(int(np.sum(events)), np.size(events), chance, alternative).pvalue > 1e-4


def test_a_clique_is_uniform_and_the_other_edges_are_fair():
    adjacency, members = jax.device_get(cliques(3))
    inside, is_upper = members[:, :, None] & members[:, None], ~np.tri(N, dtype=bool)
    np.testing.assert_array_equal(adjacency, adjacency.mT & ~np.eye(N, dtype=bool))
    assert adjacency[inside & is_upper].all()
    assert_rate(adjacency[~inside & is_upper], 0.5)
    assert_uniform(members, 20)


def test_a_bicluster_is_a_uniform_block_over_white_noise():
    matrix, rows, columns = jax.device_get(biclusters(2, 1.5))
    assert_white(matrix - 1.5 * (rows[:, :, None] & columns[:, None]))
    assert_uniform(np.hstack([rows, columns]), 15**2)


def test_the_degree_test_keeps_its_level_over_all_graphs_and_is_not_slack():
    graphs = np.zeros((2**15, N, N), bool)
    graphs[:, *np.triu_indices(N, 1)] = np.arange(2**15)[:, None] >> np.arange(15) & 1
    graphs |= graphs.mT
    found = jax.vmap(lambda graph: lb.degree_test(graph, 0.2))(graphs | np.eye(N, dtype=bool))
    largest = graphs.sum(2).max(1)
    np.testing.assert_array_equal(found.statistic, largest)
    assert 0 < found.is_detected.mean() <= 0.2 < np.mean(largest >= found.threshold)


def test_the_degree_test_finds_a_large_clique_in_a_sparse_matrix(key):
    adjacency, members = jax.device_get(lb.planted_clique(key, 400, 170))
    found = lb.degree_test(sp.csr_array(adjacency), 1e-3)
    assert found.is_detected
    np.testing.assert_array_equal(found.rows, members)


@pytest.mark.parametrize(("size", "signal"), [(0, 0.0), (3, 1.5)])
def test_the_maximum_and_the_sum_have_their_exact_level_and_power(size, signal):
    matrices = biclusters(size, signal).matrix
    by_maximum, by_sum = (jax.vmap(test)(matrices) for test in (lb.maximum_test, lb.sum_test))
    cut = stats.norm.ppf(0.95 ** (1 / N**2))
    missed = stats.norm.cdf(cut) ** (N**2 - size**2) * stats.norm.cdf(cut - signal) ** size**2
    assert_rate(by_maximum.is_detected, 1 - missed)
    assert_rate(by_sum.is_detected, stats.norm.sf(stats.norm.isf(0.05) - size**2 * signal / N))
    assert_close(matrices[by_maximum.rows[:, :, None] & by_maximum.columns[:, None]], by_maximum.statistic)


@given(st.integers(0, 2**32), st.booleans())
def test_the_scan_finds_the_best_of_all_blocks(seed, is_tall):
    A = np.random.default_rng(seed).normal(size=(7, 5) if is_tall else (5, 7)).astype(np.float32)
    sets = [list(itertools.combinations(range(size), 3)) for size in A.shape]
    best = max(A[np.ix_(rows, columns)].sum() for rows, columns in itertools.product(*sets))
    found = jax.device_get(lb.scan_test(A, 3))
    assert found.statistic == pytest.approx(best / 3, abs=1e-5)
    assert A[found.rows][:, found.columns].sum() == pytest.approx(best, abs=1e-5)
    assert stats.norm.sf(found.threshold) * len(sets[0]) * len(sets[1]) == pytest.approx(0.05, rel=1e-4)
    assert found.is_detected == (best / 3 > found.threshold)


def test_nan_shows_in_the_statistic():
    A = np.full((5, 7), 9, np.float32)
    A[2, 3] = np.nan
    for found in (lb.maximum_test(A), lb.sum_test(A), lb.scan_test(A, 3), lb.scan_test(A * np.nan, 3)):
        assert np.isnan(found.statistic)
        assert not found.is_detected


@pytest.mark.parametrize("signal", [0.1, 0.7, 2.0])
def test_the_rejection_kernel_has_the_stated_laws_and_distance(key, signal):
    bits = np.arange(100_000) % 2
    values = np.asarray(lb.rejection_kernel(key, bits, signal))
    x = np.linspace(-12, 12, 240_001)
    P, Q = stats.norm.pdf(x, signal), stats.norm.pdf(x)
    zero = np.maximum(2 * Q - P, 0) / np.trapezoid(np.maximum(2 * Q - P, 0), x)
    cumulative = integrate.cumulative_trapezoid(zero, x, initial=0)
    assert stats.kstest(values[1::2], stats.norm(signal).cdf).pvalue > 1e-4
    assert stats.kstest(values[0::2], lambda at: np.interp(at, x, cumulative)).pvalue > 1e-4
    distance = np.trapezoid(abs((P + zero) / 2 - Q), x) / 2
    assert kernel_distance(signal) == pytest.approx(distance, rel=1e-3, abs=1e-15)


def test_clones_are_independent_with_a_share_of_the_mean(key):
    values = np.random.default_rng(0).normal(2, size=20_000).astype(np.float32)
    clones = np.asarray(lb.gaussian_clones(key, values, 3))
    assert_white(clones.T - 2 / 3**0.5)
    assert_close(clones.sum(0), 3**0.5 * values)


@pytest.mark.parametrize("doublings", [0, 1, 2])
@pytest.mark.thorough
def test_the_reduction_gives_noise_without_a_clique_and_a_uniform_block_with_one(doublings):
    reduce = jax.vmap(lambda key, graph: lb.clique_to_bicluster(key, graph, doublings, kernel_signal=0.25))
    own_keys, copies = keys(2 * RUNS)[RUNS:], 2**doublings
    null = reduce(own_keys, cliques(0).adjacency)
    assert null.null_distance[0] == pytest.approx(15 * kernel_distance(0.25))
    assert_white(null.matrix)

    adjacency, members = jax.device_get(cliques(5))
    planted = jax.device_get(reduce(own_keys, adjacency))
    rows, columns = (
        np.take_along_axis(members, v, 1) for v in (planted.row_vertices, planted.column_vertices)
    )
    is_loop = planted.row_vertices[:, :, None] == planted.column_vertices[:, None]
    is_raised, signal = rows[:, :, None] & columns[:, None] & ~is_loop, 0.25 / 2**0.5 / copies
    assert_close(planted.signal[0], signal)
    assert_white(planted.matrix - signal * is_raised)
    assert_unbiased(planted.matrix[is_raised], signal)
    assert_unbiased(planted.matrix[~is_raised], 0)
    assert (rows.sum(1) == 5 * copies).all()
    if doublings == 0:
        assert_uniform(np.hstack([rows, columns]), 36)
    elif doublings == 1:
        assert_uniform(rows, 66)
    np.testing.assert_array_equal(jax.vmap(type(planted).members)(planted, rows, columns), members)


@pytest.mark.thorough
def test_the_distance_bounds_what_the_best_test_sees_of_the_missing_diagonal(key):
    # In a block of side 3, one entry of each row and column lacks its signal. Sum over where they may be.
    reduced = lb.clique_to_bicluster(key, np.ones((3, 3)), kernel_signal=0.3)
    signal, noise = float(reduced.signal), np.random.default_rng(0).normal(size=(100_000, 3, 3))
    ratios = np.exp(-signal * noise - signal**2 / 2)
    ratio = np.mean(
        [ratios[:, range(3), order].prod(1) for order in itertools.permutations(range(3))], axis=0
    )
    distance = abs(ratio - 1).mean() / 2
    assert distance < reduced.planted_distance - reduced.null_distance < 2 * distance

    default = lb.clique_to_bicluster(key, np.ones((3, 3)))
    assert kernel_distance(float(default.signal) * math.sqrt(2)) == pytest.approx(3**-3, rel=1e-4)
    np.testing.assert_array_equal(default.members([0], []), np.arange(3) == default.row_vertices[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: lb.planted_clique(key, 5, 6), "size=6"),
        (lambda key: lb.planted_bicluster(key, 10**6, 5, 1.0), "raise max_entries"),
        (lambda key: lb.degree_test([[0, 1], [0, 0]]), r"adjacency\[0, 1\] differs"),
        (lambda key: lb.degree_test([[0, 2], [2, 0]]), "adjacency holds 2"),
        (lambda key: lb.sum_test(np.ones((2, 2)), 0), "false_alarm=0"),
        (lambda key: lb.maximum_test(np.ones((0, 2))), "with entries"),
        (lambda key: lb.maximum_test([[1j]]), "real numbers"),
        (lambda key: lb.scan_test(np.ones((100, 100)), 10), "17,310,309,456,440 candidates"),
        (lambda key: jax.jit(lambda A: lb.scan_test(A, 1))(np.ones((2, 2))), "on the host"),
        (lambda key: lb.rejection_kernel(key, [0, 1], 0), "signal=0"),
        (lambda key: lb.clique_to_bicluster(key, np.ones((3, 3)), 10**6), "raise max_entries"),
        (lambda key: lb.clique_to_bicluster(key, np.ones((3, 3))).members([3], [0]), "from 0 to 2"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)
