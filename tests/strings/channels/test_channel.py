import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsketch.strings import Channel, ContextChannel, Population, decode, encode
from jaxsketch.strings._ragged import as_ragged
from jaxsketch.strings.alignment._scorer import Job, Scorer
from tests.helpers import assert_close
from tests.strings.references import all_strings, chance, context_chance, random_events

texts = st.lists(st.text("abc", max_size=7), min_size=4, max_size=4)
rates = st.sampled_from([0.0, 0.01, 0.3, 0.9])
EVENTS = random_events(2, 4)
BURSTY = ContextChannel(0.1, 0.1, 0.1, EVENTS, "01")


def padded(strings):
    return encode(strings, "abc", width=7)


def bits(text):
    return list(map(int, text))


@given(texts, texts, st.tuples(rates, rates, rates))
def test_the_likelihood_is_the_sum_over_all_events(reads, sources, rates):
    with np.errstate(divide="ignore"):
        expected = np.log([chance(*pair, 3, *rates) for pair in zip(reads, sources, strict=True)])
    found = Channel(*rates).log_likelihood(padded(reads), padded(sources))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_unknown_symbols_are_summed_in_a_read_and_uniform_in_a_string():
    found = Channel(0.1, 0.2, 0.3).log_likelihood(padded(["a?c", "abc"] * 2), padded(["abc", "a?c"] * 2))
    summed = sum(chance(f"a{c}c", "abc", 3, 0.1, 0.2, 0.3) for c in "abc")
    mean = np.mean([chance("abc", f"a{c}c", 3, 0.1, 0.2, 0.3) for c in "abc"])
    assert_close(found, np.log([summed, mean] * 2))


def test_a_population_mixes_the_table_of_all_pairs():
    reads, sources, channel = ["ab", "c", "cc"], ["abb", "cab"], Channel(0.4)
    table = np.array([[chance(read, source, 3, 0.4, 0, 0) for source in sources] for read in reads])
    assert_close(np.exp(channel.log_likelihood(padded(reads), padded(sources), pairwise=True)), table)
    found = channel.log_likelihood(padded(reads), Population(padded(sources), [0.3, 0.7]))
    assert_close(np.exp(found), table @ [0.3, 0.7])


@pytest.mark.parametrize("length", [1000, 5000])
@pytest.mark.thorough(but=["1000"])
def test_long_reads_neither_underflow_nor_need_to_be_typical(length):
    # The second read can only come from the string's last tenth, far from where the deletion rate points.
    kept, tenth = length // 5, length // 10
    reads, source = encode(["0" * kept, "1" * tenth]), encode(["0" * (length - tenth) + "1" * tenth])
    ways = [math.log(math.comb(length - tenth, kept)), 0]
    expected = [
        w + m * math.log(0.99) + (length - m) * math.log(0.01)
        for w, m in zip(ways, [kept, tenth], strict=True)
    ]
    # Each symbol of a read adds a rounding error.
    np.testing.assert_allclose(Channel(0.01).log_likelihood(reads, source), expected, rtol=kept * 2.0**-24)


@pytest.mark.thorough
def test_derivatives_are_right_where_rates_and_probabilities_are_zero():
    reads, source = ["0110", "10", "111"], "01101"

    def expected(rates, first):
        """The first symbol is 0 and 1 with the weights `first`."""
        chances = [[chance(read, c + source[1:], 2, *rates) for c in "01"] for read in reads]
        return np.log(np.array(chances) @ first).sum()

    def found(channel, soft):
        return channel.log_likelihood(encode([*reads, "000"]), soft).sum()

    rates, first, step = np.array([0.3, 0, 0]), np.array([1.0, 0]), 1e-7
    by_rate, by_symbol = jax.jit(jax.grad(found, (0, 1)))(Channel(*rates), jnp.eye(2)[np.array(bits(source))])
    base = expected(rates, first)
    assert_close(
        jax.tree.leaves(by_rate), [(expected(rates + e, first) - base) / step for e in step * np.eye(3)], 1e-4
    )
    assert_close(by_symbol[0], [(expected(rates, first + e) - base) / step for e in step * np.eye(2)], 1e-4)


@pytest.mark.thorough
def test_forward_mode_and_vmap_in_float64_over_several_blocks(x64):
    reads = encode(all_strings("01", *range(9)))

    def total(rate):
        return jnp.exp(Channel(rate).log_likelihood(reads, encode(["01101001"]))).sum()

    values, slopes = jax.vmap(lambda rate: jax.jvp(total, (rate,), (1.0,)))(jnp.array([0.2, 0.7]))
    np.testing.assert_allclose([values, slopes], [[1, 1], [0, 0]], atol=1e-10)


