"""Exact arithmetic on a small matrix of fractions."""

import math
import time
from fractions import Fraction
from typing import NamedTuple

import numpy as np

Matrix = list[list[Fraction]]


def as_fractions(A: np.ndarray, rtol: float) -> Matrix:
    """Each entry as a simple fraction within `rtol` of it, so that 0.1 and 1/3 are what was meant."""

    def simple(x: Fraction) -> Fraction:
        near = (x.limit_denominator(10**digits) for digits in range(17))
        return next((y for y in near if abs(y - x) <= rtol * x), x)

    return [[simple(Fraction(x)) for x in row] for row in A.tolist()]


class Echelon(NamedTuple):
    """A = A[:, columns] @ coefficients, and A[rows][:, columns] is invertible."""

    rows: list[int]
    columns: list[int]
    coefficients: Matrix


def echelon(A: Matrix, deadline: float = math.inf) -> Echelon:
    """Raises `TimeoutError` after the deadline: the fractions can grow very long."""
    rest = [list(row) for row in A]
    rows: list[int] = []
    columns: list[int] = []
    for j in range(len(A[0])):
        i = next((i for i, row in enumerate(rest) if row[j] and i not in rows), None)
        if i is None:
            continue
        if time.monotonic() > deadline:
            raise TimeoutError
        pivot = [x / rest[i][j] for x in rest[i]]
        rest = [[x - row[j] * y for x, y in zip(row, pivot, strict=True)] if row[j] else row for row in rest]
        rest[i] = pivot
        rows.append(i)
        columns.append(j)
    return Echelon(rows, columns, [rest[i] for i in rows])
