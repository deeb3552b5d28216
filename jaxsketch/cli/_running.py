"""The setting in which a command computes: its device, its precision, its cache and its line of status."""

import argparse
import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax

from jaxsketch.cli._cache import kept_programs
from jaxsketch.cli._output import show_status
from jaxsketch.devices import find, use


@contextlib.contextmanager
def running(arguments: argparse.Namespace, has_status: bool = True) -> Iterator[tuple[jax.Device, str]]:
    """Compute on the device and in the precision that the flags ask for, and yield both."""
    device = find(arguments.device)
    dtype = arguments.dtype or ("float64" if device.platform == "cpu" else "float32")
    if dtype == "float64" and device.platform == "tpu":
        raise ValueError("a TPU has no float64; pass --dtype float32")
    show_status("reading the file" if has_status and "file" in arguments else "")
    status = _compilations_shown() if has_status else contextlib.nullcontext()
    with kept_programs(arguments.cache), status, use(device), jax.enable_x64(dtype == "float64"):
        yield device, dtype


@contextlib.contextmanager
def _compilations_shown() -> Iterator[None]:
    def starts(event: str, *_: Any, **__: Any) -> None:
        if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            show_status("compiling")

    def ends(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            show_status("computing")

    jax.monitoring.register_scalar_listener(starts)
    jax.monitoring.register_event_duration_secs_listener(ends)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(starts)
        jax.monitoring.unregister_event_duration_listener(ends)
        show_status("")


@contextlib.contextmanager
def ended_by_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python would wait for XLA, which can take minutes."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
