"""What every fit of a table shares: scaling before the solver, and tidying and derivatives after it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import check_count, check_positive
from jaxsketch._internal._compile import compiled
from jaxsketch.losses import lp
from jaxsketch.lowrank._input import prepared
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._alternate import Run, alternate, begin
from jaxsketch.lowrank.continuous._derivatives import linearized
from jaxsketch.lowrank.continuous._gauge import Scaled, balanced, least_norm, rescaled, scaled, typical
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._starts import first_width

# From these numbers of entries on, rounds are dear enough for looser defaults.
_SMALL, _LARGE = 2**11, 2**17


class Effort(NamedTuple):
    num_starts: Any
    rtol: Any
    limit: Any


def check_effort(default: Effort, num_starts: Any, rtol: Any, max_iterations: Any) -> Effort:
    return Effort(
        default.num_starts if num_starts is None else check_count("num_starts", num_starts),
        default.rtol if rtol is None else check_positive("rtol", rtol),
        default.limit if max_iterations is None else check_count("max_iterations", max_iterations),
    )


def default_effort(table: Table, objective: Objective, rank: int) -> Effort:
    size, eps = table.values.size, la.epsilon(table.dtype)
    num_starts = min(max(2**22 // (size * (rank + 4)), 2), 32)
    if size >= _LARGE:
        return Effort(num_starts, 1e-6 if objective.p == 2 else 5e-4, 500)
    if objective.p == 2:
        return Effort(num_starts, max(eps / 10, 1e-10), 3000)
    if size >= _SMALL:
        return Effort(num_starts, 1e-4 if objective.is_steep else 1e-5, 5000)
    return Effort(num_starts, max(8 * eps, 1e-8), 5000)


class Fitted(NamedTuple):
    """The first fields of a `Factorization`."""

    left: Array
    right: Array
    loss: Array
    converged: Array
    iterations: Array


def flagged(factors: Factors, loss: Array, run: Run, is_valid: Array) -> Fitted:
    """All NaN unless the input was valid."""
    left, right, loss = (jnp.where(is_valid, x, jnp.nan) for x in (factors[0].T, factors[1], loss))
    is_finite = is_valid & jnp.isfinite(sum(jnp.sum(jnp.abs(f)) for f in factors))
    return Fitted(left, right, loss, run.converged & is_finite, run.iterations)


def _resolves_weights(problem: Scaled, sample: Table) -> Array | bool:
    """Whether an entry of the median weight still counts beside one of the largest, which is near 1."""
    if sample.weights is None or problem.objective.is_steep:
        return True
    usual = typical(sample.weigh(1.0))
    return (usual == 0) | (usual ** (problem.objective.p or 2) > la.epsilon(sample.dtype))


class Posed(NamedTuple):
    """A problem as it was given, and at unit scale."""

    original: Table
    objective: Objective
    problem: Scaled
    sample: Table
    given: Factors | None
    has_free: Array  # whether a row or column has fewer entries than the rank
    has_missing: Array
    is_valid: Array

    @property
    def fixed(self) -> tuple[Table, Table, Objective]:
        """What a solver works on: the table, a sample of it and the objective, without derivatives."""
        return lax.stop_gradient((self.problem.table, self.sample, self.problem.objective))


def pose(key: Array, table: Table, objective: Objective, rank: int, given: Factors | None = None) -> Posed:
    table = prepared(table)
    sample = lax.stop_gradient(table).sample(key)
    problem = scaled(table, sample, objective)
    given = None if given is None else (given[0] / problem.root, given[1] / problem.root)
    sample = rescaled(sample, lax.stop_gradient(problem))
    has_free = jnp.min(jnp.hstack([table.counts(0), table.counts(1)])) < rank
    is_valid = jnp.isfinite(table.magnitude)
    return Posed(table, objective, problem, sample, given, has_free, table.has_missing, is_valid)


def finish(posed: Posed, run: Run, sides: tuple[int, ...] = (0, 1)) -> Fitted:
    """From a run that has fitted the factors in `sides`, and is `settled` if both, to the original units."""
    factors = run.factors
    if posed.objective.ridge is None:
        factors = la.when(
            posed.has_free, lambda: least_norm(posed.problem.table, run.factors, sides), factors
        )
    return _finish(posed, run._replace(factors=factors), sides)


@compiled("sides")
def _finish(posed: Posed, run: Run, sides: tuple[int, ...]) -> Fitted:
    (table, objective, problem, sample, given, *_), factors = posed, run.factors
    if len(sides) == 1 and given is not None:
        factors = factors[0], given[1]
    result = problem.root * factors[0], problem.root * factors[1]
    inputs = table, objective, problem, factors, run.width
    result, loss = la.with_derivatives(
        functools.partial(linearized, sides=sides), inputs, (result, objective(table, result))
    )
    run = run._replace(converged=run.converged & _resolves_weights(problem, sample))
    return flagged(result, loss, run, posed.is_valid)


def needs_robust_start(objective: Objective) -> bool:
    """Smoothing makes a power convex near 0, but not a loss that levels off."""
    return objective.loss is not None and not objective.loss.is_convex and objective.p is None


def first_objective(objective: Objective) -> Objective:
    return Objective(lp(1)) if needs_robust_start(objective) else objective


def refine(
    table: Table,
    sample: Table,
    objective: Objective,
    factors: Factors,
    effort: Effort,
    sides: tuple[int, ...] = (0, 1),
) -> Run:
    """From factors that are near a minimum, to a fit that is no worse."""
    start = begin(
        factors, first_width(objective, sample, factors) / (1000 if needs_robust_start(objective) else 10)
    )
    run = alternate(table, sample, objective, start, effort.rtol, effort.limit, sides)
    is_better = objective.score(table, run.factors) <= objective.score(table, factors)
    return run._replace(factors=la.select(is_better, run.factors, factors))


def regress_rows(table: Table, sample: Table, objective: Objective, right: Array, effort: Effort) -> Run:
    """The left factor that goes with `right`, at unit scale."""
    first = first_objective(objective)
    factors = jnp.zeros((len(right), table.shape[0]), right.dtype), right
    start = begin(factors, first_width(first, sample, factors))
    run = alternate(table, sample, first, start, effort.rtol, effort.limit, (0,))
    return run if first is objective else refine(table, sample, objective, run.factors, effort, (0,))


def settled(run: Run) -> Run:
    """Each program of a search ends with this, whose kernels it has compiled already."""
    return run._replace(factors=balanced(run.factors))


def better(table: Table, objective: Objective, run: Run, other: Run) -> Run:
    is_better = objective.score(table, other.factors) <= objective.score(table, run.factors)
    return la.select(is_better, other, run)


def fit_rows(table: Table, objective: Objective, right: Array, effort: Effort) -> Fitted:
    return finish(*_fit_rows(table, objective, right, effort), (0,))


@compiled()
def _fit_rows(table: Table, objective: Objective, right: Array, effort: Effort) -> tuple[Posed, Run]:
    # The key only picks the entries whose median sets scales and tolerances.
    left = jnp.zeros((len(right), table.shape[0]), right.dtype)
    posed = pose(jax.random.key(0), table, objective, len(right), (left, right))
    assert posed.given is not None
    return posed, regress_rows(*posed.fixed, lax.stop_gradient(posed.given[1]), effort)
