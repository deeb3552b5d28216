"""The Nyström approximation Y (Ωᴴ Y)⁻¹ Yᴴ of a positive semidefinite A, from the products Y = A Ω."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import cholesky, definite_root, epsilon, invert_upper, norm, squared
from jaxsketch.linalg._products import inner, matmul
from jaxsketch.linalg._tree_array import Block


class Nystrom(NamedTuple):
    factor: Block  # F, with F Fᴴ ⪯ A; NaN if the products show that A is not positive semidefinite
    remainder: Array  # the mean eigenvalue of A − F Fᴴ, from leaving each probe out


def nystrom(probes: Block, products: Block, rounding: float = 0.0) -> Nystrom:
    """For Hermitian A, and isotropic probes of unit length. `rounding` is the ε of any lower precision."""
    eps, size = epsilon(products.dtype), norm(products)
    size = jnp.where(size == 0, 1, size)
    core = inner(probes, products) / size
    # Twice a shift that outweighs the rounding. NaN if the core is more indefinite than that can explain.
    most = max(eps, rounding) ** 0.5
    root, half = definite_root(core, jnp.asarray(eps / 32, size.dtype), 4, 16 * most / eps)
    shift = jnp.where(jnp.isfinite(root[-1, -1]), 2 * half, jnp.nan)
    # An eigendecomposition would compile sooner, but leaves a residual up to half as large again.
    inverse = invert_upper(cholesky(core, shift))
    remainder = jnp.mean(1 / jnp.sum(squared(inverse), axis=1)) - shift
    return Nystrom(matmul(products, inverse * lax.rsqrt(size)), size * jnp.maximum(remainder, 0))
