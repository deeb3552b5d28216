"""Compile curvature calls for eight simulated devices, and print the memory of one. Nothing is run."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxsketch as js
from benchmarks.large_models import perceptron, perceptron_loss

DEVICES, PRODUCTS = 8, 100
WIDTHS = 8192, 16384


def _product(params: Any, x: Array, v: Any) -> Any:
    return jax.jvp(jax.grad(lambda p: perceptron_loss(p, x)), (params,), (v,))[1]


def _dot(a: Any, b: Any) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(u * v) for u, v in zip(*map(jax.tree.leaves, (a, b)), strict=True)]))


def _signs(key: Array, params: Any) -> Any:
    keys = dict(zip(params, jax.random.split(key, len(params)), strict=True))

    def like(key: Array, w: Array) -> Array:
        spec = jax.typeof(w).sharding.spec
        return 0 * w + jnp.sign(jax.random.normal(key, w.shape, out_sharding=spec if any(spec) else None))

    return jax.tree.map(like, keys, params)


def hutchinson_by_hand(key: Array, params: Any, x: Array) -> Array:
    def sample(key: Array) -> Array:
        return _dot(v := _signs(key, params), _product(params, x, v))

    return jnp.mean(jax.lax.map(sample, jax.random.split(key, PRODUCTS)))


def lanczos_by_hand(key: Array, params: Any, x: Array) -> Any:
    def step(state: Any, _: None) -> tuple[Any, Any]:
        previous, v, beta = state
        alpha = _dot(v, w := _product(params, x, v))
        w = jax.tree.map(lambda w, v, u: w - alpha * v - beta * u, w, v, previous)
        beta = jnp.sqrt(_dot(w, w))
        return (v, jax.tree.map(lambda w: w / beta, w), beta), (alpha, beta)

    return jax.lax.scan(step, (params, _signs(key, params), jnp.float32(0)), length=PRODUCTS)[1]


def on_hessian(call: Callable[..., Any]) -> Callable[..., Any]:
    return lambda key, params, x: call(key, js.operators.hessian(perceptron_loss, params, x), params)


# Each with the most shards of the parameters that it may take.
CALLS: dict[str, tuple[Callable[..., Any], float]] = {
    "hutchinson-by-hand": (hutchinson_by_hand, math.inf),
    "lanczos-by-hand": (lanczos_by_hand, math.inf),
    "trace": (on_hessian(lambda key, H, _: js.trace(key, H, PRODUCTS)), 6),
    "layer_traces": (on_hessian(lambda key, H, _: js.spectral.layer_traces(key, H, PRODUCTS)), 6),
    "density": (on_hessian(lambda key, H, _: js.spectral.density(key, H, PRODUCTS)), 9),
    "solve": (on_hessian(lambda key, H, b: js.spectral.solve(key, H, b, 0.1)), 10),
    "eigenpairs": (on_hessian(lambda key, H, _: js.spectral.eigenpairs(key, H, PRODUCTS)), 14),
    "fold_sketch": (lambda key, params, _: js.sketches.fold_sketch(key, 2**14, params) @ params, 2),
}


def largest_exchange(module: str) -> int:
    """The most entries in an array that devices exchange, in a compiled program's text."""
    results = re.findall(
        r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\(", module
    )
    shapes = (shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result))
    return max((math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes), default=0)


def measure(call: Callable[..., Any], width: int, kind: str) -> tuple[float, int]:
    mesh = jax.make_mesh((DEVICES,), ("x",), (getattr(jax.sharding.AxisType, kind),))
    params, x = perceptron(mesh, width)
    with jax.set_mesh(mesh):
        compiled: Any = jax.jit(call).lower(jax.random.key(0), params, x).compile()
    shard = sum(4 * w.size for w in params.values()) / DEVICES
    return compiled.memory_analysis().temp_size_in_bytes / shard, largest_exchange(compiled.as_text())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS), help="the calls to compile")
    names, failures = parser.parse_args().only, []
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", DEVICES)
    cases = [(width, kind) for width in WIDTHS for kind in ("Auto", "Explicit")]
    print(f"jax {jax.__version__}; working memory in shards of the parameters")
    print(
        "| Call |",
        " | ".join(f"{9 * w * w / 1e9:.1f} billion, {kind}" for w, kind in cases),
        "| Most exchanged |",
    )
    for name in names:
        call, most = CALLS[name]
        shards, exchanged = zip(*(measure(call, *case) for case in cases), strict=True)
        print(f"| {name} |", " | ".join(f"{s:.1f}" for s in shards), f"| {max(exchanged):,} |", flush=True)
        failures += [f"{name} takes {max(shards):.1f} shards; the target is {most}"] * (max(shards) > most)
        failures += [f"{name} exchanges a leaf"] * (max(exchanged) >= min(WIDTHS) ** 2 // DEVICES**2)
    print(*failures, f"{len(names)} compiled, {len(failures)} problems", sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
