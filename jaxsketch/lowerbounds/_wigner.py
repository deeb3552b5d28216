"""Wigner matrices: products leave the rest of one as random as it was.

See Jiang, Pham, Woodruff and Zhang, "Optimal Sketching for Trace Estimation".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import (
    MAX_ENTRIES,
    check_count,
    check_dtype,
    check_entries,
    check_key,
    check_positive,
)
from jaxsketch._internal._public import public
from jaxsketch._internal._pytree import pytree
from jaxsketch.lowerbounds._input import check_flag
from jaxsketch.lowerbounds._instance import TraceInstance, instance
from jaxsketch.operators import Operator
from jaxsketch.operators._core import declare
from jaxsketch.operators.matrices._dense import from_dense

# In units of √n. The noise has a norm near √8.
_SHIFT = 6


@pytree
class ShiftedWigner:
    """A pytree of an `Operator`, the `matrix`, with its exact `trace` and the `spread` of that over draws."""

    matrix: Operator
    trace: Array
    spread: Array

    def __repr__(self) -> str:
        return f"ShiftedWigner(trace={self.trace}, spread={self.spread})"

    @public
    def least_error(self, num_matvecs: Any) -> Array:
        """The root-mean-square error, over draws, that no estimator can beat with so many products.

        It is spread · √(1 − num_matvecs / n), with no constant omitted, and holds for adaptive queries too.
        An estimator that knows the distribution attains it, by reading diagonal entries.
        """
        return self.spread * jnp.sqrt(jnp.clip(1 - jnp.asarray(num_matvecs) / self.matrix.shape[0], 0, 1))


@public
def shifted_wigner(
    key: Array,
    n: int,
    spread: float | Array = 1 / 3,
    *,
    dtype: Any = jnp.float32,
    max_entries: int = MAX_ENTRIES,
) -> ShiftedWigner:
    """I + spread · (G + Gᵀ) / (2√n), for a standard normal G of side n.

    Its trace is normal, with mean n and standard deviation `spread`, and n/2 products leave half of that
    variance. So a relative error much below spread / n takes nearly n products. The eigenvalues lie within
    about √2 · spread of 1, so by default the matrix is positive definite for all but rare draws.

    Args:
        key: A JAX random key.
        n: The side of the matrix.
        spread: Above 0.
        dtype: float32 or float64.
        max_entries: A larger matrix is refused at once.

    Examples:
        >>> import jax, jaxsketch as js
        >>> hard = js.lowerbounds.shifted_wigner(jax.random.key(0), 100, spread=0.5)
        >>> print(f"{hard.least_error(36):.2f}")
        0.40
    """
    key, n = check_key(key), check_count("n", n)
    check_entries(n, n, max_entries)
    return _shifted_wigner(key, check_positive("spread", spread), n, check_dtype(dtype))


@jax.jit(static_argnums=(2, 3))
def _shifted_wigner(key: Array, spread: Array, n: int, dtype: np.dtype) -> ShiftedWigner:
    G, spread = jax.random.normal(key, (n, n), dtype), jnp.asarray(spread, dtype)
    noise = (G + G.T) * (spread / (2 * math.sqrt(n)))
    matrix = declare(from_dense(jnp.eye(n, dtype=dtype) + noise), "hermitian")
    return ShiftedWigner(matrix, n + jnp.trace(noise), spread)


@public
def spiked_wigner(
    key: Array,
    n: int,
    is_spiked: Any,
    strength: float | Array = 24.0,
    *,
    dtype: Any = jnp.float32,
    max_entries: int = MAX_ENTRIES,
) -> TraceInstance:
    """Has strength · n^(3/2) · z zᵀ, for a uniform unit z, been added to G + Gᵀ + 6√n I?

    The trace is near 6 n^(3/2) or (6 + strength) n^(3/2), with standard deviation 2√n. The rule compares it
    with the harmonic mean of the two, so a relative error a little below strength / (12 + strength) decides
    rightly: a half by default. A few fixed queries miss z now and then. To fail with chance only e⁻ⁿ, an
    estimator that chooses them beforehand needs about n / log n.

    Args:
        key: A JAX random key.
        n: The side of the matrix.
        is_spiked: The answer. It may be traced.
        strength: Above 0.
        dtype: float32 or float64.
        max_entries: A larger matrix is refused at once.
    """
    key, n = check_key(key), check_count("n", n)
    check_entries(n, n, max_entries)
    is_spiked, strength = check_flag("is_spiked", is_spiked), check_positive("strength", strength)
    return _spiked_wigner(key, is_spiked, strength, n, check_dtype(dtype))


@jax.jit(static_argnums=(3, 4))
def _spiked_wigner(key: Array, is_spiked: Array, strength: Array, n: int, dtype: np.dtype) -> TraceInstance:
    normals, strength = jax.random.normal(key, (n + 1, n), dtype), jnp.asarray(strength, dtype)
    z, G = normals[0] / la.norm(normals[0]), normals[1:]
    spike = jnp.where(is_spiked, strength * n**1.5, 0) * jnp.outer(z, z)
    matrix = G + G.T + _SHIFT * math.sqrt(n) * jnp.eye(n, dtype=dtype) + spike
    threshold = 2 * n**1.5 / (1 / _SHIFT + 1 / (_SHIFT + strength))
    return instance(
        declare(from_dense(matrix), "hermitian"), jnp.trace(matrix), is_spiked, threshold, jnp.inf
    )
