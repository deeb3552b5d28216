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
from jaxsketch.spectral.quadrature._pilot import Goal, Pilot, judged, start_pilot
from jaxsketch.spectral.quadrature._product_plan import Plan

# Each block computes the entries of a kernel again.
_KERNEL_COLUMNS = 1024
# A GPU tests once in this many Lanczos steps whether a quadrature is deep enough.
_STRIDE = 2


class Problem(NamedTuple):
    """tr f(M) for a Hermitian M."""

    multiply: la.Multiply
    deflation: Deflation
    integrand: Integrand | None  # guides the depth; without one, every probe goes as deep as it can
    slope: Integrand | None  # f′, if directions for a derivative are wanted
    trace: Array  # tr M, or NaN
    noise: Array | float = 0.0  # the rounding error of a product, if above ε times its size
    is_declared: bool = True  # if not, M is checked for being Hermitian
    is_positive: Array | bool = False  # whether to go deep enough to rule out an eigenvalue of 0 or less
    rounding: float = 0.0  # the ε of a low precision that the user has set for the products


class Directions(NamedTuple):
    """The derivative along dM is the real part of Σ leftᴴ dM right, summed over columns."""

    left: la.Block
    right: la.Block


class _Run(NamedTuple):
    block: Array  # the one that is under way; the pilot is 0
    pilot: Pilot
    later: Rule
    directions: Directions  # for each block that is kept
    spent: Array  # the steps of the finished blocks


