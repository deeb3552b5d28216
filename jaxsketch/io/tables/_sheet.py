"""A delimited file that is to be written again: all its lines as they were, and the cells of its rows."""

import codecs
import dataclasses
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from jaxsketch._internal._frames import is_category
from jaxsketch.io._errors import FileFormatError, Remedy, quote, warn
from jaxsketch.io._options import Options
from jaxsketch.io._source import NPY_MAGIC, ZIP_MAGIC, read_bytes
from jaxsketch.io._text import Text, decode, encoding_of
from jaxsketch.io.matrices._market import is_matrix_market
from jaxsketch.io.tables._codes import kind_of_code
from jaxsketch.io.tables._columns import Columns, common_width, extents, is_total
from jaxsketch.io.tables._grid import WHITESPACE, Grid, Row, check_cells, first_lines, is_left_open
from jaxsketch.io.tables._labels import find_header_of_steps, has_row_labels, with_whole_header
from jaxsketch.io.tables._marks import report_marked, table_grid
from jaxsketch.io.tables._numbers import Kind, is_missing, kind_of
from jaxsketch.io.tables._outline import Outline, find_outline

_MOVIELENS = r"[^:,;]+(::[^:;]*)+"


@dataclasses.dataclass(frozen=True)
class Source:
    """`exact` has the lines of `text`, but `encoding` turns it into the file's own bytes where it can."""

    text: Text
    exact: str
    encoding: str
    line_end: str
    separator: str | None = None  # of several characters, for which the two texts have tabs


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
    source = Source(text, exact, encoding, "\r\n" if re.search(rb"\r\0*\n", data[: 2**20]) else "\n")
    later = (lines := first_lines(text))[len(lines) // 2 :]
    if not later or "\t" in text.content or not all(re.fullmatch(_MOVIELENS, line) for _, line in later):
        return source
    text = dataclasses.replace(text, content=text.content.replace("::", "\t"))
    return Source(text, exact.replace("::", "\t"), encoding, source.line_end, "::")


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

    def holds_numbers(self, column: int) -> bool:
        """Whether most of its cells that are not missing are numbers."""
        cells = self.cells(column)
        kinds = list(map(kind_of, cells[:: 1 + len(cells) // 2000]))
        if Kind.NUMBER not in kinds and Kind.WORDS not in kinds:
            kinds = list(map(kind_of, filter(None, cells)))
        return kinds.count(Kind.NUMBER) > kinds.count(Kind.WORDS)

    def numbers(
        self, wanted: list[int], options: Options, remedies: Callable[[int], list[Remedy]] = lambda _: []
    ) -> tuple[np.ndarray, str]:
        """The values in these ascending columns, and their decimal mark."""
        columns = Columns(self.grid, self.outline, frozenset(range(self.width)) - set(wanted), remedies)
        data = list(map(columns.data, self.rows))
        values = columns.values(data, len(wanted), mark := options.decimal or self.grid.decimal_mark(data))
        if values.dtype.kind == "c":
            i, j = divmod(int(np.argmax(values.imag != 0)), len(wanted))
            raise FileFormatError(f"column {wanted[j] + self.grid.margin + 1} is complex", data[i].line)
        return values, mark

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
    named = 0 if outline.header is None else len(outline.header.filled)
    return Sheet(source, grid, outline, rows, common_width(extents(rows), named, "cell"))


def read_sheet(path: str, options: Options) -> Sheet:
    source = read_source(path, options.max_bytes)
    outline = find_outline(grid := table_grid(source.text, options), options.header)
    outline = find_header_of_steps(outline) if options.header is None else outline
    outline = with_whole_header(grid, outline, dataclasses.replace(options, allow_missing=True))
    report_marked(grid, outline, True)
    return as_sheet(source, grid, outline)


def table_numbers(
    sheet: Sheet, options: Options, keep: list[str], fill: list[str]
) -> tuple[np.ndarray, list[int], str]:
    """The values of all rows but one of totals, the columns that hold them, and their decimal mark."""
    path, kept = sheet.source.text.path, set(map(sheet.find, keep))
    kept |= {0} if has_row_labels(sheet.grid, sheet.outline, options) else set()
    columns = [j for j in range(sheet.width) if j not in kept and sheet.holds_numbers(j)]
    for j in sorted(set(columns) - set(map(sheet.find, fill))):
        if kind := kind_of_code(sheet.names[j], sheet.cells(j)):
            columns.remove(j)
            note = f"column {quote(sheet.called(j))} holds {kind}, and is neither used nor filled"
            warn(path, None, f"{note}; if they are quantities, name it with --fill")
    if not columns:
        raise FileFormatError("there is no column of numbers")
    values, mark = sheet.numbers(columns, options, lambda j: [("keep", sheet.called(j))])
    for j in sorted(set(range(sheet.width)) - {*columns, *kept}):
        if sheet.names[j] and all(map(is_missing, sheet.cells(j))):
            warn(
                path, None, f"column {j + sheet.grid.margin + 1} has no value to learn from, and stays empty"
            )
    if is_total(sheet.rows[-1].cells[0], values):
        warn(path, sheet.rows[-1].line, "this row holds totals, and stays as it is")
        values = values[:-1]
    return values, columns, mark


def table_levels(sheet: Sheet, keep: list[str], numeric: list[int], count: int) -> dict[int, tuple]:
    """For each column of categories, the numbers of so many rows' levels, and those by falling frequency."""
    found = {}
    for j in sorted(set(range(sheet.width)) - {*numeric, *map(sheet.find, keep)}):
        cells = sheet.cells(j)[:count]
        # Beside empty cells, NA may be a country. None is a usual level.
        is_known = bool if "" in cells else lambda cell: cell.lower() == "none" or not is_missing(cell)
        counts = Counter(cell for cell in cells if is_known(cell))
        if counts and not sheet.holds_numbers(j) and is_category(list(counts.values())):
            if len({unicodedata.normalize("NFKC", level).casefold() for level in counts}) < len(counts):
                note = "has levels that differ only in letter case or Unicode form, and are kept apart"
                warn(sheet.source.text.path, None, f"column {quote(sheet.called(j))} {note}")
            places = {level: at for at, (level, _) in enumerate(counts.most_common())}
            found[j] = np.array([places.get(cell, np.nan) for cell in cells], float), list(places)
    return found
