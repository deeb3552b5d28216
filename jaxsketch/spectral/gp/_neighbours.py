"""What the nearest points tell about a point, beyond what a low-rank part explains.

A rough kernel leaves a large remainder after any affordable rank, but that remainder is local. Regressing
each point on a few neighbours among the earlier ones nearly whitens it.

See Vecchia, "Estimation and model identification for continuous spatial processes", and Gyger, Furrer and
Sigrist, "Vecchia-Inducing-Points Full-Scale Approximations for Gaussian Processes".
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._entries import entries, kernel_diagonal
from jaxsketch.spectral._preconditioner import Links, Preconditioner

_NEIGHBOURS = 32
_BLOCKS = la.Blocks(2**20)
# The least gain in the log-determinant for which the search may pay.
_WORTHWHILE = 4


def nearest(covariances: Array, variances: Array, count: int, is_allowed: Array) -> Array:
    """The observations that would tell most about a point, each alone."""
    scores = jnp.where(is_allowed, jnp.abs(covariances) * lax.rsqrt(variances), -1)
    return lax.top_k(scores.astype(jnp.float32), count)[1]


def remainder_among(op: Operator, noise: Array, factor: Array, at: Array) -> Array:
    """K + diag(noise) − F Fᵀ on these points."""
    return entries(op, at, at) + jnp.diag(noise[at]) - la.matmul(factor[at], factor[at].T)


def with_neighbours(key: Array, S: Preconditioner, op: Operator, noise: Array) -> Preconditioner:
    """S, with the regressions in place of its diagonal. They count as one product."""
    n, eps = op.shape[0], la.epsilon(op.dtype)
    count, noise, levels = min(_NEIGHBOURS, n - 1), jnp.broadcast_to(noise, n), S.scales**-2
    everyone = jnp.arange(n, dtype=jnp.int32)
    unlinked = S._replace(links=Links(jnp.zeros((count, n), jnp.int32), jnp.zeros((count, n), op.dtype)))

    def linked() -> Preconditioner:
        factor = S.basis * jnp.sqrt(S.factors**-2 - 1) / S.scales[:, None]
        order, variances = la.permutation(la.seed_of(key), n), kernel_diagonal(op) + noise

        def regress(i: Array) -> tuple[Array, Array, Array]:
            row = entries(op, i[None], everyone)[0]
            at = nearest(row, variances, count, order < order[i])
            local = remainder_among(op, noise, factor, jnp.append(at, i))
            is_used = jnp.append(order[at] < order[i], True)
            floor = 4 * eps * variances[i]
            local = jnp.where(
                is_used & is_used[:, None], local, levels[i] * jnp.eye(count + 1, dtype=op.dtype)
            )
            root = la.cholesky(local, floor)
            weights = solve_triangular(root[:-1, :-1], root[:-1, -1])
            is_sound = jnp.isfinite(root[-1, -1]) & (root[-1, -1] > 0)
            return at, jnp.where(is_sound, weights, 0), jnp.where(is_sound, 1 / root[-1, -1], S.scales[i])

        at, weights, scales = _BLOCKS.map(regress, everyone, n + count * factor.shape[1])
        links = Links(at.T, weights.T)
        built = S._replace(scales=scales, links=links, num_matvecs=S.num_matvecs + 1)
        if not S.basis.size:
            return built
        whitened = la.orthonormalize(key, scales[:, None] * links.residuals(factor))
        rotation, lengths, _ = la.square_svd(whitened.r * whitened.scales)
        basis = jnp.where(S.has_basis, la.matmul(whitened.q, rotation), 0)
        return built._replace(basis=basis, factors=lax.rsqrt(1 + lengths**2))

    return la.when(jnp.sum(jnp.log(levels / noise)) > _WORTHWHILE, linked, unlinked)
