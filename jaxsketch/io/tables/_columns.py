"""Which columns of a table hold data."""

import itertools
import re
from collections.abc import Iterator

from jaxsketch.io._errors import FileFormatError, Remedy, counted, quote, warn
from jaxsketch.io._options import Options
from jaxsketch.io.tables._grid import WHITESPACE, Grid, Row
from jaxsketch.io.tables._labels import has_row_labels
from jaxsketch.io.tables._numbers import Kind, kind_of, parse_number
from jaxsketch.io.tables._outline import Outline, text_columns

_MOST_NAMED = 20


class Columns:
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
        self.has_labels, self.is_plain = self._skipped[:1] == [0], self._skipped in ([], [0])
        self._is_data = [True] * (max(self._skipped, default=-1) + 1)
        for j in self._skipped:
            self._is_data[j] = False
        self._places = list(itertools.compress(itertools.count(), self._is_data))

    def _cells(self, column: int) -> Iterator[tuple[int, str]]:
        return ((row.line, row.cells[column]) for row in self._outline.body if column < len(row.cells))

    def data(self, row: Row) -> Row:
        """The row without its labels and text."""
        if not self._skipped:
            return row
        for j in self._text:
            if j >= len(row.cells):
                break
            if kind_of(row.cells[j]) is Kind.NUMBER:
                cause = f"{quote(row.cells[j])} is a number, but column {self._in_file(j) + 1} began as text"
                raise FileFormatError(cause, row.line, *[("row_labels", True)] * (j == 0))
        return Row(row.line, self._kept(row.cells))

    def without_labels(self, lines: list[str]) -> list[str]:
        """For a table that `is_plain`. Empty if a label needs a closer look."""
        if not self.has_labels:
            return lines
        # Not like a comment, nor like a number in a column of text.
        start = r"(?![iI][nN][fF])[^\W\d_]" if self._text else r"\w"
        between = r"\s" if self._grid.delimiter == WHITESPACE else re.escape(self._grid.delimiter)
        rest, count = re.subn(rf"\n{start}[^\n{between}]*+(?!\n)[{between}]", "\n", "\n" + "\n".join(lines))
        return rest.split("\n")[1:] if count == len(lines) - lines.count("") else []

    def _kept(self, cells: list[str]) -> list[str]:
        return [*itertools.compress(cells, self._is_data), *cells[len(self._is_data) :]]

    def named(self, length: int) -> int:
        """How many data columns the header names, unless it has more cells than the rows."""
        names = self._outline.header.filled if self._outline.header else []
        count = len(self._kept(names))
        return count if count <= length else 0

    def position(self, column: int) -> int:
        """The place of a data column in the file."""
        return self._in_file(
            self._places[column] if column < len(self._places) else column + len(self._skipped)
        )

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
        left_out = [j for index, j in enumerate(self._skipped) if j > index]
        for j in left_out[:_MOST_NAMED]:
            line, cell = next((line, cell) for line, cell in self._cells(j) if cell)
            cause = f"column {self._in_file(j) + 1} holds text such as {quote(cell)}, and is left out"
            warn(self._grid.text.path, line, cause)
        if more := len(left_out[_MOST_NAMED:]):
            warn(self._grid.text.path, None, f"so are {counted(more, 'further column')} of text")
