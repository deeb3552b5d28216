"""A job from each further family, on data in which the answer was planted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsketch as js


class Recovery(NamedTuple):
    job: str
    found: Any
    truth: Any
    items: str | None = None  # what they list, if each must be exact


def _process(key: Array, rng: np.random.Generator) -> Recovery:
    x, new = rng.uniform(size=400), np.linspace(0, 1, 50)
    y = np.sin(9 * x) + 0.1 * rng.normal(size=len(x))
    posterior = js.spectral.gp_posterior(key, lambda a, b: jnp.exp(-20 * (a - b) ** 2), x, y, 0.01)
    return Recovery("Gaussian process: a curve from 400 noisy values", posterior.mean(new), np.sin(9 * new))


def _sketch(key: Array, rng: np.random.Generator) -> Recovery:
    vectors = rng.standard_t(5, size=(100_000, 20))
    sketched = js.sketches.count_sketch(key, 2000, len(vectors)) @ vectors
    found, truth = (np.linalg.norm(v, axis=0) for v in (sketched, vectors))
    return Recovery("sketch: 20 lengths from 2,000 of 100,000 numbers", found, truth)


def _regression(key: Array, rng: np.random.Generator) -> Recovery:
    A, x = rng.normal(size=(5000, 8)), rng.normal(size=8)
    b = A @ x + 0.1 * rng.normal(size=len(A)) + 100 * (rng.random(len(A)) < 0.1)
    fit = js.regression.fit(key, A, b, js.losses.huber(0.1))
    return Recovery("regression: 8 slopes, with 10% outliers", fit.x, x)


def _sensing(key: Array, rng: np.random.Generator) -> Recovery:
    S, x = rng.normal(size=(120, 1000)), np.zeros(1000)
    x[rng.choice(len(x), 10, replace=False)] = rng.normal(size=10)
    found = js.sensing.subspace_pursuit(S, S @ x, 10).x
    return Recovery("sparse recovery: 1,000 entries from 120 sums", found, x)


def _robust(key: Array, rng: np.random.Generator) -> Recovery:
    clean, draws = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 100)), rng.random((200, 100))
    dirty = np.select([draws < 0.05, draws > 0.8], [20, np.nan], clean + 0.01 * rng.normal(size=clean.shape))
    return Recovery(
        "low rank: a table with 5% outliers and 20% missing entries",
        js.lowrank.lp(key, dirty, 3).to_dense(),
        clean,
    )


def _boolean(key: Array, rng: np.random.Generator) -> Recovery:
    clean = (rng.random((60, 3)) < 0.4) @ (rng.random((3, 40)) < 0.4)
    fit = js.lowrank.discrete(key, clean ^ (rng.random(clean.shape) < 0.02), 3, js.fields.BOOLEAN)
    return Recovery("Boolean rank 3: a table with 2% flips", fit.to_dense(), clean, "entries")


def _local(key: Array, rng: np.random.Generator) -> Recovery:
    def clean(i: Any, j: Any) -> Any:
        return (i % 7 * (j % 5) + i % 3 * (j % 4)) % 7

    def entries(i: Any, j: Any) -> Any:
        return (clean(i, j) + (i % 1000 == j % 997)) % 7

    core = js.local.reconstruct(key, entries, (10**9, 10**9), 2, epsilon=0.001, field=js.fields.GF(7))
    i, j = rng.integers(10**6, size=(2, 100))
    i, j = 1000 * i + np.arange(100), 997 * j + np.arange(100)
    job = "local repair: wrong entries of a matrix with 10^9 rows"
    return Recovery(job, core.query(entries, i, j), clean(i, j), "entries")


def _reads(key: Array, rng: np.random.Generator) -> Recovery:
    strands = ["".join(letters) for letters in rng.choice(list("ACGT"), (10, 80))]
    source = js.strings.Population(js.strings.encode(strands), np.full(10, 0.1))
    reads = js.strings.Channel(0.02, 0.02, 0.02).sample(key, source, 300)
    found = js.strings.decode(js.strings.recover(key, reads, length=80).strings)
    job = "reads: DNA from 300 shuffled copies with 6% errors"
    return Recovery(job, [strand in found for strand in strands], np.ones(10, bool), "strands")


def _hard_instance(key: Array, rng: np.random.Generator) -> Recovery:
    s, t = js.lowerbounds.sign_pair(key, 10_000, overlap=100)
    hard = js.lowerbounds.gap_hamming(s, t)
    found = hard.decide(js.trace(key, hard.matrix, 100).value)
    return Recovery("lower bound: Gap-Hamming decided by a trace", found, np.dot(s, t) > 0, "answers")


JOBS = _process, _sketch, _regression, _sensing, _robust, _boolean, _local, _reads, _hard_instance
