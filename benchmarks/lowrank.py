"""Robust, weighted and nonnegative low rank against rpca, scikit-learn and published optima."""

import contextlib
import functools
import io
import warnings
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np
from scipy.io import loadmat

import jaxsketch as js
from benchmarks.harness import Result, race, time_together, timed
from benchmarks.isolated import in_own_process, peak_gigabytes
from benchmarks.problems import data_file

# Hong and Fitzgibbon, "Secrets of matrix factorization", table 4: the rank and the best known RMS.
BEST_KNOWN = {"dino_trimmed": (4, 1.084673), "giraffe": (6, 0.322795)}


def _rpca(A: np.ndarray, rank: int, tol: float = 1e-5) -> np.ndarray:
    from rpca import RobustPCA

    with contextlib.redirect_stdout(io.StringIO()):
        model = RobustPCA(rank, tol=tol, verbose=False).fit(A)
    return model.low_rank_ + model.mean_


def robust(arguments: Namespace) -> Iterator[Result]:
    """A planted 2,000 x 1,000 matrix of rank 10 with uniform outliers, in float32."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    clean = rng.normal(size=(2000, 10)) @ rng.normal(size=(10, 1000))

    def error(product: np.ndarray) -> float:
        return float(np.linalg.norm(product - clean) / np.linalg.norm(clean))

    for share, size in ((0.1, 50), (0.3, 50), (0.1, 1e6)):
        name, is_hit = f"{share:.0%} hit by {size:g}", rng.random(clean.shape) < share
        A = (clean + is_hit * rng.uniform(-size, size, clean.shape)).astype(np.float32)
        # The peer subtracts column means, which outliers spoil, and needs one more rank to undo that. It gets
        # the loosest tolerance that meets the target, or else its default.
        errors = {tol: error(_rpca(A, 11, tol)) for tol in (1e-4, 3e-5, 1e-5)}
        tol = next((tol for tol in errors if errors[tol] <= 1e-4), 1e-5)
        peers = {f"rpca at tol={tol:g}": lambda A=A, tol=tol: _rpca(A, 11, tol)}
        yield race(name, lambda A=A: js.lowrank.lp(key, A, 10), peers, 3, 2)
        ours = error(js.lowrank.lp(key, A, 10).to_dense())
        measured = f"{ours:.1e} against {errors[tol]:.1e} for rpca"
        yield Result(f"{name}, error", measured, "under 1e-4", ours < 1e-4)


def _escalator(arguments: Namespace) -> np.ndarray | None:
    path = data_file(arguments.data, "video/escalator.mat")
    return path and np.ascontiguousarray(loadmat(path)["X"], np.float32)


def video(arguments: Namespace) -> Iterator[Result]:
    """The escalator clip, 20,800 x 200, at rank 3 and p = 1."""
    if (X := _escalator(arguments)) is None:
        yield Result("escalator", "skipped: no video/escalator.mat under --data")
        return
    keys = jax.random.split(jax.random.key(arguments.seed), 5)
    yield race("escalator", lambda: js.lowrank.lp(keys[0], X, 3), {"rpca": lambda: _rpca(X, 3)}, 3, 1)
    ours = [np.abs(X - np.asarray(js.lowrank.lp(key, X, 3).to_dense(), float)).mean() for key in keys]
    theirs = np.abs(X - _rpca(X, 3)).mean()
    measured = f"{min(ours):.4f} to {max(ours):.4f} over 5 keys, against {theirs:.3f} for rpca"
    yield Result("mean absolute residual", measured, "at most 7.81", bool(max(ours) <= 7.81))


def missing(arguments: Namespace) -> Iterator[Result]:
    """Structure-from-motion matrices in float64, for 10 keys. The first time includes compilation."""
    for name, (rank, best) in BEST_KNOWN.items():
        if (path := data_file(arguments.data, f"missing/{name}.mat")) is None:
            yield Result(name, f"skipped: no missing/{name}.mat under --data")
            continue
        data, errors, seconds = loadmat(path), [], []
        with jax.enable_x64(True):
            for key in jax.random.split(jax.random.key(arguments.seed), 10):
                fit, taken = timed(js.lowrank.weighted, key, data["M"], rank, data["W"])
                residuals = np.asarray(fit.to_dense()) - data["M"]
                errors.append(float(np.sqrt(np.mean(residuals[data["W"] > 0] ** 2))))
                seconds.append(taken)
        count = sum(error < best + 5e-5 for error in errors)
        measured = (
            f"{count} of 10 reach {best}; median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
        )
        details = {"errors": errors, "seconds": seconds}
        yield Result(name, measured, "8 of 10, each under 60 s", count >= 8 and max(seconds) < 60, details)
        with jax.enable_x64(True):
            started = js.lowrank.lp(key, data["M"], rank, 1, data["W"], start=fit)
            found, taken = timed(js.lowrank.lp, key, data["M"], rank, 1, data["W"])
            ours, theirs = float(found.loss), float(started.loss)
        measured = f"{ours:,.0f} in {taken:.0f} s cold, against {theirs:,.0f} from the start of `weighted`"
        yield Result(f"{name}, l1", measured, "within 1%", ours <= 1.01 * theirs)


def _complete(seed: int) -> tuple[float, list[float], float]:
    rng, shape, count = np.random.default_rng(seed), (50_000, 10_000), 5_000_000
    left, right = (rng.standard_normal((size, 10), np.float32) for size in shape)
    rows, columns = np.divmod(rng.choice(shape[0] * shape[1], count + 100_000, replace=False), shape[1])
    values = np.einsum("ik,ik->i", left[rows], right[columns])

    def complete() -> js.lowrank.Factorization:
        known = js.lowrank.observed(rows[:count], columns[:count], values[:count], shape)
        return js.lowrank.weighted(jax.random.key(seed), known, 10)

    (_, first), (fit, warm) = timed(complete), timed(complete)
    error = np.linalg.norm(fit.entries(rows[count:], columns[count:]) - values[count:]) / np.linalg.norm(
        values[count:]
    )
    return float(error), [first, warm], peak_gigabytes()


def completion(arguments: Namespace) -> Iterator[Result]:
    """50,000 x 10,000 at rank 10 from 5,000,000 entries, in a process of its own."""
    error, (first, warm), gigabytes = in_own_process(arguments, _complete)
    yield Result(
        "error on unseen entries",
        f"{error:.1e} in {warm:.1f} s (compile {first - warm:.1f} s)",
        "under 1e-3",
        error < 1e-3,
    )
    yield Result("peak memory", f"{gigabytes:.2f} GB", "under 4 GB", gigabytes < 4)


def grouped(arguments: Namespace) -> Iterator[Result]:
    """Weights by groups against the same as a matrix, on a noisy 3,000 x 1,500 matrix of rank 12."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    columns, rows = rng.integers(6, size=1500), rng.integers(8, size=3000)
    for name, own, count in (("8 x 6 groups", rows, 8), ("6 groups of columns", None, 3000)):
        values = np.exp(rng.uniform(-1, 1, (count, 6))).astype(np.float32)
        W = (values if own is None else values[own])[:, columns]
        A = rng.normal(size=(3000, 12)) @ rng.normal(size=(12, 1500)) + rng.normal(size=W.shape) / W
        fit = functools.partial(js.lowrank.weighted, key, jax.numpy.asarray(A, np.float32), 12)
        ours = functools.partial(fit, js.lowrank.grouped(values, own, columns))
        theirs = functools.partial(fit, jax.numpy.asarray(W))
        yield race(name, ours, {"the matrix of weights": theirs}, 5, 2)
        ratio = float(ours().loss / theirs().loss)
        yield Result(f"{name}, loss", f"{ratio:.7f} times", "the same to 1e-4", abs(ratio - 1) < 1e-4)


