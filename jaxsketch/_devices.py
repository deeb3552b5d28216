"""Finding a device by name. A device that is absent is an error, never a quiet fall-back to the CPU."""

import re

import jax

_EXTRAS = {"gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}


def find_device(name: str | None) -> jax.Device:
    """The device "cpu", "gpu", "cuda" or "tpu", perhaps with an index as in "gpu:1"; or JAX's default."""
    if name is None:
        return jax.local_devices()[0]
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d{1,6}))?", name.lower())
    if match is None:
        raise ValueError(f"device={name!r} is not known; choose cpu, gpu, cuda or tpu, or one such as gpu:1.")
    platform, index = match[1], int(match[2] or 0)
    try:
        found = jax.local_devices(backend=platform)
    except RuntimeError:
        remedy = f"install the '{_EXTRAS[platform]}' extra of jaxsketch" if platform in _EXTRAS else None
        raise ValueError(
            f"device={name!r} is not available; {remedy or 'add cpu to JAX_PLATFORMS'}, or choose another."
        ) from None
    if index >= len(found):
        raise ValueError(f"device={name!r} is not available; the last is {platform}:{len(found) - 1}.")
    return found[index]
