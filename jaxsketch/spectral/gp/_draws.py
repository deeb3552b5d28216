"""Joint draws from a Gaussian process at many points, without their covariance matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._pytree import pytree
from jaxsketch.operators import Operator
from jaxsketch.operators._algebra import _Unary
from jaxsketch.operators._entries import kernel_diagonal
from jaxsketch.operators.kernels._kernel import _Kernel
from jaxsketch.spectral._preconditioner import (
    Preconditioner,
    precondition,
    preconditioned_product,
    shifted_product,
)
from jaxsketch.spectral.gp._neighbours import with_neighbours
from jaxsketch.spectral.quadrature._apply_function import apply_function

_DEPTH, _RTOL = 200, 1e-3
# The products of a smooth kernel look indefinite by up to 16 roundings of its root-mean-square eigenvalue.
_ROUNDINGS = 64


@pytree
class _Whitened(_Unary):
    base: Operator
    noise: Array
    S: Preconditioner

    def _apply(self, block: Array) -> Array:
        return preconditioned_product(self.base, self.noise, self.S, block)


def prior_draws(key: Array, op: _Kernel, noise: Array, points: Array, count: int, rank: int) -> list[Array]:
    """Of the observations, and of the function at the points. They are NaN unless the iteration converges.

    For their joint covariance J and M = Sᵀ J S, the draws J S M^(−1/2) z have the covariance J, whatever S.
    J has a jitter at the points. The last product keeps just that part of it with which the posterior's total
    variance is right: half for a rough process, and nearly none for a smooth one.
    """
    n, both = op.shape[0], jnp.concatenate([op.rows, points])
    joint, keys = op.between(both, both), la.branches(key, 4)
    probes = la.draw_probes(keys[3], "rademacher", len(both), 8, op.dtype)
    eigenvalue = la.norm(lax.stop_gradient(joint)._matmat(probes)) / probes.size**0.5
    jitter = jnp.maximum(
        _ROUNDINGS * la.epsilon(op.dtype) * eigenvalue, la.epsilon(op.dtype) * lax.stop_gradient(noise).min()
    )
    noise = jnp.concatenate([noise, jnp.full(len(points), jitter)])
    fixed = lax.stop_gradient((joint, noise))
    S = precondition(keys[0], *fixed, kernel_diagonal(fixed[0]), min(rank, len(both) // 2), False)
    S = with_neighbours(keys[2], S, *fixed)
    white = apply_function(
        lax.rsqrt,
        _Whitened(joint, noise, S, structure="psd"),
        la.draw_probes(keys[1], "gaussian", len(both), count, op.dtype),
        min(count * _DEPTH, 2**31 - 1),
        rtol=_RTOL,
        max_stored_matvecs=max(_DEPTH, la.share_of_budget(1 / 4, 4 * len(both))),
    )
    weights = S.apply(white.value)
    # At the points, the weights have the covariance (Σ + jitter)⁻¹, for the posterior's Σ. So this is the
    # root of the share of its eigenvalues that lie above the jitter.
    root = jnp.sqrt(jnp.maximum(1 - jitter * jnp.mean(lax.stop_gradient(weights[n:]) ** 2), 0))
    draws = shifted_product(joint, noise.at[n:].multiply(root / (1 + root)), weights)
    return jnp.split(jnp.where(white.converged, draws, jnp.nan), [n])
