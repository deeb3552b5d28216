import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.strings import Channel, Population, decode, encode, estimate_deck, recover, total_variation
from jaxsketch.strings.alignment._edits import edit_distance
from tests.strings.references import all_strings, chance, listed_counts, noisy, pooled, random_strings

pytestmark = pytest.mark.optimised


def assert_recovered(found, sources, origins):
    """The strings are exact, and the weights as near to the shares drawn as those are to the truth."""
    assert sorted(decode(found.strings)) == sorted(sources)
    drawn = Population(encode(sources), np.bincount(origins) / len(origins))
    assert total_variation(found, drawn) < 1 / np.sqrt(len(origins))
    assert found.converged
    assert (np.diff(found.weights) <= 0).all()


@pytest.mark.thorough
def test_spare_strings_go_and_the_fit_is_the_exact_likelihood(key):
    sources = random_strings(3, 24, "01")
    reads, origins = pooled(sources, [0.5, 0.3, 0.2], 64, 0.1)
    found = recover(key, reads, 4, 24)
    assert_recovered(found, sources, origins)
    rate = found.channel.deletion_rate
    assert jax.tree.leaves(found.channel) == pytest.approx([1 - reads.lengths.mean() / 24, 0, 0], abs=1e-4)
    joint = found.weights * [
        [chance(z, x, 2, rate, 0, 0) for x in decode(found.strings)] for z in decode(reads)
    ]
    np.testing.assert_allclose(found.responsibilities, joint / joint.sum(1, keepdims=True), atol=1e-3)
    assert found.log_likelihood == pytest.approx(np.log(joint.sum(1)).sum(), abs=0.05)


def test_two_strings_that_differ_in_one_place(key):
    sources = ["011010001110101100101101", "011010001110001100101101"]
    reads, origins = pooled(sources, [0.7, 0.3], 64, 0.1)
    assert_recovered(recover(key, reads, 2, 24, Channel(0.1), num_search_reads=48), sources, origins)


@pytest.mark.parametrize(
    "sources", [["0" * 12, "1" * 12], ["0" * 6 + "1" * 6, "1" * 6 + "0" * 6]], ids=["flat", "halves"]
)
@pytest.mark.thorough
def test_the_pair_that_means_cannot_separate(key, sources):
    reads, origins = pooled(sources, [0.5, 0.5], 250, 0.5)
    assert_recovered(recover(key, reads, 2, 12), sources, origins)


@pytest.mark.thorough
def test_pooled_dna_with_unrelated_reads_and_no_length(key):
    sources, counts = [*random_strings(2, 45), "ACGTTGCA" * 5], [30, 20, 12]
    texts = noisy(np.repeat(sources, counts), 0.03, 0.03, 0.03) + random_strings(3, 45, seed=5)
    found = recover(key, encode(texts), 3)
    assert decode(found.strings) == sources
    np.testing.assert_allclose(found.responsibilities.sum(0), counts, atol=0.1)
    assert found.converged
    assert not recover(key, encode(texts), 2).converged


@pytest.mark.thorough
def test_the_enumeration_finds_the_nearest_deck_on_its_grid(key):
    reads, _ = pooled(["0110", "1011"], [0.62, 0.38], 2000, 0.2)
    found = recover(key, reads, 2, 4, Channel(0.2), "enumeration", k=3, resolution=8)
    target = np.asarray(estimate_deck(reads, 3, 4, 0.2).value)
    decks = [listed_counts(text, 3, "01") / 4 for text in all_strings("01", 4)]
    options = itertools.product(decks, decks, np.arange(9) / 8)
    assert found.deck_distance == pytest.approx(
        min(abs(w * a + (1 - w) * b - target).max() for a, b, w in options), abs=1e-6
    )
    assert (decode(found.strings), found.weights.tolist()) == (["0110", "1011"], [5 / 8, 3 / 8])
    alone = recover(
        key, pooled(["0110"], [1], 2000, 0.2)[0], 2, 4, Channel(0.2), "enumeration", k=3, resolution=8
    )
    assert decode(alone.strings) == ["0110"]


@pytest.mark.thorough
def test_without_the_preference_for_fewer_strings_the_nearest_deck_wins(key):
    reads, _ = pooled(["0110", "0100"], [0.9, 0.1], 60, 0.2)
    target = np.asarray(estimate_deck(reads, 3, 4, 0.2).value)
    decks = [listed_counts(text, 3, "01") / 4 for text in all_strings("01", 4)]
    options = itertools.product(decks, decks, np.arange(21) / 20)
    least = min(abs(w * a + (1 - w) * b - target).max() for a, b, w in options)
    usual, nearest = (
        recover(key, reads, 2, 4, Channel(0.2), "enumeration", k=3, prefer_fewer=flag)
        for flag in (True, False)
    )
    assert (len(usual.strings), len(nearest.strings)) == (1, 2)
    assert usual.deck_distance > nearest.deck_distance == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(
    "sources", [["00101101", "11100010"], ["1110000001", "1111111111"]], ids=["near", "far"]
)
@pytest.mark.thorough
def test_gradient_descent_on_the_deck(key, sources):
    reads, origins = pooled(sources, [0.7, 0.3], 500, 0.1)
    effort = {"k": 5, "num_starts": 6, "num_iterations": 300} if len(sources[0]) == 8 else {}
    assert_recovered(recover(key, reads, 2, len(sources[0]), method="gradient", **effort), sources, origins)


@pytest.mark.thorough
def test_without_the_preference_for_fewer_strings_gradient_descent_fits_noise_too(key):
    reads, _ = pooled(["00101101"], [1], 500, 0.1)
    effort = {"method": "gradient", "k": 5, "num_starts": 6, "num_iterations": 300}
    usual, nearest = (recover(key, reads, 2, 8, prefer_fewer=flag, **effort) for flag in (True, False))
    assert decode(usual.strings) == decode(nearest.strings)[:1] == ["00101101"]
    assert len(nearest.strings) == 2


@pytest.mark.parametrize(("method", "count"), [("mean", 1000), ("majority", 100)])
def test_the_baselines_find_one_string(key, method, count):
    sources = random_strings(1, 20, "01")
    reads, origins = pooled(sources, [1], count, 0.05)
    assert_recovered(recover(key, reads, 1, 20, method=method), sources, origins)


@given(st.text("01", max_size=5), st.text("01", max_size=5))
def test_edit_distance(first, second):
    def least(a, b):
        if not (a and b):
            return len(a + b)
        return min(least(a[1:], b) + 1, least(a, b[1:]) + 1, least(a[1:], b[1:]) + (a[0] != b[0]))

    assert edit_distance(*(np.array(list(text), int) for text in (first, second))) == least(first, second)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size=0"),
        ({"size": 1000, "method": "gradient"}, "limit of 256"),
        ({"size": None, "method": "gradient"}, "needs a size"),
        ({"both_directions": True}, "for DNA or RNA"),
        ({"primers": ["ACGTACGTACGT"]}, "for DNA or RNA"),
        ({"method": "em"}, "method='em'"),
        ({"reads": encode([""])}, "nothing to recover"),
        ({"method": "mean"}, "size=1"),
        ({"method": "gradient", "length": None}, "needs the length"),
        ({"method": "gradient", "length": 3}, "longer than length=3"),
        ({"method": "gradient", "channel": Channel(0.1, 0.1)}, "deletions alone"),
        ({"method": "enumeration", "length": 20}, "10,445,351,550,976 candidates"),
        ({"method": "enumeration", "length": 30_000}, "about 10\\^9031 candidates"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        recover(key, **({"reads": encode(["0110", "01"]), "size": 2, "length": 4} | options))
