"""The clusters of other tools, and the qualities of reads."""

import dnaio
import numpy as np
import pytest

from jaxsketch.io import FileFormatError, FileWarning, read_clusters, read_sequences
from jaxsketch.io.reads._sequences import read_ragged
from jaxsketch.strings import decode, encode

READS = ">a1 x\nAAC\n>b1\nCC\n>a2\nAAG\n"
TABLES = {
    "tabs": "a1\t7\nb1\t3\na2\t7\n",
    "header": "Clusters of run 4\n\nread;cluster\r\na1;x\r\nb1;y\r\n;\r\na2;x\r\n",
    "quoted": '"cluster","read","score"\n"one, two",">a1 x",1\n"y","b1",1\n"one, two","a2",1\n',
    "numbered": ",read,,group\n0,a1,,7\n1,b1,,3\n2,a2,,\uff17\n",
    "named": "read,length,Cluster\na1,3,x\nb1,3,y\na2,2,x\n",
    "centres first": "a1 a1\nb1 b1\na1 a2\n",
    "clstr": ">Cluster 0\n0\t3nt, >a1... *\n1\t3nt, >a2... at +/66.67%\n>Cluster 1\n0\t2nt, >b1... *\n",
    "uc": "".join(
        f"{kind}\t{k}\t3\t*\t*\t*\t*\t*\t{name}\t*\n"
        for kind, k, name in zip("SSHCC", "01001", ["a1", "b1", "a2", "a1", "b1"], strict=True)
    ),
}


def clusters(tmp_path, table, reads=READS, encoding="utf-8"):
    (tmp_path / "reads").write_text(reads)
    (tmp_path / "table").write_bytes(table.encode(encoding))
    return list(map(decode, read_clusters(tmp_path / "reads", clusters=tmp_path / "table")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TABLES)
def test_every_layout_gives_the_same_clusters(tmp_path, name, encoding):
    assert clusters(tmp_path, TABLES[name], encoding=encoding) == [["AAC", "AAG"], ["CC"]]


def test_names_that_cd_hit_cut_short_serve_if_they_differ(tmp_path):
    assert clusters(tmp_path, TABLES["clstr"], READS.replace("1\n", "1:9\n")) == [["AAC", "AAG"], ["CC"]]
    with pytest.raises(FileFormatError, match="run CD-HIT with -d 0"):
        clusters(tmp_path, ">Cluster 0\n0\t3nt, >a... *\n")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("x,1\ny,2\n", "no column has the names of the reads, such as 'a1'"),
        ("a1\nb1\n", "no column"),
        ("", "no column|empty"),
        ("a1,1\na1,2\n", "line 2: the read 'a1' is in two clusters"),
        ("a1,1\nx,1\ny,1\n", "line 2: 2 names are not among the reads"),
        (">Cluster 0\n0\t3nt, >a1... *\nwhat\n", "line 3"),
    ],
)
def test_mistakes_are_named(tmp_path, table, message):
    with pytest.raises(FileFormatError, match=message):
        clusters(tmp_path, table)


def test_what_is_left_out_is_told(tmp_path):
    with pytest.warns(FileWarning) as caught:
        assert clusters(tmp_path, "a1,1\nb1,2\nzz,2\na2,NA\n") == [["AAC"], ["CC"]]
    assert "'zz'" in str(caught[0].message) and "1 read is in no cluster" in str(caught[1].message)


def test_qualities_are_those_that_dnaio_reads(tmp_path, monkeypatch):
    (path := tmp_path / "a.fastq").write_text("@a\nACGT\n+\n!+@~\n@b\nGG\n+\nI5\n")
    with dnaio.open(path) as file:
        expected = [[ord(c) - 33 for c in record.qualities.ljust(4)] for record in file]
    assert read_sequences(path).qualities.tolist() == expected
    monkeypatch.setattr("jaxsketch.io.reads._sequences._SYMBOLS_AT_ONCE", 4)
    assert (
        read_ragged(path, None, 2**20, True, names := []).as_reads()[::-1].qualities.tolist()
        == expected[::-1]
    )
    assert names == ["a", "b"]
    with pytest.raises(FileFormatError, match="working on 2 reads needs"):
        read_ragged(path, None, 600)
    path.write_text("@a\nACGT\n+\nII I\n")
    with pytest.warns(FileWarning, match="qualities"):
        assert read_sequences(path).qualities is None


@pytest.mark.parametrize("qualities", [["II"], ["I I"], [[1, 2, 94]], [np.array([1, -2, 3])], ["III"] * 2])
def test_qualities_must_fit_their_strings(qualities):
    with pytest.raises(ValueError, match="qualities"):
        encode(["ACG"], qualities=qualities)
