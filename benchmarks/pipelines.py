"""Curvature, divergences and sketches of models, against the lines that their users would write."""

import argparse
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from benchmarks.harness import Result, race, timed
from benchmarks.isolated import in_own_process, in_torch, peak_gigabytes

PRODUCTS = 100
# Each estimator of curvlinops takes a multiple of 6.
DIGITS_PRODUCTS, RUNS = 96, 100


def _weights(rng: np.random.Generator, *shapes: tuple[int, ...]) -> list[Array]:
    return [jnp.asarray(rng.normal(size=s) / np.prod(s[:-1]) ** 0.5, jnp.float32) for s in shapes]


def _network(seed: int) -> tuple[Any, list[Array]]:
    rng = np.random.default_rng(seed)
    images, labels = jnp.asarray(rng.normal(size=(128, 32, 32, 3)), jnp.float32), rng.integers(10, size=128)

    def loss(weights: list[Array]) -> Array:
        h = images
        for filters in weights[:2]:
            h = jax.lax.conv_general_dilated(
                h, filters, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            h = jax.nn.relu(h)
        return optax.softmax_cross_entropy_with_integer_labels(h.mean((1, 2)) @ weights[2], labels).mean()

    return loss, _weights(rng, (3, 3, 3, 32), (3, 3, 32, 32), (32, 10))


def _peak_of_a_trace(seed: int) -> tuple[float, float]:
    _, seconds = timed(js.trace, jax.random.key(seed), js.operators.hessian(*_network(seed)), PRODUCTS)
    return peak_gigabytes() * 1e9 / 2**30, seconds


def convolutions(arguments: argparse.Namespace) -> Iterator[Result]:
    """The Hessian trace of two 32-channel convolutions on 128 images of 32 × 32, from 100 products."""
    peak, seconds = in_own_process(arguments, _peak_of_a_trace)
    measured = f"{peak:.2f} GiB resident; {seconds:.1f} s in a new process"
    yield Result("peak memory", measured, "under 1.5 GiB", peak < 1.5, {"gibibytes": peak})
    (loss, weights), key = _network(arguments.seed), jax.random.key(arguments.seed)

    @jax.jit
    def sample(key: Array, weights: list[Array]) -> Array:
        flat, unravel = ravel_pytree(weights)
        probe = jax.random.rademacher(key, flat.shape, flat.dtype)
        return probe @ ravel_pytree(jax.jvp(jax.grad(loss), (weights,), (unravel(probe),))[1])[0]

    def loop() -> Array:
        return sum(sample(one, weights) for one in jax.random.split(key, PRODUCTS)) / PRODUCTS

    def ours() -> js.Estimate:
        return js.trace(key, js.operators.hessian(loss, weights), PRODUCTS)

    yield race("time", ours, {"a loop of products": loop}, 1, 1)


def _classify(weights: dict[str, Array], batch: tuple[Array, Array]) -> Array:
    logits = jnp.tanh(batch[0] @ weights["w0"] + weights["b0"]) @ weights["w1"] + weights["b1"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def classifier(arguments: argparse.Namespace) -> Iterator[Result]:
    """The Hessian of a 64-32-10 network after 500 steps of Adam on digits, in 20 batches."""
    from sklearn.datasets import load_digits

    x, y = (part[:1780] for part in load_digits(return_X_y=True))
    data = jnp.asarray(x / 16, jnp.float32), jnp.asarray(y)
    batches = jax.tree.map(lambda part: part.reshape(20, -1, *part.shape[1:]), data)
    w0, w1 = _weights(np.random.default_rng(arguments.seed), (64, 32), (32, 10))
    weights, optimizer = {"w0": w0, "b0": 0 * w0[0], "w1": w1, "b1": 0 * w1[0]}, optax.adam(0.01)

    def step(state: Any, i: Array) -> tuple[Any, None]:
        gradient = jax.grad(_classify)(state[0], (batches[0][i % 20], batches[1][i % 20]))
        updates, moments = optimizer.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    weights = jax.lax.scan(step, (weights, optimizer.init(weights)), jnp.arange(500))[0][0]
    flat, unravel = ravel_pytree(weights)
    slope = jax.grad(lambda flat: _classify(unravel(flat), data))
    dense = jax.lax.map(lambda v: jax.jvp(slope, (flat,), (v,))[1], jnp.eye(len(flat)), batch_size=64)
    truth, top = np.trace(np.float64(dense)), np.linalg.eigvalsh(np.float64(dense))[:-6:-1]

    def curvature() -> js.Operator:
        return js.operators.average(lambda batch: js.operators.hessian(_classify, weights, batch), batches)

    keys = jax.random.split(jax.random.key(arguments.seed), RUNS)
    pairs, seconds = timed(js.spectral.eigenpairs, keys[0], curvature(), 200, 5)
    gap = float(np.max(np.abs(pairs.values / top - 1)))
    measured = f"{gap:.1e} from {pairs.num_matvecs} products, {seconds:.1f} s at first"
    yield Result("top five eigenvalues", measured, "within 1e-3", gap <= 1e-3, {"error": gap})

    # As for the peer, the operator is made once.
    op = curvature()
    ours = np.array([timed(lambda key: js.trace(key, op, DIGITS_PRODUCTS).value, key) for key in keys]).T
    if arguments.torch is None:
        yield Result("trace", "skipped: it needs --torch")
        return
    options = {"x": batches[0], "y": batches[1], "products": DIGITS_PRODUCTS, "runs": RUNS}
    found = {"jaxsketch": ours, **in_torch(arguments, "traces", **weights, **options)}
    errors = {name: float(np.mean((run[0] / truth - 1) ** 2) ** 0.5) for name, run in found.items()}
    times = {name: float(np.median(run[1])) for name, run in found.items()}
    error, time = errors.pop("jaxsketch"), times.pop("jaxsketch")
    measured = f"{error:.2%} against " + ", ".join(f"{e:.2%} for {name}" for name, e in errors.items())
    yield Result("trace, RMSE", measured, "at most the best", error <= min(errors.values()), errors)
    ratio = min(times.values()) / time
    measured = f"{ratio:.1f}x: {1000 * time:.0f} ms ({ours[1, 0]:.1f} s at first)"
    measured += f" against {min(times.values()):.2f} s"
    yield Result("trace, time", measured, "faster than the fastest", ratio > 1, {"speedup": ratio, **times})


def divergence(arguments: argparse.Namespace) -> Iterator[Result]:
    """The divergence of a 16-64-64-16 flow at 512 points, and its gradient, under jit and vmap."""
    rng, keys = np.random.default_rng(arguments.seed), jax.random.split(jax.random.key(arguments.seed), 512)
    weights, points = (
        _weights(rng, (16, 64), (64, 64), (64, 16)),
        jnp.asarray(rng.normal(size=(512, 16)), "f"),
    )

    def flow(x: Array, weights: list[Array]) -> Array:
        return jnp.tanh(jnp.tanh(x @ weights[0]) @ weights[1]) @ weights[2]

    def ours(count: int, weights: list[Array], key: Array, x: Array) -> Array:
        return js.trace(key, js.operators.jacobian(flow, x, weights), count).value

    def forward(count: int, weights: list[Array], key: Array, x: Array) -> Array:
        probes = jax.random.rademacher(key, (count, 16), x.dtype)
        products = jax.vmap(lambda v: jax.jvp(lambda x: flow(x, weights), (x,), (v,))[1])(probes)
        return jnp.sum(probes * products) / count

    def reverse(count: int, weights: list[Array], key: Array, x: Array) -> Array:
        probes = jax.random.rademacher(key, (count, 16), x.dtype)
        (products,) = jax.vmap(jax.vjp(lambda x: flow(x, weights), x)[1])(probes)
        return jnp.sum(probes * products) / count

    def step(estimate: Any, count: int) -> Any:
        each = jax.vmap(estimate, (None, None, 0, 0))
        compiled = jax.jit(jax.value_and_grad(lambda w, *data: each(count, w, *data).mean()))
        return lambda: compiled(weights, keys, points)

    for count in (1, 8):
        peers = {"jvp by hand": step(forward, count), "vjp by hand": step(reverse, count)}
        result = race(f"probes: {count}", step(ours, count), peers, 300, 1 / 1.2)
        yield dataclasses.replace(result, target="at most 1.2x the time")


def gradients(arguments: argparse.Namespace) -> Iterator[Result]:
    """256 gradients of a million entries, each sketched to 4,096, against their norms or their sum."""
    rng, key = np.random.default_rng(arguments.seed), jax.random.key(arguments.seed)
    layers = [(784, 768), (768,), (768, 384), (384,), (384, 256), (256,), (256, 13), (13,)]
    norms = jax.jit(lambda tree: sum(jnp.sum(g**2, axis=range(1, g.ndim)) for g in jax.tree.leaves(tree)))
    total = jax.jit(lambda tree: jax.tree.map(lambda g: g.sum(0), tree))
    project = jax.jit(jax.vmap(lambda S, gradient: S @ gradient, (None, 0)))
    for name, shapes in (("flat", [(10**6,)]), ("eight leaves", layers)):
        tree = {i: jnp.asarray(rng.standard_normal((256, *s), np.float32)) for i, s in enumerate(shapes)}
        passes = {"norms": jax.tree_util.Partial(norms, tree), "sum": jax.tree_util.Partial(total, tree)}
        for kind in ("fold_sketch", "count_sketch"):
            S = getattr(js.sketches, kind)(key, 4096, sum(leaf[0].size for leaf in tree.values()))
            result = race(f"{kind}, {name}", jax.tree_util.Partial(project, S, tree), passes, 7, 1 / 3)
            error = np.std(np.sum(np.square(project(S, tree)), axis=1) / norms(tree))
            result.measured += f"; squared norms off by {error:.1%}"
            has_target = kind == "fold_sketch"
            yield dataclasses.replace(
                result, target="at most 3x the time" * has_target, met=result.met if has_target else None
            )


def newton(arguments: argparse.Namespace) -> Iterator[Result]:
    """Twenty Gauss-Newton steps on a 32-64-64-1 network: the default `solve` against `rank=0`."""
    rng = np.random.default_rng(arguments.seed)
    start, x = _weights(rng, (32, 64), (64, 64), (64,)), jnp.asarray(rng.normal(size=(512, 32)), jnp.float32)

    def residuals(w: list[Array]) -> Array:
        return (jnp.tanh(jnp.tanh(x @ w[0]) @ w[1]) @ w[2] - jnp.sin(x[:, 0] * x[:, 1])) / len(x) ** 0.5

    def loss(w: list[Array]) -> Array:
        return jnp.sum(residuals(w) ** 2) / 2

    @jax.jit(static_argnums=1)
    def train(damping: float, rank: int | None) -> Array:
        def step(w: list[Array], key: Array) -> tuple[list[Array], None]:
            G = js.operators.gauss_newton(residuals, w)
            return optax.tree.sub(w, js.spectral.solve(key, G, jax.grad(loss)(w), damping, rank=rank).x), None

        return loss(jax.lax.scan(step, start, jax.random.split(jax.random.key(arguments.seed), 20))[0])

    for damping in (1.0, 1e-2):
        calls = [functools.partial(train, damping, rank) for rank in (None, 0)]
        result = race(f"damping {damping}", calls[0], {"rank=0": calls[1]}, 5, 0.9)
        ours, plain = (float(call()) for call in calls)
        yield dataclasses.replace(result, measured=f"{result.measured}; loss {ours:.3g} against {plain:.3g}")
