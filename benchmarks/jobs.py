"""Each headline call on a generated problem of any size, with a test of its answer.

A job takes a generator, a key and the factor by which its input is enlarged.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy import sparse

import jaxsketch as js
from benchmarks import oracles, problems


class Job(NamedTuple):
    size: str
    call: Callable[[], Any]
    is_right: Callable[[Any], Any]


def _near(truth: Any, tolerance: float) -> Callable[[Any], bool]:
    return lambda found: bool(
        np.linalg.norm(np.float64(found) - truth) <= tolerance * np.linalg.norm(np.float64(truth))
    )


def _covers(truth: float) -> Callable[[js.Estimate], bool]:
    def test(estimate: js.Estimate) -> bool:
        low, high = estimate.interval(0.9999)
        return bool(low <= truth <= high and high - low < abs(truth))

    return test


def _normal(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def _grid(factor: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The Laplacian of a rectangular grid with fixed edges, and its eigenvalues."""
    sides = 200 * factor, 100
    paths = [sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    values = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in sides))
    return sparse.csr_array(sparse.kronsum(*paths), dtype=np.float32), values


def trace(rng: Generator, key: Array, factor: int) -> Job:
    A = problems.power_law_graph(200_000 * factor, int(rng.integers(2**31)))
    call = partial(js.trace, key, js.as_operator(A) ** 2, 96)
    return Job(f"A² of a graph of {A.shape[0]:,} nodes, 96 products", call, _covers(A.nnz))


def diagonal(rng: Generator, key: Array, factor: int) -> Job:
    A = _grid(factor)[0]
    call, is_near = partial(js.diagonal, key, js.as_operator(A), 96), _near(A.diagonal(), 0.15)
    return Job(f"a grid of {A.shape[0]:,} nodes, 96 products", call, lambda found: is_near(found.value))


def logdet(rng: Generator, key: Array, factor: int) -> Job:
    A, values = _grid(factor)
    call = partial(js.logdet, key, js.as_operator(A), 300, 0.1)
    return Job(f"a grid of {A.shape[0]:,} nodes, 300 products", call, _covers(np.log(values + 0.1).sum()))


def trace_of(rng: Generator, key: Array, factor: int) -> Job:
    A, values = _grid(factor)
    call = partial(js.trace_of, key, jnp.exp, js.as_operator(A), 300)
    return Job(f"exp of a grid of {A.shape[0]:,} nodes, 300 products", call, _covers(np.exp(values).sum()))


def count_sketch(rng: Generator, key: Array, factor: int) -> Job:
    A = jnp.asarray(_normal(rng, 200_000 * factor, 200))
    is_near = _near(A.size**0.5, 0.01)
    return Job(
        f"{len(A):,} × 200 to 2,000 rows",
        lambda: js.sketches.count_sketch(key, 2000, len(A)) @ A,
        lambda found: is_near(np.linalg.norm(found)),
    )


def svd(rng: Generator, key: Array, factor: int) -> Job:
    values = np.arange(1, 201, dtype=np.float32) ** -1
    left, right = (np.linalg.qr(_normal(rng, n, 200))[0] for n in (8000 * factor, 4000))
    A, is_near = jnp.asarray((left * values) @ right.T), _near(values[:50], 1e-3)
    return Job(f"{len(A):,} × 4,000, rank 50", partial(js.svd, key, A, 50), lambda found: is_near(found[1]))


def _regression(
    solve: Callable[..., js.Solution], width: int, rng: Generator, key: Array, factor: int
) -> Job:
    A, x = _normal(rng, 200_000 * factor, width), _normal(rng, width)
    b, is_near = np.float32(A @ x + rng.standard_t(3, len(A))), _near(x, 0.01)
    call = partial(solve, key, jnp.asarray(A), jnp.asarray(b))
    return Job(f"{len(A):,} × {width}", call, lambda found: found.converged and is_near(found.x))


def basis_pursuit(rng: Generator, key: Array, factor: int) -> Job:
    A, x = _normal(rng, 1000, 5000 * factor), np.zeros(5000 * factor, np.float32)
    x[rng.choice(len(x), 60, replace=False)] = _normal(rng, 60)
    call, is_near = partial(js.sensing.basis_pursuit, jnp.asarray(A), jnp.asarray(A @ x)), _near(x, 1e-4)
    return Job(f"1,000 × {len(x):,}, 60 nonzeros", call, lambda found: found.converged and is_near(found.x))


def _low_rank(solve: Callable[..., Any], key: Array, A: np.ndarray, clean: np.ndarray, note: str) -> Job:
    call, is_near = partial(solve, key, jnp.asarray(A, jnp.float32), 10), _near(clean, 1e-2)
    return Job(f"{len(A):,} × 1,000, rank 10{note}", call, lambda found: is_near(found.to_dense()))


def lp(rng: Generator, key: Array, factor: int) -> Job:
    clean = _normal(rng, 2000 * factor, 10) @ _normal(rng, 10, 1000)
    A = clean + (rng.random(clean.shape) < 0.1) * rng.uniform(-50, 50, clean.shape)
    return _low_rank(js.lowrank.lp, key, A, clean, ", 10% hit")


