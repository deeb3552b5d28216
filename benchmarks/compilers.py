"""Compile a call of each family for an accelerator that is not at hand, and print what the compiler reports.

Nothing is run. It needs the `tpu` or `cuda` extra, which `make tpu-compile` and `make cuda-compile` install.
"""

import argparse
import os
import time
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
import numpy as np
from jax.experimental.topologies import get_topology_desc

from benchmarks import launches
from benchmarks.programs import CALLS, Call
from jaxsketch._internal import _target

# CountSketch may take this many times the estimate for one pass over its input.
MOST_PASSES = 4
# The CPU seconds of compiling any call for a TPU; the working memory of one that has a target for a GPU.
MOST_SECONDS, MOST_BYTES = 60, 2e9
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


class Report(NamedTuple):
    seconds: float
    cost: launches.Cost
    working_bytes: int
    estimate: float | None
    is_gathered: bool


def compile_for(call: Call, devices: list[Any]) -> tuple[Any, float]:
    """The program within a caller's jit, and the CPU seconds of tracing and compiling it."""
    count = len(devices) if call.is_sharded else 1
    mesh = jax.make_mesh((count,), ("rows",), devices=devices[:count])
    rows, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("rows"), jax.P()))
    if not call.is_sharded:
        rows = whole = jax.sharding.make_single_device_sharding(devices[0])
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=whole)
    inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=rows), call.inputs())
    start = time.process_time()
    return jax.jit(call.function, keep_unused=True).lower(key, *inputs).compile(), time.process_time() - start


def report(call: Call, devices: list[Any]) -> Report:
    compiled, seconds = compile_for(call, devices)
    module, estimate = compiled.as_text(), (compiled.cost_analysis() or {}).get("optimal_seconds", -1)
    return Report(
        seconds,
        launches.count(module),
        compiled.memory_analysis().temp_size_in_bytes,
        # The TPU's compiler counts a loop's body once, and gives a negative time for what it cannot estimate.
        estimate if estimate > 0 and " while(" not in module else None,
        call.is_sharded and "= f32[{},{}]".format(*call.inputs()[0].shape) in module,
    )


def real_cost(call: Call, devices: list[Any]) -> launches.Cost:
    """With the rounds and branches that the GPU's program takes, when it is run on the CPU."""
    with _target.platform("gpu"):
        visits = launches.visits_of(call.function, jax.random.key(0), *call.inputs())
        with launches.numbered():
            return launches.count(compile_for(call, devices)[0].as_text(), visits)


def for_gpu(call: Call, found: Report, devices: list[Any], is_quick: bool) -> tuple[list[str], list[str]]:
    """The cells of a row, and the targets that it misses."""
    if call.target is None:
        return ["{:,}; {:,}".format(*found.cost), ""], []
    real = found.cost if is_quick or not found.cost.round_trips else real_cost(call, devices)
    names = *launches.Cost._fields, "bytes"
    pairs = zip(names, (*found.cost, found.working_bytes), (*call.target, MOST_BYTES), strict=True)
    misses = [
        f"has {value:,} {name}; the target is {most:,.0f}" for name, value, most in pairs if value > most
    ]
    return ["{:,}; {:,}".format(*found.cost), "" if is_quick else "{:,}; {:,}".format(*real)], misses


def for_tpu(name: str, reports: dict[str, Report]) -> tuple[list[str], list[str]]:
    found = reports[name]
    misses = [f"compiles for over {MOST_SECONDS} s"] * (found.seconds > MOST_SECONDS)
    if name == "count_sketch" and (found.estimate or np.inf) > MOST_PASSES * reports["pass"].estimate:
        misses.append(f"takes over {MOST_PASSES} times the estimate of a pass")
    return ["" if found.estimate is None else f"{1e3 * found.estimate:.2f} ms"], misses


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compilers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS), help="the calls to compile")
    parser.add_argument("--platform", choices=TOPOLOGIES, default="tpu")
    parser.add_argument("--quick", action="store_true", help="do not run the calls to find their real rounds")
    arguments = parser.parse_args()
    jax.devices()  # JAX looks for its plugins only now.
    devices = get_topology_desc(platform=arguments.platform, **TOPOLOGIES[arguments.platform]).devices
    is_tpu = arguments.platform == "tpu"
    print(f"jax {jax.__version__}, {devices[0].device_kind}; memory is that of one device")
    titles = "Estimate" if is_tpu else "Launches; round trips | With real rounds"
    print(f"| Call | Input | Compilation, CPU | Working memory | {titles} |")
    reports, failures = {}, []
    for name in dict.fromkeys(["pass", *arguments.only]):
        call = CALLS[name]
        found = reports[name] = report(call, devices)
        cells, misses = for_tpu(name, reports) if is_tpu else for_gpu(call, found, devices, arguments.quick)
        failures += [f"{name} {miss}" for miss in misses + ["gathers its input"] * found.is_gathered]
        cells = [name, call.size, f"{found.seconds:.0f} s", f"{found.working_bytes / 1e6:,.0f} MB", *cells]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(*failures, f"{len(reports)} compiled, {len(failures)} problems", sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())
