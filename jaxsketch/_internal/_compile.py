"""How a call is compiled: as one program, or stage by stage while the host steers."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._internal._checks import is_traced

T = TypeVar("T")

# A solver is hundreds of small kernels. These settings shorten their compilation, and most run as fast. An
# unknown option is an error, hence the versions.
_QUICK = {"xla_backend_optimization_level": 1}
_OPTIONS = {(0, 10): _QUICK | {"xla_cpu_use_fusion_emitters": False}, (0, 12): _QUICK}
# Steering saves a second or two of a first call, and adds some milliseconds to each. Where a fixed
# number of vectors have this many entries, the speed of repeated calls comes first.
MOST_STEERED = 2**18

_steering = contextvars.ContextVar("steering", default=False)
is_steered = _steering.get


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_steered() else jnp, name)


# NumPy while the host steers, and else `jax.numpy`.
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, given the names of the static arguments. To a steering host it returns NumPy's views.

    JAX allows options only for the outermost program, so under jit, vmap or grad it has none. Nor has a call
    with `is_long=True`, which says that running will take longer than compiling.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        plain, options = jax.jit(function, static_argnames=static), _options()
        quick = jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any, is_long: bool = False, **named: Any) -> T:
            if is_steered():
                with _steer(False):
                    result = (plain if is_long else quick)(*arguments, **named)
                return on_host(result)
            is_quick = options and not is_long and _is_plain_on_cpu(jax.tree.leaves((arguments, named)))
            return (quick if is_quick else plain)(*arguments, **named)

        return call

    return decorate


def steered(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """As `compiled`; but a plain call on one CPU runs as Python, and compiles only the stages it reaches.

    The function and its helpers compute with `xp` and `linalg`, and leave the heavy work to `compiled` ones.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        whole = compiled(*static)(function)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> T:
            if is_steered():
                return function(*arguments, **named)
            leaves = jax.tree.leaves((arguments, named))
            if not _is_plain_on_cpu(leaves) or len(placed := _devices(leaves)) > 1:
                return whole(*arguments, **named)
            device = next(iter(placed), None)
            with jax.transfer_guard("allow"), jax.default_device(device or jax.default_device.value):
                with _steer(True), np.errstate(all="ignore"):
                    result = function(*arguments, **named)
                return jax.device_put(jax.tree.map(_counted_in_32_bits, result), device)

        return call

    return decorate


def frozen(tree: T) -> T:
    """With no derivative."""
    return tree if is_steered() else jax.lax.stop_gradient(tree)


def on_host(tree: T) -> T:
    """While the host steers, NumPy's views of the arrays, which copy nothing. Keys stay as they are."""

    def view(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) else leaf

    return jax.tree.map(view, tree) if is_steered() else tree


def _counted_in_32_bits(leaf: Any) -> Any:
    return leaf.astype(np.int32) if getattr(leaf, "dtype", None) == np.int64 else leaf


@contextlib.contextmanager
def _steer(is_on: bool) -> Iterator[None]:
    token = _steering.set(is_on)
    try:
        yield
    finally:
        _steering.reset(token)


def _devices(leaves: list[Any]) -> set[Any]:
    """Those to which arrays are bound. A mesh, even of one device, counts as several."""
    shardings = [leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    meshes = {sharding.mesh for sharding in shardings if isinstance(sharding, jax.NamedSharding)}
    return meshes.union(*(sharding.device_set for sharding in shardings))


def _is_plain_on_cpu(leaves: list[Any]) -> bool:
    # Under jit the arguments may all be constants, but a new array is traced.
    if any(map(is_traced, leaves)) or is_traced(probe := jax.device_put(np.bool_(False))):
        return False
    arrays = [probe, *(leaf for leaf in leaves if isinstance(leaf, jax.Array))]
    return jax.sharding.get_abstract_mesh().empty and all(
        device.platform == "cpu" for array in arrays for device in array.sharding.device_set
    )


def _options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stands."""
    flags, known = os.environ.get("XLA_FLAGS", ""), _OPTIONS.get(jax.__version_info__[:2], {})
    return {name: value for name, value in known.items() if name not in flags}
