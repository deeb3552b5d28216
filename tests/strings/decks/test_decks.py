import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.strings import Population, Reads, count, deck, encode, estimate_deck, summed_deck
from tests.helpers import assert_close, assert_unbiased, compilations, coverage, working_bytes
from tests.strings.references import all_strings, listed_counts, noisy, random_strings

texts = st.lists(st.text("abc", max_size=8), min_size=3, max_size=3)


@given(texts, st.integers(0, 4))
def test_exact_counts_are_those_of_listing_the_subsequences(texts, k):
    reads, expected = encode(texts, "abc"), np.array([listed_counts(text, k, "abc") for text in texts])
    np.testing.assert_array_equal(deck(reads, k, exact=True), expected)
    np.testing.assert_array_equal(
        count(reads, all_strings("abc", k)[-1 - k], exact=True), expected[:, -1 - k]
    )


@pytest.mark.parametrize("k", [0, 1, 4, 5, 9])
@pytest.mark.thorough(but=["0", "4"])
@given(texts=texts)
def test_decks_counts_and_summed_decks(texts, k):
    reads, counts = encode(texts, "abc", width=8), np.array([listed_counts(text, k, "abc") for text in texts])
    shares, patterns = counts / np.maximum(counts.sum(1, keepdims=True), 1), all_strings("abc", k)
    assert_close(deck(reads, k), shares)
    np.testing.assert_array_equal(deck(reads, k, normalize=False), counts)
    np.testing.assert_array_equal(count(reads, patterns[k]), counts[:, k])
    assert_close(count(reads, patterns[k], normalize=True), shares[:, k])
    if k:
        has_symbol = np.array([[letter == "b" for letter in pattern] for pattern in patterns])
        assert_close(summed_deck(reads, k, "b"), shares @ has_symbol)


def test_the_deck_of_a_population_of_many_blocks():
    texts = noisy(random_strings(300, 12, "01"), 0.3, alphabet="01")
    reads, weights = encode(texts), np.random.default_rng(0).dirichlet(np.ones(300))
    counts = deck(reads, 5, exact=True)
    assert_close(
        deck(Population(reads, weights), 5), weights @ (counts / np.maximum(counts.sum(1)[:, None], 1))
    )


def test_the_thesis_pair_has_equal_summed_decks_but_not_equal_decks():
    flat, halves = (Population(encode(pair), [0.5, 0.5]) for pair in (["0000", "1111"], ["0011", "1100"]))
    assert_close(summed_deck(flat, 2), [0.5, 0.5])
    assert_close(summed_deck(halves, 2), [0.5, 0.5])
    assert_close(deck(flat, 2) - deck(halves, 2), np.array([1, -1, -1, 1]) / 3)


def test_patterns_over_tokens():
    reads = encode([["to", "be", "or", "to", "be"]])
    assert count(reads, ["to", "be"], exact=True).tolist() == [3]
    assert_close(summed_deck(reads, 2, "to", normalize=False), [[5, 3]])


@pytest.mark.thorough
def test_soft_strings_give_the_expected_deck_and_its_gradient():
    soft = np.random.default_rng(0).dirichlet([1, 1], 5).astype(np.float32)
    strings = encode(all_strings("01", 5))
    decks, direction = deck(strings, 3, exact=True) / 10, np.arange(8.0) ** 2
    factors = soft[np.arange(5), strings.symbols]
    chances = factors.prod(1)
    slopes = np.einsum("s,st,stc->tc", chances * (decks @ direction), 1 / factors, np.eye(2)[strings.symbols])
    value, gradient = jax.jit(jax.value_and_grad(lambda soft: deck(jax.nn.softmax(soft), 3) @ direction))(
        np.log(soft)
    )
    assert_close(value, chances @ decks @ direction)
    assert_close(gradient, soft * (slopes - value), 1e-4)
    assert_close(count(soft, [0, 1, 1], normalize=True), chances @ decks[:, 3])


def test_counts_never_overflow_in_silence():
    zeros = encode(["0" * 200])
    assert count(zeros, "0" * 100, exact=True).tolist() == [math.comb(200, 100)]
    assert deck(encode(["0" * 3000]), 7, exact=True)[0, :2].tolist() == [math.comb(3000, 7), 0]
    assert count(zeros, "0" * 100).tolist() == [np.inf]
    assert count(zeros, "0" * 99 + "1").tolist() == [0]
    assert_close(count(zeros, "0" * 100, normalize=True), [1.0])


