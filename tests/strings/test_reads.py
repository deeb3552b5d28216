import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsketch.strings import Population, Reads, decode, encode, restriction, total_variation


@given(st.lists(st.text("aAé0😀 ", max_size=8), max_size=5))
def test_text_comes_back(texts):
    reads = encode(texts, "aAé0😀 ")
    assert decode(reads) == texts
    assert reads.lengths.tolist() == list(map(len, texts))


@pytest.mark.parametrize(
    ("strings", "alphabet", "decoded"),
    [
        (["1", ""], "01", ["1", ""]),
        (["acgn", "T?"], "ACGT", ["ACGN", "TN"]),
        (["ACU"], "ACGU", ["ACU"]),
        ([b"noon"], "no", ["noon"]),
        ([["to", "be"], ["be"]], ("be", "to"), [("to", "be"), ("be",)]),
        (np.array([[1, 1, 0]]), (0, 1), [(1, 1, 0)]),
    ],
)
def test_the_alphabet_is_found(strings, alphabet, decoded):
    reads = encode(strings)
    assert (reads.alphabet, decode(reads)) == (alphabet, decoded)


def test_reads_are_indexed_and_pass_through_jit():
    reads = encode(["01", "1", "000"], width=5)
    assert reads.symbols.shape == (3, 5)
    assert decode(reads[-1]) == ["000"]
    assert decode(reads[reads.lengths > 1]) == ["01", "000"]
    assert decode(reads[[]]) == []
    assert [decode(read) for read in reads] == [["01"], ["1"], ["000"]]
    assert decode(jax.jit(lambda reads: reads[1:])(reads)) == ["1", "000"]


PAIR = Population(encode(["0011", "110"]), [0.25, 0.75])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: encode("0110"), "single string"),
        (lambda: encode(["01", "021"], "01"), r"strings\[1\] has '2' at position 1"),
        (lambda: encode(["0"], "00"), "all different"),
        (lambda: encode(["0110"], width=3), "width=3"),
        (lambda: decode(["01"]), "js.strings.encode"),
        (lambda: decode(Reads(np.array([[0, 2]]), np.array([2]))), "symbol outside"),
        (lambda: decode(Reads(np.array([[0, 1]]), np.array([3]))), "length outside"),
        (lambda: total_variation(PAIR, Population(encode(["A"]), [1.0])), "alphabets"),
        (lambda: total_variation(PAIR, Population(PAIR.strings, [1, 3])), "sum to 1"),
        (lambda: total_variation(PAIR, Population(PAIR.strings, [1.0])), "one real weight"),
        (lambda: restriction(PAIR, [0, 4], "01"), "from 0 to 3"),
        (lambda: restriction(PAIR, [1, 1], "01"), "all differ"),
        (lambda: restriction(PAIR, [0], "01"), "pattern has 2"),
        (lambda: restriction(PAIR, [0], "2"), "not in '01'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


populations = st.lists(st.tuples(st.text("01", max_size=3), st.integers(1, 9)), min_size=4, max_size=4)


@given(populations, populations)
def test_total_variation_and_restrictions_match_a_dictionary(first, second):
    def made(pairs):
        texts, counts = zip(*pairs, strict=True)
        return Population(encode(texts, "01", width=3), np.divide(counts, sum(counts)))

    def share(pairs, holds):
        return sum(count for text, count in pairs if holds(text)) / sum(count for _, count in pairs)

    texts = {text for text, _ in first + second}
    expected = sum(abs(share(first, text.__eq__) - share(second, text.__eq__)) for text in texts) / 2
    assert total_variation(made(first), made(second)) == pytest.approx(expected, abs=1e-6)
    expected = [share(first, lambda text: text[:2] == "10"), share(first, lambda text: text[::2] == "01")]
    np.testing.assert_allclose(restriction(made(first), [[0, 1], [2, 0]], "10"), expected, atol=1e-6)


def test_one_odd_letter_or_a_line_end_does_not_change_the_alphabet():
    reads = encode(["GATTaca\n", "gaRtacaT\r\n"])
    assert (reads.alphabet, decode(reads)) == ("ACGT", ["GATTACA", "GANTACAT"])
    assert decode(encode(["AR\n"], "ACGT")) == ["AN"]
    assert encode(["0110\n", "1\n"]).alphabet == "01"
    assert encode(["GATTaca", "gat-aca"]).alphabet == "-ACGT"
    assert encode(["MKVHAD", "mK"]).alphabet == "ADHKMVm"
    assert encode(["a\n"], "a\n").lengths.tolist() == [2]
