"""What a reader holds, and how many steps of Python it takes, for text that is made to be costly."""

import gzip
import sys
import tracemalloc

import numpy as np
import pytest

import jaxsketch as js
from jaxsketch.io import _text


def all_clusters(path, **options):
    return list(js.io.read_clusters(path, **options))


def calls_made(function):
    """A measure of the work that, unlike time, is the same on every machine."""
    count = 0

    def profile(*_):
        nonlocal count
        count += 1

    sys.setprofile(profile)
    try:
        function()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize("read", [js.io.read_matrix, js.io.read_graph])
@pytest.mark.parametrize("piece", ["10,", "1 ", "1\n", "1 2\n"])
def test_what_would_outgrow_the_limit_is_refused_before_it_does(write, monkeypatch, read, piece):
    monkeypatch.setattr(_text, "_CHUNK_CHARACTERS", 2**14)
    limit = 2**20
    path = write(gzip.compress(piece.encode() * (limit // 4 // len(piece)), 1), "data.txt")
    tracemalloc.start()
    try:
        with pytest.raises(js.io.FileFormatError, match="the limit is"):
            read(path, max_bytes=limit)
        assert tracemalloc.get_traced_memory()[1] < 4 * limit
    finally:
        tracemalloc.stop()


@pytest.mark.thorough
@pytest.mark.parametrize("idle", ["##\n", "\n", " \n", ",,\n", '"",""\n', "% 1\n", "// a\n"])
def test_idle_lines_cost_no_step_of_python(write, idle):
    path = write(idle * 100_000 + "1.5,2\n" + idle * 100_000 + "3,4\n")
    assert js.io.read_matrix(path).tolist() == [[1.5, 2], [3, 4]]
    assert calls_made(lambda: js.io.read_matrix(path)) < 50_000


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxsketch.io.FileWarning")
@pytest.mark.parametrize("cells", ["1.5,", "1.5,a,", "1.5,NA,", "1+2i,"])
def test_the_work_is_linear_in_the_width(write, cells):
    def work(count):
        path = write(f"{cells * count}7\n" * 3)
        return calls_made(lambda: js.io.read_matrix(path, allow_missing=True))

    assert work(1000) < 11 * work(100)


@pytest.mark.thorough
@pytest.mark.parametrize("read", [js.io.read_sequences, all_clusters])
@pytest.mark.parametrize("idle", ["\n", "#\n", ",\r\n"])
def test_text_without_reads_counts_towards_the_limit(write, read, idle):
    path = write(gzip.compress(("====\nACGT\n" + idle * 2**22).encode(), 1))
    with pytest.raises(js.io.FileFormatError, match=r"so far needs .* the limit is 1 MiB"):
        read(path, max_bytes=2**20)


def test_the_limit_is_for_each_cluster(write):
    path = write(("====\n" + "ACGT" * 1000 + "\n") * 1000)
    assert len(all_clusters(path, max_bytes=10**5)) == 1000


def test_a_dense_graph_is_counted_by_its_edges(tmp_path):
    np.savez_compressed(path := tmp_path / "full.npz", np.ones((1000, 1000), bool))
    tracemalloc.start()
    try:
        with pytest.raises(js.io.FileFormatError, match="1,000,000 stored"):
            js.io.read_graph(path, max_bytes=2**21)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
