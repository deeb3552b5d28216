"""Weighted least squares at a given rank: the public call and the choice of method."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch import linalg as la
from jaxsketch._internal._checks import MAX_ENTRIES, check_choice, check_count, check_key, check_rank
from jaxsketch._internal._compile import compiled
from jaxsketch._internal._public import public
from jaxsketch.losses import lp
from jaxsketch.lowrank._factorization import Factorization, as_start, judged_factorization
from jaxsketch.lowrank._input import as_table
from jaxsketch.lowrank._table import Factors, Listed, Table
from jaxsketch.lowrank.continuous._alternate import Run
from jaxsketch.lowrank.continuous._objective import Objective, as_ridge
from jaxsketch.lowrank.continuous._projection import is_affordable, project, step_cost
from jaxsketch.lowrank.continuous._sketched import SKETCHES, alternate_sketched
from jaxsketch.lowrank.continuous._solve import (
    Effort,
    Posed,
    better,
    check_effort,
    default_effort,
    finish,
    pose,
    refine,
    settled,
)
from jaxsketch.lowrank.continuous._starts import best_run, tempered, truncated_svd

METHODS = ("auto", "alternating", "projection", "sketched")
# Operations in a step of variable projection: up to the first it is used at once, and from the second on it
# is refused. Between them, it is used if it is affordable and alternation has not converged in some rounds.
_CHEAP, _MOST_COST = 2e7, 1e12
_TRIAL_ROUNDS = 40
_PROJECTIONS = 10


@public
def weighted(
    key: Array,
    A: Any,
    rank: int,
    weights: Any = None,
    *,
    ridge: float | Array = 0.0,
    method: str = "auto",
    sketch: str = "count_sketch",
    sketch_rows: int | None = None,
    start: Any = None,
    num_starts: int | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    like: Any = None,
    max_entries: int = MAX_ENTRIES,
) -> Factorization:
    """Minimise ‖weights ∘ (A − left right)‖²_F + ridge · (‖left‖²_F + ‖right‖²_F) over the known entries.

    The problem is NP-hard even at rank 1, and `converged` means a local minimum.

    - "alternating" solves for each factor in turn, with momentum. A round costs O(entries · rank²).
    - "projection" is damped variable projection, restarted until the lowest loss has been met twice. It does
      not stall where the missing entries have a pattern. For d ≤ n a step costs O(n d² rank² + d³ rank³).
    - "auto" takes "projection" where that is cheap, and where it is affordable and 40 rounds of alternation
      have not converged. Under jit both are compiled; "alternating" leaves that fallback out.
    - "sketched" alternates with one sketch for all the regressions of a side. Each of a round's two steps
      ends about a factor 1 + rank / (sketch_rows − rank) above an exact one. With "count_sketch" a round
      costs O(entries · rank). "gaussian" has the proven bound, and costs more than an exact round.

    Args:
        key: A JAX random key.
        A: A real matrix in which NaN marks a missing entry, or the result of `observed`. A sparse matrix or
            an operator is made dense.
        rank: The inner size of the factors.
        weights: 0 or more for each entry, of shape (n, 1) or (1, d), or the result of `grouped`. They are
            squared with the residuals, so pass 1/σ. An entry of weight 0 is missing.
        ridge: Above 0, it shrinks the product as a penalty of 2 · ridge times its nuclear norm does.
        method: "auto", "alternating", "projection" or "sketched".
        sketch: For "sketched": "count_sketch" or "gaussian".
        sketch_rows: For "sketched"; by default 20 · rank.
        start: A `Factorization` or a pair (left, right), as the only start.
        num_starts: The most starts; by default from 2 to 32, more for a smaller problem.
        rtol: The accepted further fall of the loss, as a share of it. By default 1e-8 in float32, 1e-10 in
            float64, and 1e-6 from 2¹⁷ entries on.
        max_iterations: The most rounds or steps from a start.
        like: An example input, if A is a function.
        max_entries: A sparse matrix or an operator with more entries, zeros included, is refused.

    Returns:
        A `Factorization`. A row or column without known entries is fitted by 0.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> fit = js.lowrank.weighted(jax.random.key(0), [[1, 2], [2, jnp.nan]], 1)
        >>> print(f"{fit.entries(1, 1):.3f}")
        4.000

    References:
        Hong and Fitzgibbon, "Secrets of matrix factorization: approximations, numerics, manifold optimization
        and random restarts".
        Razenshteyn, Song and Woodruff, "Weighted low rank approximations with provable guarantees".
    """
    key, table = check_key(key), as_table(A, weights, like, max_entries, keeps_groups=True)
    rank, objective = check_rank(rank, table.shape), Objective(lp(2), as_ridge(ridge, table.dtype))
    check_choice("method", method, METHODS)
    check_choice("sketch", sketch, SKETCHES)
    cost, size = step_cost(table.shape, rank), 0
    if method == "sketched":
        if isinstance(table, Listed):
            raise ValueError("method='sketched' needs a full table; use 'alternating' for observed entries.")
        size = 20 * rank if sketch_rows is None else check_count("sketch_rows", sketch_rows, rank + 2)
    elif sketch_rows is not None:
        raise ValueError(f"sketch_rows={sketch_rows!r} needs method='sketched'.")
    elif method == "projection" and cost > _MOST_COST:
        raise ValueError(
            f"method='projection' needs {cost:.1e} operations a step at shape {table.shape} and rank={rank}, "
            f"and its limit is {_MOST_COST:.0e}; use 'alternating'."
        )
    elif method == "auto":
        method = (
            "alternating" if not is_affordable(table, rank) else "projection" if cost <= _CHEAP else method
        )
    default = default_effort(table, objective, rank)
    if method in ("auto", "projection"):
        default = default._replace(num_starts=max(default.num_starts, _PROJECTIONS))
    effort = check_effort(default, num_starts, rtol, max_iterations)
    given = as_start(start, table, rank)
    posed, run, has_stalled = _search(key, table, objective, given, effort, rank, method, sketch, size)
    if has_stalled is not None:
        run = la.when(has_stalled, partial(_projected, key, posed, run, effort), run)
    return judged_factorization(A, finish(posed, run), objective, table, posed.has_missing)


@compiled("rank", "method", "sketch", "size")
def _search(
    key: Array,
    table: Table,
    objective: Objective,
    start: Factors | None,
    effort: Effort,
    rank: int,
    method: str,
    sketch: str,
    size: int,
) -> tuple[Posed, Run, Array | None]:
    """Also whether a trial of alternation has ended without converging."""
    sample_key, start_key, key = la.branches(key, 3)
    posed, (num_starts, rtol, limit) = pose(sample_key, table, objective, rank, start), effort
    (table, sample, objective), start = posed.fixed, lax.stop_gradient(posed.given)
    if method in ("projection", "sketched"):
        first = start or truncated_svd(start_key, table, tempered(table, table.filled), rank)
        if method == "sketched":
            run = alternate_sketched(key, table, objective, first, sketch, size, rtol, limit)
        else:
            run = project(key, table, objective, first, start is not None, effort)
        return posed, settled(run), None

    # With equal weights on all entries, alternation is subspace iteration, and does not stall.
    least, most = table.weight_range
    is_trial = (method == "auto") & (isinstance(table, Listed) | (least < most))
    rounds = jnp.where(is_trial, jnp.minimum(limit, _TRIAL_ROUNDS), limit)
    if start is None:
        starts = jnp.minimum(num_starts, 2) if method == "auto" else num_starts
        run = best_run(start_key, table, sample, objective, rank, starts, rtol, rounds, method != "auto")
    else:
        run = refine(table, sample, objective, start, effort._replace(limit=rounds))
    return posed, settled(run), is_trial & ~run.converged if method == "auto" else None


@compiled()
def _projected(key: Array, posed: Posed, run: Run, effort: Effort) -> Run:
    table, _, objective = posed.fixed
    other = project(la.branch(key, 2), table, objective, run.factors, posed.given is not None, effort)
    return settled(better(table, objective, run, other))
