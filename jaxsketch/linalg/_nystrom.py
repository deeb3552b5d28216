"""The Nyström approximation Y (Ωᴴ Y)⁻¹ Yᴴ of a positive semidefinite A, from the products Y = A Ω."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg._dense import (
    adjoint,
    cholesky,
    definite_root,
    epsilon,
    inner,
    invert_upper,
    magnitude,
    matmul,
    norm,
    squared,
)


class Nystrom(NamedTuple):
    factor: Array  # F, with F Fᴴ ⪯ A; NaN if the products show that A is not positive semidefinite
    remainder: Array  # the mean eigenvalue of A − F Fᴴ, from leaving each probe out


def nystrom(probes: Array, products: Array) -> Nystrom:
    """For isotropic probes of unit length."""
    scale = magnitude(products)
    products = products / scale
    core = inner(probes, products)
    shift = smallest_shift(core, norm(products), start=1 / 16)
    inverse = invert_upper(cholesky(core, shift))
    remainder = jnp.mean(1 / jnp.sum(squared(inverse), axis=1)) - shift
    return Nystrom(jnp.sqrt(scale) * matmul(products, inverse), scale * jnp.maximum(remainder, 0))


def smallest_shift(core: Array, size: Array, start: float = 1.0) -> Array:
    """Just enough to outweigh rounding in products of this size, and make the core positive definite.

    The search begins at `start` times ε·size.
    NaN if the core is further from positive semidefinite than rounding can explain.
    """
    eps = epsilon(core.dtype)
    size = jnp.maximum(size, 1)  # the products are scaled to a largest entry of 1, unless all are 0
    limit = eps**0.5 * size
    root, half = definite_root(core, start * eps * size / 2, 4, limit / 2)
    return jnp.where(jnp.isfinite(root[-1, -1]) & (norm(core - adjoint(core)) < limit), 2 * half, jnp.nan)
