"""A sampled spectrum, and the estimate of tr f(A) that it gives for any f."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._estimate import Estimate
from jaxsketch.spectral.quadrature._extrapolation import extrapolate_bias
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, Rule, rounding_terms, terms

# The trend of the quadratures cannot be judged from shallower ones.
JUDGE_FROM = 4
# In units of ε times the size of the summed terms.
_ROUNDING = 4
# The error of the deflated part, as a multiple of its change from the coarse rule. Beside a singularity of f
# it falls only with the logarithm of the depth.
_COUPLING = 2
# A bias below this share of the other errors does not matter, whatever its trend.
_NEGLIGIBLE = 0.5
# Above this multiple of them, the interval rests on the trend alone.
_DOMINANT = 2


class Measure(NamedTuple):
    """The rules of a deflated part, of a first block of probes at several depths, and of later blocks."""

    deflated: Rule
    coarse: Rule  # a worse rule for the deflated part
    pilot: Rule  # (levels, width, capacity)
    level: Array  # the deepest level of the pilot
    depth: Array  # that of this level
    has_ended: Array  # whether the pilot broke down there, and so is exact
    later: Rule  # (nodes, width): block after block
    later_level: Array  # the level of the pilot that is as deep as the later blocks
    later_depth: Array
    later_blocks: Array
    trace: Array  # of what the probes sample, or NaN if unknown
    trace_rounding: Array
    is_valid: Array  # false if A is not Hermitian
    num_matvecs: Array


def integrate(measure: Measure, integrand: Integrand, offset: Array | float = 0.0) -> Estimate:
    """Estimate offset + tr f(A). Only what the integrand closes over has a derivative."""
    m = measure
    deflated, pilot = terms(m.deflated, integrand), terms(m.pilot, integrand)
    sums = jnp.sum(pilot, axis=-1)
    width = sums.shape[1]

    # The pilot corrects the mean of all probes: from their common depth to its own, and on to the limit.
    ahead = extrapolate_bias(jnp.mean(sums, axis=1), m.level)
    gaps = sums[m.level] - sums[m.later_level]
    gaps += jnp.where(m.has_ended, 0, ahead.factor) * (sums[m.level] - sums[jnp.maximum(m.level - 2, 0)])

    def by_probe(first: Array, later: Array) -> Array:
        block = jnp.arange(len(later), dtype=jnp.int32) // m.later_depth
        later = jax.ops.segment_sum(later, block, len(later) // 2, indices_are_sorted=True)
        return jnp.vstack([jnp.sum(first, axis=-1), later])

    first = m.pilot.at(m.later_level)
    samples = by_probe(pilot[m.later_level], terms(m.later, integrand))
    forms = by_probe(first.weights * first.nodes, m.later.weights * m.later.nodes)
    is_used = jnp.arange(len(samples), dtype=jnp.int32)[:, None] <= m.later_blocks
    count = (width * (m.later_blocks + 1)).astype(sums.dtype)

    def mean_and_error(samples: Array) -> tuple[Array, Array]:
        common = lax.stop_gradient(samples[0, 0])
        mean = common + jnp.sum(jnp.where(is_used, samples - common, 0)) / count
        shares = jnp.where(is_used, samples - mean, 0) / count
        shares = shares.at[0].add((gaps - jnp.mean(gaps)) / width)
        error = la.norm(lax.stop_gradient(shares)) * jnp.sqrt(count / (count - 1))
        return mean + jnp.mean(gaps), error

    # Where tr A is known, each probe's error in it predicts a part of its error in tr f(A).
    deepest = m.pilot.at(m.level)
    slope = regression_slope(deepest, pilot[m.level], m.trace)
    plain, plain_error = mean_and_error(samples)
    controlled, controlled_error = mean_and_error(samples - slope * jnp.nan_to_num(forms - m.trace))
    controlled_error = jnp.hypot(controlled_error, lax.stop_gradient(slope) * m.trace_rounding)
    sampled = jnp.where(controlled_error < plain_error, controlled, plain)
    sampling = jnp.fmin(controlled_error, plain_error)

    size = jnp.sum(jnp.abs(deflated)) + jnp.sum(jnp.abs(pilot[m.level])) / width
    size += jnp.abs(jnp.asarray(offset, size.dtype))
    rounding = _ROUNDING * la.epsilon(size.dtype) * size
    rounding += (
        la.norm(rounding_terms(m.deflated, integrand)) + la.norm(rounding_terms(deepest, integrand)) / width
    )
    coupling = _COUPLING * jnp.abs(jnp.sum(deflated) - jnp.sum(terms(m.coarse, integrand)))
    bias = jnp.where(m.has_ended, 0, ahead.error)

    value = jnp.where(m.is_valid, offset + jnp.sum(deflated) + sampled, jnp.nan)
    others = lax.stop_gradient(jnp.hypot(jnp.hypot(sampling, rounding), coupling))
    is_small = bias <= _NEGLIGIBLE * others + rounding
    is_trusted = ahead.is_settling & ~(ahead.is_slow & (bias > _DOMINANT * others))
    is_judged = m.has_ended | ((m.depth >= JUDGE_FROM) & (is_trusted | is_small))
    is_unbounded = jnp.isnan(others) | (~is_judged & ahead.is_growing)
    stderr = jnp.where(is_unbounded, jnp.inf, jnp.hypot(others, bias))
    converged = jnp.isfinite(value) & jnp.isfinite(stderr) & is_judged
    return Estimate(
        value,
        jnp.where(jnp.isfinite(value), stderr, jnp.nan),
        m.num_matvecs,
        converged,
        count.astype(jnp.int32) - 1,
    )


def regression_slope(rule: Rule, weighted_values: Array, trace: Array) -> Array:
    """The slope of the line that fits f best over the spectrum; 0 if the trace is unknown."""
    centred = rule.nodes - jnp.sum(rule.weights * rule.nodes) / jnp.sum(rule.weights)
    scale = la.magnitude(jnp.where(rule.weights == 0, 0, centred))
    variance = jnp.sum(rule.weights * (centred / scale) ** 2)
    is_usable = jnp.isfinite(trace) & (variance > 0)
    return jnp.sum(weighted_values * centred / scale) * jnp.where(is_usable, 1 / variance / scale, 0)
