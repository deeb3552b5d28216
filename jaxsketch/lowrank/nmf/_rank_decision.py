"""Whether nonnegative factors of a given size exist, as a question for z3. A has no row or column of 0."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsketch.lowrank._verifier import determinant, is_satisfiable, real_solver, solved
from jaxsketch.lowrank.nmf._rational import Echelon, Matrix

# Determinants are written out up to this size.
_MOST_CORNERS = 5


def can_cover(is_positive: np.ndarray, size: int, deadline: float) -> bool | None:
    """Whether so many rectangles, as the components' supports are, can cover just the positive entries.

    This is the system with each unknown reduced to its sign. It often has no solution either, and says so far
    sooner. None means that the time ran out.
    """
    import z3

    context = z3.Context()
    rows, columns = (
        [[z3.Bool(f"{name}{i}_{a}", context) for a in range(size)] for i in range(count)]
        for name, count in zip("uv", is_positive.shape, strict=True)
    )
    solver = z3.SolverFor("QF_FD", ctx=context)
    for (i, u), (j, v) in itertools.product(enumerate(rows), enumerate(columns)):
        if time.monotonic() > deadline:
            return None
        is_covered = z3.Or([z3.And(pair) for pair in zip(u, v, strict=True)])
        solver.add(is_covered if is_positive[i, j] else z3.Not(is_covered))
    return is_satisfiable(solver, deadline)


def decide(A: Matrix, form: Echelon, size: int, deadline: float) -> np.ndarray | bool | None:
    """A left factor if there is one, False if there is none, and None if the time ran out."""
    import z3

    context = z3.Context()

    def unknowns(name: str, count: int) -> list[list[Any]]:
        return [[z3.Real(f"{name}{a}_{i}", context) for i in range(count)] for a in range(size)]

    def known(matrix: Any) -> list[list[Any]]:
        return [[z3.RealVal(str(x), context) for x in row] for row in matrix]

    def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
        return z3.Sum([x * y for x, y in zip(a, b, strict=True)])

    solver = real_solver(context)
    if size == len(form.columns) <= _MOST_CORNERS:
        # The columns of U lie in A's own column space. Scaled to sum 1, they are the corners of a simplex
        # that holds A's columns, and can be pushed outward until each has an entry 0. However large A is,
        # that leaves size · (size − 1) unknowns.
        sums = [sum(row[j] for row in A) for j in form.columns]
        basis = known([[row[j] / s for j, s in zip(form.columns, sums, strict=True)] for row in A])
        points = known(
            [[x * s for x, s in zip(c, sums, strict=True)] for c in zip(*form.coefficients, strict=True)]
        )
        corners = [[*x, 1 - z3.Sum(x)] for x in unknowns("x", size - 1)]
        left = [[dot(row, corner) for row in basis] for corner in corners]
        solver.add([z3.Or([entry == 0 for entry in column]) for column in left])
        solver.add(determinant(corners) > 0)
        for a, point in itertools.product(range(size), points):
            solver.add(determinant([*corners[:a], point, *corners[a + 1 :]]) >= 0)
    else:
        left, right = unknowns("u", len(A)), unknowns("v", len(A[0]))
        for u, row in zip(zip(*left, strict=True), known(A), strict=True):
            if time.monotonic() > deadline:
                return None
            solver.add([dot(u, v) == entry for v, entry in zip(zip(*right, strict=True), row, strict=True)])
        solver.add([entry >= 0 for row in right for entry in row])
        # Neither the scale of a component nor their order matters.
        solver.add([z3.Sum(column) == 1 for column in left])
        solver.add([a[0] <= b[0] for a, b in itertools.pairwise(left)])
    solver.add([entry >= 0 for column in left for entry in column])
    # One seed in eight takes many times as long as most. Each restart has a new one, and twice the time.
    for restart in itertools.count(1):
        verdict = is_satisfiable(solver, until := min(deadline, time.monotonic() + 2 ** (restart - 1)))
        if verdict is not None or not until <= time.monotonic() < deadline:
            break
        system, solver = solver.assertions(), real_solver(context, restart)
        solver.add(system)
    if not verdict:
        return verdict
    return np.array([[solved(solver, term) for term in column] for column in left]).T
