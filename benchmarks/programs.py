"""A call of each family, at a size that is worth an accelerator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsketch as js
from benchmarks import problems
from benchmarks.launches import Cost
from jaxsketch.strings._minhash import minhash
from jaxsketch.strings.alignment._band import Lanes, sweep
from jaxsketch.strings.alignment._smith_waterman import banded_smith_waterman
from jaxsketch.strings.pools._pairs import merge

Inputs = Callable[[], tuple[Any, ...]]


class Call(NamedTuple):
    """`function(key, *inputs())`. A call with a target for a GPU has data, and the others may have shapes."""

    size: str
    function: Callable[..., Any]
    inputs: Inputs
    target: Cost | None = None
    is_sharded: bool = False


def shapes(*shapes: tuple[int, ...], dtype: Any = np.float32) -> Inputs:
    return lambda: tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)


def normals(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)


def decaying(n: int, d: int) -> np.ndarray:
    """With singular values near 1 / i."""
    return normals(n, 300) / np.arange(1, 301, dtype=np.float32) @ normals(300, d) / (n * d) ** 0.5


def gram() -> tuple[np.ndarray]:
    return ((factor := decaying(4000, 300)) @ factor.T,)


def regression() -> tuple[np.ndarray, np.ndarray]:
    A = normals(*TALL) * np.geomspace(1, 1e-3, TALL[1], dtype=np.float32) @ normals(TALL[1], TALL[1])
    return A, A @ normals(TALL[1]) + normals(len(A))


def with_outliers() -> tuple[np.ndarray]:
    clean = normals(TABLE[0], 10) @ normals(10, TABLE[1]) + 0.01 * normals(*TABLE)
    return (np.where(normals(*TABLE, seed=1) > 1.3, 30 * normals(*TABLE, seed=2), clean),)


def graph() -> tuple[js.Operator]:
    return (js.as_operator(problems.power_law_graph(200_000, 0)),)


def bits() -> tuple[np.ndarray, np.ndarray]:
    return (normals(20_000, 64) > 0).astype(np.int32), np.full(20_000, 64, np.int32)


def bases() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    reads = np.random.default_rng(0).integers(4, size=(128, 256), dtype=np.int32)
    return reads, np.full(256, 128, np.int32), np.array(2, np.int32)


def radial(x: jax.Array, length: Any) -> js.Operator:
    return js.operators.kernel(lambda a, b: jnp.exp(-jnp.sum(((a - b) / length) ** 2)), x)


def likelihood(key: jax.Array, x: jax.Array, y: jax.Array, length: jax.Array) -> jax.Array:
    return js.spectral.gp_log_likelihood(key, radial(x, length), y, 600, 0.01).value


def posterior(key: jax.Array, x: jax.Array, y: jax.Array, new: jax.Array) -> Any:
    return js.spectral.gp_posterior(key, lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2)), x, y, 0.01).predict(
        new
    )


def convolutional(key: jax.Array, images: jax.Array, *weights: jax.Array) -> js.Estimate:
    def loss(weights: Any, images: jax.Array) -> jax.Array:
        for filters in weights[:-1]:
            images = jnp.tanh(lax.conv(images, filters, (2, 2), "SAME"))
        return -jax.nn.log_softmax(images.mean((2, 3)) @ weights[-1])[:, 0].mean()

    return js.trace(key, js.operators.hessian(loss, weights, images), 96)


def aligned(key: jax.Array, reads: jax.Array, lengths: jax.Array, task: jax.Array) -> Any:
    """The kernels of `consensus`, `cluster` and `recover`, whose drivers run on the host."""
    events = js.strings.Channel(0.02, 0.02, 0.02)._events(js.strings.encode(["ACGT"]), np.float32)
    strings = jax.nn.one_hot(reads, 4, axis=0)
    lanes = Lanes(reads, 0 * reads, lengths, reads[:2] > 0, strings, lengths, jnp.zeros(len(lengths)))
    both = jnp.stack([reads, reads[::-1]]).astype(jnp.int8)
    return (
        sweep(jax.tree.map(lambda part: part[None], events), lanes, task, 32),
        banded_smith_waterman(both, lengths[0], task, 32),
        merge(jnp.stack([both, both[::-1]]), jnp.stack([lengths, lengths])),
        minhash(both, task, lengths[:16].astype(jnp.uint32), task > 0),
    )


def sketching(make: Callable[..., Any], target: Cost | None = None) -> Call:
    return Call(
        "200,000 × 200 to 2,000 rows",
        lambda key, A: make(key, 2000, len(A)) @ A,
        lambda: (normals(*TALL),),
        target,
    )


F = js.fields.GF(251)
TALL, TABLE = (200_000, 200), (2000, 1000)
CALLS = {
    "pass": Call("the column sums of 200,000 × 200", lambda key, A: A.sum(0), shapes(TALL)),
    "count_sketch": sketching(js.sketches.count_sketch),
    "gaussian": sketching(js.sketches.gaussian, Cost(30, 0)),
    "srht": sketching(js.sketches.srht, Cost(60, 0)),
    "trace": Call("4,000 × 4,000, 96 products", lambda key, A: js.trace(key, A, 96), gram, Cost(100, 2)),
    "trace-sparse": Call(
        "A³ of a graph of 200,000 nodes, Hutchinson, 96 products",
        lambda key, A: js.trace(key, A**3, 96, method="hutchinson"),
        graph,
    ),
    "trace-sharded": Call(
        "the gradient for 40,000 × 40,000 on four devices, Hutchinson, 96 products",
        jax.grad(lambda key, A: js.trace(key, A, 96, method="hutchinson").value, 1),
        shapes((40_000, 40_000)),
        is_sharded=True,
    ),
    "hessian": Call(
        "the trace for three convolutions of 128 images of 32 × 32, 96 products",
        convolutional,
        shapes((128, 3, 32, 32), (32, 3, 3, 3), (64, 32, 3, 3), (128, 64, 3, 3), (128, 10)),
    ),
    "logdet": Call(
        "a graph of 200,000 nodes, 300 products",
        lambda key, A: js.logdet(key, A, 300, 1e3),
        graph,
        Cost(1200, 20),
    ),
    "likelihood": Call(
        "value and gradient of a Gaussian process, 3,000 points, 600 products",
        jax.value_and_grad(likelihood, 3),
        shapes((3000, 3), (3000,), ()),
    ),
    "posterior": Call(
        "a Gaussian process of 10,000 points, at 1,000 more",
        posterior,
        shapes((10_000, 3), (10_000,), (1000, 3)),
    ),
    "svd": Call(
        "8,000 × 4,000, rank 50",
        lambda key, A: js.svd(key, A, 50),
        lambda: (decaying(8000, 4000),),
        Cost(500, 10),
    ),
    "lstsq": Call("200,000 × 200", js.lstsq, regression, Cost(1000, 30)),
    "lstsq-sharded": Call("the same on four devices", js.lstsq, shapes(TALL, TALL[:1]), is_sharded=True),
    "huber": Call(
        "200,000 × 50",
        lambda key, A, b: js.regression.fit(key, A, b, js.losses.huber()),
        shapes((200_000, 50), (200_000,)),
    ),
    "basis_pursuit": Call(
        "1,000 × 5,000", lambda key, A, y: js.sensing.basis_pursuit(A, y), shapes((1000, 5000), (1000,))
    ),
    "lp": Call(
        "2,000 × 1,000, rank 10", lambda key, A: js.lowrank.lp(key, A, 10), with_outliers, Cost(3000, 40)
    ),
    "complete": Call("2,000 × 1,000, rank 10", lambda key, A: js.lowrank.complete(key, A, 10), shapes(TABLE)),
    "discrete": Call(
        "500 × 500 over GF(2), rank 5",
        lambda key, A: js.lowrank.discrete(key, A, 5),
        shapes((500, 500), dtype=np.int32),
    ),
    "rank": Call("500 × 500 over GF(251)", lambda key, A: F.rank(A), shapes((500, 500), dtype=np.int32)),
    "reconstruct": Call(
        "side 100,000,000 over GF(251), rank 5",
        lambda key: js.local.reconstruct(key, lambda i, j: (i + j) % 251, (10**8, 10**8), 5, 0.002, F),
        shapes(),
    ),
    "deck": Call(
        "20,000 reads of 64 bits, k = 8",
        lambda key, *reads: js.strings.deck(js.strings.Reads(*reads), 8),
        bits,
        Cost(500, 0),
    ),
    "estimate_deck": Call(
        "the same, k = 12",
        lambda key, *reads: js.strings.estimate_deck(js.strings.Reads(*reads), 12, 64),
        bits,
        Cost(600, 0),
    ),
    # Only the round trips have a target.
    "alignment": Call("256 reads of 128 bases, in a band of 32", aligned, bases, Cost(2**31, 0)),
    "p_to_q_norm": Call(
        "2,000 × 1,000, from 2 to 4", lambda key, A: js.lowerbounds.p_to_q_norm(key, A, 2, 4), shapes(TABLE)
    ),
}
