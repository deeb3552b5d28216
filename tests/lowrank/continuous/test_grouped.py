import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsketch as js
from jaxsketch.lowrank import grouped, weighted
from tests.helpers import assert_close, random_matrix, working_bytes

N, D = 130, 90
ROWS, COLUMNS = np.arange(N) % 3, np.arange(D) * 7 % 4
VALUES = np.float32([[1, 2, 0.5, 3], [4, 1, 1, 0.25], [0.5, 3, 2, 1]])
A = random_matrix(N, 3) @ random_matrix(3, D, seed=1) + 0.1 * random_matrix(N, D, seed=2)
FORMS = {
    "both": ((VALUES, ROWS, COLUMNS), VALUES[ROWS][:, COLUMNS]),
    "columns": ((VALUES[ROWS], None, COLUMNS), VALUES[ROWS][:, COLUMNS]),
    "rows": ((VALUES[:, COLUMNS], ROWS, None), VALUES[ROWS][:, COLUMNS]),
    "vector": ((VALUES[0], None, COLUMNS), np.tile(VALUES[0, COLUMNS], (N, 1))),
}


def least_loss(A, W, rank, ridge=0):
    """By plain alternation in float64, from the SVD."""
    W, A = np.where(np.isnan(A), 0, np.float64(W)), np.nan_to_num(np.float64(A))

    def regress(A, W, basis):
        grams = np.einsum("ij,aj,bj->iab", W**2, basis, basis) + ridge * np.eye(rank)
        return (np.linalg.pinv(grams) @ ((W**2 * A) @ basis.T)[..., None])[..., 0].T

    right = np.linalg.svd(A * (W > 0))[2][:rank]
    for _ in range(2000 if ridge else 60):
        right = regress(A.T, W.T, left := regress(A, W, right))
    return np.sum((W * (A - left.T @ right)) ** 2) + ridge * (np.sum(left**2) + np.sum(right**2))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough(but=["both"])
def test_groups_reach_the_loss_of_their_matrix(key, form):
    arguments, W = FORMS[form]
    fit = weighted(key, A, 3, grouped(*arguments), method="alternating")
    assert fit.converged
    assert_close(fit.loss, np.sum((W * (A - fit.to_dense())) ** 2), 1e-4)
    assert_close(fit.loss, least_loss(A, W, 3), 1e-4)


@pytest.mark.thorough
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 30]), st.booleans(), st.booleans())
def test_generated_groups_with_zeros_rare_groups_and_missing_entries(seed, spread, has_zero, has_missing):
    rng = np.random.default_rng(seed)
    values = np.float32(spread ** rng.random((3, 4)) * rng.uniform(1, 2, (3, 4)))
    values[1, 2] *= not has_zero
    rows, columns = rng.choice(3, N, p=[0.6, 0.38, 0.02]), rng.choice(4, D, p=[0.4, 0.3, 0.28, 0.02])
    W = values[rows][:, columns]
    data = np.where(has_missing & (rng.random(A.shape) < 0.2), np.float32(np.nan), A)
    fit = weighted(jax.random.key(0), np.where(W > 0, data, np.inf), 3, grouped(values, rows, columns))
    assert fit.converged
    assert_close(fit.loss, least_loss(data, W, 3), 1e-3)


@pytest.mark.thorough
def test_the_matrix_of_weights_is_not_stored(key):
    """A matrix that is passed in is no working memory, and one that is expanded would be."""
    data = jax.ShapeDtypeStruct((20 * N, 20 * D), np.float32)

    def fit(data, weights):
        return weighted(key, data, 3, weights, method="alternating")

    most = working_bytes(fit, data, data)
    for rows, values in ((np.tile(ROWS, 20), VALUES), (None, VALUES[np.tile(ROWS, 20)])):
        assert working_bytes(fit, data, grouped(values, rows, np.tile(COLUMNS, 20))) < most


@pytest.mark.thorough
def test_an_exact_product_is_recovered_under_very_unequal_weights(key):
    exact, values = random_matrix(N, 3) @ random_matrix(3, D, seed=1), np.float32([[1, 300], [2, 1]])
    weights = grouped(values, np.arange(N) % 2, (np.arange(D) == 5).astype(int))
    fit = weighted(key, exact, 3, weights, method="alternating")
    assert fit.converged
    assert_close(fit.to_dense(), exact, 1e-4)


@pytest.mark.thorough
def test_a_ridge_and_the_gradient_in_the_values(key):
    data = np.where(np.arange(N)[:, None] == np.arange(D), np.float32(np.nan), A)

    def loss(values, A):
        fit = weighted(key, A, 3, grouped(values, ROWS, COLUMNS), ridge=20.0, method="alternating")
        return fit.loss, fit.to_dense()

    differentiated = jax.jit(jax.value_and_grad(loss, has_aux=True))
    for table in (A, data):
        (value, product), gradient = differentiated(VALUES, table)
        assert_close(value, least_loss(table, FORMS["both"][1], 3, 20), 1e-4)
        # By the envelope theorem.
        squares = np.eye(3)[ROWS].T @ np.nan_to_num(table - product) ** 2 @ np.eye(4)[COLUMNS]
        assert_close(gradient, 2 * VALUES * squares, 1e-3)


@pytest.mark.thorough
def test_other_fits_and_listed_entries_expand_the_groups(key):
    small, weights = A[:12, :8], grouped(VALUES, ROWS[:12], COLUMNS[:8])
    W = VALUES[ROWS[:12]][:, COLUMNS[:8]]
    expected = weighted(key, small, 2, W)
    i, j = np.divmod(np.random.default_rng(0).permutation(96), 8)
    for fit in (
        weighted(key, small, 2, weights),
        weighted(key, js.lowrank.observed(i, j, small[i, j]), 2, weights),
        js.lowrank.lp(key, small, 2, 2, weights),
        expected.fit_rows(small, weights),
    ):
        assert_close(fit.loss, expected.loss, 1e-4)


def test_mistakes_are_named(key):
    for arguments, message in [
        ((VALUES, ROWS + 1, COLUMNS), "row_groups holds 3"),
        ((VALUES, ROWS[1:], COLUMNS), "129 entries, but A has 130 rows"),
        ((VALUES, None, COLUMNS), "pass row_groups"),
        ((VALUES, ROWS, COLUMNS / 2), "pass integers"),
        ((-VALUES, ROWS, COLUMNS), r"values\[0, 0\] is -1"),
        ((VALUES[0], ROWS, COLUMNS), "a row for each group"),
    ]:
        with pytest.raises(ValueError, match=message):
            weighted(key, A, 3, grouped(*arguments))
    with pytest.raises(ValueError, match=r"A\[0, 0\] is inf"):
        weighted(key, jnp.asarray(A).at[0, 0].set(jnp.inf), 3, grouped(VALUES, ROWS, COLUMNS))
