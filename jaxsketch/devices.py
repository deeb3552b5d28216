"""Choosing devices and their memory budget. An absent device is an error, never a fall-back to the CPU."""

import contextlib
import contextvars
import math
import re
from collections.abc import Iterator

import jax
import numpy as np

from jaxsketch._internal import _target

__all__ = ["available", "find", "memory_budget", "use"]

_EXTRAS = {"gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}
_NAME = re.compile(r"(cpu|gpu|cuda|tpu)(?::(\d{1,6}))?", re.IGNORECASE | re.ASCII)
_chosen: contextvars.ContextVar[tuple[jax.Device, ...]] = contextvars.ContextVar("devices", default=())


def available(platform: str | None = None) -> list[jax.Device]:
    """The devices of this process: those of one platform, or all, with JAX's default first.

    Args:
        platform: "cpu", "gpu", "cuda" or "tpu". If it has no device, the error names the extra to install.
    """
    if platform is not None:
        name, index = _parsed(platform)
        if index is not None:
            raise ValueError(f"platform={platform!r} names one device; pass {name!r}, or use find.")
        return _devices_of(name, platform)
    found = list(jax.local_devices())
    for name in ("gpu", "tpu", "cpu"):
        with contextlib.suppress(RuntimeError):
            found += jax.local_devices(backend=name)
    return list(dict.fromkeys(found))


def find(device: str | jax.Device | None = None) -> jax.Device:
    """A device by name: "cpu", "gpu", "cuda" or "tpu", or one such as "gpu:1", counted within this process.

    With no name, it is the one on which new arrays are put at present.
    """
    if device is None:
        device = jax.default_device.value or jax.local_devices()[0]
    if isinstance(device, jax.Device):
        return device
    platform, index = _parsed(device)
    found = _devices_of(platform, device)
    if (index or 0) >= len(found):
        raise ValueError(f"device={device!r} is not available; the last is {platform}:{len(found) - 1}.")
    return found[index or 0]


@contextlib.contextmanager
def use(device: str | jax.Device | None, *others: str | jax.Device) -> Iterator[jax.Device]:
    """Compute on this device within a `with` block, in this thread, and yield it.

    As always in JAX, an array that `jax.device_put` has placed elsewhere takes its computation with it.

    Args:
        device: As for `find`.
        *others: More devices. Exhaustive searches then share their batches among all, and compile for each.

    Examples:
        >>> import jax.numpy as jnp, jaxsketch as js
        >>> with js.devices.use("cpu") as device:
        ...     print(device.platform, jnp.ones(3).device == device)
        cpu True
    """
    devices = tuple(dict.fromkeys(map(find, (device, *others))))
    token = _chosen.set(devices)
    try:
        with jax.default_device(devices[0]):
            yield devices[0]
    finally:
        _chosen.reset(token)


@contextlib.contextmanager
def memory_budget(max_bytes: int) -> Iterator[None]:
    """Give each call this much memory on each device, within a `with` block and in this thread.

    The default is a quarter of the device's memory, or 1 GiB where JAX reports none, as on a CPU. It bounds
    all that a trace, diagonal, quadrature, solve or search for eigenpairs allocates: under a tight budget
    these change to methods that store no vectors, and need only a few. Other calls size their blocks of work
    by it. The numbers of a sketch do not depend on it; an estimate may draw other probes. Each new budget
    compiles anew, your own functions within the block included.

    Args:
        max_bytes: At least 1.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.gaussian(jax.random.key(0), 2000, 100)
        >>> with js.devices.memory_budget(2**16):
        ...     print(f"{jnp.linalg.norm(S @ jnp.ones(100)):.0f}")
        10
    """
    if (
        isinstance(max_bytes, bool)
        or not isinstance(max_bytes, int | float | np.number)
        or not 1 <= max_bytes < math.inf
    ):
        raise ValueError(f"max_bytes={max_bytes!r} must be a number of bytes, at least 1.")
    with _target.budget(int(max_bytes)):
        yield


def chosen() -> tuple[jax.Device, ...]:
    """Those of the innermost `use`; none if there is none, or if `jax.default_device` has overruled it."""
    devices = _chosen.get()
    return devices if devices and devices[0] == find() else ()


def _parsed(name: object) -> tuple[str, int | None]:
    match = _NAME.fullmatch(name) if isinstance(name, str) else None
    if match is None:
        raise ValueError(f"device={name!r} is not known; choose cpu, gpu, cuda or tpu, or one such as gpu:1.")
    return match[1].lower(), None if match[2] is None else int(match[2])


def _devices_of(platform: str, name: str) -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError as error:
        remedies = [f"install the '{_EXTRAS[platform]}' extra of jaxsketch"] if platform in _EXTRAS else []
        if jax.config.values["jax_platforms"] or not remedies:
            remedies.append(f"see that JAX_PLATFORMS lists {_EXTRAS.get(platform, platform)}")
        raise ValueError(
            f"device={name!r} is not available; {' and '.join(remedies)}, or choose another."
        ) from error


def __dir__() -> list[str]:
    """Completion offers only what is public."""
    return __all__
