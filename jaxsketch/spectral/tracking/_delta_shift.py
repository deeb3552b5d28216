"""DeltaShift and DeltaShift++: Dharangutte and Musco, "Dynamic Trace Estimation"."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_real, is_traced
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.spectral.traces._running_mean import as_result, probe
from jaxsketch.spectral.tracking._tracker import (
    FEWEST_FOR_HUTCHPP,
    Term,
    Tracker,
    TrackerState,
    check_same_size,
    difference_term,
    hutchpp_term,
    make_tracker,
    row_noise,
    snapshot,
)


@public
def delta_shift(num_matvecs: int, *, damping: float | Array | None = None) -> Tracker:
    """Track tr Aₜ for a slowly changing sequence of matrices, by DeltaShift.

    With h for Hutchinson's estimator, the estimate is tₜ = (1 − γ) tₜ₋₁ + h(Aₜ − (1 − γ) Aₜ₋₁). If a step
    changes A by a share α of its Frobenius norm, the variance is about 2α times that of h(Aₜ) from as many
    products. With a fixed γ it is unbiased. By default each probe's γ minimises the variance as the other
    probes estimate it, so an abrupt change costs only the history.

    Each matrix is used once: half of its products are for the next step, and the state holds those. The
    derivative of an estimate in the latest matrix is Hutchinson's, from the other half.

    Args:
        num_matvecs: The products at each step: at least 4.
        damping: A fixed γ, from 0 to 1.

    Returns:
        A `Tracker`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> tracker = js.spectral.delta_shift(8)
        >>> state = tracker.init(jax.random.key(0), jnp.eye(100))
        >>> estimate, state = tracker.update(1.01 * jnp.eye(100), state)
        >>> print(f"{estimate.value:.1f}")
        101.0

    References:
        Dharangutte and Musco, "Dynamic Trace Estimation".
    """
    return make_tracker(
        _start, _step, check_count("num_matvecs", num_matvecs, 4) // 2, _check_damping(damping)
    )


def _check_damping(damping: Any) -> Any:
    if damping is not None and not is_traced(check_real("damping", damping, 0)) and damping > 1:
        raise ValueError(f"damping={damping!r} must lie between 0 and 1, or be None to have it chosen.")
    return damping


def _entries(op: Operator, keys: list[Array], count: int) -> list[la.Block]:
    """ω̄ ∘ A ω for each key's sign probes ω. A row's mean estimates the diagonal entry."""
    probes = la.hstack([probe(key, op, "rademacher", count) for key in keys])
    entries = as_result(op, probes.conj() * op._matmat(probes))
    return la.split_columns(entries, range(count, probes.shape[1], count))


def _mean(entries: la.Block, size: la.Block) -> Term:
    rounding = 4 * la.epsilon(entries.dtype) * abs(lax.stop_gradient(size[:, 0])).sum()
    count = entries.shape[1]
    return Term(entries.sum() / count, jnp.hypot(la.norm(row_noise(entries)), rounding), jnp.int32(count - 1))


def _start(key: Array, op: Operator, count: int) -> tuple[Estimate, Any]:
    now, later = jax.random.split(key)
    entries, ahead = _entries(op, [now, later], count)
    return _mean(entries, entries).estimate(2 * count), (later, ahead)


def _step(key: Array, op: Operator, state: TrackerState, damping: Any, count: int) -> tuple[Estimate, Any]:
    shared_key, before = state.memory
    check_same_size(op, len(before))
    entries, ahead = (la.in_form(part, la.rows_of(before)) for part in _entries(op, [shared_key, key], count))
    past = Term.of(state.estimate)
    kept = _least_variance(entries, before, past.error) if damping is None else 1 - damping
    kept = jnp.broadcast_to(kept, count).astype(past.error.dtype)
    # Only the mean weight enters the error: the rest multiplies noise that averages to 0.
    mean = jnp.mean(kept)
    change = _mean(entries - la.where(mean == 0, 0, mean * before), entries)
    correction = jnp.mean(jnp.where(kept == mean, 0, (mean - kept) * before.sum(axis=0)))
    change = change._replace(value=change.value + correction)
    return past.times(mean).plus(change).estimate(2 * count), (key, ahead)


def _least_variance(entries: la.Block, before: la.Block, past_error: Array) -> Array:
    """1 − γ for each probe, judged by the others. Judged by itself, it would add a bias at every step."""
    count = entries.shape[1]
    new, old = row_noise(entries), row_noise(before)
    scale = jnp.maximum(la.magnitude(old), past_error)

    def covariance(a: la.Block, b: la.Block) -> Array:
        parts = la.column_dots(a / scale, b / scale).real
        if count == 2:
            return jnp.sum(parts)
        return (jnp.sum(parts) * (count - 1) - count * parts) / (count - 2)

    kept = covariance(old, new) / ((past_error / scale) ** 2 + covariance(old, old))
    return jnp.clip(jnp.nan_to_num(kept), 0, 1)


@public
def delta_shift_plus_plus(num_matvecs: int, *, damping: float | Array | None = None) -> Tracker:
    """Track tr Aₜ for a slowly changing sequence of matrices, by DeltaShift++.

    With h for Hutch++, the estimate is tₜ = γ h(Aₜ) + (1 − γ) (tₜ₋₁ + h(Aₜ − Aₜ₋₁)), and each estimator has
    half of the products. It gains on `delta_shift` where the matrices or their changes have a few large
    singular values. With a fixed γ it is unbiased; by default γ minimises the estimated variance.

    The state holds the last operator, which is used again: a `LinearOperator` must not change afterwards.
    In `lax.scan` all operators must be of one kind and shape.

    Args:
        num_matvecs: The products at each step, with Aₜ and Aₜ₋₁ together: at least 16.
        damping: A fixed γ, from 0 to 1.

    Returns:
        A `Tracker`.

    References:
        Dharangutte and Musco, "Dynamic Trace Estimation".
    """
    budget = check_count("num_matvecs", num_matvecs, 4 * FEWEST_FOR_HUTCHPP)
    return make_tracker(_start_plus_plus, _step_plus_plus, budget, _check_damping(damping))


def _start_plus_plus(key: Array, op: Operator, budget: int) -> tuple[Estimate, Any]:
    estimate = hutchpp_term(key, op, budget).estimate(min(budget, op.shape[0]))
    # A step's fresh estimate has half of this budget.
    return estimate, (snapshot(op), 2**0.5 * estimate.stderr)


def _step_plus_plus(
    key: Array, op: Operator, state: TrackerState, damping: Any, budget: int
) -> tuple[Estimate, Any]:
    fresh_key, change_key = jax.random.split(key)
    pairs, n = budget // 4, op.shape[0]
    earlier, expected_error = state.memory
    fresh = hutchpp_term(fresh_key, op, budget - 2 * pairs)
    carried = Term.of(state.estimate).plus(difference_term(change_key, op, earlier, pairs))
    if damping is None:
        # A fresh estimate that falls short also looks precise, so the last one's error stands in for its own.
        damping = jnp.nan_to_num(carried.error / jnp.hypot(carried.error, expected_error), nan=1) ** 2
    damping = jnp.asarray(damping, fresh.error.dtype)
    spent = min(budget - 2 * pairs, n) + 2 * min(pairs, n)
    estimate = fresh.times(damping).plus(carried.times(1 - damping)).estimate(spent)
    return estimate, (snapshot(op), fresh.error)
