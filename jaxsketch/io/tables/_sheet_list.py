"""A sheet as a list of (row, column, value) with any ids, and a second one of pairs of those ids."""

import dataclasses
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, quote, warn
from jaxsketch.io._options import Options
from jaxsketch.io.tables._codes import kind_of_code, words_in
from jaxsketch.io.tables._columns import is_total
from jaxsketch.io.tables._grid import DELIMITERS, Grid, Row, first_lines, split_line, usual
from jaxsketch.io.tables._numbers import Kind, is_missing, kind_of, whole_number
from jaxsketch.io.tables._outline import Outline
from jaxsketch.io.tables._sheet import Sheet, as_sheet, read_source

_VALUE_NAMES = ("rating", "value", "score", "stars")
_ID_NAMES = frozenset(
    [
        "id",
        "user",
        "userid",
        "customer",
        "item",
        "itemid",
        "movie",
        "movieid",
        "film",
        "product",
        "row",
        "col",
        "column",
        "i",
        "j",
    ]
)
_TIME_NAMES = frozenset(["time", "timestamp"])


class Entries(NamedTuple):
    sheet: Sheet
    columns: list[int]  # of the two ids and, if there is one, of the value
    ids: tuple[dict[str, int], dict[str, int]]
    places: tuple[np.ndarray, np.ndarray]  # one past the last id for an unknown one
    values: np.ndarray
    mark: str


def _id(cell: str) -> str:
    """A column that has been through floats has 7.0 or 7.0E+00 for 7. A no-break space is a space."""
    if (
        re.fullmatch(r"\d+[.,](0+|\d+[eE]\+\d+)", cell)
        and (number := whole_number(cell.replace(",", "."))) is not None
    ):
        return str(number)
    return unicodedata.normalize("NFKC" if cell.isdecimal() else "NFC", cell.replace("\xa0", " "))


def _usual_columns(sheet: Sheet) -> list[int]:
    """The first three, unless the value's name shows its place."""
    # pandas and R number the lines, in a column without a name.
    is_numbered = sheet.width > 3 and sheet.outline.header is not None and not sheet.names[0]
    columns = range(is_numbered, max(sheet.width, 3))
    value = next((j for j, name in enumerate(sheet.names) if name.lower() in _VALUE_NAMES), columns[2])
    return [*[j for j in columns if j != value][:2], value]


def is_list(sheet: Sheet) -> bool:
    """Rather than a table. Where both are plausible, it is an error."""
    if not _may_be_list(sheet):
        return False
    *ends, value = _usual_columns(sheet)
    if not any(map(is_missing, set(sheet.cells(value)))):
        # As a table, it would have nothing to fill.
        return True

    def is_quantity(j: int, names: frozenset[str]) -> bool:
        name, cells = sheet.names[j], sheet.cells(j)
        is_numbered = not name and not {"0", "1"}.isdisjoint(cells) and all(map(str.isdecimal, cells))
        return sheet.holds_numbers(j) and not (
            is_numbered or names.intersection(words_in(name)) or kind_of_code(name, cells)
        )

    ids = sum(not is_quantity(j, _ID_NAMES) for j in ends)
    has_others = any(is_quantity(j, _TIME_NAMES) for j in range(sheet.width) if j not in (*ends, value))
    is_named = sheet.names[value].lower() in _VALUE_NAMES
    if (ids == 2 and (is_named or not has_others)) or (is_named and not has_others):
        return True
    if ids == 0 and has_others:
        return False
    first, second, third = (quote(sheet.called(j)) for j in (*ends, value))
    cause = f"this may be a table with gaps in column {third}, or a list with the ids {first} and {second}"
    raise FileFormatError(cause, None, ("format", "table"), ("format", "list"))


def _may_be_list(sheet: Sheet) -> bool:
    """Two columns of ids that recur, but seldom as a pair; then numbers; and nothing missing but those."""
    # The last row may hold a total.
    (*ends, value), sheet = _usual_columns(sheet), dataclasses.replace(sheet, rows=sheet.rows[:-1])
    if sheet.width < 3 or not sheet.holds_numbers(value):
        return False
    pair, count = list(map(sheet.cells, ends)), len(sheet.rows)
    for ids in map(set, pair):
        is_id = (kind_of(cell) is Kind.WORDS or whole_number(_id(cell)) is not None for cell in ids)
        if not 1 < len(ids) <= 0.9 * count or not all(is_id):
            return False
    has_missing = any(
        any(map(is_missing, set(sheet.cells(j)))) for j in range(sheet.width) if j not in (*ends, value)
    )
    return not has_missing and len(set(zip(*pair, strict=True))) >= 0.9 * count


