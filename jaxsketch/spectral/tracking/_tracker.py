"""What the estimators for a slowly changing sequence of matrices share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_key
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._estimate import Estimate
from jaxsketch._internal._public import public
from jaxsketch.operators import Operator
from jaxsketch.operators._convert import square_operator
from jaxsketch.spectral.traces._hutchpp import hutchpp
from jaxsketch.spectral.traces._running_mean import as_result
from jaxsketch.spectral.traces._spending import exact_trace

# One product for the basis, one with it, and two probes for an error bar.
FEWEST_FOR_HUTCHPP = 4


class TrackerState(NamedTuple):
    """What a `Tracker` carries from step to step. `estimate` is that for the latest matrix."""

    estimate: Estimate
    key: Array
    memory: Any


class Tracker(NamedTuple):
    """A pair of pure functions, in the manner of optax.

    `init(key, A)` estimates the trace of the first matrix, and returns a `TrackerState`. `update(A, state)`
    returns the `Estimate` for the next matrix, and the next state. Both take `like=` if A is a function.
    """

    init: Callable[..., TrackerState]
    update: Callable[..., tuple[Estimate, TrackerState]]


def make_tracker(
    start: Callable[..., Any], step: Callable[..., Any], options: Any, damping: Any = None
) -> Tracker:
    """`start(key, op, options)` and `step(key, op, state, damping, options)` return (estimate, memory)."""

    @public
    def init(key: Array, A: Any, *, like: Any = None) -> TrackerState:
        return _init(check_key(key), square_operator("A trace", A, like), start, options)

    @public
    def update(A: Any, state: TrackerState, *, like: Any = None) -> tuple[Estimate, TrackerState]:
        if not isinstance(state, TrackerState):
            raise ValueError(
                f"state is of type {type(state).__name__}; call update(A, state) with init's result."
            )
        state = _update(square_operator("A trace", A, like), state, damping, step, options)
        return state.estimate, state

    return Tracker(init, update)


@compiled("start", "options")
def _init(key: Array, op: Operator, start: Callable[..., Any], options: Any) -> TrackerState:
    key, now = jax.random.split(key)
    estimate, memory = start(now, op, options)
    return TrackerState(estimate, key, memory)


@compiled("step", "options")
def _update(
    op: Operator, state: TrackerState, damping: Any, step: Callable[..., Any], options: Any
) -> TrackerState:
    key, now = jax.random.split(state.key)
    estimate, memory = step(now, op, state, damping, options)
    return TrackerState(estimate, key, memory)


def check_same_size(op: Operator, rows: int) -> None:
    if op.shape[0] != rows:
        raise ValueError(
            f"A has shape {op.shape}, but the earlier matrices had {rows} rows; call init again."
        )


class Term(NamedTuple):
    """An estimate that is a sum of independent parts."""

    value: Array
    error: Array
    freedom: Array

    @classmethod
    def of(cls, estimate: Estimate) -> "Term":
        return cls(estimate.value, estimate.stderr, estimate.degrees_of_freedom)

    def times(self, weight: Array) -> "Term":
        """A weight of 0 forgets a value that is not finite."""
        value, error = (jnp.where(weight == 0, 0, weight * x) for x in self[:2])
        return Term(value, error, self.freedom)

    def plus(self, other: "Term") -> "Term":
        """With Welch and Satterthwaite's degrees of freedom."""
        error = jnp.hypot(self.error, other.error)
        inverse = sum(jnp.nan_to_num(t.error / error) ** 4 / jnp.maximum(t.freedom, 1) for t in (self, other))
        return Term(
            self.value + other.value, error, jnp.round(jnp.clip(1 / inverse, 1, 2**20)).astype(jnp.int32)
        )

    def estimate(self, num_matvecs: int) -> Estimate:
        is_finite = jnp.isfinite(self.value)
        stderr = jnp.where(is_finite, self.error, jnp.nan)
        return Estimate(self.value, stderr, jnp.int32(num_matvecs), is_finite, self.freedom)


def row_noise(entries: la.Block) -> la.Block:
    """From ω̄ ∘ A ω for sign probes ω, an array whose norm estimates the error of Hutchinson's mean.

    That error is √(2/count) times the norm of A off its diagonal, or less if A is not Hermitian. Every row
    helps to estimate it, so this is far steadier than the scatter of a few probes.
    """
    count = entries.shape[1]
    entries = lax.stop_gradient(entries)
    return (entries - entries.mean(axis=1, keepdims=True)) * (2 / (count * (count - 1))) ** 0.5


def hutchpp_term(key: Array, op: Operator, budget: int) -> Term:
    if budget >= op.shape[0]:
        return Term.of(exact_trace(op).estimate())
    stage = hutchpp(key, op, budget, None, None)
    basis, basis_products, probes, products = stage.stored
    products = products - la.matmul(basis_products, la.inner(basis, probes))
    entries = as_result(op, probes.conj() * (products - la.matmul(basis, la.inner(basis, products))))
    tally = stage.tally
    return Term(tally.mean, jnp.hypot(la.norm(row_noise(entries)), tally.rounding), tally.num_samples - 1)


def difference_term(key: Array, op: Operator, earlier: Operator, budget: int) -> Term:
    """tr(A − A′) by Hutch++, from this many products with each."""
    check_same_size(op, earlier.shape[0])
    return hutchpp_term(key, op - earlier, budget)


def snapshot(op: Operator) -> Operator:
    """On a CPU an array may share its memory with the caller's NumPy array, which can change."""
    return jax.tree.map(jnp.copy, op)
