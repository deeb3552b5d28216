"""`jax.jit` for the large programs, with the settings under which a CPU compiles them soonest."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsketch._checks import is_traced

T = TypeVar("T")

# A solver is hundreds of small kernels. These settings halve their compilation, and most run as fast.
QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# JAX 0.12 lacks the first, and the second alone saves nothing there. An unknown option is an error.
_MEASURED_WITH = (0, 10)


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that takes the names of the static arguments.

    JAX allows options only for the outermost program, so under jit, vmap or grad this is plain `jax.jit`.
    So it is for a call with `is_long=True`, which says that running will take longer than compiling.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        plain, options = jax.jit(function, static_argnames=static), _options()
        quick = jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any, is_long: bool = False, **named: Any) -> T:
            is_quick = options and not is_long and jax.default_backend() == "cpu"
            if is_quick and not any(map(is_traced, jax.tree.leaves((arguments, named)))):
                try:
                    return quick(*arguments, **named)
                except ValueError as error:
                    # Under jit, with arguments that are all constants.
                    if "compiler_options" not in str(error):
                        raise
            return plain(*arguments, **named)

        return call

    return decorate


def _options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    flags, is_known = os.environ.get("XLA_FLAGS", ""), jax.__version_info__[:2] == _MEASURED_WITH
    return {name: value for name, value in QUICK.items() if is_known and name not in flags}
