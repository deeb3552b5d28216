import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsketch.fields import GF, REALS, Reals
from tests.fields.references import reference
from tests.helpers import assert_close, random_matrix


def test_the_rank_is_that_of_the_field():
    A = [[1, 1, 0], [0, 1, 1], [1, 0, 1]]
    assert (GF(2).rank(A), REALS.rank(A)) == (2, 3)


@pytest.mark.parametrize("q", [2, 7, 9, 256, 2**31 - 1])
@pytest.mark.thorough(but=["2", "9"])
@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([0.3, 1]))
def test_elimination_agrees_with_galois(q, seed, inner, density):
    F, G, rng = GF(q), reference(q), np.random.default_rng(seed)
    left, right = (
        G(rng.integers(q, size=s) * (rng.random(s) < density)) for s in ((4, inner, 1), (inner, 6))
    )
    A = (left * right).sum(1)
    expected = A.row_reduce()
    rank = int(np.asarray(expected).any(1).sum())

    form, null = F.row_reduce(A), F.null_space(A)
    assert (form.matrix.tolist(), form.rank, null.dimension) == (expected.tolist(), rank, 6 - rank)
    assert null.basis.tolist() == A.null_space().tolist() + [[0] * 6] * rank
    rows, columns = form.rows.tolist(), form.columns.tolist()
    assert rows[rank:] == columns[rank:] == [-1] * (4 - rank)
    assert rank == 0 or np.linalg.matrix_rank(A[rows[:rank]][:, columns[:rank]]) == rank

    B = np.stack([A[:, 0] + A[:, 5], G(rng.integers(q, size=4))], axis=1)
    for x, b in zip(np.array(F.solve(A, B)).T, B.T, strict=True):
        if np.linalg.matrix_rank(np.column_stack([A, b])) == rank:
            assert ((A * G(x)).sum(1) == b).all()
        else:
            assert (x == -1).all()


def test_a_stack_is_inverted_and_its_singular_members_are_marked():
    stack = np.random.default_rng(0).integers(3, size=(2, 40, 4, 4))
    is_singular = np.linalg.det(stack).round() % 3 == 0
    inverses = np.array(GF(3).inverse(stack))
    assert 10 < is_singular.sum() < 70
    assert (inverses[is_singular] == -1).all()
    assert (stack[~is_singular] @ inverses[~is_singular] % 3 == np.eye(4)).all()
    np.testing.assert_array_equal(GF(3).rank(stack) < 4, is_singular)


@pytest.mark.parametrize("p", [2, 251, 65537])
@pytest.mark.thorough
def test_panels_find_a_planted_echelon_form(p):
    rng = np.random.default_rng(0)
    pivots = np.sort(rng.choice(np.r_[3:60, 130:201], 70, replace=False))
    form = rng.integers(p, size=(70, 201)) * (np.arange(201) > pivots[:, None])
    form[:, pivots] = np.eye(70)
    lower, upper = np.tril(rng.integers(p, size=(90, 70)), -1), np.triu(rng.integers(p, size=(70, 70)), 1)
    mixing = (lower + np.eye(90, 70, dtype=int)) @ (upper + np.eye(70, dtype=int)) % p
    A = rng.permutation(mixing) @ form % p
    found = GF(p).row_reduce(np.stack([A, 0 * A]))
    assert (found.rank.tolist(), found.columns[0, :70].tolist()) == ([70, 0], pivots.tolist())
    np.testing.assert_array_equal(found.matrix[0], np.pad(form, ((0, 20), (0, 0))))
    np.testing.assert_array_equal(mixing[:70] @ np.array(GF(p).inverse(mixing[:70])) % p, np.eye(70))


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_real_elimination_at_any_scale(scale):
    right = random_matrix(3, 7, seed=1)
    right[:, 1] = 3 * right[:, 0]
    A = np.float32(scale) * random_matrix(6, 3) @ right
    form, null = REALS.row_reduce(A), REALS.null_space(A)
    assert (form.rank, form.columns[:3].tolist(), null.dimension) == (3, [0, 2, 3], 4)
    assert_close(form.matrix[:3], np.linalg.solve(right[:, [0, 2, 3]], right), 1e-4)
    assert np.linalg.matrix_rank(null.basis) == 4
    assert np.abs(right @ null.basis.T).max() < 1e-5
    x = REALS.solve(A, np.stack([A.sum(1), np.float32(scale) * np.eye(6)[0]], axis=1))
    assert_close(A @ x[:, 0], A.sum(1))
    assert np.isnan(x[:, 1]).all()


def test_the_tolerance_decides_a_real_rank():
    A = np.diag(np.float32([1, 1e-2, 1e-6]))
    assert (REALS.rank(A), Reals(1e-7).rank(A), REALS.rank(0 * A), REALS.rank(A * np.nan)) == (2, 3, 0, -1)
    with pytest.raises(ValueError, match="rtol=2"):
        Reals(2)


@pytest.mark.thorough
def test_a_real_inverse_has_the_derivatives_of_one():
    A = random_matrix(4, 4)
    expected = -np.einsum("ik,lj->ijkl", *[np.linalg.inv(A)] * 2)
    assert_close(jax.jit(jax.jacrev(REALS.inverse))(A), expected, 1e-4)


def test_empty_matrices_and_traced_non_elements():
    F = GF(2)
    assert (F.rank(np.zeros((0, 3))), F.null_space(np.zeros((0, 3))).dimension) == (0, 3)
    assert jax.jit(F.rank)(jnp.array([[1, 1, 0], [0, 2, 1], [1, 0, 1]])) == -1


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("rank", [[1, 0]], r"A has shape \(2,\)"),
        ("inverse", [[[1, 0]]], "only a square"),
        ("solve", [[[1, 0]], [1, 0]], "pass 1 rows"),
        ("matmul", [[[1, 0]], [1]], "inner sizes"),
        ("power", [1, 0.5], "exponent"),
    ],
)
def test_mistakes_are_named(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(GF(2), method)(*arguments)
