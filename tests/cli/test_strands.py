import csv
import functools
import gzip
import sys

import dnaio
import pytest

from tests.helpers import parsed
from tests.strings.references import noisy, random_strings, reverse_complemented

SOURCES = random_strings(2, 30)
READS = [noisy([source] * count, 0.03, 0.0, 0.03) for source, count in zip(SOURCES, (12, 8), strict=True)]
CLUSTERS = "".join("====\n" + "".join(f"{read}\n" for read in reads) for reads in (READS[0], [], READS[1]))
RATES = ("--deletion-rate", "0.03", "--substitution-rate", "0.03")


@pytest.fixture
def consensus(run):
    return functools.partial(run, command="consensus", name="reads.txt")


@pytest.fixture
def recover(run):
    return functools.partial(run, command="recover", name="reads.txt")


def test_one_strand_a_line_in_order(consensus):
    assert consensus(CLUSTERS, "--length", "30") == (0, f"{SOURCES[0]}\n\n{SOURCES[1]}\n", "")


def test_strands_are_saved_as_fasta_or_csv(consensus, tmp_path):
    for name in ("out.FA", "out.csv"):
        assert consensus(CLUSTERS, "--output", name, *RATES) == (0, "", "")
    with dnaio.open(tmp_path / "out.FA", fileformat="fasta") as file:
        records = [(record.id, record.sequence) for record in file]
    assert records == [("cluster_1", SOURCES[0]), ("cluster_2", ""), ("cluster_3", SOURCES[1])]
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    found = [
        (row["cluster"], row["strand"], round(float(row["confidence"])), row["num_reads"]) for row in rows
    ]
    assert found == [("1", SOURCES[0], 1, "12"), ("2", "", 0, "0"), ("3", SOURCES[1], 1, "8")]


def test_a_strand_is_no_formula(consensus, tmp_path):
    assert consensus("=1+2\n=1+2\n", "--alphabet", "=+12", "--output", "out.csv", *RATES)[0] == 0
    assert '"\'=1+2"' in (tmp_path / "out.csv").read_text()


def test_a_fault_in_the_file_leaves_the_earlier_output(consensus, tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    status, out, err = consensus(CLUSTERS + "ACXT\n", "--output", "out.csv")
    assert (status, out, (tmp_path / "out.csv").read_text()) == (2, "", "earlier")
    assert "reads.txt, line 24: symbol 3" in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "reads.txt"]


def test_a_terminal_shows_progress_and_mixed_reads_a_warning(consensus, monkeypatch):
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda self: True, raising=False)
    status, out, err = consensus(CLUSTERS.replace("====\n", ""), *RATES)
    assert (status, out) == (0, f"{SOURCES[0]}\n")
    assert "0/1 [" in err
    assert "8 of 20 reads do not fit" in err


def test_a_length_that_most_strands_share_is_pointed_out(consensus):
    status, _, err = consensus("====\nACGT\n" * 3 + "====\n====\nACT\n", *RATES)
    assert status == 0
    assert "3 of 4 strands have the length 4; if all should, --length 4" in err


@pytest.mark.thorough
def test_pooled_reads_are_recovered(recover, tmp_path):
    fastq = "".join(f"@r\r\n{read.lower()}\r\n+\r\n{'@' * len(read)}\r\n" for read in READS[1] + READS[0])
    content, flags = gzip.compress(fastq.encode("utf-8-sig")), ("--length", "30", *RATES)
    result = parsed(recover(content, "--size", "3", "--json", "--output", "out.fasta", *flags))
    assert (result["strands"], result["num_reads"], result["converged"]) == (SOURCES, [12, 8], True)
    assert (tmp_path / "out.fasta").read_text().startswith(f">rank_1 weight=0.6 num_reads=12\n{SOURCES[0]}\n")
    status, out, err = recover(content, "--size", "1", *flags)
    assert (status, out.split()) == (0, ["weight", "reads", "strand", "1.0000", "12", SOURCES[0]])
    assert "8 of 20 reads fit no strand" in err


