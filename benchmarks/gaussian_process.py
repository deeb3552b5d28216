"""Training a Gaussian process through the estimated likelihood, its memory, and its predictions."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

import jaxsketch as js
from benchmarks import problems
from benchmarks.harness import Result, timed
from benchmarks.isolated import in_own_process, in_torch, peak_gigabytes

PRODUCTS = 600
STEPS = 100
NAMES = ("length", "variance", "noise")
TRUE = np.array([0.3, 1.0, 0.01])
START = np.array([0.6, 0.4, 0.1])
PLANT_PRODUCTS, PLANT_BETAS = 300, (0.5, 0.8)
PLANT_RATES = np.float32(0.3 * (1 + np.cos(np.pi * np.arange(25) / 25)))
PLANT_START = np.float32([1, 1, 1, 1, 1, 0.1])


def _loss(logs: Array, key: Array, x: Array, y: Array) -> Array:
    length, variance, noise = jnp.exp(logs)
    K = js.operators.kernel(lambda a, b: variance * jnp.exp(-jnp.sum((a - b) ** 2) / (2 * length**2)), x)
    return -js.spectral.gp_log_likelihood(key, K, y, PRODUCTS, noise).value / len(y)


def _exact_optimum(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    distances, identity = cdist(x, x, "sqeuclidean"), np.eye(len(x))

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        length, variance, noise = np.exp(logs)
        K = variance * np.exp(-distances / (2 * length**2))
        factor = linalg.cho_factor(K + noise * identity)
        weights = linalg.cho_solve(factor, y)
        slope = linalg.cho_solve(factor, identity) - np.outer(weights, weights)
        gradient = [np.sum(slope * K * distances) / length**2, np.sum(slope * K), noise * np.trace(slope)]
        return y @ weights / 2 + np.log(np.diagonal(factor[0])).sum(), np.array(gradient) / 2

    return np.exp(optimize.minimize(loss, np.log(TRUE), jac=True, method="L-BFGS-B").x)


def training(arguments: argparse.Namespace) -> Iterator[Result]:
    """100 steps of Adam on a draw from the RBF process on 3000 points, against the optimum by Cholesky."""
    x = problems.cube_points(3000, arguments.seed)
    covariance = TRUE[1] * problems.rbf_kernel(x, TRUE[0]) + TRUE[2] * np.eye(len(x))
    y = np.linalg.cholesky(covariance) @ np.random.default_rng(arguments.seed + 1).normal(size=len(x))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, STEPS), b1=0.7, b2=0.9)

    @jax.jit
    def step(logs: Array, state: optax.OptState, key: Array) -> tuple[Array, optax.OptState]:
        updates, state = optimizer.update(jax.grad(_loss)(logs, key, jnp.asarray(x), jnp.asarray(y)), state)
        return optax.apply_updates(logs, updates), state

    logs = jnp.log(START)
    state, times = optimizer.init(logs), []
    for key in jax.random.split(jax.random.key(arguments.seed), STEPS):
        (logs, state), seconds = timed(step, logs, state, key)
        times.append(seconds)
    for name, ours, exact in zip(NAMES, np.exp(np.float64(logs)), _exact_optimum(x, y), strict=True):
        gap = float(abs(ours / exact - 1))
        yield Result(
            name, f"{gap:.2%}: {ours:.5f} against {exact:.5f}", "within 5%", gap <= 0.05, {"gap": gap}
        )
    warm = float(np.median(times))
    yield Result("a step", f"{warm:.2f} s (compile {times[0] - warm:.0f} s)", details={"seconds": warm})


def _peak_of_a_gradient(seed: int, n: int) -> tuple[float, float, bool]:
    x = problems.cube_points(n, seed)
    y = np.sin(5 * x).sum(axis=1) + 0.1 * np.random.default_rng(seed + 1).normal(size=n)
    inputs = jnp.log(TRUE), jax.random.key(seed), jnp.asarray(x), jnp.asarray(y)
    compiled = jax.jit(jax.value_and_grad(_loss)).lower(*inputs).compile()
    found, seconds = timed(compiled, *inputs)
    return peak_gigabytes(), seconds, bool(np.isfinite(np.append(*found)).all())


def memory(arguments: argparse.Namespace) -> Iterator[Result]:
    """The likelihood and its gradient on 30,000 points, in a process of its own; 600 products, float32."""
    peak, seconds, is_finite = in_own_process(arguments, _peak_of_a_gradient, 30_000)
    measured = f"{peak:.2f} GB resident, JAX and its compiler included; {seconds:.0f} s"
    details = {"gigabytes": peak, "seconds": seconds}
    yield Result("peak memory", measured, "under 2 GB", is_finite and peak < 2, details)


def _matern(parameters: Array) -> Callable[[Array, Array], Array]:
    def kernel(a: Array, b: Array) -> Array:
        r = jnp.sqrt(3 * jnp.sum(((a - b) / parameters[:-2]) ** 2))
        return parameters[-2] * (1 + r) * jnp.exp(-r)

    return kernel


def _train_and_predict(seed: int, x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> dict[str, Any]:
    began, keys = time.perf_counter(), jax.random.split(jax.random.key(seed), len(PLANT_RATES) + 1)
    optimizer = optax.adam(lambda step: jnp.asarray(PLANT_RATES)[step], *PLANT_BETAS)

    def loss(logs: Array, key: Array) -> Array:
        K = js.operators.kernel(_matern(jnp.exp(logs)), x)
        return -js.spectral.gp_log_likelihood(key, K, y, PLANT_PRODUCTS, jnp.exp(logs[-1])).value / len(y)

    @jax.jit
    def step(logs: Array, state: optax.OptState, key: Array) -> tuple[Array, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(logs, key), state)
        return optax.apply_updates(logs, updates), state

    logs = jnp.log(PLANT_START)
    state = optimizer.init(logs)
    for key in keys[1:]:
        logs, state = step(logs, state, key)
    parameters, trained = np.exp(logs), time.perf_counter()
    posterior = js.spectral.gp_posterior(keys[0], _matern(parameters), x, y, parameters[-1])
    mean, variance = map(np.asarray, posterior.predict(x_new))
    seconds = {"seconds": time.perf_counter() - began, "training": trained - began}
    return {"parameters": parameters, "mean": mean, "variance": variance, "peak": peak_gigabytes(), **seconds}


def _matern_factor(p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scaled points, variance · exp(−r), and the Cholesky factor."""
    z = 3**0.5 * x / p[:-2]
    r = cdist(z, z)
    decay = p[-2] * np.exp(-np.minimum(r, 100))
    r += 1
    r *= decay
    r.flat[:: len(x) + 1] += p[-1]
    return z, decay, linalg.cholesky(r.T, lower=True, overwrite_a=True)


