"""The nonnegative rank of a small matrix, between bounds that come with their witnesses."""

import contextlib
import dataclasses
import time
from typing import Any

import numpy as np
from jax import Array

from jaxsketch import search
from jaxsketch._internal._arrays import as_numbers
from jaxsketch._internal._checks import check_count, check_key, check_positive, check_real, is_scipy_sparse
from jaxsketch._internal._public import public
from jaxsketch.lowrank._input import is_implicit
from jaxsketch.lowrank._verifier import check_z3, has_z3
from jaxsketch.lowrank.nmf._rank_bounds import (
    by_extremes,
    fooling_set,
    nonnegative_solve,
    numerical_pivots,
    search_factors,
)
from jaxsketch.lowrank.nmf._rank_decision import can_cover, decide
from jaxsketch.lowrank.nmf._rational import as_fractions, echelon
from jaxsketch.operators import as_operator

# Numerical searches before z3 is asked, and after.
_FIRST_TRIES, _LAST_TRIES = 10, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class NonnegativeRank:
    """Bounds on the least inner size of nonnegative factors of A. Arrays are NumPy's.

    Attributes:
        lower: No smaller size will do.
        upper: The size of `left` and `right`.
        reason: Why `lower` holds. "rank": the rows and the columns in `witness` cut out an invertible matrix.
            "fooling set": the entries in `witness` are positive, and for any two, one of the other two
            corners of their rectangle is 0. "polynomial system": z3 found that none of size `lower` − 1 has a
            solution.
        witness: `lower` pairs (row, column); none for "polynomial system".
        left: Nonnegative, of shape (n, upper), in float64.
        right: Nonnegative, of shape (upper, d). Their product is A to within `rtol`.
    """

    lower: int
    upper: int
    reason: str
    witness: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @property
    def value(self) -> int | None:
        """The nonnegative rank, or None if it is unknown."""
        return self.lower if self.lower == self.upper else None


@public
def nonnegative_rank(
    key: Array,
    A: Any,
    *,
    time_limit: float = 10.0,
    exact: bool | None = None,
    rtol: float | None = None,
    max_size: int = 40,
) -> NonnegativeRank:
    """Bound the least k for which A = U V with nonnegative U and V of inner size k.

    Lower bounds come from the rank and from the pattern of zeros; upper ones from A's extreme rows and
    columns and from a numerical search. While a gap remains, z3 is asked whether the polynomial system for
    the lowest open size has a solution. The problem is NP-hard, so the answer may be "unknown".

    Integers are exact. Floats have their numerical rank, and stand for simple fractions near them; if those
    have a higher rank, z3 is given only the pattern of zeros. This is a host driver.

    Args:
        key: A JAX random key.
        A: A small matrix of nonnegative numbers.
        time_limit: The seconds after which searching ends.
        exact: Whether to ask z3, from the `exact` extra. By default, if it is installed.
        rtol: The accepted error in each entry of `left @ right`, as a share of the entry, or of the least
            positive one for a 0, once rows and columns have like sizes. By default 1e-10, or 1e-5 for
            float32.
        max_size: A matrix with more rows or columns is refused.

    Returns:
        A `NonnegativeRank`.

    Examples:
        >>> import jax, jaxsketch as js
        >>> A = [[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 1]]
        >>> found = js.lowrank.nonnegative_rank(jax.random.key(0), A)
        >>> print(found.value, found.reason)
        4 fooling set

    References:
        Cohen and Rothblum, "Nonnegative ranks, decompositions, and factorizations of nonnegative matrices".
        Arora, Ge, Kannan and Moitra, "Computing a nonnegative matrix factorization, provably".
    """
    search.check_on_host(key, A)
    key, full = check_key(key), _checked(A, check_count("max_size", max_size))
    if exact:
        check_z3("exact=True")
    is_rounded = full.dtype.kind == "f" and not np.all((full == full.round()) & (full < 2**20))
    eps = float(np.finfo(full.dtype if is_rounded else float).eps)
    rtol = max(1e-10, 84 * eps) if rtol is None else check_positive("rtol", rtol)
    rng = search.host_generator(key)
    time_limit = check_real("time_limit", time_limit, 0)
    began = time.monotonic()

    rows, columns = (np.flatnonzero(full.any(axis=axis)) for axis in (1, 0))
    if len(rows) == 0:
        return NonnegativeRank(
            0, 0, "rank", np.zeros((0, 2), int), np.zeros((len(full), 0)), np.zeros((0, full.shape[1]))
        )
    bounds = _Bounds(full[np.ix_(rows, columns)], eps if is_rounded else 0, rtol, rng, began + time_limit / 8)
    bounds.search(_FIRST_TRIES, began + time_limit / 4)
    if has_z3() and exact is not False:
        bounds.ask_z3(began + 0.75 * time_limit)
    bounds.search(_LAST_TRIES, began + time_limit)
    left, right = np.zeros((len(full), bounds.upper)), np.zeros((bounds.upper, full.shape[1]))
    left[rows] = bounds.factors[0] * bounds.row_sizes
    right[:, columns] = bounds.factors[1] * bounds.column_sizes
    places = np.column_stack([rows[bounds.witness[:, 0]], columns[bounds.witness[:, 1]]])
    return NonnegativeRank(bounds.lower, bounds.upper, bounds.reason, places, left, right)


