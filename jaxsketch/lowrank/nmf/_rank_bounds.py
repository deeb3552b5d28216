"""Quick bounds on the nonnegative rank of a small matrix without rows or columns of 0, on the host."""

import time

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]

_ROUNDS = 60
_FEWEST_BRANCHES, _MOST_BRANCHES = 1000, 200_000


def fooling_set(is_positive: np.ndarray, deadline: float) -> np.ndarray:
    """Positive entries of which no two can lie in one component: as many as a bounded search finds."""
    entries = np.argwhere(is_positive)
    crossed = is_positive[np.ix_(entries[:, 0], entries[:, 1])]
    is_apart = ~(crossed & crossed.T)
    order = np.argsort(-is_apart.sum(axis=1), kind="stable")
    apart = [
        int.from_bytes(np.packbits(row[order], bitorder="little").tobytes(), "little")
        for row in is_apart[order]
    ]
    best = [0]
    stack: list[tuple[list[int], int]] = [([], (1 << len(entries)) - 1)]
    for branch in range(_MOST_BRANCHES):
        is_late = branch > _FEWEST_BRANCHES and time.monotonic() > deadline
        if not stack or len(best) == min(is_positive.shape) or is_late:
            break
        chosen, allowed = stack.pop()
        if len(chosen) + allowed.bit_count() > len(best) and allowed:
            i = (allowed & -allowed).bit_length() - 1
            stack += [(chosen, allowed ^ 1 << i), ([*chosen, i], allowed & apart[i])]
            best = max(best, [*chosen, i], key=len)
    return entries[np.sort(order[best])]


def numerical_pivots(A: np.ndarray, rtol: float) -> np.ndarray:
    """The places of complete pivoting, one for each singular value that errors of `rtol` cannot explain."""
    count, pivots = np.sum(np.linalg.svd(A, compute_uv=False) > rtol * np.linalg.norm(A)), []
    for _ in range(count):
        i, j = np.unravel_index(np.abs(A).argmax(), A.shape)
        A = A - np.outer(A[:, j], A[i] / A[i, j])
        pivots.append((i, j))
    return np.array(pivots, int).reshape(-1, 2)


def by_extremes(A: np.ndarray, least: int, rtol: float) -> Pair:
    """The smaller factors from A's own columns or rows. Any of a size below `least` owe it to rounding."""
    right, left = _by_extreme_columns(A.T, rtol)
    found = [_by_extreme_columns(A, rtol), (left.T, right.T), (A, np.eye(A.shape[1])), (np.eye(len(A)), A)]
    return min((f for f in found if len(f[1]) >= least and misfit(A, f) <= rtol), key=lambda f: len(f[1]))


def _by_extreme_columns(A: np.ndarray, rtol: float) -> Pair:
    """The columns that are no nonnegative mixture of the others, as the left factor."""
    kept = list(range(A.shape[1]))
    for j in range(A.shape[1]):
        others = [i for i in kept if i != j]
        if (
            others
            and misfit(A[:, [j]], (A[:, others], nonnegative_solve(A[:, others], A[:, [j]]))) <= rtol / 8
        ):
            kept = others
    right = nonnegative_solve(A[:, kept], A)
    right[:, kept] = np.eye(len(kept))
    return A[:, kept], right


def nonnegative_solve(U: np.ndarray, B: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    return np.array([nnls(U, b, maxiter=100 * U.shape[1])[0] for b in B.T]).T


def misfit(A: np.ndarray, factors: Pair) -> float:
    """The largest error of an entry, relative to that entry or, where it is 0, to the least positive one."""
    return float(np.max(np.abs(A - factors[0] @ factors[1]) / np.maximum(A, A[A > 0].min())))


def search_factors(
    A: np.ndarray, size: int, rtol: float, rng: np.random.Generator, deadline: float
) -> Pair | None:
    """One try: alternation from a random start, and then damped Gauss–Newton steps on the positive entries.

    Alternation alone nears an exact factorization too slowly to tell it from a near miss.
    """
    U, V = rng.random((len(A), size)) ** 3, rng.random((size, A.shape[1])) ** 3
    for _ in range(_ROUNDS):
        for X, Y, B in ((U.T, V, A.T), (V, U.T, A)):
            gram, pulls = Y @ Y.T, Y @ B
            for a in range(size):
                X[a] = np.maximum(X[a] + (pulls[a] - gram[a] @ X) / gram[a, a], 1e-9)
    scales = np.sqrt(np.linalg.norm(V, axis=1) / np.linalg.norm(U, axis=0))
    x, damping = np.concatenate([(U * scales).ravel(), (V / scales[:, None]).ravel()]), 1e-2

    def split(x: np.ndarray) -> Pair:
        return x[: U.size].reshape(U.shape), x[U.size :].reshape(V.shape)

    def loss(x: np.ndarray) -> float:
        return float(np.sum((A - np.matmul(*split(x))) ** 2))

    for _ in range(2 * _ROUNDS):
        U, V = split(x)
        if misfit(A, (U, V)) <= rtol:
            return U, V
        if damping > 1e4 or time.monotonic() > deadline:
            break
        r = A - U @ V
        descent = np.concatenate([(r @ V.T).ravel(), (U.T @ r).ravel()])
        cross = np.einsum("ib,aj->iabj", U, V).reshape(U.size, V.size)
        hessian = np.block(
            [[np.kron(np.eye(len(U)), V @ V.T), cross], [cross.T, np.kron(U.T @ U, np.eye(V.shape[1]))]]
        )
        trial = _bounded_step(hessian + damping * np.eye(len(x)), descent, x)
        x, damping = (
            (trial, max(damping / 5, 1e-13)) if loss(trial) < loss(x) * (1 - 1e-4) else (x, 10 * damping)
        )
    return None


def _bounded_step(hessian: np.ndarray, descent: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Newton's step, with the unknowns that it would make negative held at 0."""
    is_free = (x > 0) | (descent > 0)
    while True:
        new = np.zeros_like(x)
        pull = descent[is_free] + hessian[np.ix_(is_free, ~is_free)] @ x[~is_free]
        new[is_free] = x[is_free] + np.linalg.solve(hessian[np.ix_(is_free, is_free)], pull)
        if new.min() >= 0:
            return new
        is_free &= new >= 0
