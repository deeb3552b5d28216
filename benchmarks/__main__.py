"""Run the benchmarks, print a table, and write every figure to a JSON file."""

import argparse
import dataclasses
import importlib.metadata
import json
import os
import platform
import re
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks import (
    close,
    cold,
    device,
    finite,
    gaussian_process,
    headline,
    imputation,
    lowrank,
    minilm,
    modelling,
    pipelines,
    principal,
    quadrature,
    sequencing,
    sketching,
    solvers,
    strings,
    trace_accuracy,
    trace_speed,
    tracking,
)
from benchmarks.harness import Result
from benchmarks.isolated import parse_and_select
from jaxsketch import devices

PACKAGES = (
    "jaxsketch",
    "jax",
    "scipy",
    "matfree",
    "traceax",
    "scikit-learn",
    "scikit-surprise",
    "statsmodels",
    "spgl1",
    "rpca",
    "galois",
    "pyabpoa",
    "numba",
)
GROUPS = {
    # These time nothing, so the machine may be in use while they run.
    "accuracy": trace_accuracy.accuracy,
    "coverage": trace_accuracy.coverage,
    "graphs": trace_accuracy.graphs,
    "derivatives": trace_accuracy.derivatives,
    "kernel": quadrature.kernel,
    "estrada": quadrature.estrada,
    "quadrature": quadrature.coverage,
    "tracking": tracking.hessian_trace,
    "l0": finite.support,
    "errors": modelling.errors,
    "mixed": modelling.mixed,
    # These want it to themselves.
    "cold": cold.calls,
    "others": cold.other_calls,
    "repeated": cold.repeated,
    "commands": cold.commands,
    "first": headline.first_calls,
    "tenfold": headline.tenfold,
    "sparse": trace_speed.sparse,
    "dense": trace_speed.dense,
    "scaling": trace_speed.scaling,
    "logdet": quadrature.stiffness,
    "training": gaussian_process.training,
    "memory": gaussian_process.memory,
    "prediction": gaussian_process.prediction,
    "convolutions": pipelines.convolutions,
    "classifier": pipelines.classifier,
    "minilm": minilm.curvature,
    "newton": pipelines.newton,
    "divergence": pipelines.divergence,
    "gradients": pipelines.gradients,
    "device": device.calls,
    "countsketch": sketching.count_sketch,
    "srht": sketching.srht,
    "svd": sketching.svd,
    "pca": principal.sparse,
    "disk": principal.disk,
    "narrowing": solvers.narrowing,
    "lstsq": solvers.least_squares,
    "huber": solvers.huber,
    "l1": solvers.least_deviations,
    "pursuit": solvers.basis_pursuit,
    "ratings": imputation.ratings,
    "tables": imputation.tables,
    "photograph": imputation.photograph,
    "growth": imputation.growth,
    "robust": lowrank.robust,
    "video": lowrank.video,
    "missing": lowrank.missing,
    "completion": lowrank.completion,
    "grouped": lowrank.grouped,
    "nonnegative": lowrank.nonnegative,
    "sketched": lowrank.sketched,
    "counts": modelling.counts,
    "folds": modelling.folds,
    "elimination": finite.elimination,
    "boolean": finite.boolean,
    "planted": finite.planted,
    "local": finite.local,
    "consensus": strings.clusters,
    "confidence": strings.confidence,
    "pools": strings.pools,
    "storage": sequencing.storage,
    "shuffled": sequencing.shuffled,
    "amplicons": sequencing.amplicons,
    "variants": sequencing.variants,
    "alleles": close.alleles,
    "libraries": close.libraries,
    "long": close.long_reads,
    "mock": close.mock,
    "million": sequencing.million,
    "populations": strings.populations,
    "decks": strings.decks,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the public data; see docs/benchmarks.md")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS), help="the groups to run")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("results.json"))
    parser.add_argument("--torch", metavar="PYTHON", help="an interpreter with curvlinops and GPyTorch")
    parser.add_argument("--seed", type=int, default=0, help="for the generated problems and the keys")
    parser.add_argument("--device", help="for jaxsketch and the JAX peers, such as gpu; the rest use the CPU")
    arguments = parse_and_select(parser)
    if arguments.data is not None and not arguments.data.is_dir():
        parser.error(f"--data {arguments.data} is not a folder")

    machine = _machine()
    print(", ".join(f"{name} {value}" for name, value in machine.items()))
    results: dict[str, list[Result]] = {}
    for group in arguments.only:
        print(f"\n{group}: {GROUPS[group].__doc__}", flush=True)
        results[group], start = [], time.perf_counter()
        for result in _to_the_end(GROUPS[group](arguments)):
            results[group].append(result)
            print(f"  {result}", flush=True)
        print(f"  in {time.perf_counter() - start:.0f} s", flush=True)
        jax.clear_caches()
        groups = {name: [dataclasses.asdict(result) for result in rows] for name, rows in results.items()}
        report = {"machine": machine, "seed": arguments.seed, "results": groups}
        arguments.output.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")

    verdicts = [result.met for rows in results.values() for result in rows]
    print(f"\n{verdicts.count(True)} met, {verdicts.count(False)} missed; details in {arguments.output}")
    return int(False in verdicts)


def _to_the_end(results: Iterator[Result]) -> Iterator[Result]:
    """A group that fails, as for want of memory, is a miss, and the others still run."""
    try:
        yield from results
    except Exception as error:
        traceback.print_exc()
        yield Result("the rest of the group", repr(error), "no error", False)


def _machine() -> dict[str, object]:
    description = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", description.read_text()) if description.exists() else None
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "device": devices.find().device_kind,
        "python": platform.python_version(),
        **{
            found.name: found.version
            for name in PACKAGES
            for found in importlib.metadata.distributions(name=name)
        },
    }


if __name__ == "__main__":
    raise SystemExit(main())
