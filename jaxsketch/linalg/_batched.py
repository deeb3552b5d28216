"""Many small weighted least-squares problems at once. The last axis numbers them, so that it vectorises."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxsketch._internal._public import public
from jaxsketch.linalg._dense import epsilon
from jaxsketch.linalg._loops import fori_loop
from jaxsketch.linalg._platforms import by_platform
from jaxsketch.linalg._products import matmul

# With more unknowns, a library call for each problem beats elimination across them. A GPU has a batched one.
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

    def factored() -> Array:
        shifted = (grams * inverse + 2 * shift * identity).transpose(2, 0, 1)
        root = lax.linalg.cholesky(shifted, symmetrize_input=False)
        x = cho_solve((root, True), b.T[:, :, None])[:, :, 0].T
        return jnp.where(jnp.isnan(root[:, -1, -1]), 0 * b, x)

    def eliminate(i: Array, system: Array) -> Array:
        row = system[i] / jnp.maximum(system[i, i], shift)
        return jnp.where(
            jnp.arange(k, dtype=i.dtype)[:, None, None] == i, row, system - system[:, i, None] * row
        )

    def eliminated() -> Array:
        system = jnp.concatenate([grams * inverse + shift * identity, b[:, None]], axis=1)
        return fori_loop(jnp.int32(0), jnp.int32(k), eliminate, system)[:, k]

    return factored() if k > _MOST_ELIMINATED else by_platform(gpu=factored, default=eliminated)


def _whiteners(stack: Array) -> Array:
    """The inverses of the Cholesky factors of (count, k, k) matrices, by halves.

    LAPACK is no faster, and thirty times as slow if another process keeps its threads from the cores.
    """
    count, k, half = len(stack), stack.shape[1], stack.shape[1] // 2
    if k > _MOST_ELIMINATED + 1:
        first = _whiteners(stack[:, :half, :half])
        below = matmul(stack[:, half:, :half], first.mT)
        second = _whiteners(stack[:, half:, half:] - matmul(below, below.mT))
        corner = -matmul(second, matmul(below, first))
        return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, second]])

    def eliminate(i: Array, system: Array) -> Array:
        row, places = system[i] * lax.rsqrt(system[i, i]), jnp.arange(k, dtype=i.dtype)[:, None, None]
        return jnp.where(places == i, row, system - jnp.where(places > i, row[:k, None], 0) * row)

    identity = jnp.broadcast_to(jnp.eye(k, dtype=stack.dtype)[:, :, None], (k, k, count))
    system = jnp.concatenate([stack.transpose(1, 2, 0), identity], axis=1)
    return fori_loop(jnp.int32(0), jnp.int32(k), eliminate, system)[:, k:].transpose(2, 0, 1)


@jax.custom_jvp
def invert_grams(grams: Array) -> Array:
    """The inverses of (k, k, count) positive definite matrices."""
    return by_platform(grams, gpu=_factored_inverses, default=_swept_inverses)


def _factored_inverses(grams: Array) -> Array:
    root = lax.linalg.cholesky(grams.transpose(2, 0, 1), symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(len(grams), dtype=grams.dtype), root.shape)
    return cho_solve((root, True), identity).transpose(1, 2, 0)


def _swept_inverses(grams: Array) -> Array:
    k = len(grams)
    if k > 2 * _MOST_ELIMINATED:
        whiteners = _whiteners(grams.transpose(2, 0, 1))
        return matmul(whiteners.mT, whiteners).transpose(1, 2, 0)

    def sweep(i: Array, a: Array) -> Array:
        is_pivot = jnp.arange(k, dtype=i.dtype)[:, None] == i
        column = jnp.where(is_pivot, -1, a[i])
        return jnp.where(is_pivot | is_pivot[:, None], 0, a) - column[:, None] * (column / a[i, i])

    return -fori_loop(jnp.int32(0), jnp.int32(k), sweep, grams)


@invert_grams.defjvp
@public
def _invert_grams_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert_grams(*primals)
    stack, change = inverse.transpose(2, 0, 1), tangents[0].transpose(2, 0, 1)
    return inverse, -matmul(stack, matmul(change, stack)).transpose(1, 2, 0)