def _exact_prediction(p: np.ndarray, x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> list[np.ndarray]:
    z, _, factor = _matern_factor(p, x)
    r = cdist(z, 3**0.5 * x_new / p[:-2])
    cross, targets = (
        linalg.solve_triangular(factor, b, lower=True) for b in (p[-2] * (1 + r) * np.exp(-r), y)
    )
    return [cross.T @ targets, p[-2] - np.sum(cross**2, axis=0)]


def _exact_training(start: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        z, decay, factor = _matern_factor(np.exp(logs), x)
        weights = linalg.cho_solve((factor, True), y)
        value = y @ weights / 2 + np.log(np.diagonal(factor)).sum()
        slope = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        slope = slope + np.tril(slope, -1).T - np.outer(weights, weights)
        by_noise = np.trace(slope) * np.exp(logs[-1])
        slope *= decay
        by_lengths = 2 * (slope.sum(axis=0) @ z**2 - np.sum(z * (slope @ z), axis=0))
        return value / 100, np.append(by_lengths, [len(y) - y @ weights - by_noise, by_noise]) / 200

    return np.exp(optimize.minimize(loss, np.log(start), jac=True, method="BFGS", tol=0.02).x)


def prediction(arguments: argparse.Namespace) -> Iterator[Result]:
    """A Matérn 3/2 process on 90% of the power-plant data: 25 steps of Adam, then the other 10%, all cold."""
    if arguments.data is None:
        yield Result("power plant", "skipped: it needs --data")
        return
    table = np.random.default_rng(arguments.seed).permutation(
        np.loadtxt(arguments.data / "tables/power-plant.txt")
    )
    n = int(0.9 * len(table))
    unit, table = table[:n, -1].std(), (table - table[:n].mean(axis=0)) / table[:n].std(axis=0)
    exact, y_new = (table[:n, :-1], table[:n, -1], table[n:, :-1]), table[n:, -1]
    x, y, x_new = map(np.float32, exact)

    def scores(mean: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
        density = stats.norm.logpdf(y_new, mean, variance**0.5).mean() - np.log(unit)
        return float(unit * np.mean((mean - y_new) ** 2) ** 0.5), float(density)

    ours = in_own_process(arguments, _train_and_predict, x, y, x_new)
    found = np.float64(ours["parameters"])
    best = _exact_training(found, *exact[:2])
    mean, variance = _exact_prediction(best, *exact)
    (rmse, density), (best_rmse, best_density) = (
        scores(ours["mean"], ours["variance"] + found[-1]),
        scores(mean, variance + best[-1]),
    )
    details = {"parameters": found.tolist(), "exact": best.tolist()}
    yield Result(
        "RMSE", f"{rmse:.4f} against {best_rmse:.4f}", "within 1%", abs(rmse / best_rmse - 1) <= 0.01, details
    )
    yield Result(
        "log predictive density",
        f"{density:.4f} against {best_density:.4f}",
        "within 0.02",
        abs(density - best_density) <= 0.02,
    )
    gap = float(np.abs(ours["variance"] / _exact_prediction(found, *exact)[1] - 1).max())
    trained = np.abs((ours["variance"] + found[-1]) / (variance + best[-1]) - 1).max()
    measured = (
        f"{gap:.2%} at most, of the function; {trained:.2%} with the noise, from the exactly trained process"
    )
    yield Result("variances", measured, "within 2%", gap <= 0.02, {"gap": gap})
    yield Result("peak memory", f"{ours['peak']:.2f} GB resident", "under 1.5 GB", ours["peak"] < 1.5)
    if arguments.torch is None:
        yield Result("time", "skipped: it needs --torch")
        return
    options = {"start": PLANT_START, "rates": PLANT_RATES, "betas": PLANT_BETAS}
    peer = in_torch(arguments, "gaussian_process", x=x, y=y, x_new=x_new, **options)
    ratio = float(peer["seconds"] / ours["seconds"])
    measured = f"{ratio:.2f}x: {ours['seconds']:.0f} s ({ours['training']:.0f} of training)"
    measured += f" against {peer['seconds']:.0f} s"
    measured += " for GPyTorch, with RMSE {:.4f} and density {:.4f}".format(
        *scores(peer["mean"], peer["variance"])
    )
    yield Result("time", measured, "at least 2x as fast", ratio >= 2, {"speedup": ratio})
