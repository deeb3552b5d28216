"""Orthonormalisation of a tall block, of any rank, by repeated shifted Cholesky QR.

Only matrix products touch the tall block, which suits a TPU and sharded arrays. See Fukaya, Kannan,
Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR for computing the QR factorization of
ill-conditioned matrices". The number of passes depends on the data, so one GPU takes Householder's QR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import cholesky, diagonal, epsilon, invert_upper, squared
from jaxsketch.linalg._loops import while_loop
from jaxsketch.linalg._platforms import by_platform
from jaxsketch.linalg._products import inner, matmul
from jaxsketch.linalg._seeds import noise_like, seed_of
from jaxsketch.linalg._shards import mesh_of
from jaxsketch.linalg._tree_array import Block, TreeArray, rows_of, zeros

# A pass divides the condition number by about 1/√ε, so five suffice; the rest allow for retries.
_MAX_PASSES = 12
_DITHER = 8


class Orthonormalized(NamedTuple):
    """block ≈ (basis @ overlap + q @ r) * scales, with q orthonormal and orthogonal to the basis."""

    q: Block
    r: Array
    overlap: Array
    scales: Array


class _State(NamedTuple):
    q: Block
    r: Array
    overlap: Array
    shift: Array
    passes: Array
    done: Array


def orthonormalize(key: Array, block: Block, basis: Block | None = None) -> Orthonormalized:
    """Extend an orthonormal `basis` by as many columns as `block` has. The result has no derivative.

    Each column first receives its own noise at the level of rounding error. A deficient block is thus
    completed by random directions, r is invertible, and the span of any subset of the columns stays
    independent of the others, which leave-one-out estimators need. Non-finite input gives NaN.
    """
    basis = zeros(rows_of(block), 0, block.dtype) if basis is None else lax.stop_gradient(basis)
    block, scales = _dithered(key, lax.stop_gradient(block))
    on_gpu = _by_cholesky if mesh_of(block) or isinstance(block, TreeArray) else _by_householder
    q, r, overlap = by_platform(block, basis, gpu=on_gpu, default=_by_cholesky)
    return Orthonormalized(q, r, overlap, scales)


@jax.jit
def _by_householder(block: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Block Gram–Schmidt with reorthogonalisation."""
    (n, k), m = block.shape, basis.shape[1]

    def factored(block: Array) -> tuple[Array, Array]:
        q, r = lax.linalg.qr(block, full_matrices=False)
        signs = jnp.where(diagonal(r).real < 0, -1, 1).astype(r.dtype)
        return q * signs, r * signs[:, None]

    if not m:
        return *factored(block), jnp.zeros((0, k), block.dtype)
    # What is left of a block within the basis is mostly rounding error along it, and so is projected again.
    overlap = inner(basis, block)
    q, r = block - matmul(basis, overlap), jnp.eye(k, dtype=block.dtype)
    # Where little room is left, the noise that completes a block is itself ill-conditioned.
    for _ in range(2 if 4 * (m + k) <= n else 3):
        along = inner(basis, q)
        q, factor = factored(q - matmul(basis, along))
        overlap, r = overlap + matmul(along, r), matmul(factor, r)
    return q, r, overlap


@jax.jit
def _by_cholesky(block: Block, basis: Block) -> tuple[Block, Array, Array]:
    k, dtype = block.shape[1], block.dtype

    def improve(state: _State) -> _State:
        along = inner(basis, state.q)
        q = state.q - matmul(basis, along) if basis.shape[1] else state.q
        factor, inverse, shift, is_last = _factor(inner(q, q), inner(along, along), state.shift, state.passes)
        overlap = state.overlap + matmul(along, state.r)
        return _State(matmul(q, inverse), matmul(factor, state.r), overlap, shift, state.passes + 1, is_last)

    start = _State(
        q=block,
        r=jnp.eye(k, dtype=dtype),
        overlap=jnp.zeros((basis.shape[1], k), dtype),
        shift=jnp.asarray(4 * epsilon(dtype), jnp.finfo(dtype).dtype),
        passes=jnp.int32(0),
        done=jnp.bool_(False),
    )
    return while_loop(lambda state: ~state.done, improve, start)[:3]


@jax.jit
def _factor(gram: Array, removed: Array, shift: Array, passes: Array) -> tuple[Array, Array, Array, Array]:
    """The Cholesky factor of a pass, its inverse, the next shift, and whether no further pass is needed.

    `removed` is the Gram matrix of what the projection off the basis took away.
    """
    identity, lengths = jnp.eye(len(gram), dtype=gram.dtype), jnp.sqrt(diagonal(gram).real)
    excess = gram / lengths / lengths[:, None] - identity
    # ‖E‖⁴ ≤ ‖E⁴‖_F, which is sharp enough to pass a tall random block.
    square = matmul(excess, excess)
    bound = jnp.sum(squared(matmul(square, square))) ** (1 / 8)
    # A pass ends orthonormal to rounding error if nothing cancels in it: in the projection or the factor.
    is_last = jnp.all(diagonal(removed).real <= lengths**2) & (bound < 0.5)
    factor = cholesky(excess, 1 + jnp.where(is_last, 0, shift * (1 + bound))) * lengths
    is_factored, has_failed = jnp.isfinite(factor[-1, -1]), ~is_last & (passes + 1 >= _MAX_PASSES)
    factor = jnp.where(has_failed, jnp.nan, jnp.where(is_factored, factor, identity))
    return factor, invert_upper(factor), jnp.where(is_factored, shift, 30 * shift), is_last | has_failed


def _dithered(key: Array, block: Block) -> tuple[Block, Array]:
    """The columns over their largest entries, with noise; and those entries."""
    scales, seed = abs(block).max(axis=0, initial=0), seed_of(key)
    divisors = jnp.where(scales == 0, 1, scales)
    squares = squared(block / lax.optimization_barrier(divisors)).sum(axis=0)
    noise = _DITHER * epsilon(block.dtype) * jnp.sqrt(jnp.maximum(squares, 1) / float(len(block)))
    return block / divisors + (noise * noise_like(seed, block)).astype(block.dtype), scales
