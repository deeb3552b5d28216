"""Open ends, qualities, local alignment, min-hashes and the prior, each against its definition."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.strings import decode, encode
from jaxsketch.strings._minhash import sketch
from jaxsketch.strings._ragged import as_ragged
from jaxsketch.strings.alignment._band import FLANK
from jaxsketch.strings.alignment._grades import NUM_GRADES, graded
from jaxsketch.strings.alignment._scorer import Job, Scorer
from jaxsketch.strings.alignment._smith_waterman import Pairs, overlaps
from jaxsketch.strings.strands._prior import MarkovChain
from tests.strings.references import context_chance, random_events, random_strings, reverse_complemented

dna = st.text("ACGT", min_size=1, max_size=12)
EVENTS = random_events(2, 4)


def edited(string, size):
    """Each kind and place of an edit, with its result."""
    kinds = [*(([c], 1) for c in range(size)), *(([c], 0) for c in range(size)), ([], 1)]
    for kind, (new, gone) in enumerate(kinds):
        for place in range(len(string) + 1 - gone):
            yield kind, place, string[:place] + new + string[place + gone :]


@pytest.mark.parametrize("is_open", [(True, False), (False, True), (True, True)])
def test_open_ends_sum_over_every_flank(is_open):
    # Without contexts, a read's flank does not matter to its first events.
    events = jax.tree.map(lambda part: np.repeat(part[:, :1], part.shape[1], 1), EVENTS)
    texts, string = ["0110101", "1", "0010011"], [0, 1, 0, 0]

    def chance(read, string):
        total = 0.0
        for first in range(len(read) + 1 if is_open[0] else 1):
            for last in range(first if is_open[1] else len(read), len(read) + 1):
                ending = events if last == len(read) else dataclasses.replace(events, stop=events.stop**0)
                total += context_chance(read[first:last], string, ending) * (FLANK / 2) ** (
                    first + len(read) - last
                )
        return total

    def total(string):
        return sum(np.log(chance(list(map(int, text)), string)) for text in texts)

    ragged = dataclasses.replace(as_ragged([encode(texts)]), is_open=np.tile(is_open, (3, 1)))
    (score,) = Scorer(ragged).scores(events, [Job(np.array(string), np.arange(3), np.full(3, -60.0), 16)])
    assert score.total == pytest.approx(total(string), abs=1e-4)
    for kind, place, other in edited(string, 2):
        assert score.gains[kind, place] == pytest.approx(total(other) - total(string), abs=1e-4)


def test_a_grade_has_its_own_channel():
    factors = np.random.default_rng(0).uniform(0.1, 5, (3, NUM_GRADES))
    tables = graded(EVENTS, factors)
    sums = tables.insert.sum(3, keepdims=True) + tables.delete + tables.emit.sum(4)
    np.testing.assert_allclose(sums, 1)
    scorer = Scorer(as_ragged([encode(["01101"] * 2, qualities=[[2] * 5, [40] * 5])]))
    scorer.factors = factors
    (found,) = scorer.likelihoods(EVENTS, [Job(np.array([0, 1, 0, 1]), np.arange(2), np.zeros(2), 16)])
    for value, grade in zip(found, scorer.grades[[0, 5]], strict=True):
        own = jax.tree.map(lambda part, grade=grade: part[grade], tables)
        assert value == pytest.approx(np.log(context_chance([0, 1, 1, 0, 1], [0, 1, 0, 1], own)), abs=1e-4)
    assert abs(found[0] - found[1]) > 0.01


def local_score(first, second):
    """Matches gain 1 and mismatches lose 2, as does each extra symbol of the second. Up to three of the first
    in a row lose one more than their number."""
    table = np.zeros((len(second) + 1, len(first) + 1), int)
    for j, i in itertools.product(range(1, len(second) + 1), range(1, len(first) + 1)):
        before = max(table[j - 1, i - 1 - n] - (n + 1) * (n > 0) for n in range(min(4, i)))
        table[j, i] = max(0, before + (1 if first[i - 1] == second[j - 1] else -2), table[j - 1, i] - 2)
    return table.max()


@given(dna, dna, st.booleans())
def test_the_best_local_alignment_is_found(first, second, is_reversed):
    ragged = as_ragged([encode([first, reverse_complemented(second) if is_reversed else second], "ACGT")])
    found = overlaps(ragged, Pairs(*map(np.array, ([0], [1], [is_reversed], [0]))))
    assert found.scores[0] == local_score(first, second)
    assert found.scores[0] == local_score(
        first[slice(*found.in_first[0])], second[slice(*found.in_second[0])]
    )


def test_min_hashes_estimate_the_share_of_common_words_in_either_direction():
    (text,), k = random_strings(1, 300), 12
    texts = [text[:200], reverse_complemented(text[100:]), text[:5]]
    found = sketch(as_ragged([encode(texts)]), k, True, np.random.default_rng(0), 40)
    is_shared, share = found.kmers[0] >> 1 == found.kmers[1] >> 1, (101 - k) / (301 - k)
    assert abs(is_shared.mean() - share) < 4 * np.sqrt(share * (1 - share) / len(is_shared))
    for a, b in found.places[:2, is_shared].T:
        assert texts[0][a : a + k] == reverse_complemented(texts[1][b : b + k])
    assert ((found.kmers[0] ^ found.kmers[1])[is_shared] == 1).all() and (found.places[2] == -1).all()


@given(st.lists(st.integers(0, 2), max_size=6), st.integers(0, 3))
def test_the_prior_scores_every_edit(string, order):
    table = np.random.default_rng(order).normal(size=(4,) * (order + 1)) * (np.arange(4) < 3)

    def value(string):
        padded = [3] * order + string
        return sum(table[tuple(padded[k : k + order + 1])] for k in range(len(string)))

    found, gains = MarkovChain(table.ravel(), 3, order)(np.array(string, int))
    assert found == pytest.approx(value(string))
    for kind, place, other in edited(string, 3):
        assert gains[kind, place] == pytest.approx(value(other) - value(string), abs=1e-9)


@given(
    st.lists(st.tuples(dna, st.booleans(), st.integers(-3, 5), st.integers(5, 15)), min_size=1, max_size=4)
)
def test_reads_are_turned_cut_and_padded(rows):
    texts, flips, *spans = zip(*rows, strict=True)
    ragged = as_ragged([encode(texts, "ACGT", qualities=[range(len(text)) for text in texts])])
    found = ragged.taken(np.arange(len(rows)), np.array(flips), np.transpose(spans)).as_reads()
    for (text, flip, first, last), read, scores in zip(rows, decode(found), found.qualities, strict=True):
        assert (
            read == ("NNN" + (reverse_complemented(text) if flip else text) + "N" * 15)[first + 3 : last + 3]
        )
        expected = [-1] * 3 + list(range(len(text)))[:: -1 if flip else 1] + [-1] * 15
        assert scores[: last - first].tolist() == expected[first + 3 : last + 3]
