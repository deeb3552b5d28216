"""Many small weighted least-squares problems at once. The last axis numbers them, so that it vectorises."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxsketch.linalg._dense import epsilon
from jaxsketch.linalg._loops import fori_loop

# With more unknowns, a library call for each problem beats elimination across them.
_MOST_ELIMINATED = 16


def outer_pairs(basis: Array) -> Array:
    """The distinct rows of B ⊗ B. Their product with the weights holds the Gram matrices of all problems."""
    first, second = np.array(np.triu_indices(len(basis)), np.int32)
    return basis[first] * basis[second]


def from_pairs(sums: Array, k: int) -> Array:
    """The (k, k, …) symmetric array whose distinct rows are in the order of `outer_pairs`."""
    first, second = np.triu_indices(k)
    places = np.zeros((k, k), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return sums[places]


def gram_times(grams: Array, x: Array) -> Array:
    return jnp.sum(grams * x[:, None], axis=0)


def solve_grams(grams: Array, b: Array, shift: float | None = None) -> Array:
    """x with (G + shift · tr G) x = b, for (k, k, count) semidefinite G and (k, count) b. G = 0 gives 0.

    The default shift only covers rounding. Solving for a correction to x then removes its bias.
    """
    k, dtype = len(b), b.dtype
    shift = 2 * epsilon(dtype) if shift is None else shift
    size = sum(grams[i, i] for i in range(k))
    inverse = jnp.where(size <= jnp.finfo(dtype).tiny, 0, 1 / size)
    identity, b = jnp.eye(k, dtype=dtype)[:, :, None], b * inverse
    if k > _MOST_ELIMINATED:
        shifted = (grams * inverse + 2 * shift * identity).transpose(2, 0, 1)
        root = lax.linalg.cholesky(shifted, symmetrize_input=False)
        x = cho_solve((root, True), b.T[:, :, None])[:, :, 0].T
        return jnp.where(jnp.isnan(root[:, -1, -1]), 0 * b, x)

    def eliminate(i: Array, system: Array) -> Array:
        row = system[i] / jnp.maximum(system[i, i], shift)
        return jnp.where(
            jnp.arange(k, dtype=i.dtype)[:, None, None] == i, row, system - system[:, i, None] * row
        )

    system = jnp.concatenate([grams * inverse + shift * identity, b[:, None]], axis=1)
    return fori_loop(jnp.int32(0), jnp.int32(k), eliminate, system)[:, k]
