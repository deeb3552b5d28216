import csv
import functools

import dnaio
import pytest

from tests.helpers import parsed
from tests.strings.references import random_strings, reverse_complemented

pytestmark = pytest.mark.optimised
FIRST, SECOND, LONG = *random_strings(2, 100, seed=2), *random_strings(1, 200)
CHIMERA = FIRST[:50] + SECOND[50:]
DEREPLICATED = f">a;size=900\n{FIRST}\n>b;size=100;\n{SECOND}\n"


@pytest.fixture
def recover(run):
    return functools.partial(run, command="recover", name="reads.fa")


def records(path):
    with dnaio.open(path) as file:
        return {record.sequence: record.name for record in file}


def write_pairs(folder, sample, inserts):
    for side, texts in enumerate((inserts, map(reverse_complemented, inserts)), 1):
        lines = (f"@{k}/{side}\n{text[:64]}\n+\n{'I' * 64}\n" for k, text in enumerate(texts))
        (folder / f"{sample}_R{side}.fastq").write_text("".join(lines))


@pytest.mark.thorough
def test_counts_are_read_and_written(recover, tmp_path):
    out = recover(DEREPLICATED, "--json", "--write-counts", "--output", "out.fasta")
    assert (parsed(out)["strands"], parsed(out)["weights"]) == ([FIRST, SECOND], [0.9, 0.1])
    names = [name.split()[0] for name in records(tmp_path / "out.fasta").values()]
    assert names == ["rank_1;size=900", "rank_2;size=100"]
    assert parsed(recover(None, "--json", name="out.fasta"))["num_reads"] == [900, 100]
    assert parsed(recover(DEREPLICATED * 2, "--json", "--no-counts"))["num_reads"] == [2, 2]


@pytest.mark.thorough
def test_chimeras_are_marked_or_left_out(recover, tmp_path):
    content = f"{DEREPLICATED}>c;size=40\n{CHIMERA}\n"
    assert "1 of the strands, marked chimera=yes" in recover(content, "--output", "out.fasta")[1]
    assert [text for text, name in records(tmp_path / "out.fasta").items() if "chimera=yes" in name] == [
        CHIMERA
    ]
    assert parsed(recover(content, "--json", "--no-chimeras"))["strands"] == [FIRST, SECOND]


@pytest.mark.thorough
def test_samples_of_pairs_give_a_table(recover, tmp_path):
    samples = {"gut": [FIRST] * 20 + [SECOND] * 5 + [LONG] * 2, "blank": [], "=skin": [SECOND] * 9}
    for sample, inserts in samples.items():
        write_pairs(tmp_path, sample, inserts)
    forward, reverse = ([f"{sample}_R{side}.fastq" for sample in samples] for side in (1, 2))
    outputs = "--output", "out.fasta", "--table", "table.tsv", "--assignments", "reads.csv"
    status, out, err = recover(None, *forward[1:], "--reverse", *reverse, *outputs, name=forward[0])
    assert status == 0 and "34 merged, 2 without an overlap" in out and "blank_R1.fastq" in err
    assert list(records(tmp_path / "out.fasta")) == [FIRST, SECOND]
    table = "#OTU ID\tgut\tblank\t'=skin\nrank_1\t20\t0\t0\nrank_2\t5\t0\t9\n"
    assert (tmp_path / "table.tsv").read_text() == table
    rows = list(csv.DictReader((tmp_path / "reads.csv").read_text().splitlines()))
    assert [(row["rank"], row["sample"]) for row in rows[24:28:3]] == [("2", "gut"), ("2", "'=skin")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--reverse", "a_R2.fastq", "b_R2.fastq"], "--reverse needs one file for each"),
        (["--reverse", "b_R2.fastq"], "1 read here, but 2 in"),
        (["a_R1.fastq"], "a file is given twice"),
        (["--table", "t.csv", "--output", "t.csv"], "name the same file"),
        (["--reverse", "a_R2.fastq", "--output", "a_R2.fastq"], "a_R2.fastq"),
    ],
)
def test_files_that_do_not_fit_are_refused(recover, tmp_path, flags, message):
    write_pairs(tmp_path, "a", [FIRST] * 2)
    write_pairs(tmp_path, "b", [FIRST])
    status, out, err = recover(None, *flags, name="a_R1.fastq")
    assert (status, out) == (2, "") and message in err
