"""The variance of a Gaussian process at new points, without a solve for each.

It is the exact variance given a part of the data: some smooth sums Zᵀ y over all points, which are set up
once, and the observations nearest to the new point. So it is an upper bound. The sums stand for all that lies
further away, which the neighbours would screen off only if there were no noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxsketch import linalg as la
from jaxsketch.operators._blocks import unit_vectors
from jaxsketch.operators._entries import kernel_diagonal
from jaxsketch.operators.kernels._kernel import _Kernel
from jaxsketch.spectral._preconditioner import Preconditioner, shifted_product
from jaxsketch.spectral._solve import solve_with
from jaxsketch.spectral.gp._neighbours import nearest, remainder_among

HELD_OUT = 32
_BLOCKS = la.Blocks(2**21)
# Rounding errors that are added to the variance of each neighbour.
_ROUNDINGS = 16


def _blur(dtype: Any) -> float:
    """Neighbours may repeat what a sum says. To keep the system definite, each sum gets this much noise.

    The variance is then that of the predictor which this gives, so it is off only by the square.
    """
    return la.epsilon(dtype) ** 0.5


class Sums(NamedTuple):
    """For C = K + diag(noise)."""

    weights: Array  # Z, with Zᵀ C Z = (1 − blur) I
    covariances: Array  # C Z


def whitened_sums(op: _Kernel, noise: Array, weights: Array) -> Sums:
    """With the span of these weights, which is held constant."""
    products = shifted_product(op, noise, weights)
    root = la.cholesky(la.inner(weights, products))
    inverse = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype))
    inverse *= (1 - _blur(op.dtype)) ** 0.5
    return Sums(la.matmul(weights, inverse), la.matmul(products, inverse))


def variances(
    op: _Kernel, noise: Array, sums: Sums, points: Array, neighbours: int, is_seen: Any = True
) -> Array:
    n, rank = sums.weights.shape
    observed = lax.stop_gradient(kernel_diagonal(op) + noise)
    jitter = _ROUNDINGS * la.epsilon(op.dtype) * observed

    @jax.checkpoint
    def variance(point: Array) -> Array:
        covariances = jax.vmap(op._entry, (None, 0))(point, op.columns)
        explained = la.matmul(covariances, sums.weights)
        left = op._entry(point, point) - jnp.sum(explained**2)
        if not neighbours:
            return left - _blur(op.dtype) * jnp.sum(explained**2)
        at = nearest(lax.stop_gradient(covariances), observed, neighbours, is_seen)
        rest = covariances[at] - la.matmul(sums.covariances[at], explained)
        root = la.cholesky(remainder_among(op, noise + jitter, sums.covariances, at))
        weights = cho_solve((root, False), rest)
        of_sums = explained - la.matmul(weights, sums.covariances[at])
        return left - jnp.sum(weights * (rest + jitter[at] * weights)) - _blur(op.dtype) * jnp.sum(of_sums**2)

    return jnp.maximum(_BLOCKS.map(variance, points, n + neighbours * (neighbours + rank)), 0)


def held_out_error(
    key: Array, op: _Kernel, noise: Array, S: Preconditioner, weights: Array, neighbours: int
) -> tuple[Array, Array]:
    """The largest relative error at a few points, when their observations are left out; and the median."""
    n = len(noise)
    at, others = jnp.split(la.permutation(la.seed_of(key), n), [min(HELD_OUT, -(-n // 2))])
    is_seen = jnp.ones(n, bool).at[at].set(False)
    weights = weights[:, others] if weights.shape[1] == n else weights * is_seen[:, None]
    found = variances(op, noise, whitened_sums(op, noise, weights), op.rows[at], neighbours, is_seen)
    # Given the others, the covariance of these observations is the inverse of their block of C⁻¹.
    block = solve_with(op, noise, S, unit_vectors(n, at, op.dtype))[0].x[at]
    exact = jnp.sum(la.squared(la.invert_upper(la.cholesky(block))), axis=1) - noise[at]
    # That subtraction hides a variance far below the noise.
    floored = jnp.maximum(exact, 1024 * la.epsilon(op.dtype) * noise[at])
    return jnp.max(jnp.abs(found - exact) / floored), jnp.median(floored)
