"""Long lists of indices and values, one record to a line, as in edge lists and Matrix Market files."""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, quote
from jaxsketch.io._grid import WHITESPACE, Grid, Row
from jaxsketch.io._numbers import LARGEST_SAFE_ID, parse_number, whole_number
from jaxsketch.io._text import is_comment


class Fields(NamedTuple):
    """The columns to read. If `width` is given, each row must have just so many."""

    indices: list[int]
    values: list[int]
    width: int | None
    index_name: str
    mark: str = "."
    allow_missing: bool = False


class Records(NamedTuple):
    grid: Grid
    first_line: int
    indices: np.ndarray
    values: np.ndarray

    def line(self, record: int) -> int:
        return next(itertools.islice(self.grid.rows(self.first_line), record, None)).line

    def refuse(self, is_wrong: Any, cause: str) -> None:
        """Raise for the first wrong record. `cause` may have places for its indices."""
        if is_wrong.any():
            record = int(is_wrong.argmax())
            raise FileFormatError(cause.format(*self.indices[record]), self.line(record))


def read_records(grid: Grid, first_line: int, fields: Fields) -> Records:
    parts = [_parse_rows([], fields)]
    for start, lines in grid.text.chunks(first_line):
        part = _parse_plain(grid, lines, fields)
        parts.append(part or _parse_rows(list(grid.split(enumerate(lines, start))), fields))
    indices, values = map(np.concatenate, zip(*parts, strict=True))
    return Records(grid, first_line, indices, np.ascontiguousarray(values))


def _parse_plain(grid: Grid, lines: list[str], fields: Fields) -> tuple[np.ndarray, np.ndarray] | None:
    """NumPy's parser, several times as fast, for lines in which nothing is unusual or wrong."""
    if grid.margin or (fields.values and fields.mark != ".") or not any(map(str.strip, lines)):
        return None
    delimiter = None if grid.delimiter == WHITESPACE else grid.delimiter
    if delimiter and lines[0].endswith(delimiter):
        lines = [line.removesuffix(delimiter) or line for line in lines]
    # Reading every column checks their number. Where that is free, the others may hold text.
    columns = None if fields.width else fields.indices + fields.values
    if columns and any(map(is_comment, lines)):
        return None
    with contextlib.suppress(ValueError):
        table = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', usecols=columns, ndmin=2)
        indices, values = np.split(table, [len(fields.indices)], axis=1)
        are_indices = np.all((indices >= 0) & (indices < LARGEST_SAFE_ID) & (indices == np.floor(indices)))
        is_whole = fields.width in (None, table.shape[1]) and len(table) == len(lines) - lines.count("")
        if are_indices and is_whole and np.isfinite(values).all():
            return indices.astype(np.int64), values
    return None


def _parse_rows(rows: list[Row], fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    needed = fields.width or max(fields.indices + fields.values) + 1
    indices, values = [], []
    for row in rows:
        cells = row.filled
        if len(cells) < needed or (fields.width and len(cells) > needed):
            raise FileFormatError(f"there should be {counted(needed, 'value')}, not {len(cells):,}", row.line)
        for column in fields.indices:
            if (index := whole_number(cells[column])) is None:
                cause = f"{quote(cells[column])} is not {fields.index_name}: a whole number, written in full"
                raise FileFormatError(cause, row.line)
            indices.append(index)
        for column in fields.values:
            value = parse_number(cells[column], fields.mark, row.line, column)
            if isinstance(value, complex) or (value != value and not fields.allow_missing):
                problem = "must be a real number" if isinstance(value, complex) else "is missing or NaN"
                raise FileFormatError(f"the value in column {column + 1} {problem}", row.line)
            values.append(value)
    # Some published graphs have ids of more than 64 bits.
    dtype = np.int64 if max(indices, default=0) < 2**63 else object
    return (
        np.array(indices, dtype).reshape(len(rows), len(fields.indices)),
        np.array(values, float).reshape(len(rows), len(fields.values)),
    )
