"""The calls that are shaped for an accelerator, beside matfree, plain JAX and the device's bandwidth."""

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCSR

import jaxsketch as js
from benchmarks import peers, problems
from benchmarks.harness import Result, time_together
from benchmarks.isolated import parse_and_select
from benchmarks.programs import CALLS

ROUNDS = 3


def gaussian(key: Array, A: Array) -> Array:
    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jax.random.normal(pair[0], (2000, len(pair[1]))) @ pair[1], None

    parts = jax.random.split(key, 4), A.reshape(4, -1, A.shape[1])
    return lax.scan(add, jnp.zeros((2000, A.shape[1])), parts)[0] / 2000**0.5


def by_fft(key: Array, A: Array) -> Array:
    mixed = jnp.fft.rfft(jax.random.rademacher(key, (len(A), 1), A.dtype) * A, axis=0)
    rows = mixed[jax.random.choice(key, len(mixed), (1000,), replace=False)]
    return jnp.vstack([rows.real, rows.imag]) / 1000**0.5


def subspace_iteration(key: Array, A: Array) -> tuple[Array, Array, Array]:
    basis = jnp.linalg.qr(A @ jax.random.normal(key, (A.shape[1], 64)))[0]
    for _ in range(3):
        basis = jnp.linalg.qr(A @ jnp.linalg.qr((basis.T @ A).T)[0])[0]
    u, s, vh = jnp.linalg.svd(basis.T @ A, full_matrices=False)
    return basis @ u[:, :50], s[:50], vh[:50]


def by_qr(key: Array, A: Array, b: Array) -> Array:
    r = jnp.linalg.qr(jnp.c_[A, b], mode="r")
    return jax.scipy.linalg.solve_triangular(r[:-1, :-1], r[:-1, -1])


def irls(key: Array, A: Array) -> Array:
    """Thirty rounds of alternating reweighted regressions, from the SVD."""

    def regressed(A: Array, basis: Array, fit: Array, width: Array) -> Array:
        weights = 1 / jnp.maximum(abs(A - fit), width)
        grams = (weights @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(-1, 10, 10)
        return jnp.linalg.solve(grams, (weights * A @ basis)[..., None])[..., 0]

    def both(factors: tuple[Array, Array], width: Array) -> tuple[tuple[Array, Array], None]:
        left = regressed(A, factors[1], factors[0] @ factors[1].T, width)
        return (left, regressed(A.T, left, factors[1] @ left.T, width)), None

    u, s, vh = subspace_iteration(key, A)
    left, right = lax.scan(both, (u[:, :10] * s[:10], vh[:10].T), jnp.geomspace(1, 1e-3, 30))[0]
    return abs(A - left @ right.T).sum()


def decks(k: int, key: Array, bits: Array, lengths: Array) -> Array:
    """By the recursion over all patterns, a thousand reads at a time."""

    def grow(levels: list[Array], bit: Array) -> tuple[list[Array], None]:
        pairs = itertools.pairwise(levels)
        return [
            levels[0],
            *(own + jnp.outer(parent, jnp.arange(2) == bit).ravel() for parent, own in pairs),
        ], None

    start = [jnp.full(2**level, float(level == 0)) for level in range(k + 1)]
    counts = lax.map(lambda read: lax.scan(grow, start, read)[0][-1], bits, batch_size=1000)
    return counts / float(math.comb(bits.shape[1], k))


def _peers(name: str) -> dict[str, Callable[..., Any]]:
    if name == "trace":
        return peers.matfree("xtrace", 96)
    if name == "logdet":
        quadrature = peers.matfree_quadrature(lambda x: jnp.log(x + 1e3), 10, 30, "none")
        matrix = BCSR.from_scipy_sparse(problems.power_law_graph(200_000, 0))
        return {"matfree": lambda key, _: quadrature(key, matrix)}
    plain: dict[str, Any] = {
        "gaussian": gaussian,
        "srht": by_fft,
        "svd": subspace_iteration,
        "lstsq": by_qr,
        "lp": irls,
        "deck": partial(decks, 8),
        "estimate_deck": lambda *inputs: decks(12, *inputs).mean(0),
    }
    return {"plain JAX": jax.jit(plain[name])} if name in plain else {}


def _summary(name: str, found: Any, inputs: tuple[Any, ...]) -> float:
    """One number, by which the answers can be compared."""
    found = next((getattr(found, field) for field in ("value", "x", "loss") if hasattr(found, field)), found)
    if name == "lstsq":
        found = np.asarray(inputs[0]) @ np.asarray(found, np.float64) - inputs[1]
    found = found[1] if name == "svd" else found[0][0] if name == "alignment" else found
    return float(np.linalg.norm(np.asarray(found, np.float64).ravel()))


def calls(arguments: argparse.Namespace) -> Iterator[Result]:
    """Each within jit, and the peers at full precision too. Nothing here has a target."""
    key, large = jax.random.key(arguments.seed), jnp.ones(2**27, jnp.float32)
    reading = time_together({"sum": partial(jax.jit(jnp.sum), large)}, 9)["sum"].warm
    bandwidth = large.nbytes / reading
    yield Result("bandwidth", f"{bandwidth / 1e9:,.0f} GB/s, in a sum of {large.nbytes / 1e6:,.0f} MB")
    del large
    for name, call in CALLS.items():
        if call.target is None:
            continue
        inputs = jax.device_put(call.inputs())
        functions = {"jaxsketch": jax.jit(call.function), **_peers(name)}
        with jax.default_matmul_precision("highest"):
            runs = {who: partial(function, key, *inputs) for who, function in functions.items()}
            times = time_together(runs, ROUNDS)
            answers = {who: _summary(name, run(), inputs) for who, run in runs.items()}
        best = min(times.keys() - {"jaxsketch"}, key=lambda who: times[who].warm, default=None)
        passes = times["jaxsketch"].warm * bandwidth / sum(leaf.nbytes for leaf in jax.tree.leaves(inputs))
        measured = f"{times['jaxsketch']}, or {passes:,.0f} readings of its input"
        if best:
            measured += (
                f"; {times[best].warm / times['jaxsketch'].warm:.2f}x as fast as {best}, {times[best]}"
            )
            measured += f"; answers {answers['jaxsketch']:.5g} and {answers[best]:.5g}"
        details = {who: {"seconds": times[who].warm, "answer": answers[who]} for who in times}
        yield Result(name, measured, details=details)
        jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the keys")
    parser.add_argument("--device", help="such as gpu")
    arguments = parse_and_select(parser)
    print(f"jax {jax.__version__}, {js.devices.find().device_kind}. {calls.__doc__}")
    for result in calls(arguments):
        print(f"{result.name:<14} {result.measured}", flush=True)


if __name__ == "__main__":
    main()
