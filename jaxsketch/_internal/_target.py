"""What a program is being shaped for. These settings belong to a thread, and to the key of jit's cache."""

import jax

PLATFORMS = ("cpu", "gpu", "tpu")

# One of those, in a plain call or where a test has forced it. Under jit only lowering tells.
platform = jax.make_user_context(None)
# The bytes that a call may take on a device, if the user has said.
budget = jax.make_user_context(None)
# Whether a product at a low precision may round the vectors, besides the matrix.
rounds_vectors = jax.make_user_context(False)


def kind_of(device: jax.Device) -> str:
    """Other accelerators get the programs of a GPU."""
    return device.platform if device.platform in PLATFORMS else "gpu"
