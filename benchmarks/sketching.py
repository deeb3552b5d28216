"""CountSketch and the SRHT against SciPy, and the randomized SVD against scikit-learn."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg, sparse
from sklearn.utils.extmath import randomized_svd

import jaxsketch as js
from benchmarks.harness import Result, race, time_together


def count_sketch(arguments: argparse.Namespace) -> Iterator[Result]:
    """A dense 200,000 x 200 float32 matrix to 2000 rows; then sparse matrices."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    A = rng.standard_normal((200_000, 200), np.float32)
    device, S = jnp.asarray(A), js.sketches.count_sketch(key, 2000, len(A))
    peers = {"SciPy": partial(linalg.clarkson_woodruff_transform, A, 2000, arguments.seed)}

    def both(key: jax.Array, A: jax.Array) -> jax.Array:
        return js.sketches.count_sketch(key, 2000, len(A)) @ A

    yield race("applying", lambda: S @ device, peers, 15, 3)
    yield race("making and applying", partial(both, key, device), peers, 15, 1)
    yield race("the same under jit", partial(jax.jit(both), key, device), peers, 15, 1)

    calls = {}
    for name, rows, count in (("base", 10**6, 10**6), ("nonzeros", 10**6, 10**7), ("rows", 10**8, 10**6)):
        places = rng.integers(rows, size=count), rng.integers(200, size=count)
        matrix = sparse.coo_array((rng.standard_normal(count, np.float32), places), shape=(rows, 200))
        calls[name] = partial(js.sketches.count_sketch(key, 2000, rows).__matmul__, matrix)
    times = time_together(calls, 7)
    for name, label, most in (("nonzeros", "10x the nonzeros", 15), ("rows", "100x the rows", 2)):
        ratio = times[name].warm / times["base"].warm
        measured = f"{ratio:.1f}x the time: {times[name]} against {times['base']} for a million of each"
        yield Result(label, measured, f"at most {most}x the time", ratio <= most, {"ratio": ratio})


def srht(arguments: argparse.Namespace) -> Iterator[Result]:
    """The same dense matrix, against SciPy's DCT of it."""
    A = np.random.default_rng(arguments.seed).standard_normal((200_000, 200), np.float32)
    device, S = jnp.asarray(A), js.sketches.srht(jax.random.key(arguments.seed), 2000, len(A))
    yield race("applying", lambda: S @ device, {"SciPy": partial(fft.dct, A, axis=0, workers=-1)}, 9, 0.667)


def svd(arguments: argparse.Namespace) -> Iterator[Result]:
    """Rank 50 of an 8000 x 4000 float32 matrix with singular values i^(-1/2), at both sides' defaults."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    left, right = (
        linalg.qr(rng.standard_normal((n, 4000), np.float32), mode="economic")[0] for n in (8000, 4000)
    )
    values = np.arange(1, 4001) ** -0.5
    A = (left * np.float32(values)) @ right.T
    ours, theirs = (
        partial(js.svd, key, jnp.asarray(A), 50),
        partial(randomized_svd, A, 50, random_state=arguments.seed),
    )
    yield race("time", ours, {"scikit-learn": theirs}, 7, 2.5)

    def error(factors: Any) -> float:
        u, s, vh = (np.asarray(part, np.float64) for part in factors)
        return float(np.linalg.norm(A - (u * s) @ vh))

    mine, peer, best = error(ours()), error(theirs()), float(np.linalg.norm(values[50:]))
    measured = f"{mine / peer - 1:+.5%} beside scikit-learn, which is {peer / best - 1:.5%} above the least"
    yield Result(
        "Frobenius error", measured, "within 0.01%", mine <= 1.0001 * peer, {"ours": mine, "peer": peer}
    )
