import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.strings import decode, encode, merge_pairs, recover
from tests.strings.references import changed, illumina, mates, random_strings, reverse_complemented

SOURCE, ADAPTER, OTHER = random_strings(3, 100, seed=4)


@given(st.lists(st.tuples(st.integers(20, 64), st.integers(20, 64), st.integers(20, 100)), max_size=6))
def test_pairs_give_their_insert_or_nothing(cases):
    """An insert that is shorter than a read is followed by the adapter."""
    forward = [(SOURCE[:n] + ADAPTER)[:a] for a, _, n in cases]
    reverse = [(reverse_complemented(SOURCE[:n]) + OTHER)[:b] for _, b, n in cases]
    expected = [SOURCE[:n] * (min(a, n) + min(b, n) - n >= 10) for a, b, n in cases]
    assert decode(merge_pairs(encode(forward, "ACGT"), encode(reverse, "ACGT"))) == expected


def test_qualities_are_those_of_bayes_rule():
    cases = list(itertools.product([5, 12, 25], [8, 30], [False, True]))
    scores = np.full((2, len(cases), 60), 35)
    scores[0, :, 45], scores[1, :, 44] = np.transpose(cases)[:2]
    seconds = [changed(SOURCE, 45) if differs else SOURCE for *_, differs in cases]
    found = merge_pairs(
        encode([SOURCE[:60]] * len(cases), qualities=scores[0], counts=range(1, len(cases) + 1)),
        encode([reverse_complemented(text[30:90]) for text in seconds], qualities=scores[1]),
    )
    for (p, q, _), second, text, own in zip(cases, seconds, decode(found), found.qualities, strict=True):
        seen = (SOURCE[45], 10 ** (-p / 10)), (second[45], 10 ** (-q / 10))
        chances = np.array([np.prod([1 - e if b == base else e / 3 for b, e in seen]) for base in "ACGT"])
        assert text == SOURCE[:45] + "ACGT"[chances.argmax()] + SOURCE[46:90]
        assert abs(own[45] + 10 * np.log10(1 - chances.max() / chances.sum())) <= 0.51
        assert own[0] == own[89] == 35
    assert found.counts.tolist() == list(range(1, len(cases) + 1))


def test_an_overlap_in_a_tandem_repeat_is_not_guessed():
    assert decode(merge_pairs(*mates([SOURCE[:30] + "CAG" * 12 + SOURCE[30:60]], 60))) == [""]


@pytest.mark.parametrize(
    ("forward", "reverse", "message"),
    [
        (["ACGT", "ACGT"], ["ACGT"], "2 forward and 1 reverse"),
        (["0101"], ["0110"], "DNA or RNA"),
        (["ACGT" * 513], ["ACGT"], "limit is 2,048"),
    ],
)
def test_pairs_that_cannot_be_merged_are_refused(forward, reverse, message):
    with pytest.raises(ValueError, match=message):
        merge_pairs(encode(forward), encode(reverse))


def test_reverse_reads_that_never_overlap_are_an_error(key):
    with pytest.raises(ValueError, match="None of the 3 pairs overlaps"):
        recover(key, encode([SOURCE[:60]] * 3), reverse=encode([OTHER[:60]] * 3))


@pytest.mark.thorough
def test_recovery_from_pairs_counts_those_that_do_not_overlap(key):
    sources, depths = [SOURCE, changed(SOURCE, 50), OTHER + ADAPTER], [60, 30, 7]
    forward = illumina([text[:64] for text in sources], depths)
    reverse = illumina([reverse_complemented(text)[:64] for text in sources], depths)
    found = recover(key, forward, reverse=reverse)
    assert decode(found.strings) == sources[:2]
    assert found.num_unmerged == 7 == (found.labels < 0).sum()
