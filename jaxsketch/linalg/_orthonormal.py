"""Orthonormalisation of a tall block, of any rank, by repeated shifted Cholesky QR.

Only matrix products touch the tall block, which suits accelerators and sharded arrays. See Fukaya,
Kannan, Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR for computing the QR factorization
of ill-conditioned matrices".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg._dense import cholesky, diagonal, epsilon, inner, invert_upper, matmul, squared
from jaxsketch.linalg._loops import while_loop
from jaxsketch.linalg._seeds import fractions, seed_of

# A pass divides the condition number by about 1/√ε, so five suffice; the rest allow for retries.
_MAX_PASSES = 12
_DITHER = 8


class Orthonormalized(NamedTuple):
    """block ≈ (basis @ overlap + q @ r) * scales, with q orthonormal and orthogonal to the basis."""

    q: Array
    r: Array
    overlap: Array
    scales: Array


class _State(NamedTuple):
    q: Array
    r: Array
    overlap: Array
    shift: Array
    passes: Array
    done: Array


def orthonormalize(key: Array, block: Array, basis: Array | None = None) -> Orthonormalized:
    """Extend an orthonormal `basis` by as many columns as `block` has. The result has no derivative.

    Each column first receives its own noise at the level of rounding error. A deficient block is thus
    completed by random directions, r is invertible, and the span of any subset of the columns stays
    independent of the others, which leave-one-out estimators need. Non-finite input gives NaN.
    """
    n, k = block.shape
    dtype, eps = block.dtype, epsilon(block.dtype)
    basis = jnp.zeros((n, 0), dtype) if basis is None else lax.stop_gradient(basis)
    identity = jnp.eye(k, dtype=dtype)

    block, scales = _dithered(key, lax.stop_gradient(block))

    def improve(state: _State) -> _State:
        along = inner(basis, state.q)
        q = state.q - matmul(basis, along) if basis.shape[1] else state.q
        gram = inner(q, q)
        lengths = jnp.sqrt(diagonal(gram).real)
        gram = gram / lengths / lengths[:, None]
        # A pass ends orthonormal to rounding error if nothing cancels in it: in the projection or the factor.
        last = jnp.all(jnp.sum(squared(along), axis=0) <= lengths**2) & _is_below_half(gram - identity)
        shift = jnp.where(last, 0, state.shift * jnp.max(jnp.sum(jnp.abs(gram), axis=0)))
        factor = cholesky(gram, shift) * lengths
        factored = jnp.isfinite(factor[-1, -1])
        factor = jnp.where(factored, factor, identity)
        return _State(
            q=matmul(q, invert_upper(factor)),
            r=matmul(factor, state.r),
            overlap=state.overlap + matmul(along, state.r),
            shift=jnp.where(factored, state.shift, 30 * state.shift),
            passes=state.passes + 1,
            done=last,
        )

    start = _State(
        q=block,
        r=identity,
        overlap=jnp.zeros((basis.shape[1], k), dtype),
        shift=jnp.asarray(4 * eps, scales.dtype),
        passes=jnp.int32(0),
        done=jnp.bool_(False),
    )
    end = while_loop(lambda state: ~state.done & (state.passes < _MAX_PASSES), improve, start)
    return Orthonormalized(jnp.where(end.done, end.q, jnp.nan), end.r, end.overlap, scales)


def _dithered(key: Array, block: Array) -> tuple[Array, Array]:
    """The columns over their largest entries, with noise; and those entries."""
    (n, k), scales = block.shape, jnp.max(jnp.abs(block), axis=0, initial=0)
    block = block / jnp.where(scales == 0, 1, scales)
    size = _DITHER * epsilon(block.dtype) * jnp.sqrt(jnp.maximum(jnp.sum(squared(block), axis=0), 1) / n)
    return block + (size * (2 * fractions(seed_of(key), n, k) - 1)).astype(block.dtype), scales


def _is_below_half(hermitian: Array) -> Array:
    """Whether the spectral norm is, judging by ‖E‖⁴ ≤ ‖E⁴‖_F: sharp enough to pass a tall random block."""
    square = matmul(hermitian, hermitian)
    return jnp.sum(squared(matmul(square, square))) < 0.5**8
