"""Models for the benchmarks of curvature at scale. Only their shapes are used, so nothing is allocated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, P


def placed(mesh: Any, shape: tuple[int, ...], dtype: Any, *axes: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.NamedSharding(mesh, P(*axes)))


def perceptron(mesh: Any, width: int, depth: int = 9) -> tuple[Any, Any]:
    """Square layers that are sharded by columns and by rows in turn, and a batch."""
    axes = (None, "x"), ("x", None)
    layers = {f"w{i}": placed(mesh, (width, width), jnp.float32, *axes[i % 2]) for i in range(depth)}
    return layers, placed(mesh, (8, width), jnp.float32)


def perceptron_loss(layers: Any, x: Array) -> Array:
    for w in layers.values():
        is_summed = jax.typeof(w).sharding.spec[0] is not None
        x = jnp.tanh(jnp.matmul(x, w, out_sharding=P() if is_summed else None))
    return jnp.mean(x**2)


def decoder(mesh: Any, tokens: int = 1024) -> tuple[Any, Any]:
    """The shapes of Llama 2 7B in bfloat16, with stacked layers and tensor parallelism; and one sequence."""
    depth, width, hidden, vocabulary = 32, 4096, 11008, 32000

    def leaf(*shape: int, axis: int | None = None) -> jax.ShapeDtypeStruct:
        return placed(mesh, shape, jnp.bfloat16, *("x" if at == axis else None for at in range(len(shape))))

    layers = {name: leaf(depth, width, width, axis=2) for name in ("query", "key", "value")}
    layers |= {name: leaf(depth, width, hidden, axis=2) for name in ("gate", "up")}
    layers |= {"out": leaf(depth, width, width, axis=1), "down": leaf(depth, hidden, width, axis=1)}
    layers |= {name: leaf(depth, width) for name in ("norm1", "norm2")}
    ends = {"embed": leaf(vocabulary, width, axis=1), "head": leaf(width, vocabulary, axis=1)}
    return {"layers": layers, "norm": leaf(width), **ends}, placed(mesh, (1, tokens), jnp.int32)


def decoder_loss(params: Any, tokens: Array, head_size: int = 128) -> Array:
    """Next-token cross-entropy. The layers are scanned, and computed again in the backward pass."""

    def normed(x: Array, scale: Array) -> Array:
        wide = x.astype(jnp.float32)
        return (wide * jax.lax.rsqrt(jnp.mean(wide**2, -1, keepdims=True) + 1e-5)).astype(x.dtype) * scale

    def rotated(x: Array) -> Array:
        angles = jnp.outer(jnp.arange(x.shape[1]), 1e4 ** -jnp.linspace(0, 1, head_size // 2))[:, None]
        (a, b), cos, sin = jnp.split(x, 2, -1), jnp.cos(angles), jnp.sin(angles)
        return jnp.concatenate([a * cos - b * sin, a * sin + b * cos], -1).astype(x.dtype)

    @jax.checkpoint
    def layer(x: Array, w: Any) -> tuple[Array, None]:
        h = normed(x, w["norm1"])
        q, k, v = ((h @ w[name]).reshape(*x.shape[:2], -1, head_size) for name in ("query", "key", "value"))
        x += (
            jax.nn.dot_product_attention(rotated(q), rotated(k), v, is_causal=True).reshape(x.shape)
            @ w["out"]
        )
        h = normed(x, w["norm2"])
        return x + (jax.nn.silu(h @ w["gate"]) * (h @ w["up"])) @ w["down"], None

    x = jax.lax.scan(layer, params["embed"][tokens], params["layers"])[0]
    logs = jax.nn.log_softmax((normed(x, params["norm"]) @ params["head"]).astype(jnp.float32))
    return -jnp.mean(jnp.sum(logs * jax.nn.one_hot(jnp.roll(tokens, -1, 1), logs.shape[-1]), -1))
