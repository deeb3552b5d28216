"""Training a Gaussian process through the estimated likelihood, and the memory that this takes."""

import argparse
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import jaxsketch as js
from benchmarks import problems
from benchmarks.harness import Result, timed
from benchmarks.isolated import in_own_process, peak_gigabytes

PRODUCTS = 600
STEPS = 100
NAMES = ("length", "variance", "noise")
TRUE = np.array([0.3, 1.0, 0.01])
START = np.array([0.6, 0.4, 0.1])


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
