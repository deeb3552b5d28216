"""Optima found without the library."""

import itertools

import numpy as np
from scipy import optimize


def objective(A, product, p, W=1):
    sizes = np.abs(W * (np.asarray(A, float) - np.asarray(product, float)))
    return np.nanmax(sizes) if p == np.inf else np.nansum(sizes**p)


def truncated_svd(A, rank):
    u, s, vh = np.linalg.svd(np.nan_to_num(np.asarray(A, float)), full_matrices=False)
    return (u * s)[:, :rank] @ vh[:rank]


def loss_along(A, V, p, W=1):
    """For each row v of V, the least loss of u vᵀ: at a breakpoint for p <= 1, and else by trisection."""
    V, weighted = V[:, None], np.nan_to_num(W * np.ones_like(A) + 0 * A)
    A = np.nan_to_num(A)

    def rows(u):
        sizes = np.abs(weighted * (A - u[..., None] * V))
        return sizes.max(axis=-1) if p == np.inf else (sizes**p).sum(axis=-1)

    ratios = A / np.where(V == 0, np.inf, V)
    if p <= 1:
        return np.min([rows(ratios[..., j]) for j in range(A.shape[1])], axis=0).sum(axis=-1)
    low, high = ratios.min(axis=-1), ratios.max(axis=-1)
    for _ in range(70):
        first, second = (2 * low + high) / 3, (low + 2 * high) / 3
        is_left = rows(first) < rows(second)
        low, high = np.where(is_left, low, first), np.where(is_left, second, high)
    return rows(low).max(axis=-1) if p == np.inf else rows(low).sum(axis=-1)


def best_rank_one(A, p, W=1):
    """For three columns: all directions on a grid and at the kinks, then finer grids around the best."""
    steps = np.array(list(itertools.product(np.linspace(-1, 1, 13), repeat=3)))
    V = steps[np.abs(steps).max(axis=1) == 1]
    # For p <= 1 the best direction may take its ratios from two different rows.
    ratios = [
        np.nan_to_num(A[:, j]) / np.nan_to_num(np.where(A[:, i] == 0, 1, A[:, i]), nan=1)
        for i in range(3)
        for j in range(3)
    ]
    for i in range(3):
        V = np.vstack([V, *itertools.product(*(ratios[3 * i + j] if j != i else [1] for j in range(3)))])
    for width in 0.2 * 0.4 ** np.arange(12):
        v = V[np.argmin(loss_along(A, V, p, W))]
        V = v / np.abs(v).max() + width * np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=3)))
    return loss_along(A, V, p, W).min()


def least_squares(A, rank, W=1, ridge=0.0, lower=-np.inf, starts=6):
    """The least loss that SciPy's solver finds on both factors at once."""
    (n, d), is_seen, rng = A.shape, ~np.isnan(A), np.random.default_rng(0)

    def residuals(x):
        return np.append(
            (W * (A - x[: n * rank].reshape(n, -1) @ x[n * rank :].reshape(-1, d)))[is_seen], ridge**0.5 * x
        )

    options = {"bounds": (lower, np.inf), "ftol": 1e-13, "xtol": 1e-13, "max_nfev": 200}
    return min(
        2 * optimize.least_squares(residuals, rng.random((n + d) * rank), **options).cost
        for _ in range(starts)
    )


def least_deviations(V, a):
    """The coefficients of a on the rows of V, and the dual solution."""
    k, d = V.shape
    bounds = [(None, None)] * k + [(0, None)] * (2 * d)
    found = optimize.linprog(
        [0] * k + [1] * (2 * d), A_eq=np.c_[V.T, np.eye(d), -np.eye(d)], b_eq=a, bounds=bounds
    )
    return found.x[:k], found.eqlin.marginals
