"""Rows of cells as numbers: for a matrix, a table that is to be filled in, and a list of entries alike."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxsketch.io._errors import FileFormatError, Remedy, counted
from jaxsketch.io.tables._grid import Grid, Row, usual
from jaxsketch.io.tables._numbers import Kind, is_missing, kind_of, parse_number
from jaxsketch.io.tables._outline import Outline

_TOTALS = ("total", "totals", "grand total", "sum", "all")


@dataclasses.dataclass(frozen=True)
class Columns:
    """All but the `skipped` hold numbers. `remedies(column)` may help if a cell is no number."""

    grid: Grid
    outline: Outline
    skipped: frozenset[int]
    remedies: Callable[[int], list[Remedy]] = lambda column: []

    def data(self, row: Row) -> Row:
        """The row without its labels and text."""
        if not self.skipped:
            return row
        return Row(row.line, [cell for j, cell in enumerate(row.cells) if j not in self.skipped])

    def places(self, count: int) -> list[int]:
        """Of the first columns of numbers."""
        return list(itertools.islice((j for j in itertools.count() if j not in self.skipped), count))

    def values(self, data: Sequence[Row], width: int, mark: str) -> np.ndarray:
        """Of rows that `data` has given, with NaN where a cell is marked as missing."""
        cells = [cell for row in data for cell in row.cells[:width]]
        is_known = [not is_missing(cell) for cell in cells]
        known = _plain_values(list(itertools.compress(cells, is_known)), mark)
        if known is None:
            places = self.places(width)
            parsed = [
                self._parse(row.line, *at, mark)
                for row in data
                for at in zip(places, row.cells, strict=False)
            ]
            return np.reshape(parsed, (len(data), width))
        values = np.full(len(cells), np.nan)
        values[np.array(is_known, bool)] = known
        return values.reshape(len(data), width)

    def _parse(self, line: int, column: int, cell: str, mark: str) -> float | complex:
        try:
            return parse_number(cell, mark, line, column + self.grid.margin)
        except FileFormatError as error:
            is_word = kind_of(cell) is Kind.WORDS
            may_be_header = is_word and line == self.outline.body[0].line and self.outline.header is None
            remedies = [("header", True)] * may_be_header + self.remedies(column)
            cause = error.cause + ", but may be a label" * (is_word and bool(remedies))
            raise FileFormatError(cause, line, *remedies) from None


def _plain_values(cells: list[str], mark: str) -> list[float] | None:
    """If all are finite numbers in their plainest form, as in most tables."""
    joined = "\n".join(cells)
    if "_" in joined or (mark == "," and "." in joined):
        return None
    try:
        values = list(map(float, cells if mark == "." else joined.replace(",", ".").split("\n")))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def extents(rows: Iterable[Row]) -> np.ndarray:
    """For each its line, its number of cells, and that up to the last filled one."""
    return np.array([(row.line, len(row.cells), len(row.filled)) for row in rows], np.int32)


def common_width(extents: np.ndarray, named: int, noun: str) -> int:
    """As far as any row is filled, or the header names cells that all have. A shorter row is refused."""
    lines, lengths, counts = extents.T
    width = max(int(counts.max()), named if named <= lengths.min() else 0)
    if lengths.min() < width:
        sizes = np.minimum(lengths, width)
        is_usual = sizes == usual(sizes.tolist())
        odd, model = is_usual.argmin(), (counts * is_usual).argmax()
        own, other = (counts if counts[odd] != counts[model] else sizes)[[odd, model]]
        cause = f"this row has {counted(own, noun)}, but line {lines[model]} has {other:,}"
        raise FileFormatError(cause, int(lines[odd]))
    return width


def is_total(label: str, matrix: np.ndarray) -> bool:
    """Whether the last row is called a total and is one, up to the rounding of what a sheet displays."""
    if len(matrix) < 2 or label.lower().rstrip(":") not in _TOTALS:
        return False
    gap = np.abs(np.nansum(matrix[:-1], axis=0) - np.nan_to_num(matrix[-1]))
    return bool(np.all(gap <= 0.01 * np.nansum(np.abs(matrix[:-1]), axis=0)))
