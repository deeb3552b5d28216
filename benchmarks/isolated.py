"""Measurements that need a process of their own: peak memory, and the very first call."""

import argparse
import contextlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsketch import devices

T = TypeVar("T")


def in_own_process(arguments: Namespace, function: Callable[..., T], *inputs: Any) -> T:
    """`function(seed, *inputs)` in a new interpreter, on the chosen device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), select, (arguments.device,)) as pool:
        return pool.submit(function, arguments.seed, *inputs).result()


def in_torch(arguments: Namespace, job: str, **arrays: Any) -> dict[str, np.ndarray]:
    """A job of `torch_peers.py`, by the interpreter that has PyTorch."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "arrays.npz"), **arrays)
        subprocess.run(
            [arguments.torch, "-P", Path(__file__).with_name("torch_peers.py"), job, path], check=True
        )
        with np.load(path) as results:
            return dict(results)


def select(device: str | None) -> None:
    jax.config.update("jax_default_device", devices.find(device))


def parse_and_select(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The arguments, with their `--device` made the default."""
    arguments = parser.parse_args()
    try:
        select(arguments.device)
    except ValueError as error:
        parser.error(str(error))
    return arguments


def peak_gigabytes() -> float:
    """The most that this process has had resident, JAX and its compiler included."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, ru_maxrss starts from the parent's.
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if "VmHWM" in line) / 1e9


def forget_peak() -> None:
    """Only Linux can; elsewhere the peak includes what came before."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
