"""The Nyström approximation Y (Ωᴴ Y)⁻¹ Yᴴ of a positive semidefinite A, from the products Y = A Ω."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import epsilon, inner, matmul, norm, squared


class Nystrom(NamedTuple):
    factor: Array  # F, with F Fᴴ ⪯ A; NaN if the products show that A is not positive semidefinite
    remainder: Array  # the mean eigenvalue of A − F Fᴴ, from leaving each probe out


def nystrom(probes: Array, products: Array) -> Nystrom:
    """For Hermitian A, and isotropic probes of unit length."""
    eps, size = epsilon(products.dtype), norm(products)
    size = jnp.where(size == 0, 1, size)
    vectors, values = lax.linalg.eigh(inner(probes, products) / size)
    # A shift that outweighs the rounding, which a negative value shows. It cannot explain one far below 0.
    shift = eps / 16 - 4 * jnp.minimum(values[0], 0)
    inverse_root = vectors * lax.rsqrt(values + jnp.where(shift < eps**0.5, shift, jnp.nan))
    remainder = jnp.mean(1 / jnp.sum(squared(inverse_root), axis=1)) - shift
    return Nystrom(matmul(products, inverse_root * lax.rsqrt(size)), size * jnp.maximum(remainder, 0))
