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
from jaxsketch.lowrank.finite._subspaces import Subspaces
from jaxsketch.lowrank.schemes._discrete_guess import from_guess, sketch_rows
from tests.helpers import compilations, keys

# GF(4) by hand: 2 is x, 3 is x + 1, and x² = x + 1.
TIMES_4 = np.array([[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


def product(algebra, left, right):
    left, right = np.asarray(left, np.int64), np.asarray(right, np.int64)
    if algebra == GF(4):
        return np.bitwise_xor.reduce(TIMES_4[left[..., None], right[..., None, :, :]], axis=-2)
    if algebra == BOOLEAN:
        return (left @ right > 0) * 1
    return (left[..., None] * right[..., None, :, :] % algebra.order).sum(-2) % algebra.order


def every(algebra, *shape):
    return np.array(list(itertools.product(range(algebra.order), repeat=np.prod(shape)))).reshape(-1, *shape)


def least_loss(algebra, A, mask, rights):
    """Of each right factor, with the best codeword for every row."""
    codewords = product(algebra, every(algebra, rights.shape[1]), rights)
    return ((codewords[:, :, None] != A) & mask).sum(-1).min(1).sum(-1)


def loss_of(fit, A, mask=True):
    loss = np.sum((product(fit.algebra, fit.left, fit.right) != A) & mask)
    assert (fit.loss, fit.converged, fit.left.dtype, fit.right.dtype) == (loss, True, np.int32, np.int32)
    return loss


def planted(algebra, shape, rank, share, seed=0):
    rng, q = np.random.default_rng(seed), algebra.order
    sizes = (shape[0], rank), (rank, shape[1])
    left, right = (rng.random(s) < 0.3 if algebra == BOOLEAN else rng.integers(q, size=s) for s in sizes)
    clean = product(algebra, left, right)
    return clean, (clean + (rng.random(shape) < share) * rng.integers(1, q, size=shape)) % q


@pytest.mark.parametrize("algebra", [BOOLEAN, GF(2), GF(3), GF(4)], ids=str)
@pytest.mark.thorough
@settings(max_examples=8)
@given(st.integers(0, 2**32))
def test_search_and_exact_solver_reach_the_optimum_of_brute_force(algebra, seed):
    rng, d = np.random.default_rng(seed), 5 if algebra.order == 2 else 4
    A, mask = rng.integers(algebra.order, size=(9, d)), rng.random((9, d)) < 0.85
    mask[0] = False
    optimum = least_loss(algebra, A, mask, every(algebra, 2, d)).min()
    found = js.lowrank.discrete(jax.random.key(seed % 100), np.where(mask, A, 99), 2, algebra, mask)
    exact = js.lowrank.discrete_exact(np.where(mask, A, np.nan).T, 2, algebra)
    assert loss_of(found, A, mask) == loss_of(exact, A.T, mask.T) == optimum
    assert not found.left[0].any()
    assert not exact.right[:, 0].any()


@pytest.mark.parametrize(
    ("algebra", "rank", "seen", "options"),
    [
        pytest.param(GF(4), 3, 0.8, {}, id="exact updates"),
        pytest.param(GF(2**31 - 1), 2, 1, {}, id="information sets"),
        pytest.param(GF(13), 2, 1, {}, id="comparisons"),
        pytest.param(GF(251), 2, 0.9, {}, id="information sets with gaps"),
        pytest.param(GF(2), 5, 1, {"max_codewords": 4}, id="blocks in a field"),
        pytest.param(BOOLEAN, 5, 0.8, {"max_codewords": 4}, id="Boolean blocks"),
    ],
)
@pytest.mark.thorough
def test_planted_factors_are_matched(key, algebra, rank, seen, options):
    clean, A = planted(algebra, (40, 50), rank, 0.04)
    mask = np.random.default_rng(1).random(A.shape) < seen
    fit = js.lowrank.discrete(key, A, rank, algebra, mask, num_starts=4, max_iterations=40, **options)
    assert loss_of(fit, A, mask) <= np.sum((clean != A) & mask)
    assert np.mean(fit.to_dense() == clean) > 0.98


@pytest.mark.thorough
def test_a_matrix_of_the_rank_is_fitted_exactly_at_once(key):
    A = planted(GF(2), (40, 60), 30, 0)[0]
    fit = js.lowrank.discrete(key, A, 30)
    assert (loss_of(fit, A), fit.num_iterations) == (0, 1)


@pytest.mark.thorough
@pytest.mark.parametrize("q", [3, 11])
def test_new_rows_get_their_best_codewords(key, q):
    rng, F = np.random.default_rng(0), GF(q)
    right, A = rng.integers(q, size=(3, 8)), rng.integers(q, size=(20, 8))
    fit = js.lowrank.discrete(key, right, 3, F)
    assert (loss_of(fit, right), isinstance(fit, js.lowrank.Factorization)) == (0, True)
    rows = fit.fit_rows(np.ma.array(A, mask=A == 1))
    assert loss_of(rows, A, A != 1) == least_loss(F, A, A != 1, right[None])[0]
    np.testing.assert_array_equal(
        rows.entries([[0], [-1]], np.arange(8)), product(F, rows.left, right)[[0, -1]]
    )
    with pytest.raises(ValueError, match="rows of 8 entries"):
        fit.fit_rows(A[:, 1:])


@pytest.mark.thorough
def test_a_start_is_kept_under_jit_and_vmap_and_a_bad_member_shows(x64):
    rng = np.random.default_rng(0)
    start = rng.integers(2, size=(30, 8)), rng.integers(2, size=(8, 30))
    A = product(GF(2), *start) ^ (rng.random((30, 30)) < 0.1)

    @jax.jit
    @jax.vmap
    def fitted(key, A):
        return js.lowrank.discrete(key, A, 8, start=start, num_starts=1, max_iterations=1)

    stack = jax.device_get(fitted(keys(2), jnp.stack([A, 2 * A])))
    assert loss_of(jax.tree.map(lambda x: x[0], stack), A) <= np.sum(product(GF(2), *start) != A)
    assert (stack.loss[1], stack.converged[1], stack.left[1].max()) == (-1, False, -1)


def test_any_form_of_a_matrix_gives_one_fit_and_one_compilation(key):
    A = np.random.default_rng(0).integers(2, size=(9, 5))
    first = js.lowrank.discrete(key, A, 2, BOOLEAN)
    with compilations() as seen:
        others = [
            js.lowrank.discrete(key, B, 2, BOOLEAN) for B in (A > 0, A * 1.0, sp.csr_array(A), A.tolist())
        ]
    assert not seen
    assert all(fit.right.tolist() == first.right.tolist() for fit in others)


def test_each_subspace_is_listed_once():
    space, F = Subspaces(3, 2, 4), GF(3)

    def spans(bases):
        return {frozenset(map(tuple, words)) for words in product(F, every(F, 2), bases).tolist()}

    listed = spans(np.array([space[i] for i in range(space.count)]).reshape(-1, 2, 4))
    assert listed == {span for span in spans(every(F, 2, 4)) if len(span) == 9}
    assert len(listed) == space.count == 130


@pytest.mark.thorough
def test_guessing_the_sketch_comes_near_the_optimum(key, x64):
    _, A = planted(GF(2), (24, 10), 1, 0.1, seed=1)
    fit = js.lowrank.discrete_guess_sketch(key, A.T, 1, buckets=4, num_sketches=3)
    optimum = least_loss(GF(2), A, True, every(GF(2), 1, 10)).min()
    assert optimum <= loss_of(fit, A.T) <= 1.1 * optimum < A.sum() / 2
    assert fit.num_iterations == 3 * (2**8 - 1)


@pytest.mark.thorough
def test_the_right_guess_of_a_larger_sketch_gives_the_planted_factor(key):
    rng, F = np.random.default_rng(0), GF(3)
    right = rng.integers(3, size=(2, 300))
    A = (product(F, rng.integers(3, size=(400, 2)), right) + (rng.random((400, 300)) < 0.05)) % 3
    S = js.sketches.l0(key, 300, F, repetitions=3, levels=6, buckets=5)
    found, _ = from_guess((S @ right.T).T, sketch_rows(S, jnp.asarray(A)))
    np.testing.assert_array_equal(found, right)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda key: js.lowrank.discrete(key, [[0, 1], [1, 2]], 1),
            r"A\[1, 1\] is 2, but the elements of GF\(2\)",
        ),
        (lambda key: js.lowrank.discrete(key, np.ones((2, 5)), 3), r"rank=3 .* \(2, 5\)"),
        (lambda key: js.lowrank.discrete(key, np.eye(3), 1, js.fields.REALS), "algebra=REALS"),
        (lambda key: js.lowrank.discrete(key, np.eye(3), 1, mask=np.ones(3)), "mask has shape"),
        (lambda key: js.lowrank.discrete(key, np.eye(3), 1, mask=np.eye(3) / 2), "mask holds 0.5"),
        (lambda key: js.lowrank.discrete(key, np.ones(3), 1), "A has shape"),
        (lambda key: js.lowrank.discrete_exact(np.eye(30), 1), "2,147,483,646 candidates"),
        (lambda key: js.lowrank.discrete_exact(np.eye(2000), 1000), r"over 10\^301331 "),
        (lambda key: js.lowrank.discrete_exact(np.eye(40), 1, BOOLEAN), "at most 30"),
        (lambda key: jax.jit(lambda A: js.lowrank.discrete_exact(A, 1))(np.eye(3)), "on the host"),
        (lambda key: js.lowrank.discrete_guess_sketch(key, np.eye(3), 1, buckets=20), "smaller sketch"),
        (lambda key: js.lowrank.discrete_guess_sketch(key, np.eye(3), 1, BOOLEAN), "not a finite field"),
        (lambda key: js.lowrank.discrete_guess_sketch(key, [[1, np.nan]], 1), "missing entries"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)
