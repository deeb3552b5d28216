"""Edge lists: two node ids to a line, and perhaps a weight or other columns."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, warn
from jaxsketch.io._graph import Edges
from jaxsketch.io._grid import WHITESPACE, Grid, Row
from jaxsketch.io._limits import check_sparse
from jaxsketch.io._numbers import Kind, kind_of
from jaxsketch.io._options import Options
from jaxsketch.io._outline import Outline
from jaxsketch.io._records import Fields, read_records
from jaxsketch.io._text import Text

_END_NAMES = (
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("from", "to"),
    ("fromnodeid", "tonodeid"),
    ("node1", "node2"),
    ("id1", "id2"),
)
_SIZES = re.compile(r"\bnodes:\s*(\d[\d,]{0,30})\W+edges:\s*(\d[\d,]{0,30})", re.IGNORECASE)


class Declared(NamedTuple):
    """The counts in a comment such as SNAP's "# Nodes: 7115 Edges: 103689"."""

    line: int
    nodes: int
    edges: int


def preamble(text: Text, end: int) -> list[tuple[int, str]]:
    """The lines above line `end`, comments included."""
    return list(itertools.takewhile(lambda line: line[0] < end, text.lines()))


def declared_sizes(lines: list[tuple[int, str]]) -> Declared | None:
    for number, line in lines:
        if match := _SIZES.search(line):
            return Declared(number, *(int(size.replace(",", "")) for size in match.groups()))
    return None


def named_columns(outline: Outline) -> tuple[list[int], int | None] | None:
    """The columns of the two ends and of the weight, if a header names the ends."""
    for row in outline.titles:
        names = [re.sub(r"[\W_]", "", cell).lower() for cell in row.cells]
        for ends in _END_NAMES:
            if set(ends) <= set(names):
                return [names.index(end) for end in ends], names.index(
                    "weight"
                ) if "weight" in names else None
    return None


def read_edges(grid: Grid, outline: Outline, options: Options) -> Edges:
    first = outline.body[0]
    if grid.delimiter == "\t" and not grid.margin and all(map(_is_plain, outline.body)):
        # Published lists have the odd line with a space for its tab.
        grid = Grid(grid.text, WHITESPACE)
    declared = declared_sizes(preamble(grid.text, first.line))
    if declared:
        check_sparse((declared.nodes, declared.nodes), declared.edges, options.max_bytes, declared.line)

    has_index = options.row_labels or (outline.header is not None and not outline.header.cells[0])
    ends, weight = named_columns(outline) or ([1, 2] if has_index else [0, 1], None)
    weight = max(ends) + 1 if weight is None else weight
    if options.weighted is None and weight < outline.width:
        row = next((row for row in outline.body if Kind.NUMBER in map(kind_of, row.cells[weight:][:1])), None)
        if row is not None:
            cause = f"column {weight + 1} of this edge list may hold weights, or something else such as times"
            raise FileFormatError(cause, row.line, ("weighted", True), ("weighted", False))

    # Where the ids are all there is, a longer line is two lines run together or a weight that would be lost.
    width = 2 if outline.width <= 2 and ends == [0, 1] and not options.weighted else None
    fields = Fields(ends, [], width, "a node id")
    if options.weighted:
        cells = (Row(row.line, row.cells[weight : weight + 1]) for row in grid.rows(first.line))
        fields = fields._replace(values=[weight], mark=options.decimal or grid.decimal_mark(cells))
    records = read_records(grid, first.line, fields)

    if declared and len(records.indices) < declared.edges:
        cause = f"{counted(declared.edges, 'edge')} declared, but only {len(records.indices):,} listed"
        warn(grid.text.path, declared.line, f"{cause}; the file may be cut short")
    nodes, positions = _renumber(records.indices, declared.nodes if declared else 0)
    weights = records.values[:, 0] if options.weighted else None
    return Edges(nodes, positions[:, 0], positions[:, 1], weights, records.line)


def _is_plain(row: Row) -> bool:
    return all(kind_of(word) is Kind.NUMBER for cell in row.filled for word in cell.split() or [""])


def _renumber(ids: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ids in use, padded with isolated nodes to `count`, and the position of each of `ids` among them."""
    low, high = int(ids.min()), int(ids.max())
    if high - min(low, 1) < count:
        return np.arange(count) + min(low, 1), ids - min(low, 1)
    if high < 4 * ids.size:
        is_used = np.zeros(high + 1, bool)
        is_used[ids] = True
        nodes, positions = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[ids]
    else:
        nodes, positions = np.unique(ids, return_inverse=True)
    unnamed = np.full(max(0, count - len(nodes)), -1, nodes.dtype)
    return np.concatenate([nodes, unnamed]), positions.reshape(ids.shape)
