"""The first block of probes, which finds out how deep a quadrature must go."""

from collections.abc import Callable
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
_OVERLOOKED = 0.1


class Pilot(NamedTuple):
    lanczos: la.LanczosState
    rules: Rule  # at each level of depth
    level: Array  # the last one
    later_level: Array  # the first that is deep enough
    later_depth: Array
    has_failed: Array  # whether f is NaN at a node


class _State(NamedTuple):
    lanczos: la.LanczosState
    rules: Rule
    sums: Array
    level: Array
    scatter: Array
    is_done: Array


def run_pilot(
    lanczos: la.LanczosState,
    extend: Callable[[la.LanczosState, Array], tuple[la.LanczosState, Rule]],
    steps: Array,
    integrand: Integrand | None,
    trace: Array,
    is_positive: bool,
) -> Pilot:
    """Go deeper until the bias is small beside the error that `steps` block products can reach in all.

    Without an integrand, go as deep as possible. If `is_positive`, also until no negative eigenvalue hides.
    """
    (capacity, width), n = lanczos.alphas.shape, len(lanczos.current)
    depths = la.check_depths(jnp.minimum(steps, capacity), capacity)

    def final_error(scatter: Array, depth: Array) -> Array:
        return scatter * jnp.sqrt(depth / (steps * width)).astype(scatter.dtype)

    def deepen(state: _State) -> _State:
        level = state.level + 1
        lanczos, rule = extend(state.lanczos, la.row(depths, level))
        rules = la.with_row(state.rules, level, rule)
        is_done = lanczos.has_ended | (level == len(depths) - 1)
        if integrand is None:
            return state._replace(lanczos=lanczos, rules=rules, level=level, is_done=is_done)
        values = terms(rule, integrand)
        sums = la.with_row(state.sums, level, jnp.sum(values, axis=1))
        scatter = _scatter(rule, values, trace)
        rounding = la.epsilon(values.dtype) * jnp.sum(jnp.abs(values)) / width
        allowed = jnp.maximum(_PILOT_BIAS * final_error(scatter, lanczos.depth), rounding)
        is_settled = (lanczos.depth >= JUDGE_FROM) & (
            extrapolate_bias(jnp.mean(sums, axis=1), level).error < allowed
        )
        if is_positive:
            is_settled &= jnp.all(_weight_below_zero(lanczos) < _OVERLOOKED / n)
        # Steps that are too few for another block had better go to this one.
        is_done |= (is_settled & (3 * lanczos.depth <= 2 * steps)) | jnp.isnan(scatter)
        return _State(lanczos, rules, sums, level, scatter, is_done)

    rules = empty_rule((len(depths), width, capacity), lanczos.size.dtype)
    start = _State(lanczos, rules, rules.nodes[..., 0], jnp.int32(-1), lanczos.size[0], jnp.bool_(False))
    end = la.while_loop(lambda state: ~state.is_done, deepen, start)

    later = end.level
    if integrand is not None:
        levels = jnp.arange(len(depths), dtype=jnp.int32)
        gaps = la.norm(end.sums - la.row(end.sums, end.level), axis=1) / width**0.5
        is_close = (depths > 1) & (gaps <= _LATER_BIAS * final_error(end.scatter, depths))
        later = jnp.max(jnp.where((levels < end.level) & ~is_close, levels + 1, 0))
    depth = jnp.maximum(jnp.minimum(la.row(depths, later), end.lanczos.depth), 2)
    return Pilot(end.lanczos, end.rules, end.level, later, depth, jnp.isnan(end.scatter))


def _scatter(rule: Rule, values: Array, trace: Array) -> Array:
    """The standard deviation of one probe, with the control variate if that helps."""
    plain = jnp.sum(values, axis=1)
    controlled = plain - regression_slope(rule, values, trace) * jnp.sum(rule.weights * rule.nodes, axis=1)
    both = jnp.stack([plain, controlled])
    return jnp.min(la.norm(both - jnp.mean(both, axis=1, keepdims=True), axis=1)) / (len(plain) - 1) ** 0.5


def _weight_below_zero(lanczos: la.LanczosState) -> Array:
    """A bound on each probe's weight on eigenvalues ≤ 0, if its nodes are all above: 1 / pₖ(0)².

    The orthonormal polynomial pₖ grows from there on. Its value is the product of the pivots over the βs.
    """

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ratio, bound = state
        ratio = la.row(lanczos.betas, j + 1) / (la.row(lanczos.alphas, j) - la.row(lanczos.betas, j) * ratio)
        ratio = jnp.where(bound == 0, 0, ratio)
        return ratio, bound * ratio**2

    ones = jnp.ones_like(lanczos.size)
    return la.fori_loop(jnp.int32(0), lanczos.depth, step, (ones, ones))[1]
