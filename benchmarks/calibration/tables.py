"""Calls on tall tables: decompositions, regressions and low-rank fits."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.linalg import lapack
from scipy.optimize import linprog, nnls

import jaxsketch as js
from benchmarks.calibration.draws import Draw, Outcome, as_given, of_estimate, ratio, tall

RTOL = 1e-3
# The reference gives a value of 0 as up to ten times this share of the columns.
_OWN_ROUNDING = 1e-15


def _triplets(A: np.ndarray) -> tuple[np.ndarray, ...]:
    """By Jacobi's method, which finds small values of a matrix with columns of any scales."""
    s, u, v, work, *_ = lapack.dgejsv(A, joba=0, jobu=0, jobv=0)
    return u, s * work[0] / work[1], v


def _of_values(draw: Draw, A: np.ndarray, found: Any, converged: Any) -> Outcome:
    """The tolerance is rtol · s, and the rounding of the columns that the vector uses."""
    _, s, v = _triplets(A)
    used = np.linalg.norm(np.linalg.norm(A, axis=0)[:, None] * v, axis=0)
    tolerances = (RTOL * s + (0.4 * draw.eps + _OWN_ROUNDING) * used)[: len(found)]
    return Outcome(bool(converged), ratio(found - s[: len(found)], tolerances))


def _wide(draw: Draw) -> np.ndarray:
    return tall(draw, 20 if draw.number % 4 == 2 else 150)


def svd(draw: Draw) -> Outcome:
    A = _wide(draw)
    s = np.asarray(js.svd(draw.key, as_given(draw, A), min(3, A.shape[1]), rtol=RTOL).s, float)
    return _of_values(draw, A, s, np.isfinite(s).all())


def pca(draw: Draw) -> Outcome:
    A = _wide(draw)
    found = js.spectral.pca(draw.key, as_given(draw, A), min(3, A.shape[1]))
    moved = A - A[0]
    s = np.sqrt(np.asarray(found.explained_variance, float) * (len(A) - 1))
    return _of_values(draw, moved - moved.mean(axis=0), s, found.converged)


@jax.jit
def _variance_slopes(key: Any, A: Any) -> Any:
    def value(units: Any) -> tuple[Any, Any]:
        found = js.spectral.pca(key, A * units, min(3, A.shape[1]))
        return jnp.sum(jnp.log(found.explained_variance)) / 2, found.converged

    return jax.grad(value, has_aux=True)(jnp.ones(A.shape[1], A.dtype))


def pca_gradient(draw: Draw) -> Outcome:
    """Of Σ log s in the columns' units, which is Σ v². The vectors' tolerance is rtol over the gap."""
    A = tall(draw, 150)
    slopes, converged = _variance_slopes(draw.key, A.astype(draw.dtype))
    moved, rank = A - A[0], min(3, A.shape[1])
    _, s, v = _triplets(moved := moved - moved.mean(axis=0))
    used = np.linalg.norm(np.linalg.norm(moved, axis=0) * v[:, rank - 1])
    with np.errstate(all="ignore"):
        tolerance = (RTOL * s[rank - 1] + (draw.eps + 10 * _OWN_ROUNDING) * used) / (
            s[rank - 1] - np.append(s, 0)[rank]
        )
    # Without a gap there is no derivative to be wrong about.
    excess = ratio(slopes - np.sum(v[:, :rank] ** 2, axis=1), tolerance) if tolerance < 1 else 0
    return Outcome(bool(converged), excess)


def approximation_error(draw: Draw) -> Outcome:
    A = tall(draw, 150)
    factors = js.svd(draw.key, given := as_given(draw, A, False), 1)
    u, s, vh = (np.asarray(part, float) for part in factors)
    found = js.spectral.approximation_error(jax.random.fold_in(draw.key, 1), given, factors)
    return of_estimate(found, np.linalg.norm(A - (u * s) @ vh), draw.eps)


