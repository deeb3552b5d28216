"""`jax.jit` for the large programs, with the settings under which a CPU compiles them soonest."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core

T = TypeVar("T")

# A solver is hundreds of small kernels. These settings halve their compilation, and most run as fast.
QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# XLA's options come and go, and one that it does not know is an error.
_MEASURED_WITH = (0, 10)

with core.take_current_trace():
    _UNTRACED = core.get_opaque_trace_state()


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that takes the names of the static arguments.

    JAX allows options only for the outermost program, so under jit, vmap or grad this is plain `jax.jit`.
    So it is for a call with `is_long=True`, which says that running will take longer than compiling.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        plain = jax.jit(function, static_argnames=static)
        quick = jax.jit(function, static_argnames=static, compiler_options=_options())

        @functools.wraps(function)
        def call(*arguments: Any, is_long: bool = False, **named: Any) -> T:
            is_outermost = core.get_opaque_trace_state() == _UNTRACED
            is_quick = is_outermost and not is_long and jax.default_backend() == "cpu"
            return (quick if is_quick else plain)(*arguments, **named)

        return call

    return decorate


def _options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    flags, is_known = os.environ.get("XLA_FLAGS", ""), jax.__version_info__[:2] == _MEASURED_WITH
    return {name: value for name, value in QUICK.items() if is_known and name not in flags}
