"""Whether delimited text is an edge list or a table of entries."""

import os
import re

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io._text import Text
from jaxsketch.io.graphs._edges import declared_sizes, konect_kind, named_columns
from jaxsketch.io.tables._grid import Grid
from jaxsketch.io.tables._numbers import whole_number
from jaxsketch.io.tables._outline import Outline

_EDGE_SUFFIXES = (".edge", ".edges", ".edgelist", ".el")
_TABLE_SUFFIXES = (".csv", ".tsv")
# SNAP's column names; then words that only count above two columns of integers.
_EDGE_MARKS = re.compile(r"FromNodeId\W+ToNodeId", re.IGNORECASE)
_EDGE_WORDS = re.compile(r"(?<![a-z])(edge|graph)", re.IGNORECASE)
WIDEST_UNMARKED = 4


def suffix(path: str) -> str:
    """The extension, in lower case and without that of the compression."""
    return os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", path.lower()))[1]


def is_marked_as_edges(text: Text, outline: Outline) -> bool:
    if suffix(text.path) in _EDGE_SUFFIXES or named_columns(outline):
        return True
    above = text.above(outline.body[0].line)
    return bool(konect_kind(above) or _EDGE_MARKS.search(above))


def is_edge_list(grid: Grid, outline: Outline, wants_graph: bool) -> bool:
    path, body, width = grid.text.path, outline.body, outline.width
    if is_marked_as_edges(grid.text, outline):
        return True
    above = grid.text.above(body[0].line)
    # Most, not all: a mistyped id should be reported as one.
    pairs = sum(len(row.cells) > 1 and None not in map(whole_number, row.cells[:2]) for row in body)
    if width < 2 or 2 * pairs < len(body):
        return False
    if width == 2:
        words = [os.path.basename(path), above]
        is_called_graph = any(map(_EDGE_WORDS.search, words))
        is_bare = suffix(path) not in _TABLE_SUFFIXES and len(body) != 2
        return wants_graph or is_called_graph or is_bare

    is_binary = all(whole_number(cell) in (0, 1) for row in body for cell in row.filled)
    is_unlabelled = outline.header is None or len(outline.header.filled) == width
    if is_binary or width > WIDEST_UNMARKED or not is_unlabelled or _is_labelled_square(outline):
        return False
    if not wants_graph and not declared_sizes(above):
        return False
    if len(body) != width:
        return True
    rows = [row.filled for row in body]
    if rows == [list(column) for column in zip(*rows, strict=False)]:
        return False
    cause = f"this may be an adjacency matrix, or a list of {width} edges with further columns"
    raise FileFormatError(cause, body[0].line, ("format", "table"), ("format", "edges"))


def _is_labelled_square(outline: Outline) -> bool:
    """Whether the rows are named as the columns are, or the corner above their names is empty."""
    top, *rest = [outline.header, *outline.body] if outline.header else outline.body
    return not top.cells[0] or [row.cells[0] for row in rest] == top.filled[1:]
