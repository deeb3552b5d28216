"""Writing a sheet again, with some cells filled in or added, and all else as it was."""

import codecs
import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxsketch.cli._save import FORMULA_STARTS, replacing
from jaxsketch.io.graphs._detect import suffix
from jaxsketch.io.tables._grid import WHITESPACE
from jaxsketch.io.tables._numbers import Kind, kind_of
from jaxsketch.io.tables._sheet import Sheet

_DIGITS = 6


def number_writer(known: np.ndarray, mark: str, cells: Iterable[str] = ()) -> Callable[[float], str]:
    """Down to a millionth of the range of the known values; in percent if all their cells are."""
    is_percent = {cell.endswith("%") for cell in cells if kind_of(cell) is Kind.NUMBER} == {True}
    factor, size = 100 if is_percent else 1, np.nanmax(np.abs(known))
    low, high = np.nanmin(known), np.nanmax(known)
    digits = min(_DIGITS + max(math.ceil(math.log10(size / (high - low))), 0), 15) if high > low else 15

    def write(value: float) -> str:
        # A whole number, and the end of a range, keep all their digits.
        own = 16 if value == round(value) else 15 if value in (low, high) else digits
        return f"{factor * value + 0:.{own}g}".replace(".", mark) + "%" * is_percent

    return write


def level_writer(levels: list[str]) -> Callable[[float], str]:
    cells = [level if re.fullmatch(r"[\w.+-]+", level) else quoted(level) for level in levels]
    return lambda number: cells[int(number)]


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _as_text(cell: str) -> str:
    """A cell, quoted or not, that a spreadsheet will not run."""
    start = len(cell) - len(cell.lstrip(' "'))
    bare = cell.strip(' "').strip()
    if not (cell.startswith(FORMULA_STARTS, start) or bare.startswith(FORMULA_STARTS)):
        return cell
    if kind_of(bare) is not Kind.WORDS:
        return cell
    start = cell.index('"') + 1 if '"' in cell[:start] else start
    return f"{cell[:start]}'{cell[start:]}"


def write_lines(path: str, sheet: Sheet, mark: str, lines: Iterable[list[str]]) -> None:
    """In the style of the sheet, but with the delimiter that a name in .csv or .tsv promises."""
    old = sheet.grid.delimiter
    new = {".tsv": "\t", ".csv": old if old in ",;" else ";" if mark == "," else ","}.get(
        suffix(path), sheet.source.separator or old
    )
    encode = codecs.getincrementalencoder(sheet.source.encoding)("surrogateescape").encode

    def written(cell: str) -> str:
        is_quoted = re.match(r' *"' if new == old else r' *"(?:[^"]|"")*+" *$', cell)
        needs_quotes = (new in cell and new != WHITESPACE) or ('"' in cell and new != old)
        return _as_text(quoted(cell) if needs_quotes and not is_quoted else cell)

    with replacing(path) as file:
        for cells in lines:
            if cells[:1] and cells[0].strip('"').lower().startswith("sep=") and new != old:
                continue
            file.write(encode(new.join(map(written, cells)) + sheet.source.line_end))


def rewrite(path: str, sheet: Sheet, mark: str, changes: dict[int, dict[int, str]]) -> None:
    """`changes` has new cells by line and column. Those past the end of a row lengthen it."""

    def changed(number: int, cells: list[str]) -> list[str]:
        for column, cell in changes.get(number, {}).items():
            at = column + sheet.grid.margin
            cells += [""] * (at + 1 - len(cells))
            cells[at] = cell
        return cells

    write_lines(path, sheet, mark, (changed(*line) for line in sheet.lines()))
