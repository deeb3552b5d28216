"""A delimited file that is to be written again: all its lines as they were, and the cells of its rows."""

import codecs
import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence

from jaxsketch.io._errors import FileFormatError, counted, quote
from jaxsketch.io._options import Options
from jaxsketch.io._source import NPY_MAGIC, ZIP_MAGIC, read_bytes
from jaxsketch.io._text import Text, decode, encoding_of
from jaxsketch.io.matrices._market import is_matrix_market
from jaxsketch.io.tables._grid import (
    DELIMITERS,
    WHITESPACE,
    Grid,
    Row,
    best_delimiter,
    check_cells,
    first_lines,
    is_left_open,
    split_line,
    usual,
)
from jaxsketch.io.tables._labels import find_header_of_steps, find_numeric_header
from jaxsketch.io.tables._marks import report_marked, table_grid
from jaxsketch.io.tables._numbers import Kind, kind_of
from jaxsketch.io.tables._outline import Outline, find_outline
from jaxsketch.io.tables._table import without_units_row


@dataclasses.dataclass(frozen=True)
class Source:
    """`exact` has the lines of `text`, but `encoding` turns it into the file's own bytes where it can."""

    text: Text
    exact: str
    encoding: str
    line_end: str


def read_source(path: str, max_bytes: int) -> Source:
    data = read_bytes(path, max_bytes)
    if data.startswith((NPY_MAGIC, *ZIP_MAGIC)):
        raise FileFormatError("this is a NumPy file, a ZIP archive or a workbook; save the table as CSV")
    text, encoding = decode(path, data, max_bytes), encoding_of(data)
    if is_matrix_market(text):
        raise FileFormatError("this is a Matrix Market file; save its entries as CSV: row, column, value")
    exact = text.content
    if encoding == "cp1252":
        # The code page is only a guess, so its bytes go back untouched.
        exact = re.sub(r"\r\r\n|\r\n?", "\n", data.decode(encoding, "surrogateescape")).removesuffix("\x1a")
    elif encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    return Source(text, exact, encoding, "\r\n" if re.search(rb"\r\0*\n", data[: 2**20]) else "\n")


@dataclasses.dataclass(frozen=True)
class Sheet:
    source: Source
    grid: Grid
    outline: Outline
    rows: list[Row]
    width: int

    @property
    def names(self) -> list[str]:
        """Empty for a column that has none."""
        names = [] if self.outline.header is None else self.outline.header.cells
        # R leaves out the corner above the row labels.
        names = [""] * (len(names) == self.width - 1) + names
        return (names + [""] * self.width)[: self.width]

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def find(self, name: str) -> int:
        """The column of this name, in any case, or else of this number."""
        folds: list[Callable[[str], str]] = [str, str.casefold]
        for fold in folds:
            if len(found := [j for j, other in enumerate(self.names) if fold(other) == fold(name)]) == 1:
                return found[0]
        if name.isdecimal() and 0 <= (number := int(name[:9]) - 1 - self.grid.margin) < self.width:
            return number
        raise FileFormatError(f"no single column is named {quote(name)}; give its name or its number")

    def called(self, column: int) -> str:
        """What `find` takes for it."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else str(column + self.grid.margin + 1)

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """All of the file, in cells that keep their quotes and spaces. A row may take several lines."""
        delimiter, mark = self.grid.delimiter, re.escape(self.grid.delimiter)
        cell = re.compile(rf'{mark}((?: *"(?:[^"]|"")*+")?[^{mark}]*)')
        starts = {row.line for row in (*self.outline.titles, *self.rows)}
        lines = enumerate(self.source.exact.removesuffix("\n").split("\n"), 1)
        for number, line in lines:
            if number in starts and is_left_open(line, delimiter):
                while line.count('"') % 2 and (more := next(lines, None)):
                    line += "\n" + more[1]
            if delimiter == WHITESPACE:
                yield number, re.findall(r'"[^"]*"(?!\S)|# .*|\S+', line) if number in starts else [line]
            else:
                yield number, cell.findall(delimiter + line) if '"' in line else line.split(delimiter)


def as_sheet(source: Source, grid: Grid, outline: Outline) -> Sheet:
    content, is_spaced = source.text.content, grid.delimiter == WHITESPACE
    count = len(content) // 8 if is_spaced else content.count(grid.delimiter) + content.count("\n")
    check_cells(source.text, count, "this file", None)
    rows = list(grid.rows(outline.body[0].line))
    width = max(len(row.filled) for row in rows)
    named = 0 if outline.header is None else len(outline.header.filled)
    width = max(width, named if named <= min(len(row.cells) for row in rows) else 0)
    _check_lengths(rows, width)
    return Sheet(source, grid, outline, rows, width)


def _check_lengths(rows: Sequence[Row], width: int) -> None:
    if (short := next((row for row in rows if len(row.cells) < width), None)) is not None:
        full = next(row for row in rows if len(row.cells) >= width)
        rare, other = (
            (short, full) if 2 * sum(len(row.cells) < width for row in rows) <= len(rows) else (full, short)
        )
        sizes = [min(len(row.cells), width) for row in (rare, other)]
        raise FileFormatError(
            f"this row has {counted(sizes[0], 'cell')}, but line {other.line} has {sizes[1]:,}", rare.line
        )


def _delimiter(text: Text) -> str | None:
    """One that parts most lines alike, where text with spaces or commas would mislead the usual choice."""
    lines = first_lines(text)
    likeliest, later = best_delimiter(text, lines), [line for _, line in lines[len(lines) // 2 :]]

    def is_even(delimiter: str) -> bool:
        widths = [len(split_line(line, delimiter, 0)) for line in later] or [1]
        return usual(widths) > 1 and widths.count(usual(widths)) >= 0.7 * len(widths)

    def is_plain(line: str) -> bool:
        """Numbers, after a label in which no other delimiter hides."""
        label, *rest = split_line(line, likeliest, 0) or [""]
        hides = kind_of(label) is Kind.WORDS and re.search("[,;|]", label)
        return Kind.WORDS not in map(kind_of, rest) and not (
            likeliest == WHITESPACE and (hides or "\t" in line)
        )

    is_right = is_even(likeliest) and all(map(is_plain, later))
    return None if is_right else next(filter(is_even, DELIMITERS), None)


def read_sheet(path: str, options: Options) -> Sheet:
    source = read_source(path, options.max_bytes)
    delimiter = options.delimiter or _delimiter(source.text)
    grid = table_grid(source.text, dataclasses.replace(options, delimiter=delimiter))
    outline = find_outline(grid, options.header)
    if options.header is None:
        outline = find_numeric_header(grid, find_header_of_steps(outline), options.row_labels, True)
    outline = without_units_row(grid, outline)
    report_marked(grid, outline, True)
    return as_sheet(source, grid, outline)
