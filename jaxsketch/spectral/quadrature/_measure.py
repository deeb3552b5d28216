"""A sampled spectrum, and the estimate of tr f(A) that it gives for any f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._estimate import Estimate
from jaxsketch.spectral.quadrature._extrapolation import extrapolate_bias
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, Rule, rounding_terms, snapping_error, terms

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
# An eigenvalue that cannot be ruled out must not move the value by more than ten intervals.
_OVERLOOKED = 20
# The lowest Ritz value has settled if the coarse rule's is at most this multiple. One that is still falling
# as the square of the depth differs by a fifth.
_SETTLED = 1.05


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
    drift: Array | None = None  # how far products at a low precision may move all nodes one way
    hidden: Array | None = None  # above 1 if the pilot may have overlooked an eigenvalue at 0


def integrate(
    measure: Measure, integrand: Integrand, offset: Array | float = 0.0, is_count: bool = False
) -> Estimate:
    """Estimate offset + tr f(A). Only what the integrand closes over has a derivative."""
    m = measure
    deflated, pilot = terms(m.deflated, integrand), terms(m.pilot, integrand)
    sums = jnp.sum(pilot, axis=-1)
    width = sums.shape[1]

    # The pilot corrects the mean of all probes: from their common depth to its own, and on to the limit.
    ahead = extrapolate_bias(jnp.mean(sums, axis=1), m.level)
    deep, shallow, halfway = (
        la.row(sums, at) for at in (m.level, m.later_level, jnp.maximum(m.level - 2, 0))
    )
    gaps = deep - shallow + jnp.where(m.has_ended, 0, ahead.factor) * (deep - halfway)

    # For each probe its sample, and its form ωᴴ A ω. Where tr A is known, the error of the second predicts a
    # part of that of the first.
    first, (deepest, deepest_terms) = la.row(m.pilot, m.later_level), la.row((m.pilot, pilot), m.level)
    own = jnp.stack([shallow, jnp.sum(first.weights * first.nodes, axis=-1)])
    later = jnp.stack([terms(m.later, integrand), m.later.weights * m.later.nodes], axis=1)
    blocks = 1 + lax.div(jnp.arange(len(later), dtype=jnp.int32), m.later_depth)
    both = (
        jnp.pad(own[None], ((0, len(later) // 2), (0, 0), (0, 0)))
        .at[blocks]
        .add(later, indices_are_sorted=True)
    )
    slopes = jnp.pad(regression_slope(deepest, deepest_terms, m.trace)[None], (1, 0))
    samples = both[:, 0] - slopes[:, None, None] * jnp.nan_to_num(both[:, 1] - m.trace)

    # The mean and its error, without and with that control variate.
    is_used = jnp.arange(len(both), dtype=jnp.int32)[:, None] <= m.later_blocks
    count, common = (width * (m.later_blocks + 1)).astype(sums.dtype), lax.stop_gradient(samples[:, :1, :1])
    offsets = jnp.sum(jnp.where(is_used, samples - common, 0), axis=(1, 2), keepdims=True) / count
    shares = jnp.where(is_used, samples - common - offsets, 0) / count
    shares += jnp.pad((gaps - jnp.mean(gaps))[None] / width, ((0, len(both) - 1), (0, 0)))
    shares = jnp.hstack(
        [shares.reshape(2, -1) * jnp.sqrt(count / (count - 1)), slopes[:, None] * m.trace_rounding]
    )
    means, errors = (common + offsets).ravel(), la.norm(lax.stop_gradient(shares), axis=1)
    sampled = jnp.mean(gaps) + jnp.where(errors[1] < errors[0], means[1], means[0])
    sampling = jnp.fmin(*errors)

    size = jnp.sum(jnp.abs(deflated)) + jnp.sum(jnp.abs(deepest_terms)) / width
    size += jnp.abs(jnp.asarray(offset, size.dtype))
    rounding = _ROUNDING * la.epsilon(size.dtype) * size
    rounding += la.norm(rounding_terms(m.deflated, integrand))
    # Probes that see one cluster of eigenvalues round it alike, so their mean is no more exact than each.
    rounding = jnp.hypot(rounding, la.norm(rounding_terms(deepest, integrand)) / width**0.5)
    if not is_count:
        rounding += snapping_error(m.deflated, integrand) + snapping_error(deepest, integrand) / width
    if m.drift is not None:
        drifting = (rule._replace(rounding=m.drift + 0 * rule.nodes) for rule in (m.deflated, deepest))
        top, rest = (jnp.sum(rounding_terms(rule, integrand)) for rule in drifting)
        rounding += top + rest / width
    coupling = _COUPLING * jnp.abs(jnp.sum(deflated) - jnp.sum(terms(m.coarse, integrand)))
    bias = jnp.where(m.has_ended, 0, ahead.error)

    value = jnp.where(m.is_valid, offset + jnp.sum(deflated) + sampled, jnp.nan)
    others = la.norm(lax.stop_gradient(jnp.stack([sampling, rounding, coupling])))
    is_small = bias <= _NEGLIGIBLE * others + rounding
    is_trusted = ahead.is_settling & ~(ahead.is_slow & (bias > _DOMINANT * others))
    is_judged = m.has_ended | ((m.depth >= JUDGE_FROM) & (is_trusted | is_small))
    is_unbounded = ~jnp.isfinite(others) | (~is_judged & ahead.is_growing)
    stderr = jnp.where(is_unbounded, jnp.inf, jnp.hypot(others, bias))
    converged = jnp.isfinite(value) & jnp.isfinite(stderr) & is_judged
    if m.hidden is not None:
        is_ruled_out = m.hidden <= 1
        if m.deflated.nodes.size:
            # The probes cannot see an eigenvector that lies mostly in the deflated space.
            is_ruled_out &= jnp.min(m.coarse.nodes) <= _SETTLED * jnp.min(m.deflated.nodes)
        converged &= is_ruled_out | ~(_rise_to_pole(deepest, integrand) > _OVERLOOKED * stderr)

    # Satterthwaite's degrees of freedom: the pilot's few probes may hold most of the variance.
    spare = max(1, width - 1)
    share = jnp.nan_to_num(
        (la.norm(lax.stop_gradient(gaps - jnp.mean(gaps))) / stderr) ** 2 / (width * spare)
    )
    freedom = 1 / (jnp.minimum(share, 1) ** 2 / spare + jnp.maximum(1 - share, 0) ** 2 / (count - 1))
    return Estimate(
        value,
        jnp.where(jnp.isfinite(value), stderr, jnp.nan),
        m.num_matvecs,
        converged,
        jnp.round(jnp.minimum(freedom, count - 1)).astype(jnp.int32),
    )


def _rise_to_pole(rule: Rule, integrand: Integrand) -> Array:
    """What f gains from the lowest node down to the level of rounding, if it has a pole at 0."""
    lowest, rounding = jnp.min(rule.nodes), jnp.max(rule.rounding)
    nodes = jnp.stack([0 * lowest, jnp.minimum(4 * rounding, lowest), lowest])
    at_zero, near, found = lax.stop_gradient(integrand(Rule(nodes, nodes * 0 + 1, nodes * 0, nodes, nodes)))
    return jnp.where(jnp.isinf(at_zero) & (lowest > 0), jnp.abs(near - found), 0)


def regression_slope(rule: Rule, weighted_values: Array, trace: Array) -> Array:
    """The slope of the line that fits f best over the spectrum; 0 if the trace is unknown."""
    centred = rule.nodes - jnp.sum(rule.weights * rule.nodes) / jnp.sum(rule.weights)
    scale = la.magnitude(jnp.where(rule.weights == 0, 0, centred))
    variance = jnp.sum(rule.weights * (centred / scale) ** 2)
    is_usable = jnp.isfinite(trace) & (variance > 0)
    return jnp.sum(weighted_values * centred / scale) * jnp.where(is_usable, 1 / variance / scale, 0)
