"""Bases near the leading singular vectors, from a fixed number of products."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._rows import as_array
from jaxsketch.spectral.eigen._triplets import Triplets, with_fixed_signs


def exact_triplets(op: Operator, rank: int) -> Triplets:
    u, s, vh = la.dense_svd(as_array(op) if op.shape[0] >= op.shape[1] else la.adjoint(as_array(op.H)))
    return with_fixed_signs(u[:, :rank], s[:rank], la.adjoint(vh[:rank]))


def triplets_within(left: Array, core: Array, right: Array, rank: int) -> Triplets:
    u, s, vh = la.square_svd(la.adjoint(core))
    return with_fixed_signs(la.matmul(left, u[:, :rank]), s[:rank], la.matmul(right, la.adjoint(vh[:rank])))


def block_iteration(
    key: Array, op: Operator, width: int, steps: int, keeps_all: bool, first: Array | None = None
) -> tuple[Array, Array, Array]:
    """Block Golub–Kahan bidiagonalisation, or without `keeps_all` block power iteration.

    Gives orthonormal U and V, and the core with Aᴴ U = V core.
    """
    (n, d), size = op.shape, width * steps if keeps_all else width

    def step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (left, core, right, block), at = state, number * width
        keys = la.branches(la.branch(key, at), 2)
        fresh = la.orthonormalize(keys[0], op._matmat(block), left if keeps_all else None).q
        back = la.orthonormalize(keys[1], adjoint._matmat(fresh), right if keeps_all else None)
        if not keeps_all:
            return fresh, back.r * back.scales, back.q, back.q
        column = lax.dynamic_update_slice_in_dim(back.overlap, back.r, at, 0) * back.scales
        pairs = (left, fresh), (core, column), (right, back.q)
        return *(lax.dynamic_update_slice_in_dim(old, new, at, 1) for old, new in pairs), back.q

    (start_key, key), adjoint = la.branches(key, 2), op.H
    empty = (jnp.zeros((rows, size), op.dtype) for rows in (n, size, d))
    start = *empty, (la.draw_probes(start_key, "gaussian", d, width, op.dtype) if first is None else first)
    left, core, right, _ = la.fori_loop(jnp.int32(0), jnp.int32(steps), step, start)
    return left, core, right


def one_pass(key: Array, op: Operator, width: int) -> tuple[Array, Array, Array]:
    """A ≈ Q (Ψᴴ Q)⁺ Ψᴴ A, for a basis Q of A Ω."""
    (n, d), keys = op.shape, jax.random.split(key, 4)
    left = la.orthonormalize(keys[0], op._matmat(la.draw_probes(keys[1], "gaussian", d, width, op.dtype))).q
    probes = la.draw_probes(keys[2], "gaussian", n, 2 * width + 1, op.dtype)
    q, r = jnp.linalg.qr(la.inner(probes, left))
    back = la.orthonormalize(
        keys[3], la.matmul(op.H._matmat(probes), la.matmul(q, la.adjoint(la.invert_upper(r))))
    )
    return left, back.r * back.scales, back.q
