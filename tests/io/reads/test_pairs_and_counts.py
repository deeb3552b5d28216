import functools

import pytest

from jaxsketch.io import read_clusters, read_pairs, read_sequences
from jaxsketch.strings import decode

DEREPLICATED = ">a;size=900\nACGT\n>b;size=100;\nGGCA\n>c\nTTAC\n"


def fastq(*names):
    return "".join(f"@{name}\nACGT\n+\nIIII\n" for name in names)


def test_sizes_are_counts_unless_turned_off(write):
    path = write(DEREPLICATED)
    assert read_sequences(path).counts.tolist() == next(read_clusters(path)).counts.tolist() == [900, 100, 1]
    assert read_sequences(path, counts=False).counts is None
    assert read_sequences(write(fastq("a;sample=x;SIZE=7;ee=0.1"))).counts.tolist() == [7]
    assert read_sequences(write(">a insertsize=7\nACGT\n")).counts is None


@pytest.mark.parametrize("size", ["0", "-3", "1.5", "", "9" * 30])
def test_a_bad_size_is_refused(write, refusal, size):
    path = write(f">a\nACGT\n>b;size={size}\nACGT\n")
    refusal(path, 3, "is not a count", "counts=False", read=read_sequences)


@pytest.mark.parametrize("end", ["", ";"])
@pytest.mark.parametrize(
    "clusters",
    [
        "S\t0\t4\t*\t*\t*\t*\t*\ta;size=900\t*\nH\t0\t4\t97.0\t+\t0\t0\t4M\tc\ta;size=900\n"
        "S\t1\t4\t*\t*\t*\t*\t*\tb;size=100{}\t*\n",
        ">Cluster 0\n0\t4nt, >a;size=900... *\n1\t4nt, >c... at +/97.00%\n"
        ">Cluster 1\n0\t4nt, >b;size=100{}... *\n",
    ],
    ids=["uc", "clstr"],
)
def test_a_name_may_end_in_a_semicolon(write, clusters, end):
    found = list(read_clusters(write(DEREPLICATED), clusters=write(clusters.format(end), "clusters")))
    assert list(map(decode, found)) == [["ACGT", "TTAC"], ["GGCA"]]
    assert [own.counts.tolist() for own in found] == [[900, 1], [100]]


@pytest.mark.parametrize("names", [("x 1:N:0", "x 2:N:0"), ("x/1", "x/2"), ("SRR1.7.1", "SRR1.7.2")])
def test_mates_have_one_name_but_for_its_ending(write, names):
    forward, reverse = read_pairs(write(fastq(names[0]), "1.fq"), write(fastq(names[1]), "2.fq"))
    assert decode(forward) == decode(reverse) == ["ACGT"] and reverse.qualities.tolist() == [[40] * 4]


def test_files_that_are_no_mates_are_refused(write, refusal):
    read = functools.partial(read_pairs, forward := write(fastq("a", "b"), "1.fq"))
    refusal(write(fastq("a"), "2.fq"), None, "1 read here, but 2 in '1.fq'", read=read)
    refusal(write(fastq("a", "c"), "2.fq"), None, "read 2 is called 'c' here, but 'b'", read=read)
    refusal(forward, None, "forward reads too", read=read)
