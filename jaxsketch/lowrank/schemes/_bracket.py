"""The optimum of a tiny weighted problem, between a fit and a proof, by binary search over the cost."""

import dataclasses
import itertools
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsketch import linalg as la
from jaxsketch import search
from jaxsketch._internal._checks import check_between, check_count, check_entries, check_rank, check_real
from jaxsketch._internal._public import public
from jaxsketch.lowrank._input import Observed, as_table
from jaxsketch.lowrank._verifier import check_z3
from jaxsketch.lowrank.schemes._polynomial import System, equal_rows

_STARTS, _ROUNDS = 16, 200
# A singular value may be off by this share of the largest.
_NOTHING, _NUDGE = 1e-12, 1e-7
# Fits of exact products in float64 leave a tenth of this share of ‖W ∘ A‖.
_ROUNDING = 1e-14
# Determinants are written out up to this rank.
_MOST_RANK = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Bracket:
    """Bounds on the least loss of a weighted fit. Arrays are NumPy's, in float64.

    Attributes:
        lower: No fit of this rank has a lower loss.
        upper: The loss of `left @ right`.
        converged: Whether they are within `rtol` of each other, or `upper` is 0 up to the rounding of A.
        reason: Why `lower` holds. "svd": a relaxation that has a closed form. "factors": z3 found that the
            polynomial system in a factor has no solution. "sketch": the same, for sketches of the factor.
        left: Of shape (n, rank).
        right: Of shape (rank, d).
    """

    lower: float
    upper: float
    converged: bool
    reason: str
    left: np.ndarray
    right: np.ndarray


@public
def weighted_optimum(
    key: Array,
    A: Any,
    rank: int,
    weights: Any = None,
    *,
    rtol: float = 0.01,
    time_limit: float = 10.0,
    max_entries: int = 10_000,
) -> Bracket:
    """Bracket the global minimum of the loss that `weighted` minimises locally.

    The upper bound is a fit. The lower one comes from a binary search that asks z3, of the `exact` extra,
    whether a polynomial system for a lower cost has a solution. With d the shorter side, that system has
    rank · (d − rank) unknowns. z3 decides a side of 2 or a matrix of 3 × 4 in seconds, and seldom more.

    A larger problem is sketched. Columns with equal weights are replaced by their singular directions, and
    blocks of the heaviest give systems with few unknowns. The sketch has orthonormal columns, so the bound
    is still certain; but a gap usually remains. This is a host driver.

    Args:
        key: A JAX random key.
        A: A small real matrix, in which NaN marks a missing entry.
        rank: The inner size of the factors. Above 4, z3 is not asked.
        weights: As for `weighted`.
        rtol: The accepted gap, as a share of the upper bound.
        time_limit: The seconds after which the search ends, with the bounds that it has.
        max_entries: A larger matrix is refused at once.

    Returns:
        A `Bracket`. With missing entries the minimum may be a limit that no fit attains.

    Examples:
        >>> import jax, jaxsketch as js
        >>> A, W = [[1, 0, 1], [0, 1, 1], [1, 1, 1]], [[1, 3, 1], [3, 1, 1], [1, 1, 2]]
        >>> found = js.lowrank.weighted_optimum(jax.random.key(0), A, 1, W, time_limit=60)
        >>> print(found.converged, found.reason)
        True factors

    References:
        Razenshteyn, Song and Woodruff, "Weighted low rank approximations with provable guarantees".
    """
    began = time.monotonic()
    search.check_on_host(key, A, weights)
    check_z3("weighted_optimum")
    deadline = began + check_real("time_limit", time_limit, 0)
    rtol = check_between("rtol", rtol, 1e-9, 1)
    A, W, eps = _checked(A, weights, check_count("max_entries", max_entries))
    rank, rng = check_rank(rank, A.shape), search.host_generator(key)
    entry, weight = np.abs(A).max() or 1.0, W.max() or 1.0
    # Powers of two round nothing, and keep whole numbers short.
    entry, weight = (2.0 ** math.floor(math.log2(x)) for x in (entry, weight))
    problem = _Problem(A / entry, W / weight, rank, max(4 * eps, _ROUNDING))
    fit, lower, reason = _search(problem, rtol, rng, deadline)
    unit, is_closed = (entry * weight) ** 2, problem.is_closed(lower, fit.loss, rtol)
    return Bracket(
        min(lower, fit.loss) * unit, fit.loss * unit, is_closed, reason, fit.left * entry, fit.right
    )


