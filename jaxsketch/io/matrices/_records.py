"""Long lists of indices and values, one record to a line, as in edge lists and Matrix Market files."""

import contextlib
import itertools
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, quote
from jaxsketch.io._limits import BYTES_PER_ROW, check_bytes
from jaxsketch.io._text import is_comment, numbered
from jaxsketch.io.tables._grid import WHITESPACE, Grid, Row
from jaxsketch.io.tables._numbers import LARGEST_SAFE_ID, parse_number, whole_number

# A longer line is checked against the limit before it is split.
_LONGEST_PLAIN = 2**20


class Fields(NamedTuple):
    """The columns to read. If `width` is given, each row must have just so many.

    With `names`, the indices are words, which are entered there with a number for each.
    """

    indices: list[int]
    values: list[int]
    width: int | None
    index_name: str
    mark: str = "."
    allow_missing: bool = False
    names: dict[str, int] | None = None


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
    parts, count = [_parse_rows([], fields)], 0
    for start, lines in grid.chunks(first_line):
        part = _parse_plain(grid, lines, fields) if fields.names is None else None
        parts.append(part or _parse_rows(grid.split(numbered(lines, start)), fields))
        count += len(parts[-1][0])
        needed = 8 * count * max(1, len(fields.indices)) + BYTES_PER_ROW * len(fields.names or ())
        check_bytes(needed, grid.text.max_bytes, f"holding the first {count:,} entries")
    indices, values = map(np.concatenate, zip(*parts, strict=True))
    return Records(grid, first_line, indices, np.ascontiguousarray(values))


def plain_table(grid: Grid, lines: list[str], columns: list[int] | None = None) -> np.ndarray | None:
    """By NumPy's parser, several times as fast, if each line that is not empty is a row of numbers."""
    count = len(lines) - lines.count("")
    if grid.margin or not count or not any(map(str.strip, lines)) or max(map(len, lines)) > _LONGEST_PLAIN:
        return None
    delimiter = None if grid.delimiter == WHITESPACE else grid.delimiter
    with contextlib.suppress(ValueError):
        table = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', usecols=columns, ndmin=2)
        return table if len(table) == count else None
    return None


def _parse_plain(grid: Grid, lines: list[str], fields: Fields) -> tuple[np.ndarray, np.ndarray] | None:
    """For lines in which nothing is unusual or wrong."""
    if not lines or (fields.values and fields.mark != "."):
        return None
    if grid.delimiter != WHITESPACE and lines[0].endswith(grid.delimiter):
        lines = [line.removesuffix(grid.delimiter) or line for line in lines]
    # Reading every column checks their number. Where that is free, the others may hold text.
    columns = None if fields.width else fields.indices + fields.values
    if (columns and any(map(is_comment, lines))) or (table := plain_table(grid, lines, columns)) is None:
        return None
    indices, values = np.split(table, [len(fields.indices)], axis=1)
    are_indices = np.all((indices >= 0) & (indices < LARGEST_SAFE_ID) & (indices == np.floor(indices)))
    if are_indices and fields.width in (None, table.shape[1]) and np.isfinite(values).all():
        return indices.astype(np.int64), values.copy()
    return None


def _parse_rows(rows: Iterable[Row], fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    needed = fields.width or max(fields.indices + fields.values) + 1
    indices, values, count = [], [], 0
    for row in rows:
        cells, count = row.filled, count + 1
        if len(cells) < needed or (fields.width and len(cells) > needed):
            raise FileFormatError(f"there should be {counted(needed, 'value')}, not {len(cells):,}", row.line)
        for column in fields.indices:
            if fields.names is not None:
                if not cells[column]:
                    raise FileFormatError(f"the name in column {column + 1} is missing", row.line)
                index: int | None = fields.names.setdefault(
                    unicodedata.normalize("NFC", cells[column]), len(fields.names)
                )
            else:
                index = whole_number(cells[column])
            if index is None:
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
        np.array(indices, dtype).reshape(count, len(fields.indices)),
        np.array(values, float).reshape(count, len(fields.values)),
    )
