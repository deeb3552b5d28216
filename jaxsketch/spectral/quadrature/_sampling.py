"""Stochastic Lanczos quadrature that divides its products between depth and probes.

A first block of probes, the pilot, goes deeper until its quadratures settle. Later blocks stop at the least
depth that the pilot found to be enough. See Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via
stochastic Lanczos quadrature".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.operators._entries import is_kernel
from jaxsketch.spectral.quadrature._deflation import Deflation
from jaxsketch.spectral.quadrature._gauss_rules import Integrand, Rule, empty_rule, gauss_rule
from jaxsketch.spectral.quadrature._measure import Measure
from jaxsketch.spectral.quadrature._pilot import run_pilot
from jaxsketch.spectral.quadrature._product_plan import Plan

# Each block computes the entries of a kernel again.
_KERNEL_COLUMNS = 1024


class Problem(NamedTuple):
    """tr f(M) for a Hermitian M."""

    multiply: la.Multiply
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

    def start(block: Array | int) -> la.LanczosState:
        probes = la.draw_probes(la.branch(key, block), "rademacher", n, width, dtype)
        return la.start_lanczos(deflation.project(probes), capacity, keep_basis=slope is not None)

    # The pilot and the later blocks share one trace of this.
    @jax.jit
    def extend(lanczos: la.LanczosState, depth: Array) -> tuple[la.LanczosState, Rule]:
        lanczos = la.extend_lanczos(lanczos, problem.multiply, depth, deflation.project)
        return lanczos, gauss_rule(lanczos, la.ritz_pairs(lanczos), mass, noise)

    def apply_slope(lanczos: la.LanczosState, slope: Integrand) -> Array:
        """f′(M) ω for each probe ω of unit length."""
        ritz = la.ritz_pairs(lanczos)
        weights = slope(gauss_rule(lanczos, ritz, mass, noise)) * ritz.vectors[:, 0]
        return jnp.sum(lanczos.basis * jnp.sum(ritz.vectors * weights[:, None], axis=-1).T[:, None], axis=0)

    pilot = run_pilot(start(0), extend, steps, problem.integrand, trace, problem.is_positive)
    first, depth = pilot.lanczos, pilot.later_depth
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
        lanczos, rule = extend(start(block + 1), depth)
        rules = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new.T, block * depth, 0), rules, rule
        )
        if slope is not None:
            left = left.at[block + 1].set(apply_slope(lanczos, slope), mode="drop")
            right = right.at[block + 1].set(lanczos.basis[0], mode="drop")
        return rules, left, right, spent + lanczos.depth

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
