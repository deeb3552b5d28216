"""Telling column names and row labels from data, where they are numbers themselves."""

import itertools
import re

from jaxsketch.io._errors import FileFormatError, warn
from jaxsketch.io._options import Options
from jaxsketch.io.tables._grid import Grid
from jaxsketch.io.tables._numbers import Kind, kind_of, whole_number
from jaxsketch.io.tables._outline import Outline

# What programs and people write above a column of row labels.
_CORNERS = frozenset(["#", "id", "index", "label", "name", "no", "no.", "node", "row", "unnamed: 0"])
_FIRST_YEAR = 1000


def with_whole_header(grid: Grid, outline: Outline, options: Options) -> Outline:
    """That may be numbers, and be followed by a row of dashes for units if none marks a missing entry."""
    if options.header is None:
        outline = _find_numeric_header(grid, outline, options)
    first, *rest = outline.body
    is_dashed = options.allow_missing and outline.header is not None and set(first.filled) - {""} == {"-"}
    if not is_dashed or not rest or any("-" in row.cells for row in rest):
        return outline
    warn(grid.text.path, first.line, "this row of dashes is taken for units, and is left out")
    return Outline([*outline.titles, first], outline.header, rest)


def _find_numeric_header(grid: Grid, outline: Outline, options: Options) -> Outline:
    """Take the first row of numbers for a header if the table shows that it is one; refuse if it may be."""
    if outline.header is not None or len(outline.body) < 2:
        return outline
    first, *rest = outline.body
    corner, *names = first.filled
    labels = [row.cells[0] for row in rest]
    has_labels = bool(options.row_labels) or all(kind_of(label) is Kind.WORDS for label in labels)

    if names and kind_of(corner) is not Kind.NUMBER:
        is_mirrored = len(names) > 1 and labels == names[: len(labels)] and len(set(names)) == len(names)
        is_numbered = _count_start(names) == _count_start(labels) == 0
        is_named = corner.lower() in _CORNERS or (not corner and has_labels)
        if is_mirrored or is_numbered or is_named:
            return outline.with_first_row_as_header()
        if not corner and (not options.allow_missing or (_may_be_labels(names) and _may_be_labels(labels))):
            cause = "the first cell is empty: it may be a missing value, or the corner above row labels"
            raise FileFormatError(cause, first.line, ("header", True), ("header", False))

    skip = int(has_labels)
    names, start = first.filled[skip:], _count_start(first.filled[skip:])
    if start is None or _count_start(names + rest[0].filled[skip:]) is not None:
        return outline
    is_floating = all(not cell.lstrip("-").isdecimal() for row in rest for cell in row.filled[skip:])
    height = _height(grid, outline)
    if height == len(names):
        return outline
    if start == 0 and len(names) > 1 and is_floating:
        return outline.with_first_row_as_header()
    if len(names) > 2 and (start == 0 or start >= _FIRST_YEAR or (start == 1 and height == len(names) + 1)):
        cause = f"this row counts up from {start}: it may name the columns, or be data"
        raise FileFormatError(cause, first.line, ("header", True), ("header", False))
    return outline


def find_header_of_steps(outline: Outline) -> Outline:
    """Years or wavelengths may name the columns of numbers, beside the names of any columns of text."""
    if outline.header is not None or len(outline.body) < 3:
        return outline

    def are_years(numbers: list[float]) -> bool:
        is_ordered = sorted(set(numbers)) in (numbers, numbers[::-1])
        return len(numbers) > 1 and is_ordered and all(x.is_integer() and 1800 <= x <= 2200 for x in numbers)

    def are_even(numbers: list[float]) -> bool:
        steps = {round(b - a, 6) for a, b in itertools.pairwise(numbers)}
        return len(numbers) > 3 and len(steps) == 1 and steps != {0}

    first, *rest = (
        [float(cell.replace(",", ".")) for cell in row.cells if re.fullmatch(r"\d{1,9}([.,]\d{1,20})?", cell)]
        for row in outline.body[:5]
    )
    if are_years(first) and not any(map(are_years, rest)):
        return outline.with_first_row_as_header()
    if kind_of(outline.body[0].cells[0]) is Kind.WORDS and are_even(first) and not any(map(are_even, rest)):
        if is_corner(outline.body[0].cells[0]):
            return outline
        cause = "the numbers of this row go in even steps: it may name the columns, or be data"
        raise FileFormatError(cause, outline.body[0].line, ("header", True), ("header", False))
    return outline


def has_row_labels(grid: Grid, outline: Outline, options: Options) -> bool:
    """Whether the options or the header say that the first column holds labels, even if they are numbers."""
    if options.row_labels is not None or outline.header is None or outline.width < 2:
        return bool(options.row_labels)
    corner, *names = outline.header.filled
    labels = [row.cells[0] for row in outline.body]
    if len(names) + 2 == outline.width:
        # R leaves the corner out. A title may be one word short too, but then the table is as it seems.
        return _count_start(labels) in (0, 1) and _height(grid, outline) != outline.width
    are_ids = len(set(labels)) == len(labels) and all(
        label.isdecimal() or kind_of(label) is Kind.WORDS for label in labels
    )
    return not corner or (are_ids and corner.lower() in _CORNERS) or labels == names[: len(labels)]


def is_corner(cell: str) -> bool:
    """Whether it is what stands above a column of row labels."""
    return not cell or cell.lower() in _CORNERS


def _may_be_labels(cells: list[str]) -> bool:
    """Numbers that name rows or columns are all there and all different, and are whole or in order."""
    kinds = set(map(kind_of, cells))
    if Kind.WORDS in kinds:
        return True
    if kinds != {Kind.NUMBER} or len(set(cells)) < len(cells):
        return False
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return True
    return all(map(float.is_integer, values)) or sorted(values) in (values, values[::-1])


def _count_start(cells: list[str]) -> int | None:
    """The first of these cells, if they are consecutive integers."""
    start = whole_number(cells[0]) if cells else None
    if start is None or cells != [str(start + i) for i in range(len(cells))]:
        return None
    return start


def _height(grid: Grid, outline: Outline) -> int:
    """The number of rows, as far as it tells a square table from others."""
    return sum(1 for _ in itertools.islice(grid.rows(outline.body[0].line), outline.width + 3))
