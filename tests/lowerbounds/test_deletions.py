"""Hard populations and equal decks, against sums over every pattern of deletions."""

import collections
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch import lowerbounds as lb
from jaxsketch.strings import Population, decode, encode


def subsequences(string, k):
    return collections.Counter(itertools.combinations(string, k))


def brute_force(first, second, rate):
    chances = collections.Counter()
    for sign, population in ((1, first), (-1, second)):
        for string, weight in zip(decode(population.strings), population.weights, strict=True):
            for k in range(len(string) + 1):
                for read, count in subsequences(string, k).items():
                    chances[read] += sign * weight * count * (1 - rate) ** k * rate ** (len(string) - k)
    return sum(map(abs, chances.values())) / 2


@st.composite
def populations(draw, strings):
    chosen = draw(st.lists(strings, min_size=1, max_size=3))
    weights = np.array([draw(st.integers(1, 5)) for _ in chosen])
    return Population(encode(chosen, "012"), weights / weights.sum())


@given(st.integers(0, 50), st.integers(0, 30))
def test_the_supports_are_disjoint_and_just_the_stated_moments_match(order, spare):
    pair = lb.moment_matched(order + 2 + spare, order)
    texts = [decode(population.strings) for population in pair]
    assert not set(texts[0]) & set(texts[1])
    assert {(len(text), text.count("1")) for text in texts[0] + texts[1]} == {(order + 2 + spare, 1)}
    first, second = (
        [
            sum(Fraction(w) * text.index("1") ** t for text, w in zip(own, p.weights, strict=True))
            for t in range(order + 2)
        ]
        for own, p in zip(texts, pair, strict=True)
    )
    assert first[0] == 1
    assert first[:-1] == second[:-1]
    assert first[-1] != second[-1]


def test_the_decks_of_a_pair_agree_up_to_one_more_than_the_moments():
    def deck(population, k):
        total = collections.Counter()
        for text, weight in zip(decode(population.strings), population.weights, strict=True):
            total.update({read: weight * count for read, count in subsequences(text, k).items()})
        return total

    first, second = lb.moment_matched(10, 3)
    assert [deck(first, k) == deck(second, k) for k in (4, 5)] == [True, False]


@pytest.mark.parametrize(
    "strings",
    [st.text("012", max_size=7), st.integers(0, 7).map(lambda i: "0" * i + "1" + "0" * (7 - i))],
    ids=["any", "single ones"],
)
@given(data=st.data(), rate=st.sampled_from([0, 1e-3, 0.3, 0.5, 0.999, 1]))
def test_the_distance_is_that_of_all_patterns_of_deletions(strings, data, rate):
    first, second = data.draw(populations(strings)), data.draw(populations(strings))
    assert lb.read_total_variation(first, second, rate) == pytest.approx(
        brute_force(first, second, rate), abs=1e-13
    )


@pytest.mark.parametrize(("n", "order", "rate"), [(60, 2, 0.25), (60, 12, 0.75), (70, 40, 0.875)])
def test_a_tiny_distance_keeps_its_digits(n, order, rate):
    (first, second), lost = lb.moment_matched(n, order), Fraction(rate)
    signed = [
        (text.index("1"), int(sign * weight * 2**order))
        for sign, p in ((1, first), (-1, second))
        for text, weight in zip(decode(p.strings), p.weights, strict=True)
    ]
    total = sum(
        (1 - lost) ** (t + 1)
        * lost ** (n - 1 - t)
        * sum(
            abs(sum(c * math.comb(i, a) * math.comb(n - 1 - i, t - a) for i, c in signed))
            for a in range(t + 1)
        )
        for t in range(n)
    )
    assert lb.read_total_variation(first, second, rate) == pytest.approx(
        total / 2 ** (order + 1), rel=1e-9, abs=0
    )


@pytest.mark.thorough
def test_both_sums_agree_on_long_strings():
    # With the symbols exchanged, no string has a single 1.
    pair = lb.moment_matched(120, 2)
    flipped = [Population(encode([1 - row for row in p.strings.symbols]), p.weights) for p in pair]
    assert lb.read_total_variation(*flipped, 0.3) == pytest.approx(
        lb.read_total_variation(*pair, 0.3), rel=1e-9
    )


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_the_distance_decays_at_the_stated_rate(order):
    lengths = np.array([400, 1600])
    distances = [lb.read_total_variation(*lb.moment_matched(n, order), 0.5) for n in lengths]
    assert math.log(distances[0] / distances[1], 4) == pytest.approx((order + 1) / 2, abs=0.02)
    ratios = distances / lb.moment_matched_rate(lengths, order, 0.5)
    assert ratios[0] == pytest.approx(ratios[1], rel=0.03)


@pytest.mark.parametrize(("k", "length"), [(1, 2), (2, 4), (3, 7), (4, 12), (5, 16)])
def test_the_shortest_strings_with_equal_decks_have_the_published_lengths(k, length):
    first, second = decode(lb.equal_decks(k))
    assert len(first) == len(second) == length
    assert first != second
    assert subsequences(first, k) == subsequences(second, k)
    if k < 5:
        shorter = itertools.product("01", repeat=length - 1)
        assert len({frozenset(subsequences(text, k).items()) for text in shorter}) == 2 ** (length - 1)


def one(text):
    return Population(encode([text], "01"), [1.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.moment_matched(4, 3), "length=4"),
        (lambda: lb.moment_matched(100, 51), "num_moments=51"),
        (lambda: lb.moment_matched(10**9, 1), "shorter length"),
        (lambda: lb.moment_matched_rate([10, 0], 1, 0.5), "length"),
        (lambda: lb.read_total_variation(one("01"), one("10"), 1.5), "deletion_rate=1.5"),
        (lambda: lb.read_total_variation(one("0?"), one("10"), 0.5), "not known"),
        (lambda: lb.read_total_variation(one("01" * 500), one("10"), 0.5), "max_work"),
        (lambda: lb.read_total_variation(*lb.moment_matched(1000, 3), 0.5, max_work=1000), "max_work=1,000"),
        (lambda: lb.read_total_variation(one("01"), Population(encode(["AC"]), [1.0]), 0.5), "alphabets"),
        (lambda: lb.equal_decks(6), "1,073,741,824 candidates"),
        (lambda: lb.equal_decks(5, max_candidates=1000), "max_candidates=1,000"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
