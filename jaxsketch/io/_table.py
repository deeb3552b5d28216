"""A dense matrix from a delimited table."""

import array
import math
from collections.abc import Iterator

import numpy as np

from jaxsketch.io._errors import FileFormatError, Remedy, counted, quote, warn
from jaxsketch.io._grid import Grid, Row
from jaxsketch.io._labels import find_numeric_header, has_row_labels
from jaxsketch.io._limits import check_dense
from jaxsketch.io._numbers import Kind, kind_of, parse_number
from jaxsketch.io._options import Options
from jaxsketch.io._outline import Outline, text_columns, usual

_TOTALS = ("total", "totals", "grand total", "sum", "all")


def read_table(grid: Grid, outline: Outline, options: Options) -> np.ndarray:
    if options.header is None:
        outline = find_numeric_header(grid, outline, options.row_labels, options.allow_missing)
    if options.allow_missing and _has_units_row(outline):
        warn(grid.text.path, outline.body[0].line, "this row of dashes is taken for units, and is left out")
        outline = Outline([*outline.titles, outline.body[0]], outline.header, outline.body[1:])
    columns = _Columns(grid, outline, options)
    mark = options.decimal or grid.decimal_mark(map(columns.data, grid.rows(outline.body[0].line)))

    real = array.array("d")
    imaginary: dict[int, float] = {}
    lines, lengths, counts = array.array("q"), array.array("q"), array.array("q")
    for row in grid.rows(outline.body[0].line):
        data = columns.data(row)
        cells = data.filled
        values = _plain_values(cells, mark)
        if values is None:
            parsed = [columns.parse(row.line, column, cell, mark) for column, cell in enumerate(cells)]
            imaginary.update((len(real) + i, z.imag) for i, z in enumerate(parsed) if isinstance(z, complex))
            values = [z.real for z in parsed]
        real.extend(values)
        lines.append(row.line)
        lengths.append(len(data.cells))
        counts.append(len(cells))

    width = max(max(counts), columns.named(min(lengths)))
    if width == 0:
        raise FileFormatError("there are no numbers beside the row labels", lines[0])
    if min(lengths) < width:
        expected = usual(counts)
        odd = next(i for i, count in enumerate(counts) if count > expected or lengths[i] < expected)
        cause = f"this row has {counted(counts[odd], 'value')}, but line {lines[counts.index(expected)]} has"
        raise FileFormatError(f"{cause} {expected:,}", lines[odd])

    dtype = np.dtype(complex if imaginary else float)
    check_dense((len(lines), width), dtype.itemsize, options.max_bytes)
    entries = np.frombuffer(real).astype(dtype, copy=False)
    if imaginary:
        entries.imag[list(imaginary)] = list(imaginary.values())
    if min(counts) == width:
        matrix = entries.reshape(-1, width)
    else:
        matrix = np.full((len(lines), width), np.nan, dtype)
        matrix[np.arange(width) < np.asarray(counts)[:, None]] = entries
    if not options.allow_missing and (is_missing := np.isnan(matrix)).any():
        i, j = divmod(int(is_missing.argmax()), width)
        raise FileFormatError(f"the value in column {columns.position(j) + 1} is missing or NaN", lines[i])
    columns.report_left_out()
    if outline.header is not None and _is_total(outline.header.filled[-1], matrix.T):
        warn(grid.text.path, outline.header.line, "the last column holds totals, and is left out")
        matrix = matrix[:, :-1]
    if _is_total(row.cells[0], matrix):
        warn(grid.text.path, row.line, "this row holds totals, and is left out")
        matrix = matrix[:-1]
    return matrix


def _has_units_row(outline: Outline) -> bool:
    """Whether the row under the header has only dashes, which mark nothing missing further down."""
    first, *rest = outline.body
    is_dashed = outline.header is not None and set(first.filled) - {""} == {"-"}
    return is_dashed and bool(rest) and not any("-" in row.cells for row in rest)


def _is_total(label: str, matrix: np.ndarray) -> bool:
    """Whether the last row is called a total and is one, up to the rounding of what a sheet displays."""
    if len(matrix) < 2 or label.lower().rstrip(":") not in _TOTALS:
        return False
    gap = np.abs(np.nansum(matrix[:-1], axis=0) - np.nan_to_num(matrix[-1]))
    return bool(np.all(gap <= 0.01 * np.nansum(np.abs(matrix[:-1]), axis=0)))


def _plain_values(cells: list[str], mark: str) -> list[float] | None:
    """The values of a row that holds only finite numbers in their plainest form; most rows do."""
    joined = "\n".join(cells)
    if "_" in joined or (mark == "," and "." in joined):
        return None
    try:
        values = list(map(float, cells if mark == "." else joined.replace(",", ".").split("\n")))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


class _Columns:
    """Which columns hold data, and which hold labels or other text."""

    def __init__(self, grid: Grid, outline: Outline, options: Options) -> None:
        self._grid, self._outline, self._options = grid, outline, options
        text = text_columns([[kind_of(cell) for cell in row.cells] for row in outline.body])
        self._has_labels = has_row_labels(grid, outline) if options.row_labels is None else options.row_labels
        # Further in, words that begin with a digit are numbers with a unit, and are reported as such.
        self._text = [j for j in text if j == 0 or not any(c[:1].isdigit() for _, c in self._cells(j))]
        if options.row_labels is not None or self._has_labels:
            self._text = [j for j in self._text if j > 0]
        self._skipped = [0] * self._has_labels + self._text

    def _cells(self, column: int) -> Iterator[tuple[int, str]]:
        return ((row.line, row.cells[column]) for row in self._outline.body if column < len(row.cells))

    def data(self, row: Row) -> Row:
        """The row without its labels and text."""
        if not self._skipped:
            return row
        for j in self._text:
            if j < len(row.cells) and kind_of(row.cells[j]) is Kind.NUMBER:
                cause = f"{quote(row.cells[j])} is a number, but column {self._in_file(j) + 1} began as text"
                raise FileFormatError(cause, row.line, *[("row_labels", True)] * (j == 0))
        cells = row.cells.copy()
        for j in reversed(self._skipped):
            del cells[j : j + 1]
        return Row(row.line, cells)

    def named(self, length: int) -> int:
        """How many data columns the header names, unless it has more cells than the rows."""
        names = self._outline.header.filled if self._outline.header else []
        count = sum(j not in self._skipped for j in range(len(names)))
        return count if count <= length else 0

    def position(self, column: int) -> int:
        """The place of a data column in the file."""
        for j in self._skipped:
            column += j <= column
        return self._in_file(column)

    def _in_file(self, column: int) -> int:
        return column + self._grid.margin

    def parse(self, line: int, column: int, cell: str, mark: str) -> float | complex:
        try:
            return parse_number(cell, mark, line, self.position(column))
        except FileFormatError as error:
            remedies: list[Remedy] = []
            if kind_of(cell) is Kind.WORDS:
                if line == self._outline.body[0].line and self._outline.header is None:
                    remedies.append(("header", True))
                if column == 0 and not self._skipped and self._options.row_labels is None:
                    remedies.append(("row_labels", True))
            cause = error.cause + (", but may be a label" if remedies else "")
            raise FileFormatError(cause, line, *remedies) from None

    def report_left_out(self) -> None:
        for index, j in enumerate(self._skipped):
            if j > index:
                line, cell = next((line, cell) for line, cell in self._cells(j) if cell)
                cause = f"column {self._in_file(j) + 1} holds text such as {quote(cell)}, and is left out"
                warn(self._grid.text.path, line, cause)