def nonnegative(arguments: Namespace) -> Iterator[Result]:
    """The escalator clip at rank 20, against 200 rounds of scikit-learn's coordinate descent."""
    from sklearn.decomposition import NMF

    if (X := _escalator(arguments)) is None:
        yield Result("escalator", "skipped: no video/escalator.mat under --data")
        return

    def peer(init: str) -> tuple[np.ndarray, np.ndarray]:
        model = NMF(20, init=init, tol=0, max_iter=200, random_state=arguments.seed)
        with warnings.catch_warnings(action="ignore"):
            return model.fit_transform(X), model.components_

    def error(left: np.ndarray, right: np.ndarray) -> float:
        return float(
            np.linalg.norm(X - np.asarray(left, float) @ np.asarray(right, float))
            / np.linalg.norm(X.astype(float))
        )

    errors = {init: error(*peer(init)) for init in ("nndsvda", "nndsvd", "nndsvdar", "random")}
    init, key = min(errors, key=errors.__getitem__), jax.random.key(arguments.seed)
    yield race(
        "escalator", lambda: js.lowrank.nonnegative(key, X, 20), {"scikit-learn": lambda: peer(init)}, 2, 2
    )
    fit = js.lowrank.nonnegative(key, X, 20)
    ours = error(fit.left, fit.right)
    measured = f"{ours:.5f} against {errors[init]:.5f} from {init}, and {errors['nndsvda']:.5f} by default"
    yield Result("relative error", measured, "no larger", ours <= errors[init])


def sketched(arguments: Namespace) -> Iterator[Result]:
    """The sketched nonnegative fit against the full one, on a noisy 8,000 x 4,000 matrix of rank 20."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    left, right, noise = (rng.random(shape, np.float32) for shape in ((8000, 20), (20, 4000), (8000, 4000)))
    A = jax.numpy.asarray(left**4 @ right**4 + noise / 10)
    calls = {m: functools.partial(js.lowrank.nonnegative, key, A, 20, method=m) for m in ("full", "sketched")}
    for method, timing in time_together(calls, 2).items():
        yield Result(method, f"{timing}, loss {calls[method]().loss:,.0f}")
