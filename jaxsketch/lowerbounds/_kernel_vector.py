"""Why no fixed sketch with few rows has the ℓ2/ℓ2 guarantee."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES
from jaxsketch._internal._public import public
from jaxsketch.lowerbounds._input import real_matrix

# Singular values within this many rounding errors of 0 count as 0.
_ROUNDING = 16


class KernelVector(NamedTuple):
    """A signal that a sketch cannot tell from 0.

    Attributes:
        vector: x, with S x = 0 up to rounding.
        place: The position of its large entry.
        distortion: ‖x‖₂ over the norm of x without that entry, which may be ∞. A decoder that recovers 0 from
            0 errs on x by at least this many times the best 1-sparse vector's error.
    """

    vector: Array
    place: Array
    distortion: Array


@public
def kernel_vector(S: Any, *, like: Any = None, max_entries: int = MAX_ENTRIES) -> KernelVector:
    """The vector in the kernel of an m × n sketch that is nearest to being 1-sparse.

    It is the unit vector that S sees least, less its projection onto the rows. The distortion is at least
    √(n / m), so a sketch that serves all signals with a constant distortion needs m in proportion to n. A
    random sketch escapes this, as long as the signal is chosen without seeing it. There is no derivative.

    Args:
        S: A sketch, or any real matrix with fewer rows than columns. It is made dense.
        like: An example input, if S is a function.
        max_entries: A sketch, a sparse matrix or an operator with more entries is refused.

    Examples:
        >>> import jax, jaxsketch as js
        >>> S = js.sketches.gaussian(jax.random.key(0), 10, 1000)
        >>> hidden = js.lowerbounds.kernel_vector(S)
        >>> print(abs(S @ hidden.vector).max() < 1e-5, hidden.distortion > 10)
        True True
    """
    S = real_matrix("S", S, like, max_entries)
    if len(S) >= S.shape[1]:
        raise ValueError(f"S has shape {S.shape}, and need not have a kernel; pass fewer rows than columns.")
    return _kernel_vector(S)


@jax.jit
def _kernel_vector(S: Array) -> KernelVector:
    S = la.without_derivative(S, "A kernel vector has no derivative.")
    basis, s, _ = la.dense_svd((S / la.magnitude(S, axis=1)).T)
    basis = basis * (s > _ROUNDING * la.epsilon(S.dtype) * s[0])
    place = jnp.argmin(jnp.sum(basis * basis, axis=1)).astype(jnp.int32)
    x = (-la.matmul(basis, basis[place])).at[place].add(1)
    return KernelVector(x, place, la.norm(x) / la.norm(x.at[place].set(0)))
