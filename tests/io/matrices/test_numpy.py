import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import jaxsketch as js
from tests.helpers import saved

A = np.array([[1, 0, 2, 0], [0, 0, 3, 4]])


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float16, np.float32, ">f8", np.complex64])
@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_arrays_keep_their_values_and_dtype(write, dtype, save, order):
    matrix = A.astype(dtype, order=order)
    for content in (saved(save, matrix), gzip.compress(saved(save, matrix))):
        found = js.io.read_matrix(write(content, "any.name"))
        assert_array_equal(found, matrix.astype(matrix.dtype.newbyteorder("=")), strict=True)
        assert found.flags.writeable


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
def test_sparse_archives(write, layout, kind):
    found = js.io.read_matrix(write(saved(sp.save_npz, kind(A).asformat(layout)), "a.npz"))
    assert isinstance(found, sp.csr_array)
    assert_array_equal(found.toarray(), A)


def test_one_of_several_arrays_is_chosen_by_name(write, refusal):
    path = write(saved(np.savez, left=A, right=A.T), "a.npz")
    refusal(path, None, "2 arrays", "name='left' or name='right'")
    refusal(path, None, "no array named 'middle'", name="middle")
    assert_array_equal(js.io.read_matrix(path, name="right"), A.T)


def test_nan_is_refused_unless_it_may_mean_missing(write, refusal):
    matrix = np.where(A == 3, np.nan, A)
    for content in (saved(np.save, matrix), saved(sp.save_npz, sp.csc_array(matrix))):
        refusal(write(content), None, "[1, 2] is nan")
        assert np.isnan(js.io.read_matrix(write(content), allow_missing=True)[1, 2])


def workbook():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return file.getvalue()


def csr(indices, indptr):
    data = np.ones(len(indices))
    return saved(np.savez, format="csr", shape=[2, 2], data=data, indices=indices, indptr=indptr)


BROKEN = {
    "two axes": saved(np.save, np.ones(3)),
    "holds text": saved(np.save, A.astype(str)),
    "pickled": saved(np.save, A.astype(object)),
    "64 bytes of data, but 63": saved(np.save, A)[:-1],
    "header is damaged": saved(np.save, A)[:40],
    "archive is damaged": saved(np.savez, A)[:-30],
    "compressed data is damaged": gzip.compress(saved(np.save, A))[:-9],
    "indices must be < 2": csr([0, 9], [0, 1, 2]),
    "do not form a csr matrix": csr(np.zeros(0, int), [0, 50, 0]),
    "save the sheet as CSV": workbook(),
    "not that of a NumPy .npy file": b"1,2\n3,4\n",
}


@pytest.mark.parametrize("phrase", BROKEN)
def test_broken_files(write, refusal, phrase):
    refusal(write(BROKEN[phrase], "a.npy"), None, phrase)
