"""The distortion that a sketch actually has on a subspace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator, as_operator
from jaxsketch.operators._rows import as_array
from jaxsketch.sketches._whiten import RANK_TOLERANCE


class Distortion(NamedTuple):
    """The extremes `low` and `high` of ‖S x‖² / ‖x‖² on a subspace, and `epsilon`, their distance from 1."""

    epsilon: Array
    low: Array
    high: Array


@public
def distortion(S: Any, A: Any) -> Distortion:
    """Measure exactly how far the sketch S stretches and shrinks the vectors in the range of a tall matrix A.

    A is made dense, and may have any rank. There is no derivative.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> S = js.sketches.gaussian(jax.random.key(0), js.sketches.subspace_rows(5, 0.5), 1000)
        >>> print(js.sketches.distortion(S, jnp.eye(1000, 5)).epsilon < 0.5)
        True
    """
    sketch, op = as_operator(S), as_operator(A)
    if sketch.shape[1] != op.shape[0] or 0 in op.shape:
        raise ValueError(
            f"S has shape {sketch.shape}, so A needs {sketch.shape[1]} rows, not shape {op.shape}."
        )
    return _distortion(sketch, op)


@jax.jit
def _distortion(sketch: Operator, op: Operator) -> Distortion:
    sketch, op = la.without_derivative((sketch, op), "A distortion has no derivative; use stop_gradient.")
    matrix = as_array(op)
    lengths = la.norm(matrix, axis=0)
    basis, values, _ = la.dense_svd(matrix / jnp.where(lengths == 0, 1, lengths))
    is_kept = values > RANK_TOLERANCE * la.epsilon(op.dtype) * values[0]
    image = sketch._matmat(basis * is_kept)
    stretches = jnp.pad(la.dense_svd(image)[1], (0, len(values)))
    low, high = jnp.where(values[0] == 0, 1, stretches[jnp.array([jnp.sum(is_kept) - 1, 0])] ** 2)
    return Distortion(jnp.maximum(high - 1, 1 - low), low, high)
