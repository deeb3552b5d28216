"""Entries, new rows and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsketch as js
from tests.helpers import assert_close, keys
from tests.lowrank.references import least_deviations


def test_entries_are_those_of_the_product(planted, key):
    fit = js.lowrank.lp(key, planted[0], 2)
    rows, columns = np.array([[0], [59], [-2]]), np.array([3, -1])
    assert_close(fit.entries(rows, columns), planted[0][rows, columns], 1e-4)
    assert (fit.shape, fit.rank, fit.entries([], []).shape) == ((60, 40), 2, (0,))
    assert np.isnan(jax.jit(fit.entries)(60, 0))
    for rows, message in ((60, r"rows holds 60, outside the shape \(60, 40\)"), (1.0, "pass integers")):
        with pytest.raises(ValueError, match=message):
            fit.entries(rows, 0)
    with pytest.raises(ValueError, match="pass rows of 40 entries"):
        fit.fit_rows(np.ones((2, 39)))


@pytest.mark.thorough
def test_new_rows_and_their_gradient_agree_with_linear_programs(planted, key):
    clean, rng = planted
    fit, rows = js.lowrank.lp(key, clean, 2), rng.standard_t(2, (4, 40)).astype(np.float32)
    gradient, new = jax.grad(lambda rows: ((new := fit.fit_rows(rows)).loss, new), has_aux=True)(rows)
    coefficients, duals = zip(*(least_deviations(np.asarray(fit.right), row) for row in rows), strict=True)
    assert new.converged
    assert np.array_equal(new.right, fit.right)
    assert_close(new.left, coefficients, 1e-3)
    assert np.median(np.abs(gradient - np.array(duals)).max(axis=1)) < 0.01


@pytest.mark.parametrize(
    "fit",
    [
        lambda key, A, W: js.lowrank.weighted(key, A, 2, W, ridge=0.3 * W[0, 0]),
        lambda key, A, W: js.lowrank.lp(key, A, 2, 1, W, loss=js.losses.huber(0.2 * W[0, 0]), rtol=1e-16),
        lambda key, A, W: js.lowrank.nonnegative(key, jnp.abs(A), 2, W, rtol=1e-16),
    ],
    ids=["ridge", "huber", "nonnegative"],
)
@pytest.mark.thorough
def test_derivatives_of_the_loss_and_the_product_match_differences(x64, key, small, fit):
    (A, W), (dA, dW, C) = small, np.random.default_rng(1).normal(size=(3, 9, 7))

    @jax.jit
    def along(t):
        def outputs(t):
            result = fit(key, jnp.where(np.isnan(A), np.nan, np.nan_to_num(A) + t * dA), W + t * dW)
            return jnp.array([result.loss, jnp.sum(C * result.to_dense())])

        return jax.jvp(outputs, (t,), (1.0,))

    np.testing.assert_allclose(along(0.0)[1], (along(1e-4)[0] - along(-1e-4)[0]) / 2e-4, 1e-3)


@pytest.mark.parametrize("p", [1, np.inf])
@pytest.mark.thorough
def test_the_gradient_at_a_kink_is_the_dual_certificate(x64, key, small, p):
    A, W = small
    loss = jax.grad(lambda A, W: ((fit := js.lowrank.lp(key, A, 2, p, W)).loss, fit), (0, 1), has_aux=True)
    (Y, in_weights), fit = loss(A, W)
    r, y = np.nan_to_num(A - fit.to_dense()), Y / W
    # It is orthogonal to every change of the factors, has dual norm 1, and attains the loss.
    assert max(np.abs(Y @ fit.right.T).max(), np.abs(fit.left.T @ Y).max()) < 1e-6
    assert_close(np.abs(y).max() if p == 1 else np.abs(y).sum(), 1, 0.02)
    assert_close(np.sum(Y * r), fit.loss, 1e-4)
    assert_close(in_weights, y * r, 1e-9)


@pytest.mark.thorough
def test_gradient_at_repeated_zero_singular_values_under_vmap():
    def energy(key, A):
        return jnp.sum(js.lowrank.weighted(key, A, 1).to_dense() ** 2)

    stack = np.array([np.diag([2.0, 0, 0]), np.diag([1.0, 0, 3]), np.zeros((3, 3))])
    expected = [np.diag([4, 0, 0]), np.diag([0, 0, 6]), np.zeros((3, 3))]
    assert_close(jax.jit(jax.vmap(jax.grad(energy, 1)))(keys(3), stack), expected, 1e-4)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(energy, 1), keys(1)[0], stack[0])