@pytest.mark.thorough
def test_a_normalised_deck_whose_counts_are_beyond_float32():
    half = 100_000
    found = deck(encode(["0" * half + "1" * half]), 10)[0]
    expected = [
        math.comb(half, 10 - ones) * math.comb(half, ones) / math.comb(2 * half, 10) for ones in range(11)
    ]
    assert_close(found[2 ** np.arange(11) - 1], expected, 2e-3)


SOURCES = ["0010110111", "1110001010"]
TRUTH = np.array([0.7, 0.3]) @ [listed_counts(source, 3, "01") for source in SOURCES] / 120


def reads_of_sources(seed, number):
    rng = np.random.default_rng(seed)
    symbols, is_kept = encode(SOURCES).symbols[(rng.random(number) > 0.7) * 1], rng.random((number, 10)) > 0.4
    return Reads(np.take_along_axis(symbols, np.argsort(~is_kept, 1, stable=True), 1), is_kept.sum(1))


@pytest.mark.thorough
@pytest.mark.parametrize(("rate", "group_size"), [(0.4, None), (None, None), (None, 64)])
def test_estimates_are_unbiased_and_their_intervals_hold(rate, group_size):
    runs = [
        estimate_deck(reads_of_sources(seed, 600), 3, 10, rate, group_size=group_size) for seed in range(100)
    ]
    estimates = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    assert_unbiased(estimates.value, TRUTH)
    # Three standard deviations, as if the entries of a deck were all one.
    assert coverage(estimates, TRUTH) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 100)
    ratios = np.sqrt((estimates.stderr**2).mean(0)) / estimates.value.std(0)
    assert abs(np.log(ratios)).max() < 4 / math.sqrt(2 * 100)


def test_the_estimate_is_the_scaled_mean_count_also_in_a_stream_and_under_jit():
    reads = reads_of_sources(0, 3000)
    scaled = deck(reads, 3, exact=True) / (0.6**3 * 120)
    estimate_deck(reads[:600], 3, 10, 0.4)
    with compilations() as compiled:
        found = [
            estimate_deck(given, 3, 10, 0.4) for given in (reads, iter([reads[:7], reads[:0], reads[7:]]))
        ]
    assert not compiled
    for estimate in (*found, jax.jit(lambda reads: estimate_deck(reads, 3, 10, 0.4))(reads)):
        assert_close(estimate.value, scaled.mean(0))
        assert_close(estimate.stderr, scaled.std(0, ddof=1) / math.sqrt(3000), 1e-4)
        assert (estimate.converged, estimate.degrees_of_freedom) == (True, 2999)


def test_too_little_data_shows_in_the_estimate():
    assert np.isinf(estimate_deck(encode(["0110"], width=10), 3).stderr).all()
    short = estimate_deck(encode(["01", "1"], width=10), 3)
    assert np.isnan(short.value).all()
    assert not short.converged


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_reads():
    def needed(number):
        reads = Reads(jnp.zeros((number, 32), jnp.int32), jnp.zeros(number, jnp.int32))
        return working_bytes(lambda reads: estimate_deck(reads, 10).value, reads)

    assert needed(500_000) <= 1.1 * needed(5000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda reads: deck(reads, 40), "2,199,023,255,552 entries"),
        (lambda reads: deck(reads, 10**9), "max_entries"),
        (lambda reads: deck(reads, 2, exact=True, normalize=True), "whole counts"),
        (lambda reads: deck(encode(["0?"]), 1, exact=True), "unknown symbol"),
        (lambda reads: deck(reads.symbols, 2), "probabilities"),
        (lambda reads: summed_deck(encode(["ACGT"]), 2), "which symbol"),
        (lambda reads: estimate_deck(reads, 2, length=3), "longer than length=3"),
        (lambda reads: estimate_deck(reads, 5, length=4), "k=5"),
        (lambda reads: estimate_deck(reads, 2, deletion_rate=0.1), "length"),
        (lambda reads: estimate_deck(reads[:0], 2), "empty"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(encode(["0110", "01"]))
