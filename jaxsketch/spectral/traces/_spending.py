"""Spending products on a trace: a fixed number, or as many as a tolerance needs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsketch import linalg as la
from jaxsketch._internal._estimate import student_quantile
from jaxsketch._internal._pytree import pytree, static
from jaxsketch.operators import Operator
from jaxsketch.operators._blocks import block_width
from jaxsketch.spectral.traces._blocks import add_samples, exact_diagonal
from jaxsketch.spectral.traces._running_mean import Stage, Tally, as_result, exact_tally

# The fewest products on which a decision to stop may rest, and the step once nothing more is stored.
_STEP = 32
# Under jit each doubling is compiled ahead, and the dense work of a stage grows with the square of its size.
_LARGEST_STAGE = 1024
# A sum may be this many times smaller than its terms, and keep all but its last two digits.
_SOUND = 256


class Method(NamedTuple):
    """`grow(key, budget, stored)` extends the stored products, or None, to `budget` products in all."""

    grow: Callable[[Array, int, Any], Stage]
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

    def is_met(self, tally: Tally) -> Array:
        return self.shortfall(tally, tally.stderr) <= 1

    def needs_samples(self, tally: Tally) -> Array:
        is_hopeless = (self.shortfall(tally, tally.rounding) > 1) & (tally.sampling_error <= tally.rounding)
        return jnp.isfinite(tally.mean) & ~self.is_met(tally) & ~is_hopeless

    def is_worth_sampling(self, n: int, cap: int, tally: Tally) -> Array:
        remaining = tally.num_samples * (self.shortfall(tally, tally.stderr) ** 2 - 1)
        is_exact_cheaper = (tally.num_matvecs <= cap - n) & (tally.num_samples > 1) & (remaining > n)
        return self.needs_samples(tally) & ~is_exact_cheaper


def exact_trace(op: Operator, spent: Array | int = 0) -> Tally:
    return exact_sums(op, exact_diagonal(op), jnp.sum, spent + op.shape[0])


def exact_sums(op: Operator, entries: Array, add: Callable[[Array], Array], spent: Array | int) -> Tally:
    """Their error is 0 unless entries cancel, so that rounding reaches beyond the last digits."""
    entries = as_result(op, entries)
    value, fixed, eps = add(entries), lax.stop_gradient(entries), la.epsilon(op.dtype)
    rounding = eps * add(jnp.abs(fixed))
    is_whole = jnp.all(fixed.real == jnp.round(fixed.real)) & jnp.all(fixed.imag == 0) & (rounding < 1)
    is_sound = is_whole | (rounding <= _SOUND * eps * jnp.abs(lax.stop_gradient(value)))
    rounding = jnp.where(is_sound, 0, rounding) + op._coarseness / 4 * add(jnp.abs(fixed))
    return exact_tally(op, value, spent)._replace(rounding=rounding)


def spend(key: Array, op: Operator, method: Method, budget: int) -> Tally:
    """Store as many products as memory allows, and sample with the rest."""
    stage_key, sample_key = jax.random.split(key)
    stage = method.grow(stage_key, min(budget, method.max_stored), None)
    if budget <= method.max_stored:
        return stage.tally
    return add_samples(
        sample_key, op, stage.tally, stage.sampler, budget - stage.num_matvecs, block_width(op)
    )


def spend_until(key: Array, op: Operator, method: Method, cap: int, tolerance: Tolerance) -> Tally:
    """Double the stored products, then sample in steps, until the tolerance is met or the cap is reached.

    If the cap has room for it, sampling gives way to the exact trace once it would cost more.
    """
    n = op.shape[0]
    if n <= min(cap, max(2 * _STEP, 2 * method.minimum)):
        return exact_trace(op)
    # Setting n products aside guarantees success, but only a generous cap leaves enough to sample with.
    limit = min(cap - n, n) if cap - n >= n // 2 else cap
    budgets = [min(limit, n - 1, method.max_stored, max(_LARGEST_STAGE, method.minimum))]
    while budgets[0] // 2 >= max(_STEP, method.minimum):
        budgets.insert(0, budgets[0] // 2)

    is_worth = Partial(Tolerance.is_worth_sampling, tolerance, n, cap)

    def continue_from(index: int, stored: Any) -> Tally:
        stage_key, sample_key = jax.random.split(jax.random.fold_in(key, index))
        stage = method.grow(stage_key, budgets[index], stored)

        def go_on() -> Tally:
            if index + 1 < len(budgets):
                return continue_from(index + 1, stage.stored)
            rest, width = limit - stage.num_matvecs, min(_STEP, block_width(op))
            more = partial(add_samples, sample_key, op, stage.tally, stage.sampler, rest, width, is_worth)
            return la.when(is_worth(stage.tally), more, stage.tally) if rest else stage.tally

        return la.when(tolerance.needs_samples(stage.tally), go_on, stage.tally)

    tally = continue_from(0, None)
    if cap <= n:
        return tally
    is_short = jnp.isfinite(tally.mean) & ~tolerance.is_met(tally)
    return la.when(
        is_short & (tally.num_matvecs <= cap - n), lambda: exact_trace(op, tally.num_matvecs), tally
    )
