"""Whole new processes, from the start of Python to the answer, against one that runs matfree's XTrace."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import io, sparse

from benchmarks import problems
from benchmarks.harness import Result, time_together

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
_DIRTY, _HALF = f"{_LOW}; A = L + np.float32(9) * (u < 0.1)", f"{_LOW}; A = np.where(u < 0.5, np.nan, L)"
# The targets of a plain call and of one inside jit, the data, and the call on a key and A.
BOTH_WAYS = {
    "svd": (1.25, 1.25, "", "js.svd(key, A, 20)"),
    "trace": (1.5, 1.5, "", "js.trace(key, A, 96)"),
    "logdet": (2.25, 2.25, "", "js.logdet(key, A, 96, 0.1)"),
    "logdet, no shift": (2.25, 2.25, "A += np.eye(1100, dtype=np.float32)", "js.logdet(key, A, 96)"),
    "grad(logdet)": (2.5, 2.5, "", "jax.grad(lambda A: js.logdet(key, A, 96, 0.1).value)(A)"),
    "trace, rtol": (2.5, 2.5, "", "js.trace(key, A, rtol=0.01)"),
    "lp": (2.75, 4, _DIRTY, "js.lowrank.lp(key, A, 5)"),
    "weighted": (2.75, 4, _HALF, "js.lowrank.weighted(key, A, 5)"),
}
# The ratio of release 72dd9ea, which may rise by a quarter; the data; and the plain call.
RISE = 1.25
OTHERS = {
    "trace, 4000 rows": (1.68, "A = np.pad(A, (0, 2900))", "js.trace(key, A, 96)"),
    "svd, 8000 x 4000": (1.74, "A = rng.standard_normal((8000, 4000), np.float32)", "js.svd(key, A, 50)"),
    "diagonal": (1.24, "", "js.diagonal(key, A, 96)"),
    "trace_of": (2.08, "", "js.trace_of(key, jnp.log1p, A, 96)"),
    "count_sketch": (0.88, _TALL, "js.sketches.count_sketch(key, 500, 20000) @ X"),
    "lstsq": (1.58, _TALL, "js.lstsq(key, X, b)"),
    "fit, huber": (1.73, _TALL, "js.regression.fit(key, X, b, js.losses.huber(1.345))"),
    "fit, l1": (1.65, _TALL, "js.regression.fit(key, X, b, js.losses.lp(1))"),
    "fit, l1, 200,000 rows": (
        2.72,
        _TALL.replace("20000", "200000"),
        "js.regression.fit(key, X, b, js.losses.lp(1))",
    ),
    "basis_pursuit": (1.52, _TALL, "js.sensing.basis_pursuit(X[:400].T, X[:3].sum(0))"),
    "lp, 2000 x 1000": (
        2.31,
        _DIRTY.replace("500", "2000").replace("300", "1000"),
        "js.lowrank.lp(key, A, 5)",
    ),
    "nonnegative": (1.13, _LOW, "js.lowrank.nonnegative(key, L, 5)"),
    "discrete": (2.13, _LOW, "js.lowrank.discrete(key, L[:100, :100] > 1.2, 5)"),
    "rank": (0.71, "", "js.fields.GF(251).rank(rng.integers(251, size=(500, 500)))"),
    "reconstruct": (
        1.63,
        "entries = lambda i, j: (i % 7 * (j % 5) + i % 3) % 7",
        "js.local.reconstruct(key, entries, (10**6, 10**6), 2, 0.01, js.fields.GF(7))",
    ),
    "deck": (0.68, _READS, "js.strings.deck(reads, 4)"),
    "estimate_deck": (0.84, _READS, "js.strings.estimate_deck(reads, 4)"),
    "recover": (2.47, _READS, "js.strings.recover(key, reads, 2, 64)"),
    "consensus": (2.28, _READS, "js.strings.consensus([js.strings.encode(noisy(t, 10)) for t in texts], 64)"),
}
# A repeated plain call may take so many times as long as one inside jit, and so many seconds more.
_REPEATED, _DISPATCH = 1.25, 0.0005


def _set_up(data: str, seed: int) -> str:
    return f"{START.format(seed=seed)}import jaxsketch as js\n{data}\n"


def script(data: str, call: str, seed: int) -> str:
    return f"{_set_up(data, seed)}jax.block_until_ready({call})"


def inside_jit(call: str) -> str:
    return f"jax.jit(lambda key, A: {call})(key, A)"


def calls(arguments: Namespace) -> Iterator[Result]:
    """The main calls, plain and inside jit, each in a whole new process with no cache."""
    for name, (plain, jitted, data, call) in BOTH_WAYS.items():
        yield _race(arguments, name, ["-c", script(data, call, arguments.seed)], plain)
        yield _race(arguments, f"{name}, jit", ["-c", script(data, inside_jit(call), arguments.seed)], jitted)


def other_calls(arguments: Namespace) -> Iterator[Result]:
    """A plain call of each other family, in a whole new process with no cache."""
    for name, (released, data, call) in OTHERS.items():
        yield _race(arguments, name, ["-c", script(data, call, arguments.seed)], round(RISE * released, 2))


def repeated(arguments: Namespace) -> Iterator[Result]:
    """Warm calls: plain against inside jit."""
    jobs = {name: job[-2:] for name, job in BOTH_WAYS.items() if not name.startswith("grad")}
    jobs |= {name: OTHERS[name][1:] for name in ("diagonal", "trace_of")}
    for name in ("lstsq", "fit, huber", "fit, l1"):
        jobs[name] = f"{_TALL}; A, b = X, jnp.asarray(b)", OTHERS[name][2].replace("X", "A")
    jobs["basis_pursuit"] = (
        f"{_TALL}; A, y = X[:400].T, jnp.asarray(X[:3].sum(0))",
        "js.sensing.basis_pursuit(A, y)",
    )
    jobs["nonnegative"] = f"{_LOW}; A = L", "js.lowrank.nonnegative(key, A, 5)"
    for name, (data, call) in jobs.items():
        names: dict[str, Any] = {}
        exec(f"{_set_up(data, arguments.seed)}plain = lambda key, A: {call}", names)
        inputs = names["key"], jax.device_put(names["A"])
        ways = {"plain": names["plain"], "jit": jax.jit(names["plain"])}
        times = time_together({way: partial(run, *inputs) for way, run in ways.items()}, rounds=21)
        plain, jitted = (times[way].warm for way in ways)
        measured = f"{plain / jitted:.2f}x: {1000 * plain:.1f} ms against {1000 * jitted:.1f} ms"
        target = f"at most {_REPEATED}x + {1000 * _DISPATCH} ms"
        yield Result(name, measured, target, plain <= _REPEATED * jitted + _DISPATCH)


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
