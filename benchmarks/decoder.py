"""Compile the Hessian trace and density of a 7-billion-parameter transformer for 16 accelerators.

Nothing is run. A step of Adam on the same devices shows that they would hold the model's training.
"""

import argparse
import time
from typing import Any

# This comes first, since it keeps the plugins from looking for their devices.
from benchmarks.compilers import H100

# isort: split
import jax
import jax.numpy as jnp
import optax
from jax.experimental.topologies import get_topology_desc

import jaxsketch as js
from benchmarks.large_models import decoder, decoder_loss, placed

# With the bytes of a device.
SLICES: dict[str, tuple[dict[str, Any], float]] = {
    "tpu": ({"topology_name": "v5e:4x4"}, 16e9),
    "cuda": ({"topology": "1x2x8", "target_config": H100}, 80e9),
}
PRODUCTS = 100


def adam_step(weights: Any, first: Any, second: Any, tokens: Any) -> Any:
    """In mixed precision: float32 weights and moments, and a model in bfloat16."""
    gradient = jax.grad(lambda w: decoder_loss(optax.tree.cast(w, jnp.bfloat16), tokens))(weights)
    updates, state = optax.scale_by_adam().update(
        gradient, optax.ScaleByAdamState(jnp.int32(0), first, second)
    )
    return optax.tree.add_scale(weights, -1e-4, updates), state.mu, state.nu


def on_hessian(call: Any) -> Any:
    return jax.jit(lambda key, *inputs: call(key, js.operators.hessian(decoder_loss, *inputs), PRODUCTS))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.decoder", description=__doc__)
    parser.add_argument("--platform", choices=SLICES, default="tpu")
    platform = parser.parse_args().platform
    jax.devices()  # JAX looks for its plugins only now.
    topology, capacity = SLICES[platform]
    mesh = jax.sharding.Mesh(get_topology_desc(platform=platform, **topology).devices, ("x",))
    (params, tokens), key = decoder(mesh), placed(mesh, (), jax.random.key(0).dtype)
    wide = jax.tree.map(lambda leaf: leaf.update(dtype=jnp.float32), params)
    calls = {
        "Adam": (jax.jit(adam_step, donate_argnums=(0, 1, 2)), wide, wide, wide, tokens),
        "trace": (on_hessian(js.trace), key, params, tokens),
        "density": (on_hessian(js.spectral.density), key, params, tokens),
    }
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    print(f"jax {jax.__version__}, {mesh.size} of {mesh.devices[0].device_kind}; {size:,} parameters")
    print("| Call | Compilation, CPU | Memory of a device, inputs included |")
    totals = []
    for name, (call, *inputs) in calls.items():
        start = time.process_time()
        # The default for such a device.
        with js.devices.memory_budget(capacity / 4):
            m = call.lower(*inputs).compile().memory_analysis()
        totals.append(
            m.argument_size_in_bytes + m.temp_size_in_bytes + m.output_size_in_bytes - m.alias_size_in_bytes
        )
        print(f"| {name} | {time.process_time() - start:.0f} s | {totals[-1] / 1e9:.1f} GB |", flush=True)
    return int(max(totals) > capacity)


if __name__ == "__main__":
    raise SystemExit(main())
