"""The mean width of a set, which says how many rows a sketch of it needs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_key
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import as_caller, public
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.operators._convert import operator_of
from jaxsketch.operators.tracing._program import stage

_BATCHES = la.Blocks(2**24, most_on_cpu=128)


@public
def mean_width(
    key: Array, points: Any, num_samples: int = 256, *, spherical: bool = False, n: int | None = None
) -> Estimate:
    """Estimate the Gaussian mean width E sup ⟨g, p − q⟩ of a set, over its members p and q.

    Some authors call half of this the width.

    Args:
        key: A JAX random key.
        points: A real matrix with a member in each row, or the set's support function g ↦ sup ⟨g, p⟩.
        num_samples: The directions g.
        spherical: Draw g from the unit sphere, instead of the standard normal law.
        n: The dimension of g, for a support function.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> print(f"{js.sketches.mean_width(jax.random.key(0), jnp.linalg.norm, n=400).value:.0f}")
        40
    """
    key, count = check_key(key), check_count("num_samples", num_samples, 2)
    if callable(points) and not isinstance(points, Operator):
        program, arrays = stage(as_caller(points), jax.ShapeDtypeStruct((check_count("n", n),), jnp.float32))
        if program.result.shape != ():
            raise ValueError(f"The support function returns shape {program.result.shape}; return a scalar.")
        return _mean_width(key, arrays, program, n, count, bool(spherical))
    op = operator_of("points", points)
    if jnp.issubdtype(op.dtype, jnp.complexfloating) or 0 in op.shape:
        raise ValueError(f"points is {op!r}; pass at least one real point.")
    return _mean_width(key, op, None, op.shape[1], count, bool(spherical))


@jax.jit(static_argnums=(2, 3, 4, 5))
def _mean_width(
    key: Array, data: Any, support: Callable[..., Array] | None, n: int, count: int, spherical: bool
) -> Estimate:
    def width(key: Array) -> Array:
        g = la.draw_probes(key, "sphere" if spherical else "gaussian", n, 1, jnp.float32)
        g = g / n**0.5 if spherical else g
        return (
            jnp.ptp(data._matmat(g)) if support is None else support(data, g[:, 0]) + support(data, -g[:, 0])
        )

    keys = jax.random.split(key, count)
    widths = (
        la.in_batches(width, keys, block_width(data)) if support is None else _BATCHES.map(width, keys, n)
    )
    value = jnp.mean(widths)
    stderr = lax.stop_gradient(la.norm(widths - value)) / math.sqrt(count * (count - 1))
    return Estimate(value, stderr, jnp.int32(count), jnp.isfinite(value), jnp.int32(count - 1))
