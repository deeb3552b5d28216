"""Low rank under an entrywise loss: the public call."""

from functools import partial
from typing import Any

from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES, check_key, check_rank
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.lowrank._factorization import Factorization, as_start, judged_factorization
from jaxsketch.lowrank._input import as_table
from jaxsketch.lowrank._table import Factors, Table
from jaxsketch.lowrank.continuous._alternate import Run
from jaxsketch.lowrank.continuous._objective import Objective, as_objective, as_ridge
from jaxsketch.lowrank.continuous._patterned import affordable_starts, is_patterned, reweighted_projection
from jaxsketch.lowrank.continuous._solve import (
    Effort,
    Posed,
    better,
    check_effort,
    default_effort,
    finish,
    first_objective,
    needs_robust_start,
    pose,
    refine,
    settled,
)
from jaxsketch.lowrank.continuous._starts import best_run, truncated_svd
from jaxsketch.lowrank.continuous._weighted import weighted


@public
def lp(
    key: Array,
    A: Any,
    rank: int,
    p: float = 1.0,
    weights: Any = None,
    *,
    loss: Any = None,
    ridge: float | Array = 0.0,
    start: Any = None,
    num_starts: int | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    fallback: bool = True,
    like: Any = None,
    max_entries: int = MAX_ENTRIES,
) -> Factorization:
    """Minimise Σ |r|^p, or max |r| for p = ∞, over the known entries of r = weights ∘ (A − left right).

    Reweighted regressions alternate between the factors, at O(entries · rank²) a round, while the loss is
    smoothed less and less. The first start is the SVD of A with its largest entries cut down, and the others
    are Cauchy sketches or a few rows of that matrix. A start that fits most entries exactly ends the search.
    Where the missing entries have a pattern, such as a band, reweighted variable projection gives one more
    start, up to about 1,000 × 300 at rank 4. For p = 2 this is `weighted`.

    The problem is NP-hard, and `converged` means that alternation has come to rest. The one guarantee:
    without `start`, the loss is at most that of the truncated SVD of A, with 0 for missing entries. That SVD
    is exact up to 2¹⁷ entries, and is `js.svd`'s beyond.

    For p ≥ 1, a few outliers that outweigh a whole component are cheaper to fit than to ignore. Against
    those, take a p below 1 or a bounded loss.

    Args:
        key: A JAX random key.
        A: A real matrix in which NaN marks a missing entry, or the result of `observed`. A sparse matrix or
            an operator is made dense.
        rank: The inner size of the factors.
        p: A Python number above 0, or infinity.
        weights: 0 or more for each entry, or of shape (n, 1) or (1, d), or one number. They act inside the
            loss, so pass 1/σ. An entry of weight 0 is missing.
        loss: Instead of p, one from `js.losses`. One that is not convex starts from the ℓ1 fit.
        ridge: Adds ridge · (‖left‖²_F + ‖right‖²_F) to the loss, which keeps the missing entries within
            bounds.
        start: A `Factorization` or a pair (left, right), as the only start. The result is no worse.
        num_starts: By default from 2 to 32, more for a smaller problem.
        rtol: The accepted further fall of the loss, as a share of what the ordinary residuals add to it. By
            default 1e-6 in float32 and 1e-8 in float64; from 2¹¹ entries on 1e-5, or 1e-4 for p > 2; and from
            2¹⁷ on 5e-4. The fall is extrapolated, and near a kink the true one can be 1e-5 whatever is asked.
        max_iterations: The most rounds from a start.
        fallback: False leaves out variable projection. Under jit the program then compiles sooner.
        like: An example input, if A is a function.
        max_entries: A sparse matrix or an operator with more entries, zeros included, is refused.

    Returns:
        A `Factorization`, whose `loss` is the sum above, with no p-th root taken.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> A = jnp.outer(jnp.arange(1.0, 9), jnp.arange(1.0, 7)).at[2, 3].set(-20)
        >>> fit = js.lowrank.lp(jax.random.key(0), A, 1)
        >>> print(f"{fit.entries(2, 3):.2f} {fit.loss:.2f}")
        12.00 32.00
    """
    key, objective = check_key(key), as_objective(p, loss)
    if objective.p == 2:
        options: dict[str, Any] = {"num_starts": num_starts, "rtol": rtol, "max_iterations": max_iterations}
        options |= {"ridge": ridge, "start": start, "like": like, "max_entries": max_entries}
        return weighted(key, A, rank, weights, method="auto" if fallback else "alternating", **options)
    table = as_table(A, weights, like, max_entries)
    rank, objective = check_rank(rank, table.shape), Objective(objective.loss, as_ridge(ridge, table.dtype))
    effort = check_effort(default_effort(table, objective, rank), num_starts, rtol, max_iterations)
    start = as_start(start, table, rank)
    may_fall_back = fallback and affordable_starts(table, rank) > 0
    posed, run, has_pattern = _search(key, table, objective, start, effort, rank, may_fall_back)
    if has_pattern is not None:
        run = la.when(has_pattern, partial(_reprojected, key, posed, run, effort), run)
    if start is None and needs_robust_start(objective):
        run = _from_robust_start(key, posed, run, effort)
    return judged_factorization(A, finish(posed, run), objective, table, posed.has_missing)


@compiled("rank", "looks_for_pattern")
def _search(
    key: Array,
    table: Table,
    objective: Objective,
    start: Factors | None,
    effort: Effort,
    rank: int,
    looks_for_pattern: bool,
) -> tuple[Posed, Run, Array | None]:
    posed = pose(la.branch(key, 0), table, objective, rank, start)
    table, sample, objective = posed.fixed
    if posed.given is not None:
        return posed, settled(refine(table, sample, objective, lax.stop_gradient(posed.given), effort)), None
    run = best_run(la.branch(key, 1), table, sample, first_objective(objective), rank, *effort)
    return posed, settled(run), is_patterned(table) if looks_for_pattern else None


@compiled()
def _reprojected(key: Array, posed: Posed, run: Run, effort: Effort) -> Run:
    table, sample, objective = posed.fixed
    first = first_objective(objective)
    factors = reweighted_projection(la.branch(la.branch(key, 0), 1), table, sample, first, run.factors)
    return settled(better(table, first, run, refine(table, sample, first, factors, effort)))


@compiled()
def _from_robust_start(key: Array, posed: Posed, run: Run, effort: Effort) -> Run:
    table, sample, objective = posed.fixed
    plain = truncated_svd(la.branch(key, 1), table, table.filled, len(run.factors[0]))
    start = better(table, objective, run, run._replace(factors=plain)).factors
    return settled(refine(table, sample, objective, start, effort))
