"""Hutchinson's estimator of a trace: of all of A, or of what an approximation of A leaves over.

Whatever is derived from earlier products is frozen. A sample is then linear in A and unbiased for every A,
and so its derivative is unbiased too.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._running_mean import Sampler, Stage, Tally, empty_tally, tally_of


def plain_tally(op: Operator, forms: la.Forms) -> Tally:
    return tally_of(op, forms.values, len(forms.values), forms.size)


def plain_samples(op: Operator, probes: la.Block) -> Tally:
    return plain_tally(op, op._forms(probes))


def hutchinson(key: Array, op: Operator, budget: int, stored: None, kind: str | None) -> Stage:
    """Nothing is stored, so all products are left to the sampler."""
    return Stage(None, empty_tally(op), Sampler(plain_samples, kind or "rademacher"), 0)


def deflated_sampler(kind: str, basis: la.Block, captured: Array, so_far: Tally) -> Sampler:
    """Samples of tr A, given `captured` = tr(Qᴴ A Q) for the orthonormal `basis` Q."""
    return Sampler(_deflated_samples, kind, (basis, captured, lax.stop_gradient(so_far.mean - captured)))


def _deflated_samples(op: Operator, probes: la.Block, basis: la.Block, captured: Array, rest: Array) -> Tally:
    dimension = float(basis.shape[0] - basis.shape[1])
    probes = probes - la.matmul(basis, la.inner(basis, probes))
    # A projected probe's length is random. Charging its excess at the mean remaining eigenvalue takes that
    # noise out, and adds no bias because the charge is fixed beforehand.
    excess = la.column_dots(probes, probes) - dimension
    samples = captured + la.column_dots(probes, op._matmat(probes)) - rest / dimension * excess
    return tally_of(op, samples, probes.shape[1], jnp.abs(captured))


def corrected_tally(
    op: Operator,
    left: la.Block,
    right: la.Block,
    probes: la.Block,
    products: la.Block,
    is_used: Array | None = None,
) -> Tally:
    """tr(L Rᴴ) + ωᴴ (A − L Rᴴ) ω for each probe ω, where `left` L is a product with A and R is frozen."""
    captured = la.column_dots(right, left)
    explained = la.column_dots(la.inner(left, probes), la.inner(right, probes))
    samples = jnp.sum(captured) + (la.column_dots(probes, products) - explained)
    return tally_of(op, samples, probes.shape[1], jnp.sum(jnp.abs(captured)), is_used=is_used)


def corrected_samples(op: Operator, probes: la.Block, left: la.Block, right: la.Block) -> Tally:
    return corrected_tally(op, left, right, probes, op._matmat(probes))
