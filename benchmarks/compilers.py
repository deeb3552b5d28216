"""Compile a call of each family for an accelerator that is not at hand, and print what the compiler reports.

Nothing is run. It needs the `tpu` or `cuda` extra, which `make tpu-compile` and `make cuda-compile` install.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

# libtpu must be told of its machine, or it asks a cloud's metadata server.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    JAX_PLATFORMS="cpu",
    JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1",
)

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.topologies import get_topology_desc

import jaxsketch as js
from benchmarks import problems
from jaxsketch.strings._minhash import minhash
from jaxsketch.strings.alignment._band import Lanes, sweep
from jaxsketch.strings.alignment._smith_waterman import banded_smith_waterman

# CountSketch may take this many times the estimate for one pass over its input.
MOST_PASSES = 4
# What XLA would read from an H100.
H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100" runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 80000000000 memory_bandwidth: 3350000000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""
TOPOLOGIES = {"tpu": {"topology_name": "v5e:2x2"}, "cuda": {"topology": "1x1x4", "target_config": H100}}


class Call(NamedTuple):
    """`function(key, *inputs())`, of whose inputs only the shapes count."""

    size: str
    function: Callable[..., Any]
    inputs: Callable[[], tuple[Any, ...]]
    is_sharded: bool = False


def arrays(*shapes: tuple[int, ...], dtype: Any = np.float32) -> Callable[[], tuple[Any, ...]]:
    return lambda: tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)


def graph() -> tuple[js.Operator]:
    return (js.as_operator(problems.power_law_graph(200_000, 0)),)


def likelihood(key: jax.Array, x: jax.Array, y: jax.Array, length: jax.Array) -> jax.Array:
    K = js.operators.kernel(lambda a, b: jnp.exp(-jnp.sum(((a - b) / length) ** 2)), x)
    return js.spectral.gp_log_likelihood(key, K, y, 600, 0.01).value


def aligned(key: jax.Array, reads: jax.Array, lengths: jax.Array, task: jax.Array) -> Any:
    """The kernels of `consensus`, `cluster` and `recover`, whose drivers run on the host."""
    events = js.strings.Channel(0.02, 0.02, 0.02)._events(js.strings.encode(["ACGT"]), np.float32)
    strings = jax.nn.one_hot(reads, 4, axis=0)
    lanes = Lanes(reads, 0 * reads, lengths, reads[:2] > 0, strings, lengths, jnp.zeros(len(lengths)))
    both = jnp.stack([reads, reads[::-1]]).astype(jnp.int8)
    return (
        sweep(jax.tree.map(lambda part: part[None], events), lanes, task, 32),
        banded_smith_waterman(both, lengths[0], task, 32),
        minhash(both, task, lengths[:16].astype(jnp.uint32), task > 0),
    )


F = js.fields.GF(251)
TALL, TABLE = (200_000, 200), (2000, 1000)
CALLS = {
    "pass": Call("the column sums of 200,000 × 200", lambda key, A: A.sum(0), arrays(TALL)),
    "count_sketch": Call(
        "200,000 × 200 to 2,000 rows",
        lambda key, A: js.sketches.count_sketch(key, 2000, len(A)) @ A,
        arrays(TALL),
    ),
    "trace": Call("4,000 × 4,000, 96 products", lambda key, A: js.trace(key, A, 96), arrays((4000, 4000))),
    "trace-sparse": Call(
        "A³ of a graph of 200,000 nodes, Hutchinson, 96 products",
        lambda key, A: js.trace(key, A**3, 96, method="hutchinson"),
        graph,
    ),
    "trace-sharded": Call(
        "the gradient for 40,000 × 40,000 on four devices, Hutchinson, 96 products",
        jax.grad(lambda key, A: js.trace(key, A, 96, method="hutchinson").value, 1),
        arrays((40_000, 40_000)),
        is_sharded=True,
    ),
    "logdet": Call(
        "a graph of 200,000 nodes, 300 products", lambda key, A: js.logdet(key, A, 300, 1e3), graph
    ),
    "likelihood": Call(
        "value and gradient of a Gaussian process, 3,000 points, 600 products",
        jax.value_and_grad(likelihood, 3),
        arrays((3000, 3), (3000,), ()),
    ),
    "svd": Call("8,000 × 4,000, rank 50", lambda key, A: js.svd(key, A, 50), arrays((8000, 4000))),
    "lstsq": Call("200,000 × 200 on four devices", js.lstsq, arrays(TALL, TALL[:1]), is_sharded=True),
    "huber": Call(
        "200,000 × 50",
        lambda key, A, b: js.regression.fit(key, A, b, js.losses.huber()),
        arrays((200_000, 50), (200_000,)),
    ),
    "basis_pursuit": Call(
        "1,000 × 5,000", lambda key, A, y: js.sensing.basis_pursuit(A, y), arrays((1000, 5000), (1000,))
    ),
    "lp": Call("2,000 × 1,000, rank 10", lambda key, A: js.lowrank.lp(key, A, 10), arrays(TABLE)),
    "discrete": Call(
        "500 × 500 over GF(2), rank 5",
        lambda key, A: js.lowrank.discrete(key, A, 5),
        arrays((500, 500), dtype=np.int32),
    ),
    "rank": Call("500 × 500 over GF(251)", lambda key, A: F.rank(A), arrays((500, 500), dtype=np.int32)),
    "reconstruct": Call(
        "side 100,000,000 over GF(251), rank 5",
        lambda key: js.local.reconstruct(key, lambda i, j: (i + j) % 251, (10**8, 10**8), 5, 0.002, F),
        arrays(),
    ),
    "estimate_deck": Call(
        "20,000 reads of 64 bits, k = 12",
        lambda key, *reads: js.strings.estimate_deck(js.strings.Reads(*reads), 12, 64),
        arrays((20_000, 64), (20_000,), dtype=np.int32),
    ),
    "alignment": Call(
        "256 reads of 128 bases, in a band of 32", aligned, arrays((128, 256), (256,), (), dtype=np.int32)
    ),
    "p_to_q_norm": Call(
        "2,000 × 1,000, from 2 to 4", lambda key, A: js.lowerbounds.p_to_q_norm(key, A, 2, 4), arrays(TABLE)
    ),
}


class Report(NamedTuple):
    seconds: float
    loops: int
    input_bytes: int
    working_bytes: int
    estimate: float | None
    is_gathered: bool


def report(call: Call, devices: list[Any]) -> Report:
    count = len(devices) if call.is_sharded else 1
    mesh = jax.make_mesh((count,), ("rows",), devices=devices[:count])
    rows, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("rows"), jax.P()))
    if not call.is_sharded:
        rows = whole = jax.sharding.make_single_device_sharding(devices[0])
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=whole)
    inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=rows), call.inputs())
    start = time.perf_counter()
    compiled = jax.jit(call.function, keep_unused=True).lower(key, *inputs).compile()
    seconds, module, memory = time.perf_counter() - start, compiled.as_text(), compiled.memory_analysis()
    # The TPU's compiler counts a loop's body once, and gives a negative time for what it cannot estimate.
    loops, estimate = module.count(" while("), (compiled.cost_analysis() or {}).get("optimal_seconds", -1)
    unsharded = "f32[{},{}]".format(*inputs[0].shape) if call.is_sharded else None
    return Report(
        seconds,
        loops,
        memory.argument_size_in_bytes,
        memory.temp_size_in_bytes,
        estimate if estimate > 0 and not loops else None,
        unsharded is not None and f"= {unsharded}" in module,
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compilers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS), help="the calls to compile")
    parser.add_argument("--platform", choices=TOPOLOGIES, default="tpu")
    arguments = parser.parse_args()
    jax.devices()  # JAX looks for its plugins only now.
    devices = get_topology_desc(platform=arguments.platform, **TOPOLOGIES[arguments.platform]).devices
    print(f"jax {jax.__version__}, {devices[0].device_kind}; memory is that of one device")
    print("| Call | Input | Compilation | Loops | Input memory | Working memory | Estimate |")
    reports = {}
    for name in dict.fromkeys(["pass", *arguments.only]):
        found = reports[name] = report(CALLS[name], devices)
        estimate = "" if found.estimate is None else f"{1e3 * found.estimate:.2f} ms"
        memory = f"{found.input_bytes / 1e6:,.0f} MB | {found.working_bytes / 1e6:,.0f} MB"
        row = f"{name} | {CALLS[name].size} | {found.seconds:.0f} s | {found.loops} | {memory} | {estimate}"
        print(f"| {row} |", flush=True)

    failures = [f"{name} gathers its input" for name, found in reports.items() if found.is_gathered]
    if "count_sketch" in reports and arguments.platform == "tpu":
        passes = (reports["count_sketch"].estimate or np.inf) / reports["pass"].estimate
        print(f"count_sketch: {passes:.1f} times the estimate of a pass; the target is {MOST_PASSES}")
        failures += ["count_sketch misses its target"] * (passes > MOST_PASSES)
    print(*failures, f"{len(reports)} compiled, {len(failures)} problems", sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
