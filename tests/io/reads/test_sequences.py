import bz2
import gzip
import io
import tracemalloc

import dnaio
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.io import _text, read_clusters, read_sequences
from jaxsketch.strings import decode

READS = ["ACGTNAC", "GGTA", "TTTTACG"]
LAYOUTS = {
    "lines": "ACGTNAC\nGGTA\nTTTTACG\n",
    "loose lines": "# run 7\n\n acgtnac \n\nGGTA\t\nttttACG",
    "spreadsheet": '"ACGTRAC",,\n,,\nGGTA,,\nTTTTACG;\n',
    "fasta": ">a one\nACGT\nNAC\n\n>b\n;a comment\nGG TA\n>c\nttttacg",
    "fastq": '@a\nACGTNAC\n+a\n@>=#;,"\n@b\nGGTA\n+\n++++\n\n@c\nTTTTACG\n+\n=======\n',
    "wrapped fastq": "@a\nACGT\nNAC\n+\nIIII\n@II\n@b\nGGTA\n+\nIIII\n@c\nTTT\nTACG\n+\n@@@\n+III",
    "clusters": "===\nACGTNAC\n===\n===\nGGTA\nTTTTACG\n",
}
SAVINGS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"# Größe\n{text}\x1a".encode("cp1252"),
    "gzip in two parts": lambda text: gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_layout_as_people_save_it(write, saving):
    found = {name: decode(read_sequences(write(SAVINGS[saving](text)))) for name, text in LAYOUTS.items()}
    assert found == dict.fromkeys(LAYOUTS, READS)


@pytest.mark.parametrize("title", ["sequence", "Data", "Reads of 3 May, sample 2"])
def test_a_title_is_left_out_with_a_warning(write, title):
    for text in LAYOUTS.values():
        with pytest.warns(js.io.FileWarning, match="line 1: .* title"):
            assert decode(read_sequences(write(f"{title}\n{text}"))) == READS


@given(st.lists(st.text("ACGTN", max_size=12), min_size=1, max_size=5), st.sampled_from(["fasta", "fastq"]))
def test_reads_what_dnaio_writes(write, texts, kind):
    with dnaio.open(path := write("", f"reads.{kind}"), mode="w") as file:
        for k, text in enumerate(texts):
            file.write(dnaio.SequenceRecord(f"r{k}", text, ("@+>=" * 4)[k:][: len(text)]))
    assert decode(read_sequences(path)) == texts


@pytest.mark.parametrize(
    ("text", "clusters"),
    [
        ("====\nAC\nA\n====\n====\nG\n====\n", [["AC", "A"], [], ["G"], []]),
        ("AC\n====\n====\nG\n====\n", [["AC"], [], ["G"]]),
        ("AC\n== cluster 2 ==\n>a\nG\nT\n", [["AC"], ["GT"]]),
        ("AC\n\nG\n", [["AC", "G"]]),
        ("====\n", [[]]),
    ],
)
def test_clusters_keep_their_places(write, text, clusters):
    assert list(map(decode, read_clusters(write(text)))) == clusters


@pytest.mark.parametrize(
    ("text", "alphabet"), [("0110\n1\n", "01"), ("acgu\nUU\n", "ACGU"), ("GG\n", "ACGT")]
)
def test_the_alphabet_is_found(write, text, alphabet):
    assert read_sequences(write(text)).alphabet == alphabet


def test_a_given_alphabet_may_hold_any_mark(write):
    assert decode(read_sequences(write("=>a\n#@ \n"), "=>@#a ")) == ["=>a", "#@ "]


@pytest.mark.parametrize(
    ("content", "line", "phrase"),
    [
        ("", None, "no reads"),
        ("ACGT\nAC-GT\n", 2, "symbol 3 of the read 'AC-GT' is '-'"),
        ("ACGTACGTAX\nACGT\n", 1, "is 'X'"),
        ("ACGT\nACGT ACGT\n", 2, "is ' '"),
        (">p\nMEFLIP\n", 1, "alphabet='SYMBOLS'"),
        ("@a\nACGT\n+\nIIII\n@b\nACGT\n", 5, "cut short"),
        ("@a\nACGT\n+\nIII\n@b\nACGT\n+\nIIII\n", 1, "qualities"),
        ("@a\nACGT\n+\nIIII\nACGT\n", 5, "should start here with @"),
        ("ACGT\nA\0\n" + "ACGT\n" * 9, 2, "NUL"),
        (gzip.compress(b"ACGT\n" * 99)[:-9], None, "cut short"),
        (b"PK\x03\x04", None, "save the data as text"),
        (gzip.compress(b"A" * 2**23, 1), 1, "limit of 4,194,304"),
    ],
    ids=range(12),
)
def test_faults_are_named(write, refusal, content, line, phrase):
    refusal(write(content), line, phrase, read=read_sequences)


def test_reads_beyond_the_limit_are_refused(write, refusal):
    refusal(write("ACGT\n" * 99), 7, "max_bytes", read=read_sequences, max_bytes=1000)
    with pytest.raises(ValueError, match="max_bytes=nan"):
        read_clusters(write("ACGT\n"), max_bytes=float("nan"))


@given(st.binary(max_size=30) | st.text("ACGT01=>@+#\r\n ", max_size=30).map(str.encode))
@pytest.mark.filterwarnings("ignore::jaxsketch.io.FileWarning")
def test_any_bytes_give_reads_or_a_clean_error(write, content):
    try:
        assert all(reads.alphabet in ("ACGT", "ACGU", "01") for reads in read_clusters(write(content)))
    except js.io.FileFormatError as error:
        assert str(error).isprintable()


@given(st.text("aé\r\n", max_size=20), st.sampled_from(["utf-8", "utf-16"]), st.integers(4, 7))
def test_lines_do_not_depend_on_where_a_stream_is_cut(text, encoding, chunk):
    data = text.encode(encoding)
    expected = list(_text.decode("", bytearray(data), 99).lines())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_text, "_CHUNK_CHARACTERS", chunk)
        assert list(_text.stream_lines(io.BytesIO(data), 99, lambda *_: None)) == expected


def test_clusters_stream_in_bounded_memory(write):
    path = write(gzip.compress(("====\n" + ("ACGT" * 2000 + "\n") * 5).encode() * 500, 1))
    tracemalloc.start()
    count = sum(map(len, read_clusters(path)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2500
    assert peak < 10**7  # The text has twice as many bytes.