def weighted(rng: Generator, key: Array, factor: int) -> Job:
    clean = _normal(rng, 2000 * factor, 10) @ _normal(rng, 10, 1000)
    A = np.where(rng.random(clean.shape) < 0.7, np.nan, clean)
    return _low_rank(js.lowrank.weighted, key, A, clean, ", 70% missing")


def nonnegative(rng: Generator, key: Array, factor: int) -> Job:
    clean = _normal(rng, 2000 * factor, 10) ** 2 @ _normal(rng, 10, 1000) ** 2
    return _low_rank(js.lowrank.nonnegative, key, clean, clean, "")


def discrete(rng: Generator, key: Array, factor: int) -> Job:
    clean = rng.integers(2, size=(500 * factor, 5)) @ rng.integers(2, size=(5, 500)) % 2
    is_hit = rng.random(clean.shape) < 0.05
    A = clean ^ is_hit
    return Job(
        f"{len(A):,} × 500 over GF(2), rank 5",
        partial(js.lowrank.discrete, key, A, 5),
        lambda found: np.sum(np.asarray(found.left, int) @ np.asarray(found.right) % 2 != A) <= is_hit.sum(),
    )


def rank(rng: Generator, key: Array, factor: int) -> Job:
    left = np.vstack([np.eye(400), rng.integers(251, size=(500 * factor - 400, 400))])
    right = np.hstack([np.eye(400), rng.integers(251, size=(400, 100))])
    A = rng.permutation(left @ right % 251).astype(np.int32)
    return Job(
        f"{len(A):,} × 500 over GF(251)", partial(js.fields.GF(251).rank, A), lambda found: found == 400
    )


def reconstruct(rng: Generator, key: Array, factor: int) -> Job:
    n, M = 10**8 * factor, oracles.Planted(251, 5, 0.002, "scattered", int(rng.integers(2**31)))
    i, j = rng.integers(n, size=(2, 10_000))
    return Job(
        f"side {n:,} over GF(251), rank 5",
        partial(js.local.reconstruct, key, M, (n, n), 5, 0.002, js.fields.GF(251)),
        lambda core: np.mean(core.query(M, i, j) != M(i, j)) <= 0.04,
    )


def _uniform_strings(rng: Generator, count: int, length: int, alphabet: str) -> js.strings.Reads:
    symbols = rng.integers(len(alphabet), size=(count, length), dtype=np.int32)
    return js.strings.Reads(symbols, np.full(count, length, np.int32), alphabet)


def deck(rng: Generator, key: Array, factor: int) -> Job:
    reads, is_near = _uniform_strings(rng, 20_000 * factor, 64, "01"), _near(np.full(256, 1 / 256), 0.05)
    call = partial(js.strings.deck, reads, 8)
    return Job(f"{len(reads):,} reads of 64 bits, k = 8", call, lambda found: is_near(found.mean(0)))


def estimate_deck(rng: Generator, key: Array, factor: int) -> Job:
    reads, is_near = _uniform_strings(rng, 20_000 * factor, 64, "01"), _near(np.full(4096, 1 / 4096), 0.1)
    call = partial(js.strings.estimate_deck, reads, 12)
    return Job(f"{len(reads):,} reads of 64 bits, k = 12", call, lambda found: is_near(found.value))


def recover(rng: Generator, key: Array, factor: int) -> Job:
    truth = js.strings.Population(_uniform_strings(rng, 2, 64, "01"), [0.7, 0.3])
    reads = jax.device_get(js.strings.Channel(0.1).sample(key, truth, 2000 * factor))
    return Job(
        f"two strings of 64 bits from {len(reads):,} reads",
        partial(js.strings.recover, key, reads, 2, 64),
        lambda found: js.strings.total_variation(found, truth) < 0.05,
    )


def consensus(rng: Generator, key: Array, factor: int) -> Job:
    texts = ["".join(rng.choice(list("ACGT"), 110)) for _ in range(100 * factor)]
    clusters = [
        js.strings.encode(["".join(s for s in text if rng.random() > 0.05) for _ in range(10)], "ACGT")
        for text in texts
    ]
    return Job(
        f"{len(texts):,} clusters of ten reads of 110 bases",
        partial(js.strings.consensus, clusters, 110),
        lambda found: np.mean(np.equal(js.strings.decode(found.strings), texts)) >= 0.9,
    )


JOBS: dict[str, Callable[[Generator, Array, int], Job]] = {
    "trace": trace,
    "diagonal": diagonal,
    "logdet": logdet,
    "trace_of": trace_of,
    "count_sketch": count_sketch,
    "svd": svd,
    "lstsq": partial(_regression, js.lstsq, 200),
    "fit, huber": partial(_regression, partial(js.regression.fit, loss=js.losses.huber(1.345)), 50),
    "fit, l1": partial(_regression, partial(js.regression.fit, loss=js.losses.lp(1)), 50),
    "basis_pursuit": basis_pursuit,
    "lp": lp,
    "weighted": weighted,
    "nonnegative": nonnegative,
    "discrete": discrete,
    "rank": rank,
    "reconstruct": reconstruct,
    "deck": deck,
    "estimate_deck": estimate_deck,
    "recover": recover,
    "consensus": consensus,
}