@pytest.mark.parametrize(
    ("command", "content", "flags", "phrase"),
    [
        ("consensus", None, ("--output", "out.csv"), "reads.txt: No such file"),
        ("consensus", "AC\n", ("--output", "out.xlsx"), "ends in .fasta, .fastq or .csv"),
        ("consensus", "AC\n", ("--length", "0"), "from 1 to 30,000"),
        ("consensus", "hello\n", (), "pass --alphabet SYMBOLS"),
        ("recover", "AC\n", ("--method", "mean"), "--method mean needs a size"),
        ("recover", "AC\n", ("--output", "a.csv", "--assignments", "a.csv"), "the same file"),
        ("recover", "AC\n", ("--primers", "ACGTACGTACGT"), "forward primer is at the end of only 0%"),
        ("recover", "AC\n", ("--primers", "ACGT,ACGT"), "10 known bases"),
        ("recover", "ACG\n", ("--size", "1", "--length", "2", "--method", "mean"), "longer than --length 2"),
    ],
)
def test_mistakes_are_one_line(run, command, content, flags, phrase):
    status, out, err = run(content, *flags, command=command, name="reads.txt")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert phrase in err


def test_plain_output_says_how_many_strands_are_doubtful(consensus):
    status, _, err = consensus(CLUSTERS + f"====\n{SOURCES[0]}\n", "--length", "30", *RATES)
    assert status == 0
    assert "1 of 3 strands are doubtful" in err


LONG = random_strings(3, 60, seed=1)
RAW = {
    "r1": LONG[0],
    "=r2": reverse_complemented(LONG[0]),
    "r3": LONG[1],
    "r4": LONG[0],
    "r5": LONG[1],
    "r6": "NNNN",
}
FASTQ = "".join(f"@{name} lane 1\n{read}\n+\n{'I' * len(read)}\n" for name, read in RAW.items())


@pytest.mark.thorough
def test_raw_reads_give_strands_with_qualities_and_a_table_that_consensus_takes(recover, consensus, tmp_path):
    status, out, err = recover(FASTQ, "--output", "out.fastq", "--assignments", "reads.csv")
    assert (status, err) == (0, "") and "6, 1 in no strand" in out
    with dnaio.open(tmp_path / "out.fastq") as file:
        records = list(file)
    assert [record.sequence for record in records] == LONG[:2]
    assert records[0].name.startswith("rank_1 weight=0.6 num_reads=3 confidence=")
    assert min(records[0].qualities) >= max(records[1].qualities) > "5"
    rows = list(csv.reader((tmp_path / "reads.csv").read_text().splitlines()))
    assert rows[:3] == [["read", "rank", "direction"], ["r1", "1", "forward"], ["'=r2", "1", "reverse"]]
    assert rows[-1] == ["r6", "", ""]
    status, out, err = consensus(FASTQ, "--clusters", "reads.csv", "--output", "again.csv")
    assert status == 0 and "1 read is in no cluster" in err
    rows = list(csv.DictReader((tmp_path / "again.csv").read_text().splitlines()))
    assert [(row["name"], row["strand"], row["num_reads"]) for row in rows] == [
        ("1", LONG[0], "3"),
        ("2", LONG[1], "2"),
    ]


@pytest.mark.thorough
def test_raw_reads_show_progress_and_take_the_options(recover, monkeypatch):
    assert parsed(recover(FASTQ, "--json", "--no-both-directions"))["num_reads"] == [2, 2, 1]
    trimmed = parsed(
        recover(FASTQ, "--json", "--primers", f"{LONG[0][:15]},{reverse_complemented(LONG[0][-15:])}")
    )
    assert (trimmed["strands"][0], trimmed["log_likelihood"]) == (LONG[0][15:-15], None)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda self: True, raising=False)
    status, out, err = recover(FASTQ)
    assert (status, out.split()[:4]) == (0, ["weight", "reads", "confidence", "strand"])
    assert all(stage in err for stage in ("reading", "clustering", "finding strands"))
