"""Least squares, robust regression and basis pursuit, against SciPy, scikit-learn, statsmodels and spgl1."""

import argparse
import logging
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import spgl1
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import HuberRegressor
from statsmodels.regression.quantile_regression import QuantReg

import jaxsketch as js
from benchmarks.harness import Result, race, time_together


def least_squares(arguments: argparse.Namespace) -> Iterator[Result]:
    """200,000 x 500, float64, condition number 1e8, with a known solution; residuals of three lengths."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    left = rng.standard_normal((200_000, 501))
    for _ in range(2):
        left = left @ np.linalg.inv(linalg.cholesky(left.T @ left))
    A = left[:, :500] @ (np.logspace(0, -8, 500)[:, None] * np.linalg.qr(rng.standard_normal((500, 500)))[0])
    x, outside = rng.standard_normal(500) / 500**0.5, left[:, 500].copy()
    del left
    sides = {length: A @ x + length * outside for length in (1e-6, 1e-3, 1.0)}
    direct = linalg.lstsq(A, np.stack(list(sides.values()), axis=1))[0].T
    with jax.enable_x64(True):
        device = jnp.asarray(A)
        # The driver gelsy takes nearly twice as long as the default.
        peers = {"SciPy": partial(linalg.lstsq, A, sides[1e-3], check_finite=False)}
        yield race("time", partial(js.lstsq, key, device, sides[1e-3]), peers, 3, 2)
        for (length, b), theirs in zip(sides.items(), direct, strict=True):
            solution = js.lstsq(key, device, b)
            both = np.asarray(solution.x), theirs
            (mine, peer), errors = (linalg.norm(b - A @ v) for v in both), [linalg.norm(v - x) for v in both]
            measured = (
                f"residuals differ by {abs(mine / peer - 1):.0e}; forward error {errors[0]:.1e} against "
                f"{errors[1]:.1e}; {solution.num_iterations} iterations"
            )
            met = bool(solution.converged and abs(mine / peer - 1) <= 1e-10 and errors[0] <= 10 * errors[1])
            yield Result(f"residual {length:g}", measured, "1e-10; within 10x", met, {"errors": errors})


def _heavy_tailed(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((200_000, 50)), rng.standard_normal(50)
    return A, A @ x + rng.standard_t(2, len(A)), x


def huber(arguments: argparse.Namespace) -> Iterator[Result]:
    """200,000 x 50 with Student's t noise of 2 degrees of freedom; both sides also estimate the scale."""
    (A, b, x), key = _heavy_tailed(arguments.seed), jax.random.key(arguments.seed)
    model = HuberRegressor(epsilon=1.35, alpha=0, fit_intercept=False)
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            data = A.astype(dtype), b.astype(dtype)
            ours = partial(
                js.regression.fit, key, *map(jnp.asarray, data), js.losses.huber(1.35), scale="mad"
            )
            peers = {
                "scikit-learn": partial(model.fit, A, b),
                "scikit-learn, same dtype": partial(model.fit, *data),
            }
            yield race(
                dtype.__name__,
                ours,
                peers if dtype is np.float32 else {"scikit-learn": peers["scikit-learn"]},
                5,
                2,
            )
            fit = ours()
            mine, peer = linalg.norm(fit.x - x), linalg.norm(model.fit(A, b).coef_ - x)
            measured = f"{mine:.4f} against {peer:.4f}; {fit.num_iterations} steps, converged {fit.converged}"
            yield Result(f"{dtype.__name__}, error in x", measured)


def least_deviations(arguments: argparse.Namespace) -> Iterator[Result]:
    """The l1 fit to the same data."""
    (A, b, _), key = _heavy_tailed(arguments.seed), jax.random.key(arguments.seed)
    solved = []

    def theirs() -> None:
        solved.append(QuantReg(b, A).fit(0.5, vcov="iid").params)

    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            ours = partial(
                js.regression.fit, key, jnp.asarray(A, dtype), jnp.asarray(b, dtype), js.losses.lp(1)
            )
            yield race(dtype.__name__, ours, {"statsmodels": theirs}, 1, 10)
            fit = ours()
            excess = float(np.abs(b - A @ np.float64(fit.x)).sum() / np.abs(b - A @ solved[-1]).sum() - 1)
            measured = f"{excess:+.1e} beside statsmodels; {fit.num_iterations} steps"
            yield Result(
                f"{dtype.__name__}, objective", measured, "within 1e-6", excess <= 1e-6, {"excess": excess}
            )


def basis_pursuit(arguments: argparse.Namespace) -> Iterator[Result]:
    """1000 x 5000 Gaussian with 150 normal nonzeros; the peer in each setting that reaches the error."""
    rng = np.random.default_rng(arguments.seed)
    A, x = rng.standard_normal((1000, 5000)) / 1000**0.5, np.zeros(5000)
    x[rng.choice(5000, 150, replace=False)] = rng.standard_normal(150)
    logging.getLogger("spgl1.spgl1").setLevel(logging.ERROR)

    def error(found: np.ndarray) -> float:
        return float(linalg.norm(np.float64(found) - x) / linalg.norm(x))

    peers = {}
    for dtype in (np.float32, np.float64):
        # spgl1 makes this operator itself, and asks `np.isreal` of it, which recent NumPy cannot answer.
        operator = aslinearoperator(A.astype(dtype))
        operator.imag = np.float64(0)
        for tolerance in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6):
            call = partial(spgl1.spg_bp, operator, (A @ x).astype(dtype), opt_tol=tolerance, iter_lim=2000)
            if error(call()[0]) < 1e-4:
                peers[f"spgl1, {dtype.__name__}, opt_tol={tolerance:g}"] = call
                break
    ours = partial(js.sensing.basis_pursuit, jnp.asarray(A), jnp.asarray(A @ x))
    yield race("time", ours, peers, 7, 2)
    solution = ours()
    measured = f"{error(solution.x):.1e}; {solution.num_iterations} iterations"
    yield Result(
        "relative error", measured, "under 1e-4", bool(solution.converged and error(solution.x) < 1e-4)
    )


def narrowing(arguments: argparse.Namespace) -> Iterator[Result]:
    """What the check of precision adds to a call on float64 data that float32 serves well."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    for n, d in ((200, 5), (200_000, 20), (2000, 500)):
        A, b = np.column_stack([np.ones(n), 1000 + 10 * rng.normal(size=(n, d - 1))]), rng.normal(size=n)
        calls = {
            "checked": lambda A=A, b=b: js.lstsq(key, A, b),
            "cast": lambda A=A, b=b: js.lstsq(key, jnp.asarray(A), jnp.asarray(b)),
        }
        times = time_together(calls, 21)
        ratio = float(np.median(np.divide(times["checked"].rounds, times["cast"].rounds)))
        measured = f"{ratio:.2f}x: {times['checked']} against {times['cast']} after the caller's own cast"
        yield Result(f"lstsq, {n:,} x {d}", measured, "at most 1.1x the time", ratio <= 1.1, {"ratio": ratio})