def _checked(A: Any, weights: Any, max_entries: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The entries and the weights in float64, both 0 where an entry does not count; and the ε of A."""
    if isinstance(A, Observed):
        raise ValueError("A is a list of entries; pass a matrix with NaN at the missing ones.")
    if len(shape := A.shape if hasattr(A, "shape") else np.shape(A)) == 2:
        check_entries(shape[0], shape[1], max_entries, "raise max_entries, or use weighted")
    with jax.enable_x64(True):
        table = as_table(A, weights)
    values = np.asarray(table.values, float)
    W = np.where(np.isnan(values), 0, 1.0 if table.weights is None else np.asarray(table.weights, float))
    return np.where(W > 0, values, 0), W, la.epsilon(table.dtype)


class _Fit(NamedTuple):
    loss: float
    left: np.ndarray
    right: np.ndarray

    @property
    def T(self) -> "_Fit":
        return _Fit(self.loss, self.right.T, self.left.T)


def _best(*fits: _Fit) -> _Fit:
    return min(fits, key=lambda fit: fit.loss)


class _Problem(NamedTuple):
    A: np.ndarray
    W: np.ndarray
    rank: int
    rounding: float = _ROUNDING  # residuals of this share of ‖W ∘ A‖ count as 0

    @property
    def T(self) -> "_Problem":
        return self._replace(A=self.A.T, W=self.W.T)

    def columns(self, chosen: slice) -> "_Problem":
        return self._replace(A=self.A[:, chosen], W=self.W[:, chosen])

    def is_closed(self, lower: float, upper: float, rtol: float) -> bool:
        return bool(upper - lower <= rtol * upper or upper <= np.sum((self.rounding * self.W * self.A) ** 2))

    def regressed(self, right: np.ndarray) -> _Fit:
        right = np.linalg.qr(right.T)[0].T
        left = (np.linalg.pinv(self.W[:, :, None] * right.T) @ (self.W * self.A)[:, :, None])[:, :, 0]
        return _Fit(float(np.sum((self.W * (self.A - left @ right)) ** 2)), left, right)

    def refined(self, right: np.ndarray, rtol: float, deadline: float) -> _Fit:
        """By alternation."""
        fit = self.regressed(right)
        for _ in range(_ROUNDS):
            new = self.regressed(self.T.regressed(fit.left.T).left.T)
            fit, fall = _best(fit, new), fit.loss - new.loss
            if fall <= rtol * fit.loss / _ROUNDS or time.monotonic() > deadline:
                break
        return fit

    def fitted(self, rtol: float, rng: np.random.Generator, deadline: float) -> _Fit:
        fit = self.refined(np.linalg.svd(self.A, full_matrices=False)[2][: self.rank], rtol, deadline)
        for _ in range(_STARTS):
            if time.monotonic() < deadline:
                fit = _best(fit, self.refined(rng.normal(size=fit.right.shape), rtol, deadline))
        return fit

    def relaxed(self) -> float:
        """The best lower bound that SVDs give: with each group on its own, or under weights of rank 1."""

        def tail(M: np.ndarray) -> float:
            values = np.linalg.svdvals(M)
            return float(np.sum(np.maximum(values[self.rank :] - _NOTHING * values[0], 0) ** 2))

        def bound(A: np.ndarray, W: np.ndarray) -> float:
            A, W = A[W.any(axis=1)], W[W.any(axis=1)]
            rows = W.max(axis=1, keepdims=True)
            apart = sum(tail(A[group] * W[group]) for group in equal_rows(W))
            return max(apart, tail(A * rows * (W / rows).min(axis=0)))

        return max(bound(self.A, self.W), bound(self.A.T, self.W.T)) if self.W.any() else 0.0

    def rotated(self) -> tuple["_Problem", np.ndarray]:
        """The same problem in the singular directions of each group of columns, the heaviest first."""
        found: list[tuple[float, int, np.ndarray]] = []
        for group in equal_rows(self.W.T):
            _, values, directions = np.linalg.svd((self.W * self.A)[:, group], full_matrices=False)
            spread = np.zeros((len(values), self.A.shape[1]))
            spread[:, group] = directions
            found += zip(values, [group[0]] * len(values), spread, strict=True)
        found.sort(key=lambda item: -item[0])
        _, columns, rows = zip(*(item for item in found if item[0] > _NOTHING * found[0][0]), strict=True)
        S = np.transpose(rows)
        return self._replace(A=self.A @ S, W=self.W[:, columns]), S


def _search(
    problem: _Problem, rtol: float, rng: np.random.Generator, deadline: float
) -> tuple[_Fit, float, str]:
    fit, lower, reason = problem.fitted(rtol, rng, _share(deadline, 1 / 4)), problem.relaxed(), "svd"
    if problem.is_closed(lower, fit.loss, rtol) or problem.rank > _MOST_RANK:
        return fit, lower, reason
    sides = [(*problem.rotated(), False), (*problem.T.rotated(), True)]
    sides.sort(key=lambda side: -side[1].shape[1])
    # Blocks of ever more columns, up to all. Those of one more than the rank have the fewest unknowns.
    stages = list(itertools.product(range(problem.rank + 1, sides[-1][1].shape[1] + 1), sides))
    for stage in stages:
        width, (rotated, S, is_transposed) = stage
        total, until = 0.0, _share(deadline, 1 if stage is stages[-1] else 1 / 2)
        for start in range(0, S.shape[1] - problem.rank, width):
            if time.monotonic() > until or problem.is_closed(lower, fit.loss, rtol):
                break
            block = slice(start, start + width)
            proved, own = _bisect(rotated.columns(block), rtol, rng, until)
            new = (problem.T if is_transposed else problem).refined(own.right @ S[:, block].T, rtol, until)
            fit, total = _best(fit, new.T if is_transposed else new), total + proved
            if (bound := total + rotated.columns(slice(block.stop, None)).relaxed()) > lower:
                lower, reason = bound, "factors" if width == S.shape[1] else "sketch"
    return fit, lower, reason


def _share(deadline: float, share: float) -> float:
    return deadline - (1 - share) * (deadline - time.monotonic())


def _bisect(problem: _Problem, rtol: float, rng: np.random.Generator, deadline: float) -> tuple[float, _Fit]:
    """A lower bound and a fit. The first cost is just below the fit's, which is most often the optimum."""
    fit, lower = problem.fitted(rtol, rng, _share(deadline, 1 / 4)), problem.relaxed()
    ceiling, cost = fit.loss, (1 - rtol / 2) * fit.loss
    while not problem.is_closed(lower, ceiling, rtol) and time.monotonic() < deadline:
        # Far from the optimum, shorter numbers will do.
        rounding = max(rtol, 1 - cost / fit.loss) / 12
        system = System(problem.A, problem.W, problem.rank, rounding / 2 * math.sqrt(cost), rounding)
        found = system.is_below(cost, _share(deadline, 3 / 4))
        if found is False:
            lower = max(lower, (math.sqrt(cost) - system.slack) ** 2)
        else:
            if isinstance(found, np.ndarray):
                # It may be a limit of good factors, and itself leave a regression without a column.
                fit = _best(
                    fit, problem.refined(found + _NUDGE * rng.normal(size=found.shape), rtol, deadline)
                )
            # If the time ran out, a lower cost may be easier to rule out.
            ceiling = min(cost, fit.loss)
        cost = (lower + ceiling) / 2
    return lower, fit
