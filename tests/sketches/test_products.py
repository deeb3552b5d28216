"""Every way of applying a sketch agrees with its dense form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import linalg

from jaxsketch import as_operator, devices, sketches
from jaxsketch.sketches import _hashed, _whiten
from tests.helpers import assert_close, keys, random_matrix, working_bytes

M, N = 12, 70
KINDS = {
    "gaussian": sketches.gaussian,
    "rademacher": sketches.rademacher,
    "sparse_sign": functools.partial(sketches.sparse_sign, nonzeros=5),
    "fold_sketch": sketches.fold_sketch,
    "srht": sketches.srht,
    "p_stable": functools.partial(sketches.p_stable, p=1.5),
    "m_sketch": sketches.m_sketch,
    "row_sample": lambda key, m, n: sketches.row_sample(key, m, np.arange(n, dtype=np.float32) ** 8),
}
A = random_matrix(N, 3) * (random_matrix(N, 3, seed=1) > 0)


@jax.jit
def products(S, block, sparse):
    blocks = S.apply_rows(block[:33], 0) + S.apply_rows(block[33:], 33)
    return S.to_dense(), (S @ block, blocks, S @ sparse)


@pytest.mark.thorough(but=["gaussian"])
@pytest.mark.parametrize("kind", KINDS)
def test_whole_blocks_and_sparse_input_agree_and_keep_float32(key, kind, x64):
    with devices.memory_budget(64 * M):
        dense, results = products(KINDS[kind](key, M, N), A, BCOO.from_scipy_sparse(sp.coo_array(A)))
    for result in results:
        assert result.dtype == dense.dtype == np.float32
        assert_close(result, np.asarray(dense) @ A)


@pytest.fixture(scope="module")
def counted():
    S = sketches.count_sketch(jax.random.key(0), M, N)
    return S, np.asarray(S.to_dense())


@pytest.mark.thorough
def test_transposes_complex_input_and_precision(counted, x64):
    S, dense = counted
    for matrix in (random_matrix(N, 3, np.complex128), np.arange(3 * N).reshape(N, 3)):
        for result in (S @ matrix, (matrix.T @ S.T).T, (sp.csr_matrix(matrix.T) @ S.T).T):
            assert_close(result, dense @ matrix, 1e-14)
    assert_close((S @ as_operator(A)).H @ np.ones(M), (dense @ A).sum(axis=0))
    assert_close(S @ sp.csr_array((N, 2)), np.zeros((M, 2)))


@pytest.mark.thorough
@given(st.permutations(range(7)), st.booleans())
def test_a_stream_in_any_order_adds_up(counted, order, is_sparse):
    S, dense = counted
    blocks = sp.csr_array(A) if is_sparse else A
    assert_close(
        sum(np.asarray(S.apply_rows(blocks[10 * i : 10 * i + 10], 10 * i)) for i in order), dense @ A
    )


def test_gradient_and_a_traced_start_out_of_range(counted):
    S, dense = counted
    share = jax.jit(jax.value_and_grad(lambda rows, start: S.apply_rows(rows, start).sum()))
    assert_close(share(A[:10, 0], 60)[1], dense[:, 60:].sum(axis=0))
    assert np.isnan([share(A[:10, 0], start)[0] for start in (-1, 61)]).all()


@pytest.mark.thorough
def test_a_sketch_too_long_to_store_and_one_made_under_vmap_are_the_same(key, counted, monkeypatch):
    def make(key):
        S = sketches.count_sketch(key, M, N)
        return S.to_dense(), S @ np.eye(N, dtype=np.float32)

    results = jax.jit(jax.vmap(make))(key[None])
    monkeypatch.setattr(_hashed, "_MOST_STORED", 0)
    for result in (*results, *jax.jit(jax.vmap(make))(key[None])):
        np.testing.assert_array_equal(result[0], counted[1])


@pytest.mark.thorough
def test_the_preconditioners_sketch_lists_its_rows_and_columns_alike():
    S = _whiten._Rotations((M, N), np.dtype(np.float32), np.uint32([1, 2]), None, 4)
    dense, results = products(S, A, BCOO.from_scipy_sparse(sp.coo_array(A)))
    assert_close(np.linalg.norm(dense, axis=0), np.ones(N))
    assert_close(np.stack(results), np.stack([np.asarray(dense) @ A] * 3))


def test_srht_takes_different_rows_of_the_hadamard_matrix(key):
    rows = np.asarray(sketches.srht(key, 128, 128).to_dense()) * 128**0.5
    assert sorted(map(tuple, np.round(rows * rows[0]))) == sorted(map(tuple, linalg.hadamard(128)))


@pytest.mark.thorough
def test_nothing_of_the_size_of_the_dense_sketch_is_held(key):
    unit = sp.coo_array(([1.0], ([0], [0])), shape=(10**6, 1))
    S = sketches.count_sketch(key, 10**4, 10**6)
    assert np.linalg.norm(S @ unit) == np.linalg.norm(S @ unit.toarray()) == 1
    gradient = jax.grad(lambda x: jnp.sum((sketches.gaussian(keys(1)[0], 10**4, 10**6) @ x) ** 2))
    assert working_bytes(gradient, jax.ShapeDtypeStruct((10**6,), np.float32)) < 2e8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key, S: S @ np.ones(5), "shape"),
        (lambda key, S: S @ sp.eye_array(5), "inner sizes"),
        (lambda key, S: S.apply_rows(A[:10], 61), "start=61"),
        (lambda key, S: sketches.gaussian(key, 0, 5), "m=0"),
        (lambda key, S: sketches.gaussian(key, 2, 5, dtype=int), "dtype"),
        (lambda key, S: sketches.srht(key, 9, 5), "m=9"),
        (lambda key, S: sketches.sparse_sign(key, 2, 5, 3), "nonzeros=3"),
        (lambda key, S: sketches.p_stable(key, 2, 5, 2.5), "p=2.5"),
        (lambda key, S: sketches.row_sample(key, M, -np.ones(N, np.float32)), "importance"),
        (lambda key, S: sketches.estimate_norm(S, np.ones(M)), "p_stable"),
        (lambda key, S: sketches.estimate_loss(S, np.ones(M), abs), "m_sketch"),
        (lambda key, S: sketches.subspace_rows(3, 1.5), "epsilon=1.5"),
    ],
)
def test_mistakes_are_named(key, counted, call, message):
    with pytest.raises(ValueError, match=message):
        call(key, counted[0])
