"""`jaxsketch demo`: the main jobs on generated data, each beside an answer found in another way."""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsketch as js
from jaxsketch.cli._demo_families import JOBS, Recovery
from jaxsketch.cli._output import device_name, format_number, print_columns
from jaxsketch.cli._running import running


class _Outcome(NamedTuple):
    job: str
    estimate: js.Estimate
    exact: float


def run(arguments: argparse.Namespace) -> int:
    rows = [("job", "estimate", "95% interval", "exact", "error", "products")]
    jobs = (_triangles, _hessian_trace, _kernel_logdet, _leverage)
    with running(arguments) as (device, dtype):
        print(f"Running {len(jobs) + len(JOBS)} jobs on {device_name(device)} in {dtype}.\n", flush=True)
        for job, key in zip(jobs, jax.random.split(jax.random.key(arguments.seed), len(jobs)), strict=True):
            rows.append(_row(job(key, np.random.default_rng(arguments.seed))))
        print_columns(rows)
        print(flush=True)
        key = jax.random.key(arguments.seed)
        found = [job(key, np.random.default_rng(arguments.seed)) for job in JOBS]
        print_columns([("job", "against the truth"), *map(_verdict, found)])
    return 0


def _verdict(recovery: Recovery) -> tuple[str, str]:
    job, found, truth, items = recovery
    if items is not None:
        return job, f"{np.sum(np.equal(found, truth)):,} of {np.size(truth):,} {items} right"
    error = np.linalg.norm(np.subtract(found, truth)) / np.linalg.norm(truth)
    return job, f"off by {100 * error:.2f}%"


def _row(outcome: _Outcome) -> tuple[str, str, str, str, str, str]:
    job, estimate, exact = outcome
    numbers = (estimate.value, *estimate.interval(), exact)
    value, low, high, truth = (format_number(float(x), float(estimate.stderr), 7) for x in numbers)
    error = f"{100 * abs(float(estimate.value) / exact - 1):.2g}%"
    return job, value, f"{low} to {high}", truth, error, str(estimate.num_matvecs)


def _triangles(key: Array, rng: np.random.Generator) -> _Outcome:
    from scipy.sparse import csr_array, triu

    n = 20_000
    popularity = (np.arange(n) + 10.0) ** -0.8
    ends = rng.choice(n, (2, 10 * n), p=popularity / popularity.sum())
    upper = (triu(csr_array((np.ones(10 * n), tuple(np.sort(ends, axis=0))), shape=(n, n)), 1) > 0) * 1.0
    estimate = js.trace(key, js.as_operator(upper + upper.T) ** 3 / 6, 200)
    return _Outcome(f"triangles of a graph with {n:,} nodes", estimate, (upper @ upper).multiply(upper).sum())


def _hessian_trace(key: Array, rng: np.random.Generator) -> _Outcome:
    inputs, targets = rng.normal(size=(256, 30)), rng.normal(size=256)
    weights = {"hidden": rng.normal(size=(30, 40)) / 30**0.5, "output": rng.normal(size=40) / 40**0.5}

    def loss(weights: dict[str, Array]) -> Array:
        return jnp.mean((jnp.tanh(inputs @ weights["hidden"]) @ weights["output"] - targets) ** 2) / 2

    # The second derivative in each weight, by hand: tanh′ = 1 − h² and tanh″ = −2h(1 − h²).
    h, v = np.tanh(inputs @ weights["hidden"]), weights["output"]
    by_unit = (v * (1 - h**2)) ** 2 - 2 * (h @ v - targets)[:, None] * v * h * (1 - h**2)
    exact = np.mean(np.sum(h**2, axis=1) + np.sum(inputs**2, axis=1) * np.sum(by_unit, axis=1))
    hessian = js.operators.hessian(loss, weights)
    job = f"Hessian trace of a network with {hessian.shape[0]:,} weights"
    return _Outcome(job, js.trace(key, hessian, 100), exact)


def _kernel_logdet(key: Array, rng: np.random.Generator) -> _Outcome:
    from scipy.spatial.distance import cdist

    points, noise = rng.uniform(size=(2000, 3)), 0.01
    kernel = js.operators.kernel(lambda x, y: jnp.exp(-8 * jnp.sum((x - y) ** 2)), points, structure="psd")
    matrix = np.exp(-8 * cdist(points, points, "sqeuclidean")) + noise * np.eye(len(points))
    job = f"log-determinant of a kernel matrix on {len(points):,} points"
    return _Outcome(job, js.logdet(key, kernel, 400, noise), np.linalg.slogdet(matrix)[1])


def _leverage(key: Array, rng: np.random.Generator) -> _Outcome:
    design = rng.standard_t(3, size=(50_000, 20))
    X = js.as_operator(design)
    precision = np.linalg.inv(design.T @ design)
    estimate = js.diagonal(key, X @ js.as_operator(precision) @ X.H, 60)
    row = jnp.argmax(estimate.value)
    largest = jax.tree.map(lambda field: field[row] if field.ndim else field, estimate)
    exact = np.max(np.sum(design @ precision * design, axis=1))
    return _Outcome(f"largest leverage among {len(design):,} observations", largest, exact)
