"""The check behind a nonnegative fit's `converged`, against SciPy's NNLS in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import jaxsketch as js
from jaxsketch.lowrank._table import Table, with_side
from jaxsketch.lowrank.nmf import _nnls
from jaxsketch.lowrank.nmf._quadratic import Ridged, Weighted, whole


def unevenly_scaled(seed, spread, missing, shape=(120, 20), rank=4):
    """A noisy product in which a few columns are far larger than the rest; its factors; what is known."""
    rng = np.random.default_rng(seed)
    left, right = (rng.gamma(2, size=(rank, size)) for size in shape)
    scales = spread ** (rng.random(shape[1]) ** 4)
    A = np.abs(left.T @ right + 0.1 * rng.normal(size=shape)) * scales
    return np.float32(A), (left, right * scales), rng.random(shape) >= missing


def loss_of(A, W, factors, ridge=0):
    left, right = (np.float64(f) for f in factors)
    return np.sum((W * (A - left.T @ right)) ** 2) + ridge * (np.sum(left**2) + np.sum(right**2))


def best_side(A, W, factors, side, ridge=0):
    basis, (A, W) = np.float64(factors[1 - side]), (x.T if side else x for x in (np.float64(A), W))
    penalty, zeros = ridge**0.5 * np.eye(len(basis)), np.zeros(len(basis))
    x = [nnls(np.vstack([(w * basis).T, penalty]), np.r_[w * a, zeros])[0] for a, w in zip(A, W, strict=True)]
    return (factors[0], np.transpose(x)) if side else (np.transpose(x), factors[1])


@jax.jit(static_argnames="side")
def stepped(model, factors, side, allowed):
    gram, b = model.quadratic(factors[1 - side], side)
    return _nnls.exact_step(model, gram, factors, side), _nnls.dual_step(gram, b, factors[side], allowed)


@pytest.mark.parametrize(("kind", "side"), [("whole", 0), ("weighted", 0), ("ridged", 1)])
@given(seed=st.integers(0, 2**16), digits=st.integers(0, 5), sparsity=st.sampled_from([0, 0.3]))
def test_the_step_is_nnls_and_the_bound_holds(kind, side, seed, digits, sparsity):
    A, planted, is_known = unevenly_scaled(seed, 10.0**digits, 0.4, (15, 9))
    rng, ridge = np.random.default_rng(seed), 0.5 * (kind == "ridged")
    # Components that agree in the large columns, and a start on the wrong face of the orthant.
    factors = [f * rng.uniform(0.8, 1.2, f.shape) * (rng.random(f.shape) >= sparsity) for f in planted]
    W = np.ones(A.shape) if kind == "whole" else np.float32(is_known * rng.uniform(0.5, 2, A.shape))
    if kind == "whole":
        model = whole(jax.random.key(0), js.as_operator(A))
        A = A / np.float32(model.divisor)
        factors[1] /= float(model.divisor)
    else:
        model = Weighted(Table(jnp.where(is_known, A, jnp.nan), jnp.asarray(W)))
        model = Ridged(model, jnp.float32(ridge)) if ridge else model
    factors = tuple(np.float32(f) for f in factors)
    least = loss_of(A, W, best_side(A, W, factors, side, ridge), ridge)
    rounding = (16 * np.finfo(np.float32).eps) ** 2 * np.sum((W * np.float64(A)) ** 2)
    # A step is accurate to a share of the loss before it. The second one starts near the optimum.
    for _ in range(2):
        first = loss_of(A, W, factors, ridge)
        (x, gain), (rough, bound, is_settled) = stepped(model, factors, side, np.float32(first))
        if is_settled:
            assert bound >= 0.9999 * (first - least)
            assert loss_of(A, W, with_side(factors, side, rough), ridge) <= least + first / 4
        assert is_settled or digits > 0 or kind == "weighted" or sparsity
        factors, tolerance = with_side(factors, side, x), 1e-4 * first + rounding
        assert x.min() >= 0
        assert loss_of(A, W, factors, ridge) <= least + tolerance
        assert abs(gain - (first - least)) <= tolerance


def test_an_active_set_at_its_cap_does_not_understate_the_gain(monkeypatch):
    monkeypatch.setattr(_nnls, "_PIVOTS", 0.25)
    A, planted, _ = unevenly_scaled(0, 1, 0, (15, 9))
    W = np.ones_like(A)
    # From one component, one pivot cannot reach all four.
    factors = np.float32(planted[0] * [[1], [0], [0], [0]]), np.float32(planted[1])
    model = Weighted(Table(jnp.asarray(A), jnp.asarray(W)))
    x, gain = jax.jit(lambda f: _nnls.exact_step(model, model.quadratic(f[1], 0)[0], f, 0))(factors)
    least = loss_of(A, W, best_side(A, W, factors, 0))
    assert loss_of(A, W, (x, factors[1])) > 10 * least
    assert gain >= 0.9999 * (loss_of(A, W, factors) - least)


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "missing"), [(np.float32, 0.3), (np.float64, 0)])
def test_converged_is_true_of_columns_of_very_different_scales(dtype, missing):
    rtol, gains = 1e-4, []
    for seed in range(30):
        A, _, W = unevenly_scaled(seed, 10 ** (3 + seed / 10), missing)
        with jax.enable_x64(dtype is np.float64):
            fit = js.lowrank.nonnegative(jax.random.key(seed), dtype(np.where(W, A, np.nan)), 4, rtol=rtol)
        if fit.converged:
            factors = np.asarray(fit.left).T, np.asarray(fit.right)
            first, rounding = loss_of(A, W, factors), (8 * np.finfo(dtype).eps * np.linalg.norm(W * A)) ** 2
            gain = first - loss_of(A, W, best_side(A, W, best_side(A, W, factors, 0), 1))
            gains.append((gain - rounding) / first)
    assert len(gains) >= 20
    # The fit allows ten times rtol, and its factors are rounded once more on the way out.
    assert max(gains) < 11 * rtol
