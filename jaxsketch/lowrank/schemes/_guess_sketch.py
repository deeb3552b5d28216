"""The approximation schemes that enumerate a sketch of the optimal left factor. They are host drivers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import check_count, check_key, check_positive, check_rank
from jaxsketch._internal._frames import labels_of
from jaxsketch._internal._public import public
from jaxsketch._internal._renamed import renamed
from jaxsketch.losses import lp
from jaxsketch.lowrank._factorization import Factorization
from jaxsketch.lowrank._input import as_table, prepared
from jaxsketch.lowrank._table import Factors, Listed, Table
from jaxsketch.lowrank.continuous._gauge import balanced, scaled
from jaxsketch.lowrank.continuous._objective import Objective
from jaxsketch.lowrank.continuous._solve import default_effort, fit_rows
from jaxsketch.lowrank.schemes._guess_plan import plan_sampling, plan_sketching
from jaxsketch.lowrank.schemes._guesses import Guesser, score

MAX_CANDIDATES = 10**6
# So many of the best guesses get an accurate last regression.
_KEPT = 8
_BATCHES = la.search_batches(2**17)


@public
@renamed(budget="num_samples")
def guess_sketch(
    key: Array,
    A: Any,
    rank: int,
    p: float = 1.0,
    weights: Any = None,
    *,
    sketch_rows: int | None = None,
    sketch_columns: int | None = None,
    grid: Any = None,
    row_scales: Any = None,
    num_sketches: int = 3,
    num_samples: int | None = None,
    max_candidates: int = MAX_CANDIDATES,
    progress: bool = False,
) -> Factorization:
    """Minimise the objective of `lp` by trying every value for a sketch S U of the best left factor.

    Each guess gives V by a regression on S A, and V gives U. The best pair is returned.

    - 1 ≤ p < 2: S is p-stable. V minimises the median of each column of |S U V − S A|, exactly; U comes from
      ℓp regression.
    - p < 1: U comes from a median regression as well, on a sketch T from the right. As V is known by then,
      V T is computed instead of guessed. The ℓp regression for U replaces it at the end, if that is better.
    - p = 2: S is Gaussian, and both regressions are least squares.
    - p > 2: S samples and scales rows, by probabilities that depend on U. So the rows and their scales are
      guessed too, and both regressions are in ℓp.

    With weights and p ≤ 2, S diag(w) U is guessed only for the columns w of a basis of the weights' column
    space. A missing entry has weight 0.

    With poly(rank / ε) rows in S and a grid of poly(n)^rank values, the ℓp norm is within 1 + ε of the least,
    or 3 + ε for p > 2, with constant probability. **Nobody can run that grid**, and no guarantee holds for
    the ones that can be run. There are grid^(sketch_rows · rank · rank of the weights) guesses, so rank 1 is
    quick, rank 2 is coarse, and beyond that only `num_samples` is feasible. Use `lp` for real work.

    This is a host driver: it cannot run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key.
        A: A small real matrix, in which NaN marks a missing entry.
        rank: The inner size of the factors.
        p: A finite number above 0.
        weights: As for `lp`.
        sketch_rows: Of S. By default rank + 1 for p > 2, rank + 2 for p = 2, and else 2 · rank + 1, or 5 if
            both ranks are 1.
        sketch_columns: Of T, for p < 1. By default 2 · rank + 3.
        grid: The values that an entry of a guess may take, or their number, evenly spread from −1 to 1. They
            are multiples of the largest entry in that row of S A. By default the finest grid with at most
            20,000 guesses for a sketch, but of at least 3 values.
        row_scales: For p > 2, the factors that S may give a row. By default 1 and 2.
        num_sketches: For p ≤ 2 the search is repeated with so many draws of S, as one may be unlucky.
        num_samples: If there are more guesses than this in all, try that many at random.
        max_candidates: More guesses are refused at once.
        progress: Show a progress bar on standard error.

    Returns:
        A `Factorization`. `num_iterations` counts the guesses, and `converged` says that none was left out.

    Examples:
        >>> import jax, jaxsketch as js
        >>> A = [[1, 2], [2, 4], [3, 6], [4, 0]]
        >>> print(f"{js.lowrank.guess_sketch(jax.random.key(0), A, 1, grid=3).loss:.1f}")
        4.0

    References:
        Ban, "Sketches and traces", chapters 4 and 6.
        Razenshteyn, Song and Woodruff, "Weighted low rank approximations with provable guarantees".
    """
    key, objective, table = check_key(key), Objective(lp(p)), _small_table(key, A, weights)
    rank, p = check_rank(rank, table.shape), float(p)
    if sketch_columns is not None and p >= 1:
        raise ValueError(f"sketch_columns={sketch_columns!r} needs p < 1.")
    if row_scales is not None and p <= 2:
        raise ValueError(f"row_scales={row_scales!r} needs p > 2.")
    unit = scaled(table, table, Objective(lp(2)))
    if p > 2:
        plan, num_sketches = plan_sampling(unit.table, rank, p, sketch_rows, grid, row_scales), 1
    else:
        plan = plan_sketching(unit.table, rank, p, sketch_rows, grid, sketch_columns)
    num_sketches, count = check_count("num_sketches", num_sketches), plan.space.count
    if num_samples is not None:
        num_sketches = min(num_sketches, check_count("num_samples", num_samples))
        count = min(count, num_samples // num_sketches)
    exact = _exact_factors(table, rank)
    if exact is not None:
        return _result(A, table, objective, [exact], True, 0)
    if num_sketches * count > max_candidates:
        raise ValueError(
            f"There are {search.spelled(num_sketches * count)} guesses, more than max_candidates="
            f"{max_candidates:,}; raise that limit, give num_samples, or lower grid or sketch_rows."
        )

    (n, d), is_exhaustive = table.shape, count == plan.space.count
    effort = default_effort(table, objective, rank)
    candidates = [(jnp.zeros((rank, n), table.dtype), jnp.zeros((rank, d), table.dtype))]
    for sketch_key, draw_key in jax.random.split(key, (num_sketches, 2)):
        guesser = plan.draw(sketch_key)
        best = search.minimize(
            score,
            plan.space,
            guesser,
            keep=_KEPT,
            num_samples=None if is_exhaustive else count,
            key=draw_key,
            batch_size=_BATCHES.size(n * d),
            max_candidates=max_candidates,
            progress=progress,
        )
        for guess in best.candidates:
            rough = _factors(guesser, guess, unit.root)
            left, right, *_ = fit_rows(table, objective, rough[1], effort)
            candidates += [rough, (left.T, right)]
    return _result(A, table, objective, candidates, is_exhaustive, num_sketches * count)


@public
def bicriteria(key: Array, A: Any, rank: int, p: float = 1.0, **options: Any) -> Factorization:
    """Factors of inner size 3 · rank that compete with the best of the given rank, for 1 ≤ p < 2.

    They join the truncated SVD B with `guess_sketch` of A − B at rank 2 · rank. The entries of A − B are
    within a polynomial factor of the least error, so the grid that the 1 + ε bound needs does not depend on
    the range of A's entries. That grid is still too fine to run; what does hold is that the loss is at most
    B's. This is a host driver, and cannot run under `jit`.

    Args:
        key: A JAX random key.
        A: A small real matrix without missing entries.
        rank: The rank to compete with. Only 1 is feasible without `num_samples`.
        p: At least 1, and below 2.
        **options: Those of `guess_sketch`.

    Returns:
        A `Factorization` of rank 3 · rank, with components of 0 where A is too small for that.

    References:
        Ban, "Sketches and traces", section 6.1.
    """
    table = _small_table(key, A, options.pop("weights", None))
    rank = check_rank(rank, table.shape)
    if not 1 <= check_positive("p", p) < 2:
        raise ValueError(f"p={p!r} must be at least 1 and below 2.")
    if table.weights is not None or not table.is_seen.all():
        raise ValueError(
            "The bicriteria algorithm takes neither weights nor missing entries; use guess_sketch."
        )
    first = _truncated(table.values, rank)[0]
    rest = guess_sketch(key, table.residuals(first), min(2 * rank, *table.shape), p, **options)
    left, right = (
        jnp.pad(jnp.vstack(pair), ((0, 2 * rank - rest.rank), (0, 0)))
        for pair in zip(first, (rest.left.T, rest.right), strict=True)
    )
    return _result(
        A, table, Objective(lp(p)), [(left, right)], bool(rest.converged), int(rest.num_iterations)
    )


def _small_table(key: Any, A: Any, weights: Any) -> Table:
    table = as_table(A, weights)
    search.check_on_host(key, table)
    if isinstance(table, Listed):
        raise ValueError("A lists observed entries; pass a full table, with NaN for the missing ones.")
    return prepared(table)


def _truncated(values: Array, rank: int) -> tuple[Factors, np.ndarray]:
    u, s, vh = np.linalg.svd(np.asarray(values, np.float64), full_matrices=False)
    roots = np.sqrt(s[:rank, None])
    return (jnp.asarray(roots * u.T[:rank], values.dtype), jnp.asarray(roots * vh[:rank], values.dtype)), s


def _exact_factors(table: Table, rank: int) -> Factors | None:
    """Those of a matrix that already has the rank."""
    factors, s = _truncated(table.filled, rank)
    return factors if np.all(s[rank:] <= la.epsilon(table.dtype) * s[0]) else None


@jax.jit
def _factors(guesser: Guesser, guess: Array, root: Array) -> Factors:
    left, right = guesser.factors(guess)
    return root * left, root * right


def _result(
    A: Any, table: Table, objective: Objective, candidates: list[Factors], is_exhaustive: bool, count: int
) -> Factorization:
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *candidates)
    left, right, loss = _best(table, objective, stacked)
    return Factorization(
        left, right, loss, jnp.bool_(is_exhaustive), jnp.int32(count), objective, _labels=labels_of(A)
    )


@jax.jit
def _best(table: Table, objective: Objective, stacked: Factors) -> tuple[Array, Array, Array]:
    unit = scaled(table, table, Objective(lp(2)))
    scores = jax.vmap(lambda f: objective.score(unit.table, (f[0] / unit.root, f[1] / unit.root)))(stacked)
    factors = balanced((stacked[0][jnp.argmin(scores)], stacked[1][jnp.argmin(scores)]))
    return factors[0].T, factors[1], objective(table, factors)
