"""Whole new processes, from the start of Python to the answer, against one that runs matfree's XTrace."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import io, sparse

from benchmarks import problems
from benchmarks.harness import Result

ROUNDS = 3
START = """
import jax, jax.numpy as jnp, numpy as np
key, rng = jax.random.key({seed}), np.random.default_rng({seed})
G = rng.standard_normal((1100, 1100), np.float32) / np.arange(1, 1101, dtype=np.float32) ** 0.75
A = G @ G.T
"""
YARDSTICK = """
from matfree import stochtrace as st
estimate = st.estimator_leave_one_out(st.leave_one_out_xtrace(), st.sampler_normal(jnp.ones(1100), num=48))
jax.block_until_ready(jax.jit(lambda key, A: estimate(lambda v: A @ v, key))(key, A))
"""
_TALL = "X = rng.standard_normal((20000, 50), np.float32); b = np.float32(X[:, 0] + rng.standard_t(3, 20000))"
_LOW = "L = rng.random((500, 5), np.float32) @ rng.random((5, 300), np.float32); u = rng.random(L.shape)"
_READS = (
    "noisy = lambda text, n: [''.join(s for s in text if rng.random() > 0.05) for _ in range(n)]; "
    "texts = [''.join(rng.choice(list('ACGT'), 64)) for _ in range(20)]; "
    "reads = js.strings.encode(noisy(texts[0], 350) + noisy(texts[1], 150))"
)
# The target, the data and the call.
CALLS = {
    "trace": (1.25, "", "js.trace(key, A, 96)"),
    "trace, 4000 rows": (1.25, "A = np.pad(A, (0, 2900))", "js.trace(key, A, 96)"),
    "svd": (1.25, "", "js.svd(key, A, 20)"),
    "svd, 8000 x 4000": (1.25, "A = rng.standard_normal((8000, 4000), np.float32)", "js.svd(key, A, 50)"),
    "trace, rtol": (1.5, "", "js.trace(key, A, rtol=0.01)"),
    "diagonal": (1.75, "", "js.diagonal(key, A, 96)"),
    "logdet": (1.75, "", "js.logdet(key, A, 96, 0.1)"),
    "logdet, no shift": (1.75, "A += np.eye(1100, dtype=np.float32)", "js.logdet(key, A, 96)"),
    "jit(grad(logdet))": (2.5, "", "jax.jit(jax.grad(lambda A: js.logdet(key, A, 96, 0.1).value))(A)"),
    "trace_of": (1.75, "", "js.trace_of(key, jnp.log1p, A, 96)"),
    "count_sketch": (1.75, _TALL, "js.sketches.count_sketch(key, 500, 20000) @ X"),
    "lstsq": (1.75, _TALL, "js.lstsq(key, X, b)"),
    "fit, huber": (1.75, _TALL, "js.regression.fit(key, X, b, js.losses.huber(1.345))"),
    "fit, l1": (1.75, _TALL, "js.regression.fit(key, X, b, js.losses.lp(1))"),
    "fit, l1, 200,000 rows": (
        1.75,
        _TALL.replace("20000", "200000"),
        "js.regression.fit(key, X, b, js.losses.lp(1))",
    ),
    "basis_pursuit": (1.75, _TALL, "js.sensing.basis_pursuit(X[:400].T, X[:3].sum(0))"),
    "lp": (1.75, _LOW, "js.lowrank.lp(key, L + np.float32(9) * (u < 0.1), 5)"),
    "lp, 2000 x 1000": (
        1.75,
        _LOW.replace("500", "2000").replace("300", "1000"),
        "js.lowrank.lp(key, L + np.float32(9) * (u < 0.1), 5)",
    ),
    "weighted": (1.75, _LOW, "js.lowrank.weighted(key, np.where(u < 0.5, np.nan, L), 5)"),
    "nonnegative": (1.75, _LOW, "js.lowrank.nonnegative(key, L, 5)"),
    "discrete": (1.75, _LOW, "js.lowrank.discrete(key, L[:100, :100] > 1.2, 5)"),
    "rank": (1.75, "", "js.fields.GF(251).rank(rng.integers(251, size=(500, 500)))"),
    "reconstruct": (
        1.75,
        "entries = lambda i, j: (i % 7 * (j % 5) + i % 3) % 7",
        "js.local.reconstruct(key, entries, (10**6, 10**6), 2, 0.01, js.fields.GF(7))",
    ),
    "deck": (1.75, _READS, "js.strings.deck(reads, 4)"),
    "estimate_deck": (1.75, _READS, "js.strings.estimate_deck(reads, 4)"),
    "recover": (1.75, _READS, "js.strings.recover(key, reads, 2, 64)"),
    "consensus": (1.75, _READS, "js.strings.consensus([js.strings.encode(noisy(t, 10)) for t in texts], 64)"),
}


def script(name: str, seed: int) -> str:
    _, data, call = CALLS[name]
    return f"{START.format(seed=seed)}import jaxsketch as js\n{data}\njax.block_until_ready({call})"


def calls(arguments: Namespace) -> Iterator[Result]:
    """Each headline call in a whole new process, with no cache."""
    for name, (target, _, _) in CALLS.items():
        yield _race(arguments, name, ["-c", script(name, arguments.seed)], target)


def commands(arguments: Namespace) -> Iterator[Result]:
    """The command on a graph of wiki-Vote's size with an empty cache, and again on one matrix."""
    with tempfile.TemporaryDirectory() as folder:
        graph, matrix = str(Path(folder, "graph.txt")), str(Path(folder, "matrix.mtx"))
        rng = np.random.default_rng(arguments.seed)
        popularity = (np.arange(7115) + 30.0) ** -1
        np.savetxt(graph, rng.choice(7115, (104_000, 2), p=popularity / popularity.sum()), "%d")
        edges = problems.power_law_graph(7115, arguments.seed)
        io.mmwrite(matrix, sparse.diags_array(edges.sum(1) + 1) - edges)
        run = ["-m", "jaxsketch"]
        triangles = [*run, "trace", graph, "--triangles", "--rtol", "0.005"]
        yield _race(arguments, "trace --triangles", triangles, 1)
        yield _race(arguments, "the same, estimated", [*triangles, "--method", "auto"], None)
        yield _race(arguments, "logdet", [*run, "logdet", matrix], None)
        _seconds(arguments, [*run, "logdet", matrix], folder)
        yield _race(arguments, "logdet, again", [*run, "logdet", matrix], 1.25, folder)
        yield _race(arguments, "--help", [*run, "--help"], None)


def _race(arguments: Namespace, name: str, ours: list[str], target: float | None, cache: str = "") -> Result:
    """The median ratio of rounds in which the two take turns."""
    peer = ["-c", START.format(seed=arguments.seed) + YARDSTICK]
    rounds = [(_seconds(arguments, ours, cache), _seconds(arguments, peer)) for _ in range(ROUNDS)]
    ratio, own, peers = map(statistics.median, zip(*((a / b, a, b) for a, b in rounds), strict=True))
    measured, details = f"{ratio:.2f}x: {own:.1f} s against {peers:.1f} s", {"rounds": rounds}
    if target is None:
        return Result(name, measured, details=details)
    return Result(name, measured, f"at most {target:g}x as long", ratio <= target, details)


def _seconds(arguments: Namespace, command: list[str], cache: str = "") -> float:
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    if arguments.device:
        environment["JAX_PLATFORM_NAME"] = arguments.device.partition(":")[0]
    with tempfile.TemporaryDirectory() as empty:
        environment["JAXSKETCH_CACHE"] = str(Path(cache or empty, "cache"))
        start = time.perf_counter()
        subprocess.run([sys.executable, *command], env=environment, check=True, capture_output=True)
        return time.perf_counter() - start
