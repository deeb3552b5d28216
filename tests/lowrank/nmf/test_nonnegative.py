import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.optimize import nnls

import jaxsketch as js
from tests.helpers import assert_close
from tests.lowrank.references import least_squares, objective, truncated_svd


@pytest.fixture
def parts():
    rng = np.random.default_rng(0)
    left, right = (rng.random(shape) * (rng.random(shape) < 0.25) for shape in ((150, 3), (3, 120)))
    return (left @ right).astype(np.float32), rng


@pytest.mark.thorough
def test_a_planted_product_is_found_at_any_scale(key, parts):
    for scale in (1, 1e-12, 1e12):
        fit = js.lowrank.nonnegative(key, scale * parts[0], 3)
        assert fit.converged
        assert min(fit.left.min(), fit.right.min()) == 0
        assert_close(fit.to_dense(), scale * parts[0], 1e-4)
        lengths = np.linalg.norm(np.asarray(fit.left, float), axis=0)
        assert_close(np.linalg.norm(np.asarray(fit.right, float), axis=1), np.sort(lengths)[::-1])
    fit = js.lowrank.nonnegative(key, 0 * parts[0], 3)
    assert (fit.converged, fit.loss, fit.left.any()) == (True, 0, False)


@pytest.mark.thorough
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("law", ["standard_normal", "random"])
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_that_is_exact_but_for_rounding_has_converged(seed, law, missing):
    rng = np.random.default_rng(seed)
    left, right = (
        getattr(rng, law)(shape) ** (1 if law == "random" else 2) for shape in ((600, 6), (6, 400))
    )
    clean = np.float32(left @ right)
    A = np.where(rng.random(clean.shape) < missing, np.nan, clean)
    fit = js.lowrank.nonnegative(jax.random.key(seed), A, 6)
    assert fit.converged
    assert np.linalg.norm(fit.to_dense() - clean) < 1e-5 * np.linalg.norm(clean)


def test_weights_and_gaps_reach_the_optimum_of_a_bounded_solver(x64, key, small):
    A, W = np.abs(small[0]), small[1]
    fit = js.lowrank.nonnegative(key, A, 2, W)
    assert fit.converged
    assert min(fit.left.min(), fit.right.min()) >= 0
    assert_close(fit.loss, objective(A, fit.to_dense(), 2, W), 1e-12)
    assert_close(fit.loss, least_squares(A, 2, W, lower=0), 1e-6)


@pytest.mark.thorough
def test_a_sparse_matrix_with_repeated_entries_has_the_true_loss(key, parts):
    clean, rng = parts
    A = sp.coo_array(clean + np.float32(rng.random(clean.shape) < 0.01))
    halves = BCOO(
        (
            np.tile(A.data / 2, 2)[: A.nnz + 50] * np.r_[[1] * 50, [2] * (A.nnz - 50), [1] * 50].astype("f4"),
            np.tile(A.coords, 2).T[: A.nnz + 50],
        ),
        shape=A.shape,
    )
    assert halves.nse < 0.2 * clean.size
    fit = js.lowrank.nonnegative(key, halves, 3)
    assert_close(fit.loss, objective(A.toarray(), fit.to_dense(), 2), 1e-4)
    assert fit.loss <= js.lowrank.nonnegative(key, A.toarray(), 3).loss * 1.001


@pytest.mark.thorough
def test_sketching_a_function_costs_little(key, parts):
    clean, rng = parts
    A = clean + 0.05 * rng.random(clean.shape, np.float32)
    fit = js.lowrank.nonnegative(key, lambda x: A @ x, 3, method="sketched", like=A[0])
    loss = objective(A, fit.to_dense(), 2)
    assert_close(fit.loss, loss, 1e-3)
    # The fit may reach the SVD's loss, and rounding its entries may then take it just below.
    least = (1 - 1e-5) * objective(A, truncated_svd(A, 3), 2)
    assert least <= loss <= 1.02 * js.lowrank.nonnegative(key, A, 3).loss


@pytest.mark.thorough
def test_new_rows_get_their_nonnegative_least_squares(key, parts):
    clean, rng = parts
    fit, rows = js.lowrank.nonnegative(key, clean, 3), rng.normal(size=(5, 120))
    rows[0, :60] = np.nan
    new = fit.fit_rows(rows)
    expected = [nnls(np.asarray(fit.right, float).T[~np.isnan(row)], row[~np.isnan(row)])[0] for row in rows]
    assert_close(new.left, expected, 1e-4)
    assert_close(new.right, fit.right, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": [[1, -2]]}, r"A\[0, 1\] is -2; pass allow_negative=True"),
        ({"A": -sp.eye_array(9, k=1)}, r"A\[0, 1\] is -1; pass allow_negative=True"),
        ({"A": js.lowrank.observed([0, 1], [0, 0], [1, -2])}, r"values\[1\] is -2"),
        ({"A": [[1, np.nan]], "method": "sketched"}, "takes no weights, missing entries"),
        ({"sketch_rows": 3}, "needs method='sketched'"),
    ],
)
def test_bad_options_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        js.lowrank.nonnegative(key, **{"A": np.ones((3, 4)), "rank": 1} | options)
