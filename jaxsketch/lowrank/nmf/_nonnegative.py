"""Nonnegative matrix factorization: the public call."""

from typing import Any

from jax import Array

from jaxsketch._internal._checks import MAX_ENTRIES, check_choice, check_count, check_key, check_rank
from jaxsketch._internal._frames import labels_of
from jaxsketch._internal._public import public
from jaxsketch.losses import lp
from jaxsketch.lowrank._factorization import Factorization, as_start, judged_factorization
from jaxsketch.lowrank._table import Table
from jaxsketch.lowrank.continuous._objective import Objective, as_ridge
from jaxsketch.lowrank.continuous._solve import check_effort
from jaxsketch.lowrank.nmf._fit import fit_nonnegative
from jaxsketch.lowrank.nmf._input import as_fixed, as_nonnegative_input, nonnegative_effort
from jaxsketch.operators.matrices._dense import from_dense


@public
def nonnegative(
    key: Array,
    A: Any,
    rank: int,
    weights: Any = None,
    *,
    loss: str = "squared",
    fixed: Any = None,
    ridge: float | Array = 0.0,
    method: str = "full",
    sketch_rows: int | None = None,
    allow_negative: bool = False,
    start: Any = None,
    num_starts: int | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    like: Any = None,
    max_entries: int = MAX_ENTRIES,
) -> Factorization:
    """Minimise ‖weights ∘ (A − left right)‖²_F over the known entries, with left ≥ 0 and right ≥ 0.

    Hierarchical alternating least squares with extrapolation starts from the signed parts of the SVD. A round
    takes one product with A and one with Aᵀ; with weights or missing entries it costs O(entries · rank²). The
    problem is NP-hard, and `converged` means that the loss has stopped falling.

    For counts, such as words in documents, pass loss="kl". That is the Kullback-Leibler divergence of the
    product M, Σ weights ∘ (A log(A / M) − A + M), and so the Poisson likelihood. Multiplicative updates with
    momentum then take O(stored entries · rank) a round. The loss is infinite if `fixed` leaves a count a mean
    of 0.

    method="sketched" reads A five times in all: it fits a random projection of A to `sketch_rows` dimensions,
    at O((n + d) · sketch_rows · rank) a round. The loss is still that on A.

    Args:
        key: A JAX random key.
        A: A real matrix in which NaN marks a missing entry, or the result of `observed`. Without weights, a
            sparse matrix or an operator is only multiplied by, and its loss is good to ε · ‖A‖²_F.
        rank: The inner size of the factors.
        weights: As for `weighted`.
        loss: "squared" or "kl".
        fixed: Known components, as rows of d entries. They come first in `right`, and count in the rank.
        ridge: Adds ridge · (‖left‖²_F + ‖right‖²_F) to the loss, which keeps the missing entries within
            bounds.
        method: "full", or "sketched", which takes neither weights nor missing entries.
        sketch_rows: By default 2 · rank + 10.
        allow_negative: Fit an A with negative entries, such as noise, instead of refusing it. A traced A and
            a function are never checked.
        start: A `Factorization` or a pair (left, right), as the only start.
        num_starts: All but the first are random. By default from 1 to 16, more for a smaller problem.
        rtol: The accepted fall of the loss in a round, as a share of it; nonnegative least squares in each
            factor may gain ten times that. By default 3e-4, or 2e-5 for "kl"; for a small problem 1e-7 in
            float32 and 1e-10 in float64.
        max_iterations: The most rounds from a start.
        like: An example input, if A is a function.
        max_entries: With weights, a sparse matrix or an operator with more entries, zeros included, is
            refused.

    Returns:
        A `Factorization`. Fitted components come largest first, each with two vectors of one length.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsketch as js
        >>> fit = js.lowrank.nonnegative(jax.random.key(0), [[1, 2], [2, jnp.nan]], 1)
        >>> print(f"{fit.entries(1, 1):.3f}")
        4.000

    References:
        Gillis and Glineur, "Accelerated multiplicative updates and hierarchical ALS algorithms for
        nonnegative matrix factorization".
        Erichson, Mendible, Wihlborn and Kutz, "Randomized nonnegative matrix factorization".
    """
    key = check_key(key)
    check_choice("loss", loss, ("squared", "kl"))
    if loss == "kl" and (allow_negative or method == "sketched"):
        raise ValueError("loss='kl' takes neither allow_negative nor method='sketched'; leave those out.")
    data, may_be_whole = as_nonnegative_input(A, weights, like, max_entries, allow_negative, loss == "kl")
    rank, size = check_rank(rank, data.shape), 0
    check_choice("method", method, ("full", "sketched"))
    if method == "sketched":
        if start is not None or (isinstance(data, Table) and not may_be_whole):
            raise ValueError("method='sketched' takes no weights, missing entries or start; use 'full'.")
        data = from_dense(data.values) if isinstance(data, Table) else data
        size = 2 * rank + 10 if sketch_rows is None else check_count("sketch_rows", sketch_rows, rank)
        size = min(size, *data.shape)
    elif sketch_rows is not None:
        raise ValueError(f"sketch_rows={sketch_rows!r} needs method='sketched'.")
    effort = check_effort(nonnegative_effort(data, rank, may_be_whole), num_starts, rtol, max_iterations)
    objective = Objective(lp(2), as_ridge(ridge, data.dtype), is_nonnegative=True, is_kl=loss == "kl")
    start, fixed = as_start(start, data, rank), as_fixed(fixed, labels_of(A), data, rank)
    fitted, has_missing = fit_nonnegative(
        key, data, objective.ridge, start, fixed, effort, rank, size, may_be_whole
    )
    return judged_factorization(A, fitted, objective, data, has_missing)
