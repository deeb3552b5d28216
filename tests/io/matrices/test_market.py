import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxsketch as js


@settings(max_examples=200)
@given(
    field=st.sampled_from(["real", "integer", "complex", "pattern"]),
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    is_sparse=st.booleans(),
    n=st.integers(1, 6),
    seed=st.integers(0, 100),
)
def test_what_scipy_writes_comes_back(write, field, symmetry, is_sparse, n, seed):
    if field == "pattern":
        is_sparse, symmetry = True, "general" if symmetry == "general" else "symmetric"
    real, imag = np.random.default_rng(seed).integers(-2, 3, (2, n, n + (symmetry == "general")))
    A = {"real": real / 7, "complex": real / 7 + 1j * imag}.get(field, real)
    if symmetry != "general":
        A = A + {"symmetric": A.T, "skew-symmetric": -A.T, "hermitian": A.conj().T}[symmetry]
    file = io.BytesIO()
    scipy.io.mmwrite(file, sp.coo_array(A) if is_sparse else A, "a, b", field, symmetry=symmetry)
    found = js.io.read_matrix(write(gzip.compress(file.getvalue()), "any.name"))
    assert sp.issparse(found) == is_sparse
    assert_array_equal(found.toarray() if is_sparse else found, A != 0 if field == "pattern" else A)


BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "% a comment\n2 2 3\n1 1 1.5\n2 1 -2\n2 2 4\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.upper(),
        CLEAN.replace("\n", "\r\n\r\n").encode("utf-16"),
        CLEAN.replace(" ", "\t").encode("utf-8-sig"),
        CLEAN.replace("%%", "%"),
        "Stiffness matrix\n" + CLEAN.replace("1.5", "0.15D+01") + "% the end",
        CLEAN.replace("2 2 3", "2 2 4").replace("2 2 4\n", "2 2 4\n2 2 0\n", 1),
    ],
)
def test_saved_forms_read_as_the_clean_file(write, content):
    assert_array_equal(js.io.read_matrix(write(content, "a.mtx")).toarray(), [[1.5, 0], [-2, 4]])


def test_repeats_add_up_and_either_triangle_will_do(write):
    path = write(BANNER.replace("general", "symmetric") + "3 3 3\n1 2 1\n1 2 2\n3 2 5\n")
    assert_array_equal(js.io.read_matrix(path).toarray(), [[0, 3, 0], [3, 0, 5], [0, 5, 0]])


@pytest.mark.parametrize(
    ("content", "line", "phrase"),
    [
        ("2 2 1\n1 1 1\n", 1, "must begin with %%MatrixMarket"),
        ("%%MatrixMarket matrix coordinate real\n", 1, "four words"),
        (BANNER.replace("real", "quaternion"), 1, "'quaternion' should be 'real' or"),
        (BANNER, 1, "rows, columns and entries"),
        (BANNER + "2 -2 1\n", 2, "rows, columns and entries"),
        (BANNER + "2 2 3\n1 1 1\n", 2, "3 entries, but the file ends after 1"),
        (BANNER + "2 2 1\n1 1 1\n\n2 2 1\n", 5, "beyond the 1 entry declared in line 2"),
        (BANNER + "2 2 2\n1 1 1\n% note\n3 1 1\n", 5, "entry (3, 1) is outside the 2 x 2 matrix"),
        (BANNER + "2 2 1\n0 1 1\n", 3, "start at 1"),
        (BANNER + f"2 2 1\n{10**30} 1 1\n", 3, "outside"),
        (BANNER + "2 2 1\n1.5 1 1\n", 3, "'1.5' is not an index"),
        (BANNER + "2 2 1\n1 1\n", 3, "3 values, not 2"),
        (BANNER + "2 2 1\n1 1 1 2\n", 3, "3 values, not 4"),
        (BANNER + "2 2 1\n1 1 nan\n", 3, "NaN"),
        (BANNER + "2 2 1\n1 1 1,5\n", 3, "decimal mark"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", 2, "cannot have size 2 x 3"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1\n", 4, "both given"),
        (BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 1\n", 3, "must be zero"),
        ("%%MatrixMarket matrix array complex hermitian\n1 1\n1 1\n", 3, "must be real"),
    ],
)
def test_broken_files(write, refusal, content, line, phrase):
    refusal(write(content, "a.mtx"), line, phrase)
