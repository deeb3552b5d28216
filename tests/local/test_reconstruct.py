import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.fields import BOOLEAN, GF
from tests.helpers import assert_close, compilations, keys
from tests.local.matrices import (
    SHAPE,
    Counted,
    assert_measured,
    field_of,
    planted,
    rank_mod,
    share_differing,
    whole,
)


@pytest.mark.parametrize("p", [2, 251, None])
@pytest.mark.thorough(but=["251"])
@settings(max_examples=6)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from([2, 3]))
def test_the_answers_form_a_near_matrix_of_low_rank(p, seed, is_packed, true_rank):
    _, M = planted(p, true_rank, is_packed=is_packed, seed=seed)
    core = js.local.reconstruct(jax.random.key(seed), M, None, 3, field=field_of(p))
    answers = whole(core, M)
    if p is None:
        # Rows and columns that an outlier has spoilt are huge.
        level = answers / np.abs(answers).max(1, keepdims=True)
        values = np.linalg.svd(level / np.abs(level).max(0), compute_uv=False)
        assert values[3] < 1e-5 * values[0]
    else:
        assert rank_mod(p, answers) == core.size >= true_rank
    assert share_differing(answers, M) <= 4 * 3 * 0.01
    assert_measured(core.error, share_differing(answers, M))
    assert core.converged


@pytest.mark.thorough
def test_reads_do_not_depend_on_the_shape(key):
    clean, M = planted(251)
    counts = []
    for size in (10**4, 10**9):
        entries = Counted(M)
        core = js.local.reconstruct(key, entries, (size, size), 3, field=GF(251))
        counts += [entries.count, int(core.num_reads)]
    assert counts == [70**2 + 7 * 1000] * 4
    assert sum(leaf.size for leaf in jax.tree.leaves(core)) <= 2 * 3**2 + 2 * 3 + 6

    block = M[np.ix_(np.array(core.rows) % 300, np.array(core.columns) % 400)]
    np.testing.assert_array_equal(block @ np.array(core.inverse) % 251, np.eye(3))
    entries.count, i, j = 0, *np.random.default_rng(0).integers(10**9, size=(2, 20))
    answers = [int(core.query(entries, *place)) for place in zip(i, j, strict=True)]
    assert entries.count == 20 * 2 * 3
    assert answers == core.query(entries, i, j).tolist()
    assert np.sum(answers == clean[i % 300, j % 400]) >= 15


def test_any_form_of_a_matrix_gives_one_core(key, tmp_path):
    _, M = planted(251)
    np.save(tmp_path / "M.npy", M.astype(np.uint8))
    mapped = np.load(tmp_path / "M.npy", mmap_mode="r")
    first = js.local.reconstruct(key, M, SHAPE, 3, field=GF(251))
    with compilations() as seen:
        cores = [
            js.local.reconstruct(key, B, None, 3, field=GF(251)) for B in (mapped, sp.csr_matrix(M), M * 1.0)
        ]
    assert not seen
    assert all((core.rows.tolist(), core.error) == (first.rows.tolist(), first.error) for core in cores)
    query = jax.jit(jax.vmap(lambda core, i: core.query(mapped, i, 5), (None, 0)))
    assert query(first, jnp.array([7, 300])).tolist() == [whole(first, M)[7, 5], -1]


@pytest.mark.thorough
def test_floats_that_hold_large_elements_keep_their_digits_under_jit(key):
    M, F = np.full((3, 3), 2.0**24 + 1), GF(2**31 - 1)
    core = js.local.reconstruct(key, M, None, 1, field=F, num_starts=1)
    assert jax.jit(lambda i: core.query(M, i, i))(1) == 2**24 + 1
    assert jax.jit(lambda mask: js.lowrank.discrete(key, M, 3, F, mask).left)(M > 0)[0, 0] == 2**24 + 1


@pytest.mark.thorough
def test_under_jit_and_vmap_a_bad_member_shows(key, x64):
    _, M = planted(2, 2)

    @jax.jit
    @jax.vmap
    def made(key, M):
        return js.local.reconstruct(key, lambda i, j: M[i, j], SHAPE, 2, field=GF(2), gap=0.2, num_starts=8)

    noise = np.random.default_rng(0).integers(2, size=SHAPE)
    cores = made(keys(4), jnp.stack([M, 0 * M, noise, 2 * M]))
    assert cores.converged.tolist() == [True, True, False, False]
    assert (cores.size[:2].tolist(), cores.error[1], np.isnan(cores.error[3])) == ([2, 0], 0, True)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        cores.query(M, 0, 0)


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_real_matrices_of_any_scale_with_a_spread_spectrum_and_nan(key, scale):
    rng = np.random.default_rng(0)
    clean = (rng.normal(size=(SHAPE[0], 3)) * [1, 0.1, 0.003]) @ rng.normal(size=(3, SHAPE[1]))
    M = np.where(rng.random(SHAPE) < 0.005, np.nan, clean * scale).astype(np.float32)
    core = js.local.reconstruct(key, M, None, 3)
    assert core.size == 3
    assert share_differing(whole(core, M) / scale, clean) < 4 * 3 * 0.005


