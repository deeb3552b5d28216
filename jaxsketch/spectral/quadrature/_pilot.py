"""The first block of probes, which finds out how deep a quadrature must go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch import linalg as la
from jaxsketch.spectral.quadrature._extrapolation import extrapolate_bias
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, Rule, empty_rule, terms
from jaxsketch.spectral.quadrature._measure import JUDGE_FROM, regression_slope

# The biases that the pilot and the later blocks may keep, as shares of the final sampling error.
_PILOT_BIAS = 0.1
_LATER_BIAS = 0.3
# Lanczos rules out an eigenvalue whose weight in its probe is above this share of the usual 1/n.
OVERLOOKED = 0.1


class Pilot(NamedTuple):
    rules: Rule  # at each level of depth
    sums: Array  # of each probe, likewise
    level: Array  # the last one so far
    depth: Array  # that of this level
    has_ended: Array  # whether all probes broke down there
    hidden: Array  # the most weight that a probe may have at 0, as a multiple of what is overlooked
    is_skew: Array
    is_done: Array
    later_level: Array  # the first that is deep enough
    later_depth: Array
    later_blocks: Array  # as many as the remaining steps allow; none if f is NaN at a node


class Goal(NamedTuple):
    """Go deeper until the bias is small beside the error that `steps` block products can reach in all.

    Without an integrand, go as deep as possible. If `is_positive`, also until no negative eigenvalue hides.
    """

    depths: Array  # of the levels
    steps: Array
    integrand: Integrand | None
    trace: Array
    is_positive: Array | bool


def start_pilot(goal: Goal, width: int, capacity: int) -> Pilot:
    rules, zero, no = (
        empty_rule((len(goal.depths), width, capacity), goal.trace.dtype),
        jnp.int32(0),
        jnp.bool_(False),
    )
    return Pilot(
        rules, rules.nodes[..., 0], zero - 1, zero, no, jnp.zeros_like(goal.trace), no, no, zero, zero, zero
    )


def judged(
    pilot: Pilot, goal: Goal, lanczos: la.LanczosState, ritz: la.Ritz, rule: Rule, noise: Array
) -> Pilot:
    """With the next level."""
    (n, width), level, depth, (depths, steps, *_) = (
        lanczos.current.shape,
        pilot.level + 1,
        lanczos.depth,
        goal,
    )
    sums, later, has_failed = pilot.sums, level, jnp.bool_(False)
    hidden = jnp.max(la.weight_at_zero(lanczos, ritz)) * (n / OVERLOOKED)
    is_done = lanczos.has_ended | (level == len(depths) - 1)
    # One probe shows no scatter to judge a depth by.
    if goal.integrand is not None and width > 1:
        values = terms(rule, goal.integrand)
        sums, scatter = la.with_row(sums, level, jnp.sum(values, axis=1)), _scatter(rule, values, goal.trace)

        def final_error(depth: Array) -> Array:
            return scatter * jnp.sqrt(depth / (steps * width)).astype(scatter.dtype)

        rounding = la.epsilon(values.dtype) * jnp.sum(jnp.abs(values)) / width
        allowed = jnp.maximum(_PILOT_BIAS * final_error(depth), rounding)
        is_settled = (depth >= JUDGE_FROM) & (extrapolate_bias(jnp.mean(sums, axis=1), level).error < allowed)
        is_settled &= (hidden < 1) | jnp.logical_not(goal.is_positive)
        # Steps that are too few for another block had better go to this one.
        has_failed = jnp.isnan(scatter)
        is_done |= (is_settled & (3 * depth <= 2 * steps)) | has_failed
        levels = jnp.arange(len(depths), dtype=jnp.int32)
        gaps = la.norm(sums - la.row(sums, level), axis=1) / width**0.5
        is_close = (depths > 1) & (gaps <= _LATER_BIAS * final_error(depths))
        later = jnp.max(jnp.where((levels < level) & ~is_close, levels + 1, 0))
    later_depth = jnp.maximum(jnp.minimum(la.row(depths, later), depth), 2)
    blocks = jnp.where(has_failed, 0, (steps - depth) // later_depth)
    rules, is_skew = la.with_row(pilot.rules, level, rule), jnp.any(lanczos.is_skew(noise))
    return Pilot(
        rules, sums, level, depth, lanczos.has_ended, hidden, is_skew, is_done, later, later_depth, blocks
    )


def _scatter(rule: Rule, values: Array, trace: Array) -> Array:
    """The standard deviation of one probe, with the control variate if that helps."""
    plain = jnp.sum(values, axis=1)
    controlled = plain - regression_slope(rule, values, trace) * jnp.sum(rule.weights * rule.nodes, axis=1)
    both = jnp.stack([plain, controlled])
    return jnp.min(la.norm(both - jnp.mean(both, axis=1, keepdims=True), axis=1)) / (len(plain) - 1) ** 0.5
