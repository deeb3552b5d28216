"""XNysTrace, for positive semidefinite matrices.

See Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._hutchinson import corrected_samples
from jaxsketch.spectral.traces._leave_out import Pairs, removed_directions, shared_error, variance
from jaxsketch.spectral.traces._running_mean import Sampler, Stage, count_of, probe, tally_of, used_columns

# Rounding ties the frozen factor to the probe that tests it. In the null space of A, which the value does not
# see, that biases the derivative in proportion to 1/shift², so the derivative gets a larger shift.
_DERIVATIVE_SHIFT = 64


class _Stored(NamedTuple):
    probes: la.Block  # of unit length
    products: la.Block


def xnystrace(key: Array, op: Operator, budget: int, stored: _Stored | None, kind: str | None) -> Stage:
    """Each probe tests the Nyström approximation F Fᴴ made from the others.

    Rotation-invariant probes are orthonormalised, which is the paper's normalisation: each is then uniform
    on the sphere orthogonal to the rest. A small multiple of I is added to A and its trace taken off again.
    Sign probes can be linearly dependent, so for them that multiple is added to Ωᴴ A Ω alone.
    """
    n = float(op.shape[0])
    is_orthonormal, has_room = kind != "rademacher", stored is not None
    stored = stored or _Stored(*[la.zeros(op._rows, 0, op.dtype)] * 2)
    probe_key, basis_key = jax.random.split(key)
    new = probe(probe_key, op, "gaussian" if is_orthonormal else "rademacher", budget)
    new = la.orthonormalize(basis_key, new, stored.probes).q if is_orthonormal else new / n**0.5
    stored = _Stored(la.hstack([stored.probes, new]), la.hstack([stored.products, op._matmat(new)]))

    scale = la.magnitude(stored.products)
    probes, products = stored.probes, stored.products / scale
    core, is_used = la.inner(probes, products), used_columns(probes, has_room)
    count = count_of(core, is_used)
    shift = _smallest_shift(*lax.stop_gradient((core, la.norm(products))), op._coarseness)

    def factor(shift: Array) -> tuple[Array, Array, la.Block]:
        """r with rᴴ r = Ωᴴ A Ω + shift·I, which is frozen; its inverse; and F."""
        r = la.cholesky(lax.stop_gradient(core), shift)
        inverse = la.invert_upper(r)
        return r, inverse, la.matmul(products + shift * probes if is_orthonormal else products, inverse)

    def rescale(residuals: Array, shift: Array, left_out: int = 1) -> Array:
        return (n - count + left_out) * residuals - n * shift if is_orthonormal else n * (residuals - shift)

    def linear_samples(shift: Array) -> Array:
        """The samples with one of the two factors F frozen, which makes them linear in A."""
        r, inverse, left = factor(shift)
        directions, gram = removed_directions(r), la.inner(lax.stop_gradient(left), left)
        weights = jnp.sum(la.squared(inverse), axis=1)
        residuals = jnp.sum(la.matmul(core, inverse) * inverse.conj(), axis=1) / weights + shift
        return (
            jnp.trace(gram)
            - la.column_dots(directions, la.matmul(gram, directions))
            + rescale(residuals, shift)
        )

    # Leaving probe i out takes the direction sᵢ out of F, and leaves the residual |sᵢᴴ rᵢ|² on that probe.
    r, inverse, left = factor(shift)
    right = lax.stop_gradient(left)
    directions = removed_directions(r)
    pairs, gram = Pairs(directions), la.inner(right, right)
    compressed = pairs.compress(gram)
    corrections = rescale(1 / jnp.sum(la.squared(inverse), axis=1), shift) - la.diagonal(compressed)
    paired = rescale(pairs.projected_squared(la.inner(directions, r)), shift, 2) - pairs.trace(compressed)
    shared = shared_error(corrections, paired, is_used)
    if is_orthonormal:
        # Orthogonal probes are not independent, which adds 1/(n − m + 1) of the variance to the covariance.
        shared = jnp.sqrt(shared**2 + variance(corrections, is_used) / (n - count + 1))

    captured = jnp.trace(gram)
    samples = la.with_derivative_of(linear_samples(_DERIVATIVE_SHIFT * shift), captured + corrections)
    tally = tally_of(op, scale * samples, count, scale * jnp.abs(captured), scale * shared, is_used)
    sampler = Sampler(corrected_samples, kind or "rademacher", (scale * left, right))
    return Stage(stored, tally, sampler, len(core))


def _smallest_shift(core: Array, size: Array, rounding: float) -> Array:
    """Just enough to outweigh rounding in products of this size, and make the core positive definite.

    NaN if the core is further from positive semidefinite than rounding can explain.
    """
    eps = la.epsilon(core.dtype)
    size = jnp.maximum(size, 1)  # the products are scaled to a largest entry of 1, unless all are 0
    most = max(eps, rounding) ** 0.5
    root, half = la.definite_root(core, eps * size / 2, 4, most / eps)
    return jnp.where(
        jnp.isfinite(root[-1, -1]) & (la.norm(core - la.adjoint(core)) < most * size), 2 * half, jnp.nan
    )
