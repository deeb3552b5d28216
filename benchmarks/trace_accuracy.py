"""How near a trace comes, and whether its interval and its derivatives can be trusted."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxsketch as js
from benchmarks import peers, problems
from benchmarks.harness import Result, finite_or_none

SIZE = 1000
PRODUCTS = 120
KEYS = 200
METHODS = ("auto", "hutchinson", "hutch++", "na-hutch++", "xtrace", "xnystrace")
GRAPHS = ("wiki-Vote.txt", "ca-GrQc.txt")


def _for_all_keys(function: Callable[..., Any], seed: int) -> Callable[..., Any]:
    keys = jax.random.split(jax.random.key(seed), KEYS)
    return jax.jit(lambda *inputs: jax.lax.map(lambda key: function(key, *inputs), keys))


def _traces(seed: int, **options: Any) -> Callable[[Any], js.Estimate]:
    return _for_all_keys(partial(js.trace, **options), seed)


def _relative_rmse(values: Array, truth: float) -> float:
    return float(np.sqrt(np.mean((np.asarray(values, np.float64) / truth - 1) ** 2)))


def accuracy(arguments: argparse.Namespace) -> Iterator[Result]:
    """Relative RMSE of the default against matfree's XTrace; n = 1000, 120 products, float32, 200 keys."""
    ours = _traces(arguments.seed, num_matvecs=PRODUCTS)
    theirs = {name: _for_all_keys(f, arguments.seed) for name, f in peers.matfree("xtrace", PRODUCTS).items()}
    for spectrum, A in problems.spectra(SIZE, arguments.seed).items():
        truth = np.trace(A, dtype=np.float64)
        error = _relative_rmse(ours(A).value, truth)
        errors = {name: finite_or_none(_relative_rmse(run(A), truth)) for name, run in theirs.items()}
        best = min(value for value in errors.values() if value is not None)
        measured = f"{error / best:.2f}x: {error:.2e} against {best:.2e}"
        met = error <= 1.15 * best or error < 1e-6
        yield Result(spectrum, measured, "at most 1.15x, or < 1e-6", met, {"jaxsketch": error, **errors})


def _honesty(name: str, estimates: js.Estimate, truth: float) -> Result:
    low, high = (np.asarray(bound, np.float64) for bound in estimates.interval())
    covered = float(np.mean((low <= truth) & (truth <= high)))
    width, error = float(np.median(high - low) / 2 / truth), _relative_rmse(estimates.value, truth)
    products = float(np.median(estimates.num_matvecs))
    measured = (
        f"covers {covered:.1%}; half-width {width:.1e} = {width / error:.1f} RMSE; {products:g} products"
    )
    met = covered >= 0.9 and width <= max(4 * error, 1e-5)
    details = {"coverage": covered, "half_width": width, "rmse": error, "products": products}
    return Result(name, measured, "90%; 4 RMSE or 1e-5", met, details)


def coverage(arguments: argparse.Namespace) -> Iterator[Result]:
    """The 95% interval on the same spectra: how often it covers the truth, and its median half-width."""
    matrices = problems.spectra(SIZE, arguments.seed)
    for method in METHODS:
        run = _traces(arguments.seed, num_matvecs=PRODUCTS, method=method)
        for spectrum, A in matrices.items():
            yield _honesty(f"{method}, {spectrum}", run(A), np.trace(A, dtype=np.float64))


def graphs(arguments: argparse.Namespace) -> Iterator[Result]:
    """The 95% interval for the triangles of two SNAP graphs; float32, 200 keys."""
    # A^3 is indefinite, which rules XNysTrace out.
    settings: dict[str, Any] = {
        m: {"num_matvecs": PRODUCTS, "method": m} for m in METHODS if m != "xnystrace"
    }
    settings["rtol 0.005"] = {"rtol": 0.005}
    for name in GRAPHS:
        paths = [arguments.data / "graphs" / (name + end) for end in ("", ".gz")] if arguments.data else []
        path = next((path for path in paths if path.exists()), None)
        if path is None:
            yield Result(name, f"skipped: needs --data DIR with graphs/{name}")
            continue
        A = js.io.read_graph(path).adjacency
        triangles = (A @ A).multiply(A).sum() / 6
        for label, options in settings.items():
            estimates = _traces(arguments.seed, **options)(js.as_operator(A) ** 3 / 6)
            yield _honesty(f"{name.removesuffix('.txt')}, {label}", estimates, triangles)


def derivatives(arguments: argparse.Namespace) -> Iterator[Result]:
    """grad and jvp along I, A and a random rank-20 matrix: the largest bias on the five spectra."""
    matrices = problems.spectra(SIZE, arguments.seed)
    factor = np.random.default_rng(arguments.seed + 1).normal(size=(SIZE, 20)).astype(np.float32)
    # A correct estimator exceeds this somewhere in the group once in a thousand runs.
    limit = stats.t.isf(0.0005 / (len(METHODS) * len(matrices) * 3), KEYS - 1)

    def both_modes(key: Array, A: Array, directions: Array, method: str) -> Array:
        def value(A: Array) -> Array:
            return js.trace(key, A, PRODUCTS, method).value

        forward = jax.vmap(lambda direction: jax.jvp(value, (A,), (direction,))[1])(directions)
        return jnp.stack([forward, jnp.sum(jnp.sum(jax.grad(value)(A) * directions, axis=2), axis=1)])

    for method in METHODS:
        run, scores = _for_all_keys(partial(both_modes, method=method), arguments.seed), {}
        for spectrum, A in matrices.items():
            directions = np.stack([np.eye(SIZE, dtype=np.float32), A, factor @ factor.T])
            truth = np.trace(directions, axis1=1, axis2=2, dtype=np.float64)
            samples = np.asarray(run(A, directions), np.float64)
            # Where all samples agree, what remains is float32 rounding.
            stderr = np.hypot(samples.std(axis=0, ddof=1) / KEYS**0.5, 1e-6 * truth)
            scores[spectrum] = np.max(np.abs(samples.mean(axis=0) - truth) / stderr)
        worst = float(np.max(list(scores.values())))
        measured = f"all finite; {worst:.1f} standard errors" if np.isfinite(worst) else "not finite"
        details = {spectrum: finite_or_none(score) for spectrum, score in scores.items()}
        yield Result(method, measured, f"finite; under {limit:.1f}", bool(worst < limit), details)