@pytest.mark.thorough
def test_the_likelihood_with_bursts_and_contexts():
    reads = all_strings("01", *range(6))
    expected = [context_chance(bits(read), bits("0110"), EVENTS) for read in reads]
    assert_close(BURSTY.log_likelihood(encode(reads), encode(["0110"])), np.log(expected))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("channel", "law"),
    [
        (Channel(0.3), lambda read, source: chance(read, source, 2, 0.3, 0, 0)),
        (Channel(0.1, 0.2, 0.3), lambda read, source: chance(read, source, 2, 0.1, 0.2, 0.3)),
        (BURSTY, lambda read, source: context_chance(bits(read), bits(source), EVENTS)),
    ],
)
def test_samples_follow_the_likelihood(key, channel, law):
    count, population = 20_000, Population(encode(["0110", "1"]), [0.8, 0.2])
    seen = collections.Counter(decode(channel.sample(key, population, count, width=24)))
    chances = {read: 0.8 * law(read, "0110") + 0.2 * law(read, "1") for read in all_strings("01", *range(7))}
    assert not [read for read in seen if chances.get(read) == 0]
    common = [read for read, p in chances.items() if count * p > 10]
    observed, expected = np.array([(seen[read], count * chances[read]) for read in common]).T
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(common)) > 1e-4


@pytest.mark.thorough
def test_a_read_that_does_not_fit_is_not_cut_in_silence(key):
    channel, source = Channel(insertion_rate=0.9), encode(["0110"])
    with pytest.raises(ValueError, match="larger width"):
        channel.sample(key, source, width=5)
    assert jax.jit(lambda channel: channel.sample(key, source, width=5))(channel).lengths.tolist() == [6]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda reads: Channel(1.5).log_likelihood(reads, reads), "deletion_rate=1.5"),
        (lambda reads: Channel(0, 1).log_likelihood(reads, reads), "insertion_rate=1"),
        (lambda reads: Channel().log_likelihood(reads, reads[:2]), "3 reads and 2 strings"),
        (lambda reads: Channel().log_likelihood(reads, np.ones((4, 2)) / 2), "2 probabilities"),
        (lambda reads: BURSTY.log_likelihood(reads, reads), "fitted to the alphabet '01'"),
        (lambda reads: Channel().sample(jax.random.key(0), Population(reads[0], [1.0])), "num_reads"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(encode(["A", "C", "GT"]))


@pytest.mark.thorough
def test_the_band_allows_a_run_of_deletions_as_long_as_itself():
    scorer, source = Scorer(as_ragged([encode([""])])), "01" * 7
    (found,) = scorer.likelihoods(EVENTS, [Job(np.array(bits(source)), np.arange(1), np.zeros(1), 16)])
    assert_close(found, np.log([context_chance([], bits(source), EVENTS)]))


def test_the_band_scores_every_edit_and_counts_every_event():
    texts, string = ["0110", "01", "110100", ""], bits("01001")
    scorer, rivals = Scorer(as_ragged([encode(texts)])), np.array([-4.0, -6.0, -50.0, -9.0])
    job = Job(np.array(string), np.arange(4), rivals, 16)

    def total(string, events=EVENTS):
        return np.logaddexp(
            np.log([context_chance(bits(text), string, events) for text in texts]), rivals
        ).sum()

    (score,) = scorer.scores(EVENTS, [job])
    assert score.total == pytest.approx(total(string), abs=1e-4)
    # Each kind of edit, as what is put in and how much is taken out.
    for kind, (new, gone) in enumerate([([0], 1), ([1], 1), ([0], 0), ([1], 0), ([], 1)]):
        expected = [total(string[:i] + new + string[i + gone :]) - total(string) for i in range(6 - gone)]
        np.testing.assert_allclose(score.gains[kind, : 6 - gone], expected, atol=1e-4)

    # An expected count is the derivative in the logarithm of the event's probability.
    counts, direction = scorer.counts(EVENTS, [job]), random_events(2, 4, seed=1)
    moved = jax.tree.map(lambda p, d: p * np.exp(1e-6 * d), EVENTS, direction)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, counts, direction)))
    assert slope == pytest.approx((total(string, moved) - total(string)) / 1e-6, rel=1e-4)
