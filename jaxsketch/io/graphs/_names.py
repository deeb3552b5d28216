"""Edge lists whose nodes have names: telling them from tables, and finding where their edges begin."""

import itertools
import re
import unicodedata

from jaxsketch.io._errors import FileFormatError, quote, warn
from jaxsketch.io._options import Options
from jaxsketch.io._text import Text
from jaxsketch.io.graphs._detect import WIDEST_UNMARKED, is_marked_as_edges
from jaxsketch.io.graphs._edges import end_columns, named_columns, read_edges
from jaxsketch.io.graphs._graph import Edges
from jaxsketch.io.tables._grid import DELIMITERS, WHITESPACE, Grid, Row, first_lines, split_line, usual
from jaxsketch.io.tables._marks import warn_of_marked
from jaxsketch.io.tables._numbers import Kind, is_missing, kind_of
from jaxsketch.io.tables._outline import Outline

_MOST_MARKED = 101


def read_named_edges(text: Text, options: Options, wants_graph: bool) -> Edges | None:
    """None unless the text is such a list. A word among numbers is no name but a mistake."""
    lines = [line for _, line in first_lines(text)]
    if options.format == "table" or not lines:
        return None
    later = lines[len(lines) // 2 :]
    common = (
        mark for mark in DELIMITERS if 2 * sum(mark in line.rstrip(mark + " ") for line in later) > len(later)
    )
    delimiter = options.delimiter or next(common, WHITESPACE)
    if (
        delimiter != WHITESPACE
        and not options.delimiter
        and all("{" in line.partition(delimiter)[0] for line in later)
    ):
        # The attributes that NetworkX writes have commas.
        delimiter = WHITESPACE
    grid = Grid(text, delimiter).with_margin()
    if not grid.sample:
        return None
    outline = _outline(grid.sample, options.header)
    is_marked = options.format == "edges" or is_marked_as_edges(text, outline)
    ends, rows = end_columns(outline, options)[0], outline.body[len(outline.body) // 2 :]
    share = (
        sum(_is_name(cell) for row in rows for end in ends for cell in row.cells[end : end + 1])
        / len(rows)
        / 2
    )
    is_narrow = outline.width <= WIDEST_UNMARKED or _has_attributes(rows[0])
    is_likely = wants_graph and is_narrow and (share > 0.5 or outline.width == 2)
    if (
        (outline.width < 2 and not named_columns(outline))
        or share < 0.5
        or not (is_marked or is_likely)
        or _is_mostly_ids(outline, ends)
    ):
        return None
    if not named_columns(outline) and options.format != "edges":
        _check_further_columns(rows, max(ends) + 1)
    edges = read_edges(grid, outline, options, has_names=True)
    _report_doubts(grid, outline, edges, options)
    return edges


def _has_attributes(row: Row) -> bool:
    """As NetworkX writes them, at any length."""
    return "".join(row.cells[2:3]).startswith("{")


def _is_name(cell: str) -> bool:
    return any(kind_of(part) is Kind.WORDS for part in re.split(r"[\s,;|]+", cell[:100]))


def _is_mostly_ids(outline: Outline, ends: list[int]) -> bool:
    rows = [[_is_name(cell) for end in ends for cell in row.cells[end : end + 1]] for row in outline.body]
    # Or pairs of ids in one cell, if the delimiter was misjudged.
    is_paired = all(re.fullmatch(r"\d+\s+\d+", row.cells[0]) for row in outline.body)
    return is_paired or 2 * sum(map(any, rows)) <= len(rows)


def _outline(rows: list[Row], has_header: bool | None) -> Outline:
    width = usual([len(row.filled) for row in rows[len(rows) // 2 :]])
    for i, row in enumerate(rows):
        if has_header is not False and named_columns(Outline([row], row, [])):
            if row is rows[-1]:
                raise FileFormatError("there is no edge below the header", row.line)
            return Outline(rows[: i + 1], row, rows[i + 1 :])
    start = next(i for i, row in enumerate(rows) if len(row.filled) == width or _has_attributes(row))
    outline = Outline(rows[:start], None, rows[start:])
    if len(outline.body) < 2 or has_header is False:
        return outline
    first, second = outline.body[0].cells, outline.body[1].cells
    is_above_numbers = any(
        kind_of(a) is Kind.WORDS and kind_of(b) is Kind.NUMBER
        for a, b in zip(first[2:4], second[2:4], strict=False)
    )
    return outline.with_first_row_as_header() if has_header or is_above_numbers or not first[0] else outline


def _check_further_columns(rows: list[Row], first: int) -> None:
    for row in rows:
        if (cell := "".join(row.cells[first : first + 1])) and _is_name(cell) and not cell.startswith("{"):
            cause = (
                f"{quote(cell)} follows two names, so it is not clear which cells are the ends: head them "
                "source and target and quote names that hold spaces; or, if they are the first two"
            )
            raise FileFormatError(cause, row.line, ("format", "edges"))


def _report_doubts(grid: Grid, outline: Outline, edges: Edges, options: Options) -> None:
    path, first = grid.text.path, outline.body[0]
    if outline.header is None:
        if outline.titles:
            title = outline.titles[0]
            warn(path, title.line, f"{quote(' '.join(title.filled))} is taken for a title, and left out")
        ends = [edges.sources[0], edges.targets[0]]
        is_alone = (
            sum(int((side == end).sum()) for side in (edges.sources, edges.targets) for end in ends) == 2
        )
        if options.header is None and is_alone and len(edges.sources) > 1:
            cause = f"{quote(' '.join(first.filled))} is taken for an edge, but its nodes have no other"
            warn(path, first.line, f"{cause}; if it names the columns, say that there is a header")
    if gap := next((name for name in edges.nodes if name and is_missing(name)), None):
        warn(path, None, f"{quote(gap)} is taken for the name of a node, but may mark a missing one")
    spellings: dict[str, str] = {}
    for name in edges.nodes:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, name)) != name:
            warn(path, None, f"{quote(other)} and {quote(name)} are taken for two nodes, but may be one")
            break
    tags = (
        (number, line)
        for number, line in itertools.islice(grid.text.matches(r"#\w", grid.text.content), _MOST_MARKED)
        if len(cells := split_line(line, grid.delimiter, number)) == outline.width
        and not named_columns(Outline([Row(number, cells)], None, []))
    )
    if lines := list(tags):
        warn_of_marked(path, lines, is_kept=False)
