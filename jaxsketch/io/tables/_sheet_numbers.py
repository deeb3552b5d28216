"""The numbers of a sheet, among its labels and its columns of text."""

from typing import NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, warn
from jaxsketch.io._options import Options
from jaxsketch.io.tables._grid import Row
from jaxsketch.io.tables._labels import has_row_labels
from jaxsketch.io.tables._numbers import Kind, kind_of, parse_number
from jaxsketch.io.tables._sheet import Sheet
from jaxsketch.io.tables._table import is_total, plain_values


class Numbers(NamedTuple):
    """`values` has the first rows of the sheet, which are all but one of totals, and these columns."""

    values: np.ndarray
    columns: list[int]
    mark: str


def decimal_mark(sheet: Sheet, columns: list[int], options: Options) -> str:
    rows = (Row(row.line, [row.cells[j] for j in columns]) for row in sheet.rows)
    return options.decimal or sheet.grid.decimal_mark(rows)


def column_values(sheet: Sheet, column: int, mark: str) -> np.ndarray:
    """NaN where a cell is marked as missing."""
    cells, values = sheet.cells(column), np.full(len(sheet.rows), np.nan)
    places = np.flatnonzero(np.fromiter(map(bool, cells), bool))
    if (plain := plain_values(list(filter(None, cells)), mark)) is not None:
        values[places] = plain
        return values
    for at in places:
        value = parse_number(cells[at], mark, sheet.rows[at].line, column + sheet.grid.margin)
        if isinstance(value, complex):
            raise FileFormatError(f"column {column + sheet.grid.margin + 1} is complex", sheet.rows[at].line)
        values[at] = value
    return values


def holds_numbers(cells: list[str]) -> bool:
    """Whether most of those that are not missing are numbers."""
    kinds = list(map(kind_of, cells[:: 1 + len(cells) // 2000]))
    if Kind.NUMBER not in kinds and Kind.WORDS not in kinds:
        kinds = list(map(kind_of, filter(None, cells)))
    return kinds.count(Kind.NUMBER) > kinds.count(Kind.WORDS)


def table_numbers(sheet: Sheet, options: Options, keep: list[str]) -> Numbers:
    path, kept = sheet.source.text.path, set(map(sheet.find, keep))
    if has_row_labels(sheet.grid, sheet.outline) if options.row_labels is None else options.row_labels:
        kept.add(0)
    columns = [j for j in range(sheet.width) if j not in kept and holds_numbers(sheet.cells(j))]
    if not columns:
        raise FileFormatError("there is no column of numbers")
    mark, values = decimal_mark(sheet, columns, options), np.empty((len(sheet.rows), len(columns)))
    for at, j in enumerate(columns):
        try:
            values[:, at] = column_values(sheet, j, mark)
        except FileFormatError as error:
            cause = f"{error.cause}, unlike most in its column"
            may_be_header = sheet.outline.header is None and error.line == sheet.rows[0].line
            remedies = [("header", True)] * may_be_header
            raise FileFormatError(cause, error.line, *remedies, ("keep", sheet.called(j))) from None
    for j in sorted(set(range(sheet.width)) - {*columns, *kept}):
        if sheet.names[j] and all(kind_of(cell) is Kind.MISSING for cell in sheet.cells(j)):
            warn(
                path, None, f"column {j + sheet.grid.margin + 1} has no value to learn from, and stays empty"
            )
    if is_total(sheet.rows[-1].cells[0], values):
        warn(path, sheet.rows[-1].line, "this row holds totals, and stays as it is")
        values = values[:-1]
    return Numbers(values, columns, mark)
