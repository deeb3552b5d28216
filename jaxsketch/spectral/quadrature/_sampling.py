"""Stochastic Lanczos quadrature that divides its products between depth and probes.

A first block of probes, the pilot, goes deeper until its quadratures settle. Later blocks stop at the least
depth that the pilot found to be enough. See Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via
stochastic Lanczos quadrature".
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.operators._entries import is_kernel
from jaxsketch.spectral.quadrature._deflation import Deflation, no_deflation
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, Rule, empty_rule, gauss_rule
from jaxsketch.spectral.quadrature._measure import Measure
from jaxsketch.spectral.quadrature._pilot import Pilot, run_pilot
from jaxsketch.spectral.quadrature._product_plan import Plan

# Each block computes the entries of a kernel again.
_KERNEL_COLUMNS = 1024


class Problem(NamedTuple):
    """tr f(M) for a Hermitian M."""

    multiply: la.Multiply  # a pytree
    deflation: Deflation
    integrand: Integrand | None  # guides the depth; without one, every probe goes as deep as it can
    slope: Integrand | None  # f′, if directions for a derivative are wanted
    trace: Array  # tr M, or NaN
    noise: Array | float = 0.0  # the rounding error of a product, if above ε times its size
    is_declared: bool = True  # if not, M is checked for being Hermitian
    is_positive: bool = False  # whether to go deep enough to rule out a negative eigenvalue


class Directions(NamedTuple):
    """The derivative along dM is the real part of Σ leftᴴ dM right, summed over columns."""

    left: Array
    right: Array


def sample_spectrum(key: Array, problem: Problem, plan: Plan, budget: Array) -> tuple[Measure, Directions]:
    """Spend up to `budget` products, less those of the deflation, on the part of M that it leaves."""
    deflation, slope, (width, capacity, _, kept_blocks) = problem.deflation, problem.slope, plan
    n, dtype = len(deflation.head), deflation.head.dtype
    mass = (n - deflation.dimension).astype(deflation.trace.dtype)
    noise, trace = deflation.noise + problem.noise, problem.trace - deflation.trace
    steps = (budget - deflation.num_matvecs) // width

    head = no_deflation(n, dtype)._replace(head=deflation.head, dimension=deflation.dimension)
    start = partial(_start, key, head, plan, slope is not None)
    extend = Partial(_extend, problem.multiply, head, mass, noise)

    def apply_slope(chains: la.Chains, slope: Integrand) -> Array:
        """f′(M) ω for each probe ω of unit length."""
        ritz = la.ritz_pairs(chains)
        weights = slope(gauss_rule(chains, ritz, mass, noise)) * ritz.vectors[:, 0]
        return jnp.sum(chains.basis * jnp.sum(ritz.vectors * weights[:, None], axis=-1).T[:, None], axis=0)

    def deepen(chains: la.Chains, only_depth: Array) -> Pilot:
        return run_pilot(chains, extend, steps, problem.integrand, trace, problem.is_positive, only_depth)

    pilot = deepen(start(jnp.int32(0)), jnp.int32(0))
    first, depth = pilot.chains, pilot.later_depth
    blocks = jnp.where(pilot.has_failed, 0, (steps - first.depth) // depth)
    kept = jnp.minimum(blocks + 1, kept_blocks).astype(mass.dtype)

    left = right = jnp.zeros((kept_blocks, n, width), dtype)
    if slope is not None:
        # As for the value, the pilot corrects all the blocks from their depth to its own.
        both = jnp.stack([first.depth, jnp.minimum(depth, first.depth)])
        deep, shallow = lax.map(lambda depth: apply_slope(first._replace(depth=depth), slope), both)
        left, right = left.at[0].set(shallow + kept * (deep - shallow)), right.at[0].set(first.basis[0])

    def add_block(block: Array, state: tuple[Rule, Array, Array, Array]) -> tuple[Rule, Array, Array, Array]:
        rules, left, right, spent = state
        chains, rule = extend(start(block + 1), depth)
        rules = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new.T, block * depth, 0), rules, rule
        )
        if slope is not None:
            left = left.at[block + 1].set(apply_slope(chains, slope), mode="drop")
            right = right.at[block + 1].set(chains.basis[0], mode="drop")
        return rules, left, right, spent + chains.depth

    state = empty_rule((plan.steps + capacity, width), dtype), left, right, first.depth
    later, left, right, spent = la.fori_loop(jnp.int32(0), blocks, add_block, state)

    measure = Measure(
        deflated=deflation.rule,
        coarse=deflation.coarse_rule,
        pilot=pilot.rules,
        level=pilot.level,
        depth=first.depth,
        has_ended=first.has_ended,
        later=later,
        later_level=jnp.where(blocks > 0, pilot.later_level, pilot.level),
        later_depth=depth,
        later_blocks=blocks,
        trace=trace,
        trace_rounding=4
        * la.epsilon(dtype)
        * jnp.nan_to_num(jnp.abs(problem.trace) + jnp.abs(deflation.trace)),
        is_valid=problem.is_declared | ~(jnp.any(first.is_skew(noise)) | deflation.is_skew),
        num_matvecs=deflation.num_matvecs + width * spent,
    )
    left, right = (jnp.moveaxis(x, 0, 1).reshape(n, len(x) * width) for x in (left, right))
    return measure, Directions(left * (mass / (width * kept)), right)


def _start(key: Array, deflation: Deflation, plan: Plan, keep_basis: bool, block: Array) -> la.Chains:
    n, dtype = len(deflation.head), deflation.head.dtype
    probes = la.draw_probes(la.branch(key, block), "rademacher", n, plan.width, dtype)
    return la.start_chains(deflation.project(probes), plan.capacity, keep_basis)


def _extend(
    multiply: la.Multiply, deflation: Deflation, mass: Array, noise: Array, chains: la.Chains, depth: Array
) -> tuple[la.Chains, Rule]:
    chains = la.extend_chains(chains, multiply, depth, deflation.project)
    return chains, gauss_rule(chains, la.ritz_pairs(chains), mass, noise)


def summed_forms(op: Operator, left: Array, right: Array) -> Array:
    """The real part of Σ leftᴴ A right over the columns, for its derivative. Where `left` is 0 it is free."""
    n, count = left.shape
    blocks = max(1, -(-count // block_width(op, _KERNEL_COLUMNS if is_kernel(op) else None)))

    def split(columns: Array) -> Array:
        return jnp.pad(columns, ((0, 0), (0, -count % blocks))).reshape(n, blocks, -1).swapaxes(0, 1)

    def form(pair: tuple[Array, Array]) -> Array:
        zero = jnp.zeros((), left.real.dtype)
        return la.when(
            jnp.any(pair[0] != 0), lambda: jnp.sum(pair[0].conj() * op._matmat(pair[1])).real, zero
        )

    return jnp.sum(lax.map(jax.checkpoint(form, prevent_cse=False), (split(left), split(right))))
