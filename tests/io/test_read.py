"""What holds for all formats: limits, compression, and a clean outcome for any bytes."""

import bz2
import contextlib
import gzip
import lzma
import os
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from tests.helpers import saved


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_known_by_content(write, refusal, compress):
    content = compress(b"1,2\n3,4\n")
    assert js.io.read_matrix(write(content)).tolist() == [[1, 2], [3, 4]]
    refusal(write(content[:-5]), None, "cut short")


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs named file descriptors")
def test_a_pipe_will_do():
    reader, writer = os.pipe()
    with open(reader), open(writer, "wb") as stream:
        stream.write(gzip.compress(b"1,2\n3,4\n"))
        stream.close()
        assert js.io.read_matrix(f"/dev/fd/{reader}").tolist() == [[1, 2], [3, 4]]


HUGE_NPY = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
TOO_LARGE = {
    "array": ("%%MatrixMarket matrix array real general\n100000 100000\n1\n", 2),
    "rows": ("%%MatrixMarket matrix coordinate real general\n1000000000 1000000000 1\n1 1 1\n", 2),
    "entries": ("%%MatrixMarket matrix coordinate real general\n9 9 2000000000\n1 1 1\n", 2),
    "nodes": ("# Nodes: 1000000000 Edges: 1\n1 2\n", 1),
    "npy": (saved(np.lib.format.write_array_header_1_0, HUGE_NPY), None),
    "npz": (saved(sp.save_npz, sp.coo_array(([1.0], ([0], [0])), shape=(10**9, 10**9))), None),
}


@pytest.mark.parametrize("form", TOO_LARGE)
def test_a_declared_size_is_refused_before_allocation(write, refusal, form):
    content, line = TOO_LARGE[form]
    tracemalloc.start()
    try:
        refusal(write(content), line, "the limit is 4 GiB", "max_bytes=")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_the_limit_holds_for_plain_and_compressed_files_and_can_be_raised(write, refusal):
    text = b"0,0,0,0\n" * 10_000
    for content in (text, gzip.compress(text), saved(np.savez_compressed, np.zeros((10_000, 4)))):
        refusal(write(content), None, "the limit is 97.66 KiB", max_bytes=10**5)
        assert js.io.read_matrix(write(content), max_bytes=10**6).shape == (10_000, 4)


def test_errors_survive_a_trip_to_another_process(write):
    with pytest.raises(js.io.FileFormatError) as caught:
        js.io.read_matrix(write("1.234;2\n"))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.line, copy.remedies) == (str(caught.value), 1, caught.value.remedies)


SAMPLES = [
    b'Title;;\n;a;b\nx;1,5;2\ny;"3";4\n',
    b",0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,9j\n",
    b"# Nodes: 4 Edges: 3\n1\t2\n2\t3\n3\t1\n",
    b"source,target,weight\n1,2,0.5\n2,3,1\n",
    b"%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 3 4\n",
    b"%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n",
    saved(np.save, np.eye(2)),
    saved(np.savez, np.eye(2)),
    saved(sp.save_npz, sp.csr_array(np.eye(2)), compressed=False),
    gzip.compress(b"1 2\n3 4\n", mtime=0),
]
PIECES = st.sampled_from([bytes([c]) for c in b'\n\n,,;\t "#%-.e0129x'] + [b"", b"nan", b"9" * 30])


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(content)))
        piece = draw(PIECES | st.binary(max_size=3))
        content = content[:start] + piece + content[start + draw(st.integers(0, 3)) :]
    return content


@settings(max_examples=1500)
@given(
    content=damaged() | st.lists(PIECES, max_size=30).map(b"".join) | st.binary(),
    read=st.sampled_from([js.io.read_matrix, lambda *a, **k: js.io.read_graph(*a, **k).adjacency]),
    options=st.fixed_dictionaries(
        {},
        optional={
            "format": st.sampled_from(["table", "edges"]),
            "header": st.booleans(),
            "row_labels": st.booleans(),
            "weighted": st.booleans(),
        },
    ),
)
def test_any_bytes_give_a_finite_matrix_or_a_clean_error(write, content, read, options):
    ignoring = warnings.catch_warnings(action="ignore", category=js.io.FileWarning)
    with ignoring, contextlib.suppress(js.io.FileFormatError):
        matrix = read(write(content, "data.txt"), max_bytes=10**7, **options)
        assert matrix.ndim == 2
        assert np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all()
