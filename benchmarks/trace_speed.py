"""How long a trace takes. jaxsketch is called as a user would call it; the peers are wrapped in jit."""

import argparse
import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO, BCSR

import jaxsketch as js
from benchmarks import peers, problems
from benchmarks.harness import Result, race, time_together

PRODUCTS = 96
NODES = 200_000
# Linear growth, with room for a block of vectors that no longer fits the cache. Quadratic would be 100.
LINEAR = 15


def sparse(arguments: argparse.Namespace) -> Iterator[Result]:
    """tr(A^3) of a power-law graph with 200,000 nodes and 2M nonzeros; 96 products, float32."""
    key, graph = jax.random.key(arguments.seed), problems.power_law_graph(NODES, arguments.seed)
    layouts = {"BCOO": BCOO.from_scipy_sparse(graph), "BCSR": BCSR.from_scipy_sparse(graph)}
    cube = js.as_operator(graph) ** 3
    for method, counterpart, target in (("hutchinson", "hutchinson", 10), ("auto", "xtrace", 5)):
        theirs = {
            f"{name} {layout}": partial(estimator, key, matrix)
            for name, estimator in peers.matfree(counterpart, PRODUCTS, power=3).items()
            for layout, matrix in layouts.items()
        }
        yield race(method, partial(js.trace, key, cube, PRODUCTS, method), theirs, 5, target)
    conversion = time_together({"conversion": partial(js.as_operator, graph)}, rounds=7)["conversion"]
    yield Result(
        "as_operator, once", f"{1000 * conversion.warm:.0f} ms", details=dataclasses.asdict(conversion)
    )


def dense(arguments: argparse.Namespace) -> Iterator[Result]:
    """A 4000 x 4000 Wishart matrix; 96 products, float32. Neither peer has NA-Hutch++."""
    key, wishart = jax.random.key(arguments.seed), jnp.asarray(problems.wishart(4000, arguments.seed))
    nearest = {"auto": "xtrace", "na-hutch++": "hutch++"}
    cases = [(m, m, wishart) for m in ("hutchinson", "hutch++", "na-hutch++", "xtrace", "xnystrace", "auto")]
    # The default does most where the spectrum decays.
    cases.append(("auto, i^-2", "auto", jnp.asarray(problems.spectra(4000, arguments.seed)["i^-2"])))
    for label, method, A in cases:
        jax.clear_caches()
        counterpart = nearest.get(method, method)
        estimators = peers.matfree(counterpart, PRODUCTS) | peers.traceax_dense(counterpart, PRODUCTS)
        calls = {name: partial(estimator, key, A) for name, estimator in estimators.items()}
        # Hutchinson's method is one matrix product for everyone, so telling them apart takes more rounds.
        rounds = 300 if method == "hutchinson" else 100
        yield race(label, partial(js.trace, key, A, PRODUCTS, method), calls, rounds, 1)


def scaling(arguments: argparse.Namespace) -> Iterator[Result]:
    """The sparse problem with ten times the nodes and nonzeros."""
    key = jax.random.key(arguments.seed)
    graphs = {str(nodes): problems.power_law_graph(nodes, arguments.seed) for nodes in (NODES, 10 * NODES)}
    cubes = {size: js.as_operator(graph) ** 3 for size, graph in graphs.items()}

    def growth(name: str, calls: dict[str, Any], limit: float | None) -> Result:
        timings = time_together(calls, rounds=5)
        small, large = timings.values()
        ratio = large.warm / small.warm
        details = {"ratio": ratio, **{size: dataclasses.asdict(timing) for size, timing in timings.items()}}
        target, met = (f"linear: at most {limit}x", ratio <= limit) if limit else ("", None)
        return Result(name, f"{ratio:.1f}x: {small} to {large}", target, met, details)

    for method in ("hutchinson", "auto"):
        calls = {size: partial(js.trace, key, cube, PRODUCTS, method) for size, cube in cubes.items()}
        yield growth(method, calls, LINEAR)
    product = jax.jit(lambda matrix, block: matrix @ block)
    calls = {
        size: partial(product, BCSR.from_scipy_sparse(graph), jnp.ones((graph.shape[0], 32)))
        for size, graph in graphs.items()
    }
    yield growth("JAX's BCSR product alone", calls, None)