def _checked(A: Any, max_size: int) -> np.ndarray:
    if is_implicit(A) and not is_scipy_sparse(A):
        A = as_operator(A)
    shape = A.shape if is_implicit(A) else np.shape(A)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A has shape {shape}; pass a matrix with entries.")
    if max(shape) > max_size:
        raise ValueError(
            f"A has shape {shape}, beyond max_size={max_size}; raise that limit, or use `nonnegative`."
        )
    A = A.toarray() if is_scipy_sparse(A) else A.to_dense() if is_implicit(A) else A
    values = np.ma.filled(A.astype(float), np.nan) if np.ma.is_masked(A) else np.asarray(as_numbers("A", A))
    if values.dtype.kind not in "biuf":
        raise ValueError(f"A has dtype {values.dtype}; pass integers or floats.")
    if (is_bad := ~np.isfinite(values) | (values < 0)).any():
        i, j = np.argwhere(is_bad)[0]
        raise ValueError(f"A[{i}, {j}] is {values[i, j]:g}; entries must be finite and 0 or more.")
    return values


class _Bounds:
    """For a matrix without rows or columns of 0, whose entries have the relative error `eps`."""

    def __init__(
        self, A: np.ndarray, eps: float, rtol: float, rng: np.random.Generator, deadline: float
    ) -> None:
        self.A, self.eps, self.rtol, self.rng = A, eps, rtol, rng
        # `factors` are those of `even`, in which each row and column has a largest entry of 1.
        self.row_sizes = A.max(axis=1, keepdims=True).astype(float)
        self.column_sizes = (A / self.row_sizes).max(axis=0, keepdims=True)
        self.even = A / self.row_sizes / self.column_sizes
        self.witness = (
            numerical_pivots(self.even, rtol) if eps else np.transpose(echelon(as_fractions(A, 0))[:2])
        )
        self.rank = self.lower = len(self.witness)
        self.reason = "rank"
        if self.rank < min(A.shape) and len(fooling := fooling_set(A > 0, deadline)) > self.rank:
            self.lower, self.reason, self.witness = len(fooling), "fooling set", fooling
        self.factors = by_extremes(self.even, self.lower, rtol)

    @property
    def upper(self) -> int:
        return len(self.factors[1])

    def search(self, tries: int, deadline: float) -> None:
        """The lower bound is most often the answer; every other try comes down from above instead."""
        for attempt in range(tries):
            if self.lower == self.upper or time.monotonic() > deadline:
                return
            size = self.upper - 1 if attempt % 2 else self.lower
            self.factors = search_factors(self.even, size, self.rtol, self.rng, deadline) or self.factors

    def ask_z3(self, deadline: float) -> None:
        halfway = (time.monotonic() + deadline) / 2
        while self.lower < self.upper and can_cover(self.A > 0, self.lower, halfway) is False:
            self._rule_out()
        if self.lower == self.upper:
            return
        exact = as_fractions(self.A / self.A[self.A > 0].min() if self.eps else self.A, 2 * self.eps)
        with contextlib.suppress(TimeoutError):
            form = echelon(exact, deadline)
            while self.lower < self.upper and len(form.columns) == self.rank:
                verdict = decide(exact, form, self.lower, deadline)
                if verdict is None:
                    return
                if verdict is False:
                    self._rule_out()
                else:
                    self._accept(verdict / self.row_sizes)

    def _rule_out(self) -> None:
        self.lower, self.reason, self.witness = self.lower + 1, "polynomial system", self.witness[:0]

    def _accept(self, left: np.ndarray) -> None:
        left = left / left.max(axis=0)
        self.factors = left, nonnegative_solve(left, self.even)
