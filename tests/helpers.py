"""Test matrices with known answers, and checks shared by the tests."""

import contextlib
import functools
import io
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import LinearOperator

METHODS = ["auto", "hutchinson", "hutch++", "na-hutch++", "xtrace", "xnystrace"]


def random_matrix(rows, columns, dtype=np.float32, seed=0):
    real, imag = np.random.default_rng(seed).normal(size=(2, rows, columns))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def with_spectrum(eigenvalues, dtype=np.float32):
    n = len(eigenvalues)
    vectors = np.linalg.qr(random_matrix(n, n, np.promote_types(dtype, np.float64)))[0]
    return ((vectors * eigenvalues) @ vectors.conj().T).astype(dtype)


def spectra(n, step):
    i = np.arange(1.0, n + 1)
    return {
        "flat": np.linspace(3, 1, n),
        "inverse square": i**-2,
        "exponential": 0.7**i,
        "step": np.where(i <= step, 1, 1e-3),
        "rank 5": (i <= 5) * 1.0,
    }


def saved(save, *arguments, **named):
    """The bytes that `save` writes to a file."""
    file = io.BytesIO()
    save(file, *arguments, **named)
    return file.getvalue()


def parsed(outcome):
    """The JSON of a command that succeeded without a warning."""
    status, out, err = outcome
    assert (status, err) == (0, "")
    return json.loads(out, parse_constant=pytest.fail)


def as_a_user(*arguments, seconds=400, kept=()):
    """The output of a new Python, with XLA's default flags and all cores. Any warning is an error.

    Of JAX's environment variables, it gets those that are `kept`.
    """
    environment = {n: v for n, v in os.environ.items() if n in kept or not n.startswith(("XLA_", "JAX_"))}
    # A process inherits the cores of the thread that starts it, and a worker keeps to one.
    with ThreadPoolExecutor(1) as thread:
        if hasattr(os, "sched_setaffinity"):
            thread.submit(os.sched_setaffinity, 0, range(os.cpu_count())).result()
        done = thread.submit(
            subprocess.run,
            [sys.executable, "-W", "error", *arguments],
            capture_output=True,
            text=True,
            env=environment,
            cwd=Path(__file__).parents[1],
            timeout=seconds,
        ).result()
    assert done.returncode == 0, done.stderr
    return done.stdout


def keys(count):
    return jax.random.split(jax.random.key(1), count)


def under_jit(function, *examples):
    """`jax.jit(function)`, with the arrays that it closes over as arguments, where XLA cannot fold them."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    run = jax.jit(functools.partial(jax.core.eval_jaxpr, getattr(traced, "jaxpr", traced)))
    return lambda *inputs: jax.tree.structure(shapes).unflatten(run(traced.consts, *jax.tree.leaves(inputs)))


def repeated(function, count):
    """The stacked results for many keys, from the program that a user's jit runs."""
    compiled = under_jit(function, keys(1)[0])
    results = [jax.device_get(compiled(key)) for key in keys(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def dense_function(f, A):
    values, vectors = np.linalg.eigh(np.asarray(A, np.promote_types(A.dtype, np.float64)))
    return (vectors * f(values)) @ vectors.conj().T


def assert_calibrated(estimates, truth):
    """Coverage is 90% or more, short of a one-in-a-thousand chance; and the intervals are not too wide."""
    runs = len(estimates.value)
    assert estimates.converged.all()
    assert coverage(estimates, truth) >= stats.binom.ppf(1e-3, runs, 0.9) / runs
    low, high = estimates.interval()
    assert np.median(high - low) / 2 <= max(4 * rmse(estimates, truth), 1e-5 * abs(truth))


def rmse(estimates, truth):
    return np.sqrt(np.mean(np.abs(np.asarray(estimates.value, np.complex128) - truth) ** 2))


class Recorder(LinearOperator):
    """A matrix that keeps every block it is asked to multiply."""

    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.blocks = matrix, []

    def _matmat(self, block):
        self.blocks.append(block)
        return self.matrix @ block

    def _rmatmat(self, block):
        self.blocks.append(block)
        return self.matrix.conj().T @ block

    @property
    def count(self):
        return sum(block.shape[1] for block in self.blocks)


def assert_close(actual, expected, rtol=1e-5):
    """Relative to the largest expected entry."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=rtol * np.abs(expected).max(initial=0), equal_nan=False
    )


def assert_unbiased(samples, truth, rtol=2e-6):
    """Each mean along the first axis is near the truth; chance alone fails this once in 10,000 calls."""
    samples = np.asarray(samples, np.complex128)
    assert np.isfinite(samples).all()
    quantile = stats.t.isf(0.5e-4 / samples[0].size, len(samples) - 1)
    tolerance = quantile * samples.std(axis=0, ddof=1) / len(samples) ** 0.5 + rtol * np.abs(truth).max()
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - truth), tolerance)


def coverage(estimates, truth):
    low, high = (np.asarray(bound, np.float64) for bound in estimates.interval())
    return np.mean((low <= truth) & (truth <= high))


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an item whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_portable(function, *arguments):
    """It lowers for CUDA and TPU with no 64-bit value or call to the host, and at full precision."""
    # JAX's default generator counts in 64 bits, on every device. With its other mode, any that remain are
    # ours.
    with jax.threefry_partitionable(False):
        module = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert [line for line in re.findall(r"stablehlo\.dot_general.*", module) if "HIGHEST" not in line] == []
    assert re.findall(r"custom_call @\w*(?:callback|cpu_csr|lapack)\w*", module) == []
    # Attributes, such as layouts, are no values.
    values = re.sub(r"= dense<[^>]*> : tensor<[^>]*>", "", module)
    # JAX's own cumulative sums count their steps in 64 bits.
    scans = r"func\.func private @chlo\.scan\.impl.*?\n  }"
    values = re.sub(scans, lambda scan: scan[0].replace("tensor<i64>", ""), values, flags=re.DOTALL)
    assert re.findall(r".*tensor<[\dx]*(?:complex<)?(?:f|u?i)64>.*", values) == []


def working_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes
