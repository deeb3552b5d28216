"""How a call is compiled."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsketch._internal import _target
from jaxsketch._internal._checks import is_traced
from jaxsketch._internal._programs import kept

T = TypeVar("T")

# A solver is hundreds of small kernels. These settings shorten their compilation, and most run as fast. An
# unknown option is an error, hence the versions.
_QUICK = {"xla_backend_optimization_level": 1}
_OPTIONS = {(0, 10): _QUICK | {"xla_cpu_use_fusion_emitters": False}, (0, 12): _QUICK}


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, given the names of the static arguments.

    JAX allows options only for the outermost program, so under jit, vmap or grad it has none. Nor has a call
    with `is_long=True`, which says that running will take longer than compiling. A plain call knows its
    platform, and traces the variants for no other. It has a `jax.jit` of its own for each signature, so that
    its program can be dropped alone.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        plain, options = jax.jit(function, static_argnames=static), _options()
        places = [at for at, name in enumerate(inspect.signature(function).parameters) if name in static]

        def own(is_quick: bool) -> Callable[..., T]:
            copy = functools.wraps(function)(lambda *arguments, **named: function(*arguments, **named))
            return jax.jit(copy, static_argnames=static, compiler_options=options if is_quick else None)

        @functools.wraps(function)
        def call(*arguments: Any, is_long: bool = False, **named: Any) -> T:
            leaves, tree = jax.tree.flatten((arguments, named))
            if (platform := _plain_platform(leaves)) is None:
                return plain(*arguments, **named)
            is_quick = bool(options) and not is_long and platform == "cpu"
            constants = *(arguments[at] for at in places if at < len(arguments)), *map(named.get, static)
            signature = call, is_quick, tree, constants, *(getattr(leaf, "shape", ()) for leaf in leaves)
            with _target.platform(_target.platform.value or platform):
                return kept(signature, functools.partial(own, is_quick))(*arguments, **named)

        return call

    return decorate


def is_plain(*trees: Any) -> bool:
    """Whether this is a call outside jit, vmap and grad."""
    # Under jit the arguments may all be constants, but a new array is traced.
    return not any(map(is_traced, jax.tree.leaves(trees))) and not is_traced(jax.device_put(np.bool_(False)))


def _plain_platform(leaves: list[Any]) -> str | None:
    """Where a plain call runs, unless a mesh or a mixture of devices leaves that to JAX."""
    if any(map(is_traced, leaves)) or is_traced(probe := jax.device_put(np.bool_(False))):
        return None
    arrays = [probe, *(leaf for leaf in leaves if isinstance(leaf, jax.Array))]
    kinds = {_target.kind_of(device) for array in arrays for device in array.sharding.device_set}
    return kinds.pop() if len(kinds) == 1 and jax.sharding.get_abstract_mesh().empty else None


def _options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    flags, known = os.environ.get("XLA_FLAGS", ""), _OPTIONS.get(jax.__version_info__[:2], {})
    return {name: value for name, value in known.items() if name not in flags}
