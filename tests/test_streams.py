"""`svd`, `pca` and `lstsq` on rows that are read in blocks, against NumPy on the whole matrix."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.operators.streams import _stream
from jaxsketch.spectral import pca
from jaxsketch.spectral.eigen import _streamed
from tests.helpers import assert_close, random_matrix
from tests.spectral.eigen.test_pca import assert_is_pca, counts, with_values

KEY = jax.random.key(0)
thorough = pytest.mark.thorough


@pytest.fixture(autouse=True, scope="module")
def _small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_stream, "_CHUNKS", _stream._CHUNKS._replace(on_cpu=2**12))
        yield


@pytest.fixture
def wide(monkeypatch):
    """Every matrix counts as too wide for a square factor."""
    monkeypatch.setattr(_streamed, "_QUICK", 0)
    monkeypatch.setattr(_streamed, "MOST_FACTORED", 0)


def blocks(A, cuts=(1, 1, 30, 37, 300)):
    return np.split(A, [cut for cut in cuts if cut <= len(A)])


def through_one_buffer(A):
    buffer = np.empty((4, A.shape[1]), A.dtype)
    for start in range(0, len(A), 4):
        buffer[:] = A[start : start + 4]
        yield buffer


def mapped(A, folder):
    np.save(folder / "a.npy", A)
    return np.load(folder / "a.npy", mmap_mode="r")


@settings(max_examples=10)
@given(st.lists(st.integers(0, 400), max_size=6).map(sorted), st.sampled_from([np.float32, np.float64]))
def test_one_pass_is_exact_however_the_rows_are_cut(cuts, dtype):
    A, b = (random_matrix(400, 30) * np.geomspace(1, 50, 30) + 7).astype(dtype), random_matrix(400, 2, seed=1)
    assert_is_pca(pca(KEY, iter(np.split(A, cuts)), 4), A)
    found = js.lstsq(KEY, zip(np.split(A, cuts), np.split(b, cuts), strict=True))
    x, squares = np.linalg.lstsq(A.astype(float), b.astype(float))[:2]
    assert_close(found.x, x)
    assert_close(found.residual, np.sqrt(squares) / np.linalg.norm(b, axis=0))
    assert (found.rank, found.converged) == (30, True)


@thorough
@pytest.mark.parametrize("source", [blocks, through_one_buffer, lambda A: map(sp.coo_array, blocks(A))])
def test_any_source_of_blocks(source):
    A = counts()
    assert_is_pca(found := pca(KEY, source(A), 5), A)
    assert_close(found.transform(source(A)), found.transform(A))
    assert_close(js.lstsq(KEY, source(A), A[:, 0] + 1).x, np.linalg.lstsq(A + 0.0, A[:, 0] + 1.0)[0], 1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_wide_rows_are_read_until_the_tolerance_is_met(wide, form, scale):
    A = counts() * np.float32(scale)
    assert_is_pca(pca(KEY, list(map(form, blocks(A))), 5), A)
    assert not pca(KEY, blocks(A), 5, max_restarts=1).converged
    assert np.isnan(js.svd(KEY, blocks(A), 5, rtol=1e-5, num_iterations=1).s).any()


def test_wide_rows_that_come_once_are_summarised_and_say_so(wide):
    A = with_values(1 / np.arange(1, 201)) + np.float32(3)
    found, s = pca(KEY, iter(blocks(A)), 5), np.linalg.svd(A - A.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(found.explained_variance_ratio, s[:5] ** 2 / np.sum(s**2), 2e-3)
    assert not found.converged


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("source", [blocks, lambda A: iter(blocks(A))], ids=["again", "once"])
@pytest.mark.parametrize(
    "values", [1 / np.arange(1, 151), np.append([2, 1], np.zeros(148))], ids=["full", "low"]
)
def test_an_svd_of_blocks(wide, dtype, source, values):
    A = with_values(values, dtype=dtype)
    u, s, vh = map(np.asarray, js.svd(KEY, source(A), 5))
    assert_close(s, values[:5], 1e-4)
    assert_close(u.conj().T @ u, np.eye(5))
    assert np.linalg.norm(A - (u * s) @ vh) <= 1.001 * np.linalg.norm(values[5:]) + 1e-5
    assert_close(u[np.argmax(np.abs(u), axis=0), np.arange(5)], np.abs(u).max(axis=0))


@pytest.mark.parametrize("is_wide", [False, True])
@thorough(but=["True"])
def test_the_options_of_an_svd_mean_the_same_for_a_memory_map(tmp_path, monkeypatch, request, is_wide):
    monkeypatch.setattr(_stream, "_MOST_LOADED", 0)
    if is_wide:
        request.getfixturevalue("wide")
    A = with_values(values := 1 / np.arange(1, 151) ** 0.25)
    on_disk, rough = mapped(A, tmp_path), {"oversampling": 0, "num_iterations": 1}

    def shortfall(source, **options):
        return 1 - np.sum(js.svd(KEY, source, 5, **options).s ** 2) / np.sum(values[:5] ** 2)

    for options in (rough, rough | {"oversampling": 20}, rough | {"method": "subspace", "num_iterations": 4}):
        # Each has its own random start, and the pass for u is half an iteration more.
        assert shortfall(A, **options) / 5 < shortfall(on_disk, **options) < 2 * shortfall(A, **options)
    longer = rough | {"num_iterations": 6}
    assert shortfall(on_disk, **longer) < shortfall(on_disk, **longer, method="subspace") / 10
    assert_close(js.svd(KEY, on_disk, 5, rtol=1e-3).s, values[:5], 1e-4)
    if is_wide:
        assert np.isnan(js.svd(KEY, on_disk, 5, rtol=1e-3, num_iterations=1).s).any()


@thorough
def test_a_memory_map_is_streamed_if_it_is_large_and_still_works_under_jit(tmp_path, monkeypatch, capsys):
    A = with_values(1 / np.arange(1, 31))
    b, on_disk = A @ np.arange(30), mapped(A, tmp_path)
    assert js.lstsq(KEY, on_disk, b).num_iterations > 0
    assert_close(js.svd(KEY, on_disk, 3, progress=True).s, [1, 1 / 2, 1 / 3])
    assert "pass 2: 100%" in capsys.readouterr().err
    monkeypatch.setattr(_stream, "_MOST_LOADED", 0)
    found = js.lstsq(KEY, on_disk[:, :], b)
    assert found.num_iterations == 0
    assert_close(found.x, np.arange(30))
    assert_close(jax.jit(lambda b: js.lstsq(KEY, on_disk, b).x)(b), np.arange(30), 1e-4)
    assert_close(jax.grad(lambda b: js.lstsq(KEY, on_disk, b).x[0])(b), np.linalg.pinv(A)[0], 1e-4)
    assert_close(jax.vmap(lambda key: js.svd(key, on_disk, 1).s[0])(jax.random.split(KEY)), [1, 1])
    assert capsys.readouterr().err == ""


def test_least_squares_with_a_ridge_dependent_columns_or_time_stamps():
    A, b = random_matrix(400, 6).astype(float), random_matrix(400, 1, seed=1)[:, 0]
    assert_close(js.lstsq(KEY, blocks(A), b, 30.0).x, np.linalg.solve(A.T @ A + 30 * np.eye(6), A.T @ b))
    twice = np.c_[A, 4 * A[:, :1], 0 * b]
    for dtype in (np.float32, np.float64, np.longdouble):
        found = js.lstsq(KEY, blocks(twice.astype(dtype)), blocks(b))
        assert_close(found.x, np.linalg.lstsq(twice, b)[0])
        assert found.rank == 6
    times = np.c_[np.ones(400), 1.7e9 + np.arange(400)]
    x = js.lstsq(KEY, blocks(times), 5 + 0.5 * np.arange(400)).x
    assert_close(times @ x, 5 + 0.5 * np.arange(400))
    assert_is_pca(found := pca(KEY, blocks(times + A[:, :2]), 2), times + A[:, :2])
    assert abs(found.transform(times + A[:, :2]).mean(axis=0)).max() < 1e-3


def test_memory_does_not_grow_with_the_rows():
    A, peaks = random_matrix(100, 30), []
    for count in (1, 30, 300):
        tracemalloc.start()
        pca(KEY, (A.copy() for _ in range(count)), 4)
        js.lstsq(KEY, ((A.copy(), A[:, 0]) for _ in range(count)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 10 * A.nbytes


class Fickle:
    def __init__(self, parts):
        self.parts = iter(parts)

    def __iter__(self):
        return self.parts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: pca(KEY, iter([]), 1), "no rows"),
        (lambda A: pca(KEY, iter([A, A[:, :2]]), 1), r"row 50 of A has shape \(50, 2\)"),
        (lambda A: pca(KEY, iter(A), 1), "pass matrices"),
        (lambda A: pca(KEY, [A, np.where(np.eye(50, 6, 2), np.nan, A)], 1), r"A\[50, 2\] is nan"),
        (lambda A: pca(KEY, [A, 1j * A], 1), "began with real"),
        (lambda A: pca(KEY, iter([A[:2]]), 3), "rank=3"),
        (lambda A: js.svd(KEY, iter([A]), 7), "rank=7"),
        (lambda A: js.svd(KEY, iter([A]), 1, rtol=0.1), "read again"),
        (lambda A: js.svd(KEY, Fickle([A]), 1), "50 rows and then 0"),
        (lambda A: jax.jit(lambda key: js.svd(key, [A], 1))(KEY), "outside jit"),
        (lambda A: js.lstsq(KEY, [A]), "b is missing"),
        (lambda A: js.lstsq(KEY, A), "b is missing"),
        (lambda A: js.lstsq(KEY, [A], np.ones(51)), "more rows than the 50"),
        (lambda A: js.lstsq(KEY, [A, A], np.ones(51)), r"b one of \(1,\)"),
        (lambda A: js.lstsq(KEY, [A], np.full(50, np.inf)), "Row 0 of b is inf"),
        (lambda A: js.lstsq(KEY, [np.ones((1, 9000))], [1.0]), "limit"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(random_matrix(50, 6))


def test_sparse_blocks_keep_the_digits_of_time_stamps(key):
    A, b = sp.csr_array(np.c_[np.ones(200), 1.7e9 + np.arange(200)]), 20 + 0.05 * np.arange(200)
    solution = js.lstsq(key, [A[:120], A[120:]], b)
    assert solution.converged
    assert abs(A @ solution.x - b).max() < 1e-4


def test_a_later_block_that_the_first_ones_precision_would_spoil_is_warned_of(key):
    A = np.c_[np.ones(200), 1.7e9 + np.arange(200)]
    with pytest.warns(js.PrecisionWarning, match="Column 1 of A"):
        js.lstsq(key, [(A[:9].astype(np.float32), np.zeros(9, np.float32)), (A, A[:, 0])])