def _regression(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    return _planted(draw)[:2]


def _planted(draw: Draw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the true coefficients, but for the intercept's."""
    A, rng = tall(draw, 8, 5000), draw.rng
    A[:, 0] = 1
    moved = A - A.mean(axis=0)
    x = rng.normal(size=A.shape[1]) / np.maximum(moved.std(axis=0), 1e-300)
    b = moved @ x + rng.standard_t(draw.pick(30, 5, 1), len(A)) * draw.pick(1, 1e-3)
    return A, b.astype(draw.dtype).astype(float), x[1:]


def slopes(draw: Draw, fit: Callable[..., Any]) -> Outcome:
    """The tolerance is half of the 95% interval. That of an undetermined coefficient holds everything."""
    A, b, truth = _planted(draw)
    found = fit(draw.key, as_given(draw, A, False), b.astype(draw.dtype))
    if not truth.size:
        return Outcome(bool(found.converged), 0)
    x, high = np.asarray(found.x, float)[1:], np.asarray(found.interval()[1], float)[1:]
    return Outcome(bool(found.converged), ratio(x - truth, high - x), np.mean(np.abs(x - truth) <= high - x))


def ridge(draw: Draw) -> Outcome:
    """No step along the gradient of a single coefficient may gain 1e-5 of the loss, beyond rounding."""
    (A, b), loss = (
        _regression(draw),
        draw.pick(js.losses.huber(), js.losses.quantile(0.5), js.losses.quantile(0.95)),
    )
    penalty = np.var(A, axis=0) * len(A) * draw.pick(1e-4, 1e-2, 1)
    found = js.regression.fit(draw.key, as_given(draw, A, False), b.astype(draw.dtype), loss, ridge=penalty)
    x, r, (c,) = np.asarray(found.x, float), b - A @ np.asarray(found.x, float), loss._constants

    def total(step: np.ndarray) -> float:
        t = r - A @ step
        return (
            np.sum(special.huber(c, t) if c > 1 else np.maximum(c * t, (c - 1) * t))
            + penalty @ (x + step) ** 2
        )

    if not found.converged:
        return Outcome(False, 0)
    # Centred columns, which the intercept makes up for.
    steps = np.eye(len(x)) - np.outer(np.arange(len(x)) > 0, np.eye(len(x))[0]) * A.mean(axis=0)[:, None]
    steps /= np.maximum(np.std(A @ steps.T, axis=0), 1e-300)[:, None] + (np.ptp(A, axis=0) == 0)[:, None]
    first = total(0 * x)
    least = min(total(sign * 4.0**-power * step) for step in steps for sign in (1, -1) for power in range(12))
    return Outcome(
        True, ratio(max(first - least, 0), 1e-5 * first + draw.eps * np.sum(np.abs(A) @ np.abs(x)))
    )


def lstsq(draw: Draw) -> Outcome:
    """The tolerance is Karlson and Waldén's backward error, of 64 ε once the columns have unit length."""
    A, b = _regression(draw)
    found = js.lstsq(draw.key, as_given(draw, A), b.astype(draw.dtype))
    x, lengths = np.asarray(found.x, float), np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    (u, s, _), r = np.linalg.svd(A / lengths, full_matrices=False), b - A @ x
    size = np.hypot(s * np.linalg.norm(lengths * x), np.linalg.norm(r)) + draw.eps * np.linalg.norm(b)
    return Outcome(bool(found.converged), ratio(np.linalg.norm(s * (u.T @ r) / size), 64 * draw.eps * s[0]))


@jax.jit
def _prediction_slopes(key: Any, A: Any, b: Any) -> Any:
    def value(b: Any) -> tuple[Any, Any]:
        found = js.lstsq(key, A, b)
        return A[0] @ found.x, found.converged & (found.rank == A.shape[1])

    return jax.grad(value, has_aux=True)(b)


def lstsq_gradient(draw: Draw) -> Outcome:
    """A row of the hat matrix, to 64 ε times the condition number."""
    A, b = _regression(draw)
    slopes, converged = _prediction_slopes(draw.key, A.astype(draw.dtype), b.astype(draw.dtype))
    u, s, _ = np.linalg.svd(A / np.maximum(np.linalg.norm(A, axis=0), 1e-300), full_matrices=False)
    error = np.linalg.norm(slopes - u @ u[0]) * s[-1]
    return Outcome(bool(converged), ratio(error, 64 * draw.eps * s[0] * np.linalg.norm(u[0])))


def _basis(draw: Draw, A: np.ndarray) -> np.ndarray:
    """Of the directions that the precision resolves beyond doubt."""
    u, s, _ = np.linalg.svd(A / np.maximum(np.linalg.norm(A, axis=0), 1e-300), full_matrices=False)
    return u[:, s > 64 * draw.eps * s[0]] * len(A) ** 0.5


def least_quantile_loss(B: np.ndarray, r: np.ndarray, q: float) -> float:
    """Of r − B z, by linear programs on the rows nearest to 0. The others must keep their sides."""
    unit, count = np.median(np.abs(r)) or np.abs(r).max() or 1, 1000
    while True:
        near = np.argsort(np.abs(r))[:count]
        slopes = np.where(r > 0, q, q - 1)
        slopes[near] = 0
        found = linprog(-r[near] / unit, A_eq=B[near].T, b_eq=-slopes @ B, bounds=(q - 1, q))
        rest = r + unit * B @ found.eqlin.marginals if found.success else None
        if rest is not None and not np.any(slopes * rest < 0):
            return float(np.sum(np.maximum(q * rest, (q - 1) * rest)))
        if count >= len(r):
            return float("nan")
        count *= 4


def quantile(draw: Draw) -> Outcome:
    """The tolerance is 1e-6 of the loss, and what rounding x adds to that."""
    (A, b), q = _regression(draw), draw.pick(0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
    found = js.regression.fit(draw.key, as_given(draw, A, False), b.astype(draw.dtype), js.losses.quantile(q))
    x = np.asarray(found.x, float)
    if not found.converged:
        return Outcome(False, 0)
    r = b - A @ x
    least = least_quantile_loss(_basis(draw, A), r, q)
    rounding = draw.eps * np.abs(A) @ np.abs(x)
    tolerance = 1e-6 * least + np.sum(np.where(np.abs(r) < 10 * rounding, rounding, 0))
    return Outcome(True, ratio(max(np.sum(np.maximum(q * r, (q - 1) * r)) - least, 0), tolerance))


def huber(draw: Draw) -> Outcome:
    """The tolerance is rtol of the residuals, for the step that IRLS still takes; and the rounding of x."""
    A, b = _regression(draw)
    found = js.regression.fit(draw.key, as_given(draw, A, False), b.astype(draw.dtype))
    x, B = np.asarray(found.x, float), _basis(draw, A)
    if not found.converged:
        return Outcome(False, 0)
    first = r = b - A @ x
    for _ in range(30):
        weights = 1.345 / np.maximum(np.abs(r), 1.345)
        r = r - B @ np.linalg.solve(B.T @ (weights[:, None] * B), (weights * r) @ B)
    tolerance = max(draw.eps ** (2 / 3), 1e-8) * np.linalg.norm(weights * r) + draw.eps * np.linalg.norm(
        np.abs(A) @ np.abs(x)
    )
    return Outcome(True, ratio(np.linalg.norm(weights * (r - first)), tolerance))


def _incomplete(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    """A table of rank 2 and noise, and which of its entries are known."""
    (n, d), rng = {"one": (2, 1), "few": (7, 4)}.get(draw.form, (120, 20)), draw.rng
    kind = "plain" if draw.is_easy else draw.pick("scales", "offsets", "heavy", "apart", "uneven")
    noise = rng.standard_t(3 if kind == "heavy" else 100, (n, d)) * draw.pick(0.3, 0.03)
    A = rng.gamma(2, size=(n, 2)) @ rng.gamma(2, size=(2, d)) + noise
    if kind == "scales":
        A *= min(draw.condition, 1e8) ** (rng.random(d) ** 4)
    elif kind == "offsets":
        A += min(draw.condition, 1e4) * rng.random(d)
    is_known = rng.random((n, d)) < (np.geomspace(0.9, 0.06, d) if kind == "uneven" else 0.7)
    if kind == "apart":
        is_known &= (np.arange(n) < n // 2)[:, None] == (np.arange(d) < d // 2)
    is_known[0, 0] = True
    return (A * draw.scale).astype(draw.dtype).astype(float), is_known


def _known(draw: Draw, A: np.ndarray, is_known: np.ndarray) -> Any:
    values = np.where(is_known, A, np.nan).astype(draw.dtype)
    return (
        js.lowrank.observed(*np.indices(A.shape).reshape(2, -1), values.ravel())
        if draw.form == "sparse"
        else values
    )


def lowrank(draw: Draw, name: str) -> Outcome:
    """Exact regressions of all rows and then all columns must lower the loss by no more than rtol."""
    (A, is_known), rtol, p = _incomplete(draw), 1e-4, 1 if name == "lp" else 2
    A = np.abs(A)
    found = getattr(js.lowrank, name)(draw.key, _known(draw, A, is_known), min(2, A.shape[1]), rtol=rtol)
    if not found.converged:
        return Outcome(False, 0)
    factors = [np.array(found.left, float), np.array(found.right, float).T]

    def loss() -> float:
        return np.sum(np.abs(A - factors[0] @ factors[1].T)[is_known] ** p)

    first, residuals = loss(), np.abs(A - factors[0] @ factors[1].T)[is_known]
    rounding = np.sum((residuals + 2 * draw.eps * A[is_known]) ** p - residuals**p)
    for side, (table, mask) in enumerate(((A, is_known), (A.T, is_known.T))):
        for i in np.flatnonzero(mask.any(axis=1)):
            B, b, x = factors[1 - side][mask[i]], table[i, mask[i]], factors[side][i]
            for _ in range(20 if p == 1 else 1):
                w = (np.abs(b - B @ x) + 1e-9 * b.max()) ** (p / 2 - 1)
                new = nnls(B, b)[0] if name == "nonnegative" else np.linalg.lstsq(w[:, None] * B, w * b)[0]
                x[:] = new if np.sum(np.abs(b - B @ new) ** p) <= np.sum(np.abs(b - B @ x) ** p) else x
    return Outcome(True, ratio([first - loss(), first - float(found.loss)], rtol * first + rounding))


def grouped(draw: Draw) -> Outcome:
    """As `lowrank`, on a whole table whose weights span up to the root of the condition number."""
    A, rtol = np.float64(_incomplete(draw)[0]), 1e-4
    values = (draw.condition ** (draw.rng.random((3, 2)) / 2)).astype(draw.dtype)
    rows, columns = draw.rng.integers(3, size=len(A)), draw.rng.integers(2, size=A.shape[1])
    weights, W = js.lowrank.grouped(values, rows, columns), np.float64(values)[rows][:, columns]
    found = js.lowrank.weighted(
        draw.key, A.astype(draw.dtype), min(2, A.shape[1]), weights, method="alternating", rtol=rtol
    )
    left, right = np.array(found.left, float), np.array(found.right, float)
    residuals = W * np.abs(A - left @ right)
    first, rounding = (
        np.sum(residuals**2),
        np.sum((residuals + 2 * draw.eps * W * np.abs(A)) ** 2 - residuals**2),
    )
    left = (np.linalg.pinv(W[:, :, None] * right.T) @ (W * A)[:, :, None])[..., 0]
    right = (np.linalg.pinv(W.T[:, :, None] * left) @ (W * A).T[:, :, None])[..., 0].T
    gains = first - np.sum((W * (A - left @ right)) ** 2), first - float(found.loss)
    return Outcome(bool(found.converged), ratio(gains, rtol * first + rounding))


def weighted_optimum(draw: Draw) -> Outcome:
    """Two columns at rank 1, against a scan of the slope t of the right factor (1, t).

    A lower bound that is above the scan's least loss by 1e-6 of it counts as one tolerance.
    """
    kind, rng = "plain" if draw.is_easy else draw.pick("weights", "columns", "rows", "near"), draw.rng
    A, spread = rng.normal(size=(4, 2)), draw.condition ** -rng.random((4, 2))
    W = rng.uniform(0.3, 3, A.shape) * (spread if kind in ("plain", "weights") else 1)
    A *= {"columns": spread[0], "rows": spread[:, :1]}.get(kind, 1)
    if kind == "near":
        A = np.outer(A[:, 0], A[0]) + spread[0, 0] * rng.normal(size=A.shape)
    A, W = ((x.astype(draw.dtype)).astype(float) for x in (A * draw.scale, W))
    found = js.lowrank.weighted_optimum(draw.key, A.astype(draw.dtype), 1, W.astype(draw.dtype))
    steps = np.outer([-1, 1], np.geomspace(1e-17, 1e17, 50_000)).reshape(-1, 1)
    t = ((1 + steps) * A[:, 1] / A[:, 0]).reshape(-1, 1)
    least = np.sum((t * A[:, 0] - A[:, 1]) ** 2 / ((t / W[:, 0]) ** 2 + W[:, 1] ** -2), axis=1).min()
    loss = np.sum((W * (A - found.left @ found.right)) ** 2)
    rounding = (loss**0.5 + 4 * np.finfo(float).eps * np.linalg.norm(W * A)) ** 2 - loss
    errors = max(found.lower - least, 0), max(loss - least, 0), found.upper - loss
    return Outcome(found.converged, ratio(errors, np.array([1e-6, 0.01, 1e-6]) * least + rounding))


def counts(draw: Draw) -> Outcome:
    """Fifty rounds of plain multiplicative updates must lower the loss by no more than rtol each."""
    (A, is_known), rtol = _incomplete(draw), 1e-5
    found = js.lowrank.nonnegative(
        draw.key, _known(draw, A := np.abs(A), is_known), min(2, A.shape[1]), loss="kl", rtol=rtol
    )
    left, right = np.array(found.left, float), np.array(found.right, float)
    first = np.sum(special.kl_div(A, left @ right)[is_known])
    left, right = (f + 1e-12 * f.max() for f in (left, right))
    for _ in range(50):
        left *= (is_known * A / (left @ right + 1e-300)) @ right.T / (is_known @ right.T + 1e-300)
        right *= left.T @ (is_known * A / (left @ right + 1e-300)) / (left.T @ is_known + 1e-300)
    gains = first - np.sum(special.kl_div(A, left @ right)[is_known]), first - float(found.loss)
    return Outcome(bool(found.converged), ratio(gains, 50 * rtol * first + draw.eps * A[is_known].sum()))


def complete(draw: Draw, robust: bool, types: str | None = None) -> Outcome:
    A, is_known = _incomplete(draw)
    given = np.where(is_known, A, np.nan).astype(draw.dtype) if types else _known(draw, A, is_known)
    found = js.lowrank.complete(draw.key, given, None if types else min(4, A.shape[1]), robust, types=types)
    places = np.nonzero(~is_known & is_known.any(axis=0))
    if not places[0].size:
        return Outcome(bool(found.converged), 0)
    low, high = (np.asarray(end, float) for end in found.interval(*places))
    scores = np.abs(A[places] - (low + high) / 2) / ((high - low) / 2 + draw.eps * np.abs(A[places]))
    return Outcome(bool(found.converged), ratio(np.sqrt(np.mean(scores**2)), 1), np.mean(scores <= 1))


def discrete(draw: Draw) -> Outcome:
    """No other choice for one row may gain an entry; a single one counts as ten tolerances."""
    rng, noise = draw.rng, 0.02 if draw.is_easy else draw.pick(0.1, 0.3, 0.5)
    A = (rng.integers(2, size=(40, 3)) @ rng.integers(2, size=(3, 30)) + (rng.random((40, 30)) < noise)) % 2
    found = js.lowrank.discrete(draw.key, A, 3)
    words = np.array(list(itertools.product((0, 1), repeat=3))) @ np.asarray(found.right) % 2
    return Outcome(
        bool(found.converged), 11 * abs(int(found.loss) - (A[:, None] != words).sum(axis=2).min(axis=1).sum())
    )


def _measured(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    (m, n), rng = {"one": (1, 1), "few": (4, 7)}.get(draw.form, (40, 100)), draw.rng
    kind = "plain" if draw.is_easy else draw.pick("columns", "rows", "signal", "dense")
    S, spread = rng.normal(size=(m, n)), min(draw.condition, 1e6) ** -rng.random((m + n, 1))
    x = rng.normal(size=n) * (rng.permutation(n) < (n if kind == "dense" else 5))
    S *= spread[:m] if kind == "rows" else spread[m:].T if kind == "columns" else 1
    S = (S * draw.scale).astype(draw.dtype).astype(float)
    return S, (S @ (x * spread[m:, 0] if kind == "signal" else x)).astype(draw.dtype).astype(float)


def basis_pursuit(draw: Draw) -> Outcome:
    """Feasible, and no longer than the linear program's x, both to rtol."""
    S, y = _measured(draw)
    found, rtol = js.sensing.basis_pursuit(S.astype(draw.dtype), y.astype(draw.dtype), rtol=1e-5), 1e-5
    x, rows, size = (
        np.asarray(found.x, float),
        np.linalg.norm(S, axis=1),
        np.abs(y / np.linalg.norm(S, axis=1)).max(),
    )
    least = (
        size * linprog(np.ones(2 * len(x)), A_eq=np.hstack([S, -S]) / rows[:, None], b_eq=y / rows / size).fun
    )
    shares = np.linalg.norm(S @ x - y) / np.linalg.norm(y), max(np.abs(x).sum() / least - 1, 0)
    return Outcome(bool(found.converged), ratio(shares, rtol))


def subspace_pursuit(draw: Draw) -> Outcome:
    """The residual is the least on the support that was found."""
    S, y = _measured(draw)
    found = js.sensing.subspace_pursuit(S.astype(draw.dtype), y.astype(draw.dtype), min(5, len(y)))
    x = np.asarray(found.x, float)
    columns = S[:, x != 0] / np.linalg.norm(S[:, x != 0], axis=0)
    least = np.linalg.norm(y - columns @ np.linalg.lstsq(columns, y)[0])
    rounding = 64 * draw.eps * np.linalg.norm(np.abs(S) @ np.abs(x))
    return Outcome(bool(found.converged), ratio(np.linalg.norm(y - S @ x) - least, rounding))


def p_to_q(draw: Draw, name: str) -> Outcome:
    """At p = q = 2, to 1e-3; and the rounding of the columns that the vector uses."""
    A = tall(draw, 6, 50)[:50]
    found, at = getattr(js.lowerbounds, name)(draw.key, A.astype(draw.dtype), 2, 2), -(name != "p_to_q_norm")
    _, s, v = _triplets(A)
    tolerance = RTOL * s[at] + draw.eps * np.linalg.norm(np.linalg.norm(A, axis=0) * v[:, at])
    return Outcome(bool(found.converged), ratio(float(found.value) - s[at], tolerance))


CHECKS: dict[str, Callable[[Draw], Outcome]] = {
    "svd": svd,
    "pca": pca,
    "pca:gradient": pca_gradient,
    "approximation_error": approximation_error,
    "lstsq": lstsq,
    "lstsq:gradient": lstsq_gradient,
    "fit:quantile": quantile,
    "fit:huber": huber,
    "fit:ridge": ridge,
    "lstsq:interval": partial(slopes, fit=js.lstsq),
    "fit:huber:interval": partial(slopes, fit=js.regression.fit),
    "fit:quantile:interval": partial(slopes, fit=partial(js.regression.fit, loss=js.losses.quantile(0.9))),
    "nonnegative:kl": counts,
    **{name: partial(lowrank, name=name) for name in ("weighted", "lp", "nonnegative")},
    "weighted:grouped": grouped,
    "weighted_optimum": weighted_optimum,
    "complete": partial(complete, robust=False),
    "complete:robust": partial(complete, robust=True),
    "complete:types": partial(complete, robust=False, types="auto"),
    "discrete": discrete,
    "basis_pursuit": basis_pursuit,
    "subspace_pursuit": subspace_pursuit,
    **{name: partial(p_to_q, name=name) for name in ("p_to_q_norm", "p_to_q_minimum")},
}
