"""Spending products on a trace: a fixed number, or as many as a tolerance needs."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate, student_quantile
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.spectral.traces._blocks import add_samples, exact_diagonal
from jaxsketch.spectral.traces._running_mean import Sampler, Stage, Tally, as_result, exact_tally

# The fewest products on which a decision to stop may rest, and the step once nothing more is stored.
_STEP = 32
# The dense work grows with the square of the room for stored products, used or not. So a quarter of it comes
# first. Each size of room is compiled once, and filled in equal steps.
_MOST_STORED, _PARTS = 512, 4
# A sum may be this many times smaller than its terms, and keep all but its last two digits.
_SOUND = 256


class Method(NamedTuple):
    """`grow(key, op, count, stored)` adds `count` products to the stored ones, or to None.

    The stored arrays may begin with zeros along each axis that grows, and these count for nothing.
    """

    grow: Callable[[Array, Operator, int, Any], Stage]
    minimum: int
    max_stored: int


@pytree
class Tolerance:
    rtol: Array
    atol: Array
    level: float = static()

    def shortfall(self, tally: Tally, error: Array) -> Array:
        """The half-width for this standard error, as a multiple of the widest that is accepted."""
        half_width = student_quantile(self.level, tally.num_samples - 1) * error
        accepted = jnp.maximum(self.atol, self.rtol * jnp.abs(lax.stop_gradient(tally.mean)))
        return jnp.where(half_width == 0, 0, half_width / accepted)

    def judged(self, tally: Tally) -> Estimate:
        estimate = tally.estimate()
        return dataclasses.replace(estimate, converged=estimate.converged & self.is_met(tally))

    def is_met(self, tally: Tally) -> Array:
        return self.shortfall(tally, tally.stderr) <= 1

    def needs_samples(self, tally: Tally) -> Array:
        is_hopeless = (self.shortfall(tally, tally.rounding) > 1) & (tally.sampling_error <= tally.rounding)
        return jnp.isfinite(tally.mean) & ~self.is_met(tally) & ~is_hopeless

    def is_worth_sampling(self, n: int, cap: int, tally: Tally) -> Array:
        remaining = tally.num_samples * (self.shortfall(tally, tally.stderr) ** 2 - 1)
        is_exact_cheaper = (
            (tally.num_matvecs <= max(cap - n, -1)) & (tally.num_samples > 1) & (remaining > float(n))
        )
        return self.needs_samples(tally) & ~is_exact_cheaper


def exact_trace(op: Operator, spent: Array | int = 0) -> Tally:
    return exact_sums(op, exact_diagonal(op), partial(jnp.sum, axis=0), spent + op.shape[0])


def exact_sums(op: Operator, entries: Array, add: Callable[[Array], Array], spent: Array | int) -> Tally:
    """Their error is 0 unless entries cancel, so that rounding reaches beyond the last digits."""
    entries = as_result(op, entries)
    fixed, eps = lax.stop_gradient(entries), la.epsilon(op.dtype)
    sums = add(jnp.stack([entries, jnp.abs(fixed), fixed != jnp.round(fixed.real)], axis=1))
    value, (size, fractions) = sums[..., 0], lax.stop_gradient(sums[..., 1:].real.T)
    is_sound = ((fractions == 0) & (eps * size < 1)) | (size <= _SOUND * jnp.abs(lax.stop_gradient(value)))
    rounding = (jnp.where(is_sound, 0, eps) + op._coarseness / 4) * size
    return exact_tally(op, value, spent)._replace(rounding=rounding)


def spend(key: Array, op: Operator, method: Method, budget: int) -> Tally:
    """Store as many products as memory allows, and sample with the rest."""
    stage_key, sample_key = la.branches(key, 2)
    stage = method.grow(stage_key, op, min(budget, method.max_stored), None)
    if budget <= method.max_stored:
        return stage.tally
    return add_samples(
        sample_key, op, stage.tally, stage.sampler, budget - stage.num_matvecs, block_width(op)
    )


def spend_until(key: Array, op: Operator, method: Method, cap: int, tolerance: Tolerance) -> Estimate:
    """Store more and more products, then sample in steps, until the tolerance is met or the cap is reached.

    If the cap has room for it, sampling gives way to the exact trace once it would cost more. Each of these
    phases is a program of its own.
    """
    n = op.shape[0]
    if n <= min(cap, max(2 * _STEP, 2 * method.minimum)):
        return _exact(op, tolerance, 0)
    # Setting n products aside guarantees success, but only a generous cap leaves enough to sample with.
    limit = min(cap - n, n) if cap - n >= n // 2 else cap
    least = max(_STEP, method.minimum)
    most = min(limit, n - 1, method.max_stored, max(_MOST_STORED, least))
    first = most // _PARTS if most > _PARTS * least else most
    steps = max(first // least, 1)
    stage, start = _fill(key, op, None, tolerance, method, first // steps, steps, cap)

    def sample(stage: Stage, so_far: _Progress) -> _Progress:
        rest = limit - stage.num_matvecs
        more = partial(_sample, key, op, stage.sampler, so_far.tally, tolerance, rest, cap)
        return la.when(so_far.needs_samples, more, so_far) if rest else so_far

    def enlarge() -> _Progress:
        count = (most - stage.num_matvecs) // (_PARTS - 1)
        return sample(*_fill(key, op, stage, tolerance, method, count, _PARTS - 1, cap))

    end = sample(stage, start) if first == most else la.when(start.needs_samples, enlarge, start)
    if cap <= n:
        return end.estimate
    return la.when(end.needs_exact, partial(_exact, op, tolerance, end.tally.num_matvecs), end.estimate)


class _Progress(NamedTuple):
    tally: Tally
    estimate: Estimate
    needs_samples: Array
    needs_exact: Array


def _progress(tally: Tally, tolerance: Tolerance, most_before_exact: int) -> _Progress:
    is_short = jnp.isfinite(tally.mean) & ~tolerance.is_met(tally)
    needs_exact = is_short & (tally.num_matvecs <= max(most_before_exact, -1))
    return _Progress(tally, tolerance.judged(tally), tolerance.needs_samples(tally), needs_exact)


@compiled("method", "count", "steps", "cap")
def _fill(
    key: Array,
    op: Operator,
    old: Stage | None,
    tolerance: Tolerance,
    method: Method,
    count: int,
    steps: int,
    cap: int,
) -> tuple[Stage, _Progress]:
    """Up to so many steps of `count` products, in one loop. The stage is complete if all were needed.

    A step appends columns, and the zeros that it pushes out at the front keep the shapes the same.
    """
    spent = old.num_matvecs if old else 0
    grow = jax.jit(lambda key, op, stored: method.grow(key, op, count, stored))
    one = grow.eval_shape(key, op, None)
    if not one.num_matvecs:
        stage = grow(key, op, None)
        return stage, _progress(stage.tally, tolerance, cap - op.shape[0])

    def resized(stored: Any, by: int) -> Any:
        def pad(array: la.Block, added: Any) -> la.Block:
            if la.is_tree_array(array):
                return la.pad_columns(array, by * added.shape[1], 0)
            edges = [(0 if size == op.shape[0] else by * size, 0, 0) for size in added.shape]
            return lax.pad(array, jnp.zeros((), array.dtype), edges)

        return jax.tree.map(pad, stored, one.stored, is_leaf=la.is_tree_array)

    def step(state: tuple[Stage, Array], done: Array) -> tuple[tuple[Stage, Array], None]:
        def grown() -> tuple[Stage, Array]:
            stage = grow(la.branch(key, done), op, resized(state[0].stored, -1))
            stage = dataclasses.replace(stage, tally=stage.tally._replace(num_matvecs=done))
            return stage, tolerance.needs_samples(stage.tally)

        return la.when(state[1], grown, state), None

    def zeros(shapes: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    stored = resized(old.stored, steps) if old else resized(zeros(one.stored), steps - 1)
    start = dataclasses.replace(zeros(grow.eval_shape(key, op, resized(stored, -1))), stored=stored)
    totals = spent + one.num_matvecs * jnp.arange(1, steps + 1, dtype=jnp.int32)
    (stage, _), _ = la.scan(step, (start, jnp.bool_(True)), totals)
    return stage, _progress(stage.tally, tolerance, cap - op.shape[0])


@compiled("count", "cap")
def _sample(
    key: Array, op: Operator, sampler: Sampler, tally: Tally, tolerance: Tolerance, count: int, cap: int
) -> _Progress:
    n, width = op.shape[0], min(_STEP, block_width(op))
    # A shorter last block is compiled apart, and is needless where the exact trace can follow.
    count -= count % width if cap - n >= n // 2 else 0
    is_worth = partial(tolerance.is_worth_sampling, n, cap)
    return _progress(
        add_samples(la.branch(key, 0), op, tally, sampler, count, width, is_worth), tolerance, cap - n
    )


@compiled()
def _exact(op: Operator, tolerance: Tolerance, spent: Array | int) -> Estimate:
    return tolerance.judged(exact_trace(op, spent))
