"""Whether a weighted fit has a loss below some cost, as a question for z3 in few unknowns.

The left factor is eliminated by the formula for its regressions. Among the right factors with one row space,
some has the identity in k columns and no entry above 1 in size: that of the k columns of the largest volume.
"""

import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import Any

import numpy as np

from jaxsketch.lowrank._verifier import determinant, is_satisfiable, real_solver, solved


def equal_rows(W: np.ndarray) -> list[np.ndarray]:
    """The numbers of the rows, by their groups."""
    groups = np.unique(W, axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]


class System:
    """For A of unit scale, which is 0 where W is. Short numbers are what z3 can decide, so both are rounded.

    That moves the root of no loss by more than `slack`. Weights are rounded down by a share of up to `rtol`.
    """

    def __init__(self, A: np.ndarray, W: np.ndarray, rank: int, slack: float, rtol: float) -> None:
        self.rank, self.width = rank, A.shape[1]
        spacing = 2.0 ** math.floor(math.log2(2 * slack / np.linalg.norm(W)))
        counts, self.bits = np.rint(A / spacing), math.ceil(1 - math.log2(rtol))
        self.slack = float(np.linalg.norm(W * (A - counts * spacing)))
        squares = _rounded_down(W * W, self.bits)
        # Rows of equal weights count by their Gram matrix alone. One with few entries is fitted exactly.
        self.groups = []
        for rows in equal_rows(squares):
            if np.count_nonzero(squares[rows[0]]) > rank:
                whole = np.frompyfunc(int, 1, 1)(counts[rows])
                gram = whole.T @ whole * Fraction(spacing) ** 2
                self.groups.append((list(map(Fraction, squares[rows[0]])), gram))
        self.charts = list(itertools.combinations(range(self.width), rank))

    def is_below(self, cost: float, deadline: float) -> np.ndarray | bool | None:
        """A right factor with about that loss or less; False if there is none; None if time ran out."""
        # z3 can take seconds to notice its time limit. Its thread then ends without being waited for.
        pool = ThreadPoolExecutor(1)
        answer = pool.submit(self._in_any_chart, -_rounded_down(-cost, self.bits), deadline)
        pool.shutdown(wait=False)
        try:
            return answer.result(min(deadline - time.monotonic(), threading.TIMEOUT_MAX))
        except TimeoutError:
            return None

    def _in_any_chart(self, cost: float, deadline: float) -> np.ndarray | bool | None:
        for chart in self.charts:
            if (found := self._in_chart(chart, Fraction(cost), deadline)) is not False:
                return found
        return False

    def _in_chart(self, chart: tuple[int, ...], cost: Fraction, deadline: float) -> np.ndarray | bool | None:
        import z3

        context, k = z3.Context(), self.rank
        solver, real = real_solver(context), lambda x: z3.RealVal(str(x), context)
        V = [
            [
                real(int(j == own)) if j in chart else z3.Real(f"v{own}_{j}", context)
                for j in range(self.width)
            ]
            for own in chart
        ]
        solver.add(
            [z3.And(row[j] >= -1, row[j] <= 1) for row in V for j in range(self.width) if j not in chart]
        )
        # The loss less the cost, as one fraction.
        top, bottom = real(-cost), real(1)
        for squares, gram in self.groups:
            if time.monotonic() > deadline:
                return None
            weighted = [[real(s) * v for s, v in zip(squares, row, strict=True)] for row in V]
            normal = [[_dot(a, b) for b in V] for a in weighted]
            images = [[_dot(list(map(real, column)), a) for column in gram] for a in weighted]
            moments = [[_dot(a, b) for b in weighted] for a in images]
            # By Cramer's rule, the regressions explain tr(normal⁻¹ moments).
            explained = z3.Sum([determinant([*normal[:a], moments[a], *normal[a + 1 :]]) for a in range(k)])
            volume, total = determinant(normal), real(_dot(squares, gram.diagonal()))
            top, bottom = top * volume + (total * volume - explained) * bottom, bottom * volume
        # Where a denominator is 0, so is the top. Such factors are limits of others that are no worse.
        solver.add(top < 0)
        verdict = is_satisfiable(solver, deadline)
        return np.array([[solved(solver, v) for v in row] for row in V]) if verdict else verdict


def _rounded_down(x: Any, bits: int) -> Any:
    mantissas, exponents = np.frexp(x)
    return np.ldexp(np.floor(np.ldexp(mantissas, bits)), exponents - bits)


def _dot(a: Any, b: Any) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=True))
