"""Lines that begin like comments, with # or %, but have the shape of a table's rows."""

import dataclasses
import itertools
import re

from jaxsketch.io._errors import counted, quote, warn
from jaxsketch.io._options import Options
from jaxsketch.io._text import Text
from jaxsketch.io.tables._grid import WHITESPACE, Grid, Row, best_delimiter, first_lines, split_line, usual
from jaxsketch.io.tables._labels import is_corner
from jaxsketch.io.tables._numbers import Kind, kind_of
from jaxsketch.io.tables._outline import Outline

# A label rather than a comment: "#2", "#ff0000", "# of items", "% fat"; but not "# bob".
_LABEL = r"[^\S\n]*+(?:[#%][^\s#%]|# of |% [^\W\d_])"
_MOST_COUNTED = 100


def table_grid(text: Text, options: Options) -> Grid:
    """The text in cells. If the rows have labels, those lines are rows that begin like labels and fit."""
    lines = first_lines(text)
    grid = Grid(text, options.delimiter or best_delimiter(text, lines))
    if "#" not in text.body and "%" not in text.body:
        return grid.with_margin()
    rows = _numeric(grid.sample)
    is_labelled = options.row_labels or all(kind_of(row.cells[0]) is Kind.WORDS for row in rows)
    if not rows:
        # Every row may have such a label.
        lines = list(itertools.islice(text.matches(rf"{_LABEL}.*\d"), _MOST_COUNTED))
        grid = Grid(text, options.delimiter or best_delimiter(text, lines)) if lines else grid
        marked = (Row(number, split_line(line, grid.delimiter, number)) for number, line in lines)
        rows = _numeric(list(marked))
        if grid.delimiter == WHITESPACE:
            rows = [row for row in rows if Kind.WORDS not in map(kind_of, row.cells[1:])]
    if not rows:
        return grid.with_margin()
    width = usual([len(row.cells) for row in rows])
    names = [row for row in grid.sample if len(row.cells) == width and row.line < rows[0].line]
    is_labelled = is_labelled or any(is_corner(row.cells[0]) for row in names)

    def is_row(line: str, cells: list[str]) -> bool:
        if len(cells) != width or width < 2:
            return False
        if cells[0] == "#" and grid.delimiter != WHITESPACE:
            # The corner of a header.
            return all(kind_of(cell) is Kind.WORDS for cell in cells[1:])
        return bool(is_labelled and re.match(_LABEL, line)) and Kind.NUMBER in map(kind_of, cells[1:])

    may_be_row = rf"{_LABEL}.*\d|#\t" if is_labelled else r"#\t"
    return dataclasses.replace(grid, may_be_row=may_be_row, is_row=is_row).with_margin()


def _numeric(rows: list[Row]) -> list[Row]:
    """The later of those that hold a number, and so are no titles."""
    found = [row for row in rows if Kind.NUMBER in map(kind_of, row.cells)]
    return found[len(found) // 2 :]


def report_marked(grid: Grid, outline: Outline, has_labels: bool) -> None:
    """Warn of the lines below the header that could be rows as well as comments."""
    if not any(mark in grid.text.body for mark in ("#", "%", "//")):
        return
    width = usual([len(row.cells) for row in outline.body]) + grid.margin
    is_usual = all(row.cells[0].startswith(("#", "%")) for row in outline.body)
    between = r"[^\S\n]" if grid.delimiter == WHITESPACE else re.escape(grid.delimiter)
    start = rf"(?={Text.COMMENT})" + rf"(?!{_LABEL})" * is_usual
    ending = rf"(?=.*{between})(?:\w|.*\d)" if width > 1 else r"[^\w\n]*+\d"
    found: dict[bool, list[tuple[int, str]]] = {True: [], False: []}
    for number, line in grid.text.matches(rf"{start}[^\S\n]*+(?:#++|%++|//){ending}"):
        cells = split_line(re.sub(r"^ *(?:#(?!#)|##(?!#)|%+|//) *", "", line), grid.delimiter, number)
        if number <= (outline.header.line if outline.header else 0):
            continue
        if not outline.width + grid.margin <= len(cells) <= width:
            continue
        is_tight, kinds = re.match(r"\s*[#%/]+[^\s#%/]", line), list(map(kind_of, cells))
        is_kept = grid.is_row(line, split_line(line, grid.delimiter, number))
        is_like_row = Kind.WORDS not in kinds or (has_labels and is_tight)
        is_like_row = is_like_row or (Kind.NUMBER in kinds[1:] and (has_labels or is_tight))
        if is_like_row:
            found[is_kept].append((number, line))
            if len(found[is_kept]) > _MOST_COUNTED:
                break
    for is_kept, lines in found.items():
        if lines:
            warn_of_marked(grid.text.path, lines, is_kept)


def warn_of_marked(path: str, lines: list[tuple[int, str]], is_kept: bool) -> None:
    (number, line), others = lines[0], len(lines) - 1
    more = (
        f" (like {'at least ' * (others >= _MOST_COUNTED)}{counted(others, 'other line')})" if others else ""
    )
    outcome = (
        "is taken for a row, but may be a comment; delete it if it is one, or else quote its label"
        if is_kept
        else "is left out as a comment, but may be a row; if it is one, quote its first cell"
    )
    warn(path, number, f"{quote(line)}{more} {outcome}")