def sample_spectrum(key: Array, problem: Problem, plan: Plan, budget: Array) -> tuple[Measure, Directions]:
    """Spend up to `budget` products, less those of the deflation, on the part of M that it leaves."""
    deflation, slope, (width, capacity, _, kept_blocks, has_basis) = problem.deflation, problem.slope, plan
    rows, dtype = la.rows_of(deflation.head), deflation.head.dtype
    mass = float(len(deflation.head)) - deflation.dimension.astype(deflation.trace.dtype)
    noise, trace = deflation.noise + problem.noise, problem.trace - deflation.trace
    steps = (budget - deflation.num_matvecs) // width

    def start(block: Array, keep_basis: bool) -> la.LanczosState:
        probes = la.draw_probes(la.branch(key, block), "rademacher", rows, width, dtype)
        return la.start_lanczos(deflation.project(probes), capacity, keep_basis)

    def apply_slope(lanczos: la.LanczosState, slope: Integrand, first: la.Block) -> la.Block:
        """f′(M) ω for each probe ω of unit length."""
        ritz = la.ritz_pairs(lanczos)
        weights = slope(gauss_rule(lanczos, ritz, mass, noise)) * ritz.vectors[:, 0]
        weights = jnp.sum(ritz.vectors * weights[:, None], axis=-1).T
        return la.lanczos_sum(problem.multiply, deflation.project, lanczos, first, weights)

    def kept(pilot: Pilot) -> Array:
        return jnp.minimum(pilot.later_blocks + 1, kept_blocks).astype(mass.dtype)

    def with_directions(run: _Run, lanczos: la.LanczosState, slope: Integrand, is_over: Array) -> Directions:
        """As for the value, the pilot corrects all the blocks from their depth to its own."""
        is_pilot, is_kept = run.block == 0, is_over & (run.block < kept_blocks)
        depths = jnp.stack([jnp.minimum(run.pilot.later_depth, lanczos.depth), lanczos.depth])
        first = lanczos.basis[0] if has_basis else start(run.block, False).current

        def add(i: Array, total: la.Block) -> la.Block:
            found = apply_slope(lanczos._replace(depth=la.row(depths, i)), slope, first)
            return la.where(i == 0, found, total + kept(run.pilot) * (found - total))

        count = jnp.where(is_kept, 1 + is_pilot, 0).astype(jnp.int32)
        new = la.fori_loop(jnp.int32(0), count, add, la.zeros_like(first)), first
        place = jnp.where(is_kept, run.block, kept_blocks)
        return jax.tree.map(
            lambda old, x: old.at[place].set(x, mode="drop"), run.directions, Directions(*new)
        )

    def is_short(run: _Run, lanczos: la.LanczosState) -> Array:
        pilot = run.pilot
        return lanczos.is_short_of(
            jnp.where(pilot.is_done, pilot.later_depth, la.row(depths, pilot.level + 1))
        )

    def turn(run: _Run, lanczos: la.LanczosState) -> tuple[_Run, la.LanczosState]:
        """At a level of the pilot, or at the end of a later block."""
        ritz, is_pilot = la.ritz_pairs(lanczos), run.block == 0
        rule, at = gauss_rule(lanczos, ritz, mass, noise), (run.block - 1) * run.pilot.later_depth
        later = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new.T, at, 0), run.later, rule
        )
        pilot = la.select(is_pilot, judged(run.pilot, goal, lanczos, ritz, rule, noise), run.pilot)
        run = run._replace(pilot=pilot, later=la.select(is_pilot, run.later, later))
        if slope is not None:
            run = run._replace(directions=with_directions(run, lanczos, slope, pilot.is_done))
        run = run._replace(block=run.block + pilot.is_done, spent=run.spent + pilot.is_done * lanczos.depth)
        # The next block writes over the basis.
        bare = lanczos._replace(basis=lanczos.basis[:0])
        bare = la.when(pilot.is_done, lambda: start(run.block, False), bare, is_cheap=True)
        return run, bare._replace(basis=lanczos.basis)

    def goes_on(run: _Run) -> Array:
        return ~run.pilot.is_done | (run.block <= run.pilot.later_blocks)

    depths = la.check_depths(jnp.minimum(steps, capacity), capacity)
    goal, zero = Goal(depths, steps, problem.integrand, trace, problem.is_positive), jnp.int32(0)
    zeros = la.zeros(rows, width, dtype, (0 if slope is None else kept_blocks,))
    later = empty_rule((plan.steps + capacity, width), dtype)
    run = _Run(zero, start_pilot(goal, width, capacity), later, Directions(zeros, zeros), zero)
    deepen = la.Inner(is_short, lambda _, s: la.lanczos_step(problem.multiply, deflation.project, s), _STRIDE)
    (_, pilot, later, (left, right), spent), _ = la.nested_loops(
        goes_on, deepen, turn, (run, start(zero, has_basis and slope is not None))
    )

    measure = Measure(
        deflated=deflation.rule,
        coarse=deflation.coarse_rule,
        pilot=pilot.rules,
        level=pilot.level,
        depth=pilot.depth,
        has_ended=pilot.has_ended,
        later=later,
        later_level=jnp.where(pilot.later_blocks > 0, pilot.later_level, pilot.level),
        later_depth=pilot.later_depth,
        later_blocks=pilot.later_blocks,
        trace=trace,
        trace_rounding=4
        * la.epsilon(dtype)
        * jnp.nan_to_num(jnp.abs(problem.trace) + jnp.abs(deflation.trace)),
        is_valid=problem.is_declared | ~(pilot.is_skew | deflation.is_skew),
        num_matvecs=deflation.num_matvecs + width * spent,
        hidden=pilot.hidden,
    )
    if problem.rounding:
        last = la.row(pilot.rules, pilot.level)
        size = jnp.sum(last.weights * jnp.abs(last.nodes)) / (width * mass) + noise / la.epsilon(dtype)
        measure = measure._replace(drift=problem.rounding * size)
    if slope is None:
        # `la.freeze` wants the same shapes with and without a derivative.
        left = right = la.zeros(rows, width, dtype, (kept_blocks,))
    left, right = map(la.ungrouped, (left, right))
    return measure, Directions(left * (mass / (width * kept(pilot))), right)


def summed_forms(op: Operator, left: la.Block, right: la.Block) -> Array:
    """The real part of Σ leftᴴ A right over the columns, for its derivative. Where `left` is 0 it is free."""
    count = left.shape[1]
    blocks = max(1, -(-count // block_width(op, _KERNEL_COLUMNS if is_kernel(op) else None)))

    def form(pair: tuple[la.Block, la.Block]) -> Array:
        zero = jnp.zeros((), jnp.finfo(left.dtype).dtype)
        return la.when(
            la.each(jnp.not_equal, pair[0], 0).any(),
            lambda: (pair[0].conj() * op._matmat(pair[1])).sum().real,
            zero,
        )

    return jnp.sum(
        lax.map(
            jax.checkpoint(form, prevent_cse=False), (la.grouped(left, blocks), la.grouped(right, blocks))
        )
    )