def test_a_real_query_has_the_derivative_of_its_formula(key):
    _, M = planted(None)
    core = js.local.reconstruct(key, M, None, 3)
    rows, columns = np.array(core.rows), np.array(core.columns)
    gradient = np.array(jax.jit(jax.grad(lambda M: core.query(M, 299, 399)))(M))
    assert_close(gradient[299, columns], np.linalg.solve(M[np.ix_(rows, columns)], M[rows, 399]), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("gap", [None, 0.5])
def test_the_enumeration_finds_the_best_core_of_a_small_matrix(key, gap):
    rng = np.random.default_rng(3)
    M = (rng.integers(7, size=(6, 2)) @ rng.integers(7, size=(2, 6)) + np.diag([1, 1, 0, 0, 0, 0])) % 7

    def wrong(rows, columns):
        (a, b), (c, d) = M[np.ix_(rows, columns)].tolist()
        if (a * d - b * c) % 7 == 0:
            return M.size
        return np.sum(M[:, columns] @ [[d, -b], [-c, a]] * pow(a * d - b * c, -1, 7) @ M[rows, :] % 7 != M)

    core = js.local.reconstruct(key, M, None, 2, field=GF(7), method="enumerate", sample_size=6, gap=gap)
    pairs = list(itertools.combinations(range(6), 2))
    least = min(itertools.starmap(wrong, itertools.product(pairs, pairs)))
    assert np.sum(core.query(M, np.arange(6)[:, None], np.arange(6)) != M) == least == 2
    assert core.num_reads == 36 + 500 * 13 + 1000 * 5


@pytest.mark.parametrize("p", [2, 251, None])
@pytest.mark.thorough
def test_a_vote_corrects_what_one_core_gets_wrong(key, p):
    clean, M = planted(p)
    entries = Counted(M)
    vote = js.local.committee(key, entries, SHAPE, 3, field=field_of(p))
    assert vote.num_reads == entries.count
    alone = share_differing(whole(jax.tree.map(lambda x: np.asarray(x)[0], vote.cores), M), clean)
    assert share_differing(whole(vote, M), clean) < alone / 10
    assert_measured(vote.error, share_differing(whole(vote, M), M))


def test_the_sizes_of_the_theorems():
    plain, sharp = js.local.guarantee(3, 1e-6), js.local.guarantee(3, 1e-6, gap=0.25)
    assert plain.sample_size == np.ceil(8 * 3e6**0.5 * np.log(3))
    assert plain.num_candidates * np.exp(-2 * plain.num_checks * (plain.error_bound / 2) ** 2) <= 1 / 12
    assert_close([plain.error_bound, sharp.error_bound], [72 * 3e-6**0.5, 72 * 3e-6 / 0.25])
    assert js.local.guarantee(1, 0.01)[::3] == (80, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": None}, "shape=None"),
        ({"shape": (2**31, 9)}, r"shape\[0\]"),
        ({"entries": np.ones((3, 3))}, "should have shape"),
        ({"entries": lambda i, j: np.ones(3)}, "gave shape"),
        ({"entries": lambda i, j: 9 * ((i == 4) & (j == 6)), "field": GF(7)}, r"entries\[4, 6\] is 9"),
        ({"rank": 10}, "rank=10"),
        ({"epsilon": 0}, "epsilon=0"),
        ({"epsilon": 1e-12}, "max_reads"),
        ({"gap": 0.05}, "gap=0.05"),
        ({"field": BOOLEAN}, "not a field"),
        ({"method": "enumerate", "sample_size": 200}, "396,050,000 candidates"),
    ],
)
def test_mistakes_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.local.reconstruct(key, **{"entries": np.multiply, "shape": (9, 9), "rank": 2} | options)


def test_an_index_outside_and_a_numpy_oracle_under_jit_are_refused(key):
    _, M = planted(251)
    core = js.local.reconstruct(key, M, None, 3, field=GF(251))
    with pytest.raises(ValueError, match="j holds 4294967296"):
        core.query(M, 0, 2**32)
    with pytest.raises(ValueError, match="write it in JAX"):
        jax.jit(lambda i: core.query(Counted(M), i, i))(0)
