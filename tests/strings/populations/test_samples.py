import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.strings import consensus, decode, encode, estimate_deck, recover
from jaxsketch.strings._ragged import as_ragged
from jaxsketch.strings.pools._chimeras import are_chimeras
from jaxsketch.strings.pools._distinct import dereplicated
from tests.strings.references import changed, illumina, noisy, random_strings, reverse_complemented

pytestmark = pytest.mark.optimised
FIRST, SECOND, THIRD = random_strings(3, 120, seed=8)


@given(st.lists(st.tuples(st.text("AC", max_size=3), st.integers(1, 9), st.integers(2, 40)), min_size=1))
def test_equal_reads_become_one_with_their_mean_quality(rows):
    texts, counts, _ = zip(*rows, strict=True)
    scores = [[score] * len(text) for text, _, score in rows]
    found = dereplicated(as_ragged([encode(texts, "ACGT", qualities=scores, counts=counts)]))
    reads, distinct = found.ragged.as_reads(), list(dict.fromkeys(texts))
    assert decode(reads) == distinct and [distinct[k] for k in found.numbers] == list(texts)
    for k, text in enumerate(distinct):
        _, weights, own = zip(*(row for row in rows if row[0] == text), strict=True)
        assert found.ragged.counts[k] == sum(weights)
        assert not text or abs(reads.qualities[k, 0] - np.average(own, weights=weights)) < 0.501


@pytest.mark.parametrize("counts", [[0, 1], [1], [1.5, 2], [1, 2**31]])
def test_bad_counts_are_refused(counts):
    with pytest.raises(ValueError, match="count"):
        encode(["AC", "GT"], counts=counts)


def test_a_deck_is_estimated_as_from_the_copies():
    texts, counts = noisy(["0110100110"] * 12, 0.2, alphabet="01"), np.arange(1, 13)
    found = estimate_deck(encode(texts, counts=counts), 2, 10)
    expected = estimate_deck(encode(np.repeat(texts, counts).tolist()), 2, 10)
    np.testing.assert_allclose([found.value, found.stderr], [expected.value, expected.stderr], rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [None, 2])
@pytest.mark.parametrize(("other", "scale"), [(SECOND, 1), (changed(FIRST, 60), 1), (SECOND, 10**6)])
def test_counts_are_weights(key, size, other, scale):
    found = recover(key, encode([other, FIRST], counts=[100 * scale, 900 * scale]), size)
    assert decode(found.strings) == [FIRST, other] and found.labels.tolist() == [1, 0]
    np.testing.assert_allclose([found.weights, found.num_reads / 1000 / scale], [[0.9, 0.1]] * 2, atol=1e-3)


@pytest.mark.thorough
def test_counts_are_votes_in_a_consensus():
    found = consensus([encode([changed(FIRST, 9), changed(FIRST, 9, 50), FIRST], counts=[1, 1, 30])])
    assert (decode(found.strings), found.num_reads.tolist()) == ([FIRST], [32])


@given(st.lists(st.tuples(*[st.integers(0, 2)] * 2, st.integers(0, 8), st.integers(1, 9)), max_size=8))
def test_chimeras_are_those_that_brute_force_finds(rows):
    parents = "A" * 40, "C" * 40, "AGGT" * 10
    counts = {parents[a][: 5 * cut] + parents[b][5 * cut :]: count for a, b, cut, count in rows}
    expected = []
    for text, count in counts.items():
        heavy = [own for own in counts if counts[own] >= 2 * count]
        head, tail = (
            max((n for own in heavy for n in range(41) if own[::step][:n] == text[::step][:n]), default=0)
            for step in (1, -1)
        )
        expected.append(head + tail >= 40 and min(head, tail) >= 12)
    found = are_chimeras(as_ragged([encode(list(counts), "ACGT")]), np.array([*counts.values()]), False)
    assert found.tolist() == expected


def test_a_chimera_may_be_reversed_and_an_indel_is_none():
    chimera = reverse_complemented(FIRST[:50] + SECOND[50:])
    strands = as_ragged([encode([FIRST, SECOND, chimera, FIRST[:50] + FIRST[53:], changed(FIRST, 50)])])
    assert np.flatnonzero(are_chimeras(strands, np.array([90, 80, 9, 9, 9]), True)).tolist() == [2]


@pytest.mark.thorough
def test_chimeras_are_flagged_or_left_out(key):
    relative = changed(FIRST, *range(5, 120, 10))
    sources = [FIRST, relative, FIRST[:60] + relative[60:]]
    reads = illumina(sources, [150, 100, 25])
    found, pure = recover(key, reads), recover(key, reads, keep_chimeras=False)
    assert (decode(found.strings), found.is_chimera.tolist()) == (sources, [False, False, True])
    assert decode(pure.strings) == sources[:2] and (pure.labels < 0).sum() == 25
    np.testing.assert_allclose(pure.weights, [0.6, 0.4])


@pytest.mark.thorough
def test_samples_share_their_strands(key):
    sources, table = [FIRST, SECOND, THIRD], np.array([[50, 0, 0, 30], [20, 0, 40, 1], [0, 0, 30, 0]])
    samples = [illumina(sources, own, k) if own.any() else encode([]) for k, own in enumerate(table.T)]
    found = recover(key, samples)
    assert (decode(found.strings), found.table.tolist()) == (sources, table.tolist())
    assert len(found.labels) == table.sum()


def test_samples_must_match(key):
    with pytest.raises(ValueError, match="reads has 2 samples"):
        recover(key, [encode([FIRST])] * 2, reverse=encode([FIRST]))
    with pytest.raises(ValueError, match="alphabet"):
        recover(key, [encode([FIRST]), encode(["0110"])])