def _places(sheet: Sheet, column: int, ids: dict[str, int], may_add: bool) -> np.ndarray:
    cells = sheet.cells(column)
    if "" in cells:
        cause = f"the id in column {column + sheet.grid.margin + 1} is missing"
        raise FileFormatError(cause, sheet.rows[cells.index("")].line)
    find = ids.setdefault if may_add else ids.get
    numbers = {cell: find(_id(cell), len(ids)) for cell in dict.fromkeys(cells)}
    return np.fromiter(map(numbers.__getitem__, cells), np.int32, len(cells))


def _entries(sheet: Sheet, columns: list[int], options: Options, known: Entries | None) -> Entries:
    ids: tuple[dict[str, int], dict[str, int]] = ({}, {}) if known is None else known.ids
    rows, others = (_places(sheet, columns[side], ids[side], known is None) for side in (0, 1))
    if known is not None and len(columns) < 3:
        mark = options.decimal or ("," if sheet.grid.delimiter == ";" and known.mark == "," else ".")
        return Entries(sheet, columns, ids, (rows, others), np.full(len(rows), np.nan), mark)
    values, mark = sheet.numbers(columns[2:], options)
    return Entries(sheet, columns, ids, (rows, others), values[:, 0], mark)


def list_entries(sheet: Sheet, options: Options, names: list[str] | None) -> Entries:
    if sheet.width < 3:
        raise FileFormatError("a list needs three columns: row, column and value", sheet.rows[0].line)
    columns = _usual_columns(sheet) if names is None else list(map(sheet.find, names))
    if len(set(columns)) < 3:
        raise FileFormatError("the row, the column and the value need three different columns")
    if is_total(sheet.rows[-1].cells[0], sheet.numbers(columns[2:], options)[0]):
        warn(sheet.source.text.path, sheet.rows[-1].line, "this row holds a total, and is left out")
        sheet = dataclasses.replace(sheet, rows=sheet.rows[:-1])
    entries = _entries(sheet, columns, options, None)
    for row in sheet.outline.titles if options.header is None else ():
        if len(row.cells) > max(columns) and kind_of(cell := row.cells[columns[2]]) is Kind.WORDS:
            known = sum(_id(row.cells[j]) in ids for j, ids in zip(columns, entries.ids, strict=False))
            if known or (row is sheet.outline.header and re.search(r"(^|\s)\d", cell)):
                cause = f"{quote(cell)} is not a number, but this row may be an entry as well as a header"
                raise FileFormatError(cause, row.line, ("header", True))
    return entries


def read_pairs(path: str, known: Entries, options: Options) -> Entries:
    """The ids may all be words, so the layout is judged by those that are known."""
    source = read_source(path, options.max_bytes)
    wanted = [known.sheet.names[j].casefold() for j in known.columns]

    def hits(cells: list[str]) -> int:
        return sum(any(_id(cell) in ids for cell in cells) for ids in known.ids)

    def score(delimiter: str) -> tuple[int, int]:
        rows = [
            cells for _, line in first_lines(source.text) if len(cells := split_line(line, delimiter, 0)) > 1
        ]
        return sum(map(hits, rows)), len(rows)

    def is_row(_: str, cells: list[str]) -> bool:
        return _id(cells[0]) in known.ids[0]

    delimiters = filter(None, (options.delimiter, *DELIMITERS))
    grid = Grid(source.text, max(delimiters, key=score), may_be_row="", is_row=is_row).with_margin()
    if not (rows := grid.sample) or usual([len(row.filled) for row in rows]) < 2:
        raise FileFormatError("there are no pairs of a row and a column")
    start = next(i for i, row in enumerate(rows) if len(row.filled) > 1)
    named = [
        i
        for i, row in enumerate(rows)
        if all(wanted[:2]) and {*wanted[:2]} <= {*map(str.casefold, row.cells)}
    ]
    header: Row | None = rows[named[0]] if named else None
    if header is None and not hits(rows[start].cells) and Kind.NUMBER not in map(kind_of, rows[start].cells):
        header = rows[start]
        warn(path, header.line, "this row has no known id, and is taken for a header")
    start = start if header is None else rows.index(header) + 1
    if start == len(rows):
        raise FileFormatError("there are no pairs below the header", rows[-1].line)
    outline = Outline(rows[:start], header, rows[start:])
    sheet = as_sheet(source, grid, outline)
    if named:
        names = [name.casefold() for name in sheet.names]
        columns = [names.index(name) for name in wanted if name in names]
    else:
        columns = known.columns if sheet.width == known.sheet.width else [0, 1]
    is_scored = len(columns) > 2 and sheet.holds_numbers(columns[2])
    pairs = _entries(sheet, columns[: 2 + is_scored], options, known)
    for side, ids in enumerate(known.ids):
        if np.all(pairs.places[side] == len(ids)):
            warn(
                path,
                None,
                f"no id in column {columns[side] + grid.margin + 1} is among those that were fitted",
            )
    return pairs
