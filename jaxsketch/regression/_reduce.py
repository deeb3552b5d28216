"""A regression's rows, and smaller problems that stand for them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._internal._compile import compiled
from jaxsketch.losses import Loss, exponent
from jaxsketch.operators import Operator
from jaxsketch.operators._rows import scale_rows
from jaxsketch.operators.matrices._dense import from_dense
from jaxsketch.sketches import Sketch, lewis_weights, m_sketch, row_sample
from jaxsketch.sketches._core import sketch_of
from jaxsketch.sketches._sampling import SAMPLING_RTOL

# The share of draws that ignore A, so that no row's weight becomes huge.
_UNIFORM = 0.2


class Rows(NamedTuple):
    op: Operator
    b: Array
    weights: Array
    scale_weights: Array


@compiled("method", "count")
def reduce_rows(key: Array, rows: Rows, loss: Loss, method: str, count: int) -> Rows:
    sketch: Sketch
    if method == "m-sketch":
        sketch = m_sketch(key, count, rows.op.shape[0], dtype=rows.b.dtype)
        # Only the last level holds residuals one by one. The rows that it leaves empty do not count.
        is_alone = (jnp.arange(count) >= sketch._hashed_rows) & (sketch @ jnp.ones_like(rows.weights) == 1)
        weights, scale_weights = sketch.weights, is_alone.astype(rows.b.dtype)
    else:
        p, keys = exponent(loss) or 1.0, jax.random.split(key)
        op, given = lax.stop_gradient((rows.op, rows.weights))
        given = given / jnp.max(given)
        lewis = lewis_weights(keys[0], scale_rows(op, given ** (1 / p)), p, rtol=SAMPLING_RTOL)
        importance = (1 - _UNIFORM) * lewis / jnp.maximum(jnp.sum(lewis), 1) + _UNIFORM * given / jnp.sum(
            given
        )
        sample = row_sample(keys[1], count, importance, p=1)
        weights = scale_weights = rows.weights[sample.indices] * sample.scales
        sketch = dataclasses.replace(sample, scales=jnp.ones_like(sample.scales))
    return Rows(from_dense(sketch_of(sketch, rows.op)), sketch._matmat(rows.b), weights, scale_weights)
