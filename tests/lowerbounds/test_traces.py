"""The hard instances of trace estimation, against dense traces, brute force and closed forms."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxsketch as js
from jaxsketch import lowerbounds as lb
from tests.helpers import assert_close, assert_unbiased, keys


def dense(instances):
    return np.asarray(jax.jit(jax.vmap(lambda each: each.matrix.to_dense()))(instances), np.float64)


def traces(matrices):
    return np.trace(matrices, axis1=1, axis2=2)


def all_pairs(n):
    signs = np.array(list(itertools.product([-1, 1], repeat=2 * n)))
    return signs[:, :n], signs[:, n:]


@pytest.mark.parametrize("n", [4, 6])
def test_gap_hamming_is_decided_by_any_estimate_within_the_stated_error(n):
    s, t = all_pairs(n)
    hard, overlaps = jax.vmap(lb.gap_hamming)(s, t), (s * t).sum(1)
    matrices, in_promise = dense(hard), overlaps**2 >= n
    assert hard.matrix.structure == "psd"
    assert np.linalg.eigvalsh(matrices).min() > -1e-9
    np.testing.assert_array_equal(hard.trace, traces(matrices))
    np.testing.assert_array_equal(hard.answer, overlaps >= 0)
    for error in (-0.999, 0.999):
        decided = np.asarray(hard.decide(traces(matrices) * (1 + error / n**0.5)))
        np.testing.assert_array_equal(decided[in_promise], overlaps[in_promise] > 0)


@pytest.mark.parametrize("width", [0.5, 1, 1.5, 100])
def test_orthogonality_is_decided_within_the_margin_and_not_beyond(width):
    s, t = all_pairs(6)
    hard = jax.vmap(lambda s, t: lb.approximate_orthogonality(s, t, width))(s, t)
    exact, truth, margin = traces(dense(hard)), abs((s * t).sum(1)) <= width * 6**0.5, np.asarray(hard.margin)
    np.testing.assert_array_equal(exact, (s * t).sum(1))
    np.testing.assert_array_equal(hard.answer, truth)
    assert margin.min() == 1

    def is_right(share):
        return np.all([hard.decide(exact + sign * share * margin) == truth for sign in (-1, 1)], axis=0)

    assert is_right(0.99).all()
    assert not is_right(1.01).any()


def test_gap_equality_is_decided_by_any_relative_error_below_one():
    s, t = all_pairs(4)
    hard = jax.vmap(lb.gap_equality)(s > 0, t > 0)
    exact = traces(dense(hard))
    np.testing.assert_array_equal(exact, (s != t).sum(1))
    for factor in (0.01, 1.99):
        np.testing.assert_array_equal(hard.decide(factor * exact), (s == t).all(1))


def test_an_estimator_solves_gap_equality_at_a_size_that_cannot_be_formed(key):
    s = np.random.default_rng(0).integers(2, size=200_000)
    for t, is_equal in ((s, True), (s ^ np.arange(len(s)) % 2, False)):
        hard = lb.gap_equality(s, t)
        assert hard.decide(js.trace(key, hard.matrix, 2, "hutchinson")) == hard.answer == is_equal


def test_sign_pairs_are_uniform_given_their_overlap():
    s, t = map(np.asarray, jax.vmap(lambda key: lb.sign_pair(key, 4, 2))(keys(3200)))
    assert ((s * t).sum(1) == 2).all()
    counts = np.unique(np.hstack([s, t]), axis=0, return_counts=True)[1]
    assert len(counts) == 16 * 4
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("spike", [-1.0, 0.0, 3.0])
def test_wishart_samples_have_the_spiked_covariance(key, spike):
    samples, z = map(np.asarray, lb.spiked_wishart(key, 3, 4000, spike))
    assert_unbiased(np.einsum("im,jm->mij", samples, samples), np.eye(3) + spike * np.outer(z, z))


@pytest.mark.parametrize("spike", [-1.0, -0.6, 0.8])
def test_chi_squared_is_that_of_the_densities(spike):
    # One sample's direction is uniform either way, so all lies in its squared length.
    n, r = 7, np.linspace(0, 18, 4001)[1:]
    x, weights = special.roots_jacobi(200, (n - 3) / 2, (n - 3) / 2)
    null = stats.chi.pdf(r, n)
    if spike == -1:
        spiked = stats.chi.pdf(r, n - 1)
    else:
        ratios = np.exp(spike / (1 + spike) * np.outer(r, x) ** 2 / 2) / (1 + spike) ** 0.5
        spiked = null * (ratios @ weights) / weights.sum()
    assert lb.wishart_chi_squared(n, 1, spike) == pytest.approx(
        np.trapezoid(spiked**2 / null, r) - 1, rel=1e-4
    )


@given(st.integers(1, 60), st.integers(1, 80), st.floats(-0.95, 0.95))
def test_chi_squared_is_a_hypergeometric_series(n, m, spike):
    j = np.arange(20_000)
    series = np.cumprod((m / 2 + j) * (0.5 + j) / (n / 2 + j) / (j + 1) * spike**2).sum()
    assert lb.wishart_chi_squared(n, m, spike) == pytest.approx(series, rel=1e-9, abs=1e-200)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (50, 48), (10**4, 5000), (10**9, 10**8)])
def test_chi_squared_of_the_hard_pair_has_a_closed_form(n, m):
    exact = special.poch((n - 1) / 2, 0.5) / special.poch((n - m - 1) / 2, 0.5) - 1
    assert lb.wishart_chi_squared(n, m) == pytest.approx(exact, rel=1e-7)
    assert lb.wishart_chi_squared(n, n - 1) == lb.wishart_chi_squared(n, 1, 1.01) == math.inf
    assert lb.wishart_chi_squared(n, 0) == lb.wishart_chi_squared(n, m, 0) == 0


@pytest.mark.parametrize("is_spiked", [False, True])
def test_products_simulated_from_samples_have_the_law_of_the_instance(is_spiked):
    n, size, runs = 3, 5, 6000
    queries = np.random.default_rng(0).normal(size=(size, 2)).astype(np.float32)

    def simulate(key, spike):
        first, second = jax.random.split(key)
        return lb.wishart_reduction(second, lb.spiked_wishart(first, n, 2, spike).samples, queries)

    simulated = jax.vmap(simulate, (0, None))(keys(runs), -float(is_spiked))
    hard = jax.vmap(lambda key: lb.wishart_instance(key, n, is_spiked, size))(keys(2 * runs)[runs:])
    matrices, rank = dense(hard), n - is_spiked
    assert (np.linalg.matrix_rank(matrices, 1e-5) == rank).mean() > 0.999
    assert_close(hard.trace, traces(matrices))
    ours, theirs = np.reshape(simulated.products, (runs, -1)), (matrices @ queries).reshape(runs, -1)
    assert_unbiased(ours, rank * queries.ravel())
    assert_unbiased(np.einsum("ri,rj->rij", ours, ours) - np.einsum("ri,rj->rij", theirs, theirs), 0)
    for direction in np.random.default_rng(1).normal(size=(10, ours.shape[1])):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-4
    assert (simulated.decide(rank * size) == is_spiked).all()
    assert (hard.decide(rank * size) == is_spiked).all()


def test_exact_traces_decide_random_instances_at_the_stated_rates():
    answers = np.arange(4000) % 2 == 0
    hard = jax.vmap(lambda key, answer: lb.wishart_instance(key, 4, answer, 64))(keys(4000), answers)
    chance = (stats.chi2.sf(64 * 3.5, 64 * 3) + stats.chi2.cdf(64 * 3.5, 64 * 4)) / 2
    is_wrong = np.asarray(hard.decide(hard.trace)) != answers
    assert stats.binomtest(int(is_wrong.sum()), 4000, chance).pvalue > 1e-3
    np.testing.assert_array_equal(hard.margin < 0, is_wrong)


def test_the_shifted_wigner_matrix_leaves_the_stated_error_after_adaptive_queries():
    n, m, spread = 12, 7, 0.3
    hard = jax.vmap(lambda key: lb.shifted_wigner(key, n, spread))(keys(2000))
    W = dense(hard)
    assert_close(hard.trace, traces(W))
    assert np.linalg.eigvalsh(W).min() > 0
    assert stats.kstest(traces(W), stats.norm(n, spread).cdf).pvalue > 1e-3
    # The best guess after a Krylov sequence: the trace on its span, and 1 for each other direction.
    krylov = np.stack([np.linalg.matrix_power(W - np.eye(n), k)[:, 0] for k in range(m)], axis=2)
    Q = np.linalg.qr(krylov)[0]
    assert_unbiased((traces(Q.mT @ W @ Q) + n - m - traces(W)) ** 2, hard.least_error(m)[0] ** 2)
    assert hard.least_error(n + 1)[0] == 0


def test_the_spiked_wigner_pair_differs_by_its_spike_and_survives_a_large_relative_error():
    n = 16
    draw = jax.vmap(lambda key, answer: lb.spiked_wigner(key, n, answer), (0, None))
    plain, spiked = draw(keys(500), False), draw(keys(500), True)
    P, S = dense(plain), dense(spiked)
    assert_close(np.linalg.eigvalsh(S - P), np.tile(np.eye(n)[-1] * 24 * n**1.5, (500, 1)))
    assert_unbiased((P - 6 * n**0.5 * np.eye(n)) ** 2, 2 + 2 * np.eye(n))
    assert not plain.decide(1.35 * traces(P)).any()
    assert spiked.decide(0.65 * traces(S)).all()


def test_rates_follow_the_theorems():
    epsilon, delta = np.array([1e-2, 1e-3]), math.exp(-9)
    cost, failure = 8 + np.log(1 / epsilon), 9 / (8 + math.log(9))
    assert_close(lb.query_rates(epsilon, delta), (3 / epsilon, 3 / epsilon + 9))
    assert_close(lb.query_rates(epsilon, delta, p=2).lower, 9 / epsilon**2)
    assert_close(lb.query_rates(epsilon, delta, adaptive=False).lower, 3 / epsilon + 9 / math.log(9))
    assert_close(lb.query_rates(epsilon, delta, bits=8).lower, 1 / epsilon / cost + failure)
    assert_close(lb.query_rates(epsilon, delta, adaptive=False, bits=8).lower, 3 / epsilon / cost)
    # Beyond the theorem's range, a smaller chance of failure adds nothing.
    assert lb.query_rates(0.5, 1e-30).lower == pytest.approx(4)
    tracking = lb.tracking_rates(epsilon, delta, 10_000, math.exp(-7))
    steps, share = 10_000 * math.exp(-7), math.exp(-7) / epsilon
    assert_close(tracking, (steps * 3 / epsilon, (steps + 1) * 49 * 4 / epsilon + 10_000 * 16 * share))


@given(st.floats(1e-6, 0.99), st.floats(1e-12, 0.99), st.floats(1, 2), st.none() | st.integers(1, 64))
def test_rates_are_ordered(epsilon, delta, p, bits):
    adaptive, fixed = (
        lb.query_rates(epsilon, delta, p=p, adaptive=flag, bits=bits) for flag in (True, False)
    )
    assert 0 < adaptive.lower <= fixed.lower <= fixed.upper * (1 + 1e-12)
    tracking = lb.tracking_rates(epsilon, delta, 1000, 0.01, p=p, bits=bits)
    assert adaptive.lower < tracking.lower <= tracking.upper


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: lb.sign_pair(key, 5, 2), "parity"),
        (lambda key: lb.gap_hamming([1, 0, -1], [1, 1, 1]), "s holds 0"),
        (lambda key: lb.gap_equality([1, 0], [1, 1, 1]), "as many"),
        (lambda key: lb.gap_hamming([], []), "with entries"),
        (lambda key: lb.approximate_orthogonality([1], [1], 0), "width=0"),
        (lambda key: lb.spiked_wishart(key, 3, 3, -1.5), "spike=-1.5"),
        (lambda key: lb.wishart_instance(key, 10**5, True), "raise max_entries"),
        (
            lambda key: lb.wishart_reduction(key, np.ones((3, 2)), np.ones((9, 3))),
            "one sample for each query",
        ),
        (lambda key: lb.spiked_wigner(key, 3, "yes"), "True or False"),
        (lambda key: lb.shifted_wigner(key, 3, dtype=jnp.int32), "dtype"),
        (lambda key: lb.query_rates([0.1, 1]), "epsilon"),
        (lambda key: lb.query_rates(0.1, p=3), "p=3"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)
