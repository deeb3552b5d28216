"""Edge lists: two nodes to a line, and perhaps a weight or other columns."""

import re
from typing import NamedTuple

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, warn
from jaxsketch.io._limits import check_sparse
from jaxsketch.io._options import Options
from jaxsketch.io.graphs._graph import Edges
from jaxsketch.io.matrices._records import Fields, read_records
from jaxsketch.io.tables._grid import WHITESPACE, Grid, Row
from jaxsketch.io.tables._numbers import Kind, kind_of
from jaxsketch.io.tables._outline import Outline

_END_NAMES = (
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("from", "to"),
    ("fromnodeid", "tonodeid"),
    ("node1", "node2"),
    ("id1", "id2"),
)
_SIZES = re.compile(r"\bnodes:[ \t]*+(\d[\d,]{0,30})[^\w\n]++edges:[ \t]*+(\d[\d,]{0,30})", re.IGNORECASE)
_KONECT = re.compile(
    r'^"?%[ \t",;]*+(sym|asym|bip)\b.*+'
    r'(?:\s*+"?%[ \t",;]*+(\d{1,30})[ \t",;]++(\d{1,30})(?:[ \t",;]++(\d{1,30}))?[ \t",;]*+$)?',
    re.IGNORECASE | re.MULTILINE,
)


class Declared(NamedTuple):
    """The counts in SNAP's "# Nodes: 7115 Edges: 103689", or in KONECT's second line."""

    line: int
    nodes: tuple[int, ...]  # of each side, if the graph is bipartite
    edges: int


def konect_kind(above: str) -> str | None:
    return match[1].lower() if (match := _KONECT.search(above)) else None


def declared_sizes(above: str) -> Declared | None:
    """From the text above the first edge."""
    if (match := _KONECT.search(above)) and match[2]:
        sides = int(match[3]), int(match[4] or 0)
        nodes = sides if match[1].lower() == "bip" else (max(sides),)
        return Declared(above.count("\n", 0, match.end()) + 1, nodes, int(match[2]))
    if match := _SIZES.search(above):
        count, edges = (int(size.replace(",", "")) for size in match.groups())
        return Declared(above.count("\n", 0, match.start()) + 1, (count,), edges)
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


def end_columns(outline: Outline, options: Options) -> tuple[list[int], int]:
    """The columns of the two ends, and that of the weight if there is one."""
    has_index = options.row_labels or (outline.header is not None and not outline.header.cells[0])
    ends, weight = named_columns(outline) or ([1, 2] if has_index else [0, 1], None)
    return ends, max(ends) + 1 if weight is None else weight


def read_edges(grid: Grid, outline: Outline, options: Options, has_names: bool = False) -> Edges:
    first = outline.body[0]
    is_plain = grid.delimiter == "\t" and not grid.margin and all(map(_is_plain, outline.body))
    # Published lists have the odd line with a space for its tab.
    grid = Grid(grid.text, WHITESPACE if is_plain else grid.delimiter, grid.margin)
    above = grid.text.above(first.line)
    if declared := declared_sizes(above):
        check_sparse((sum(declared.nodes),) * 2, declared.edges, options.max_bytes, declared.line)

    ends, weight = end_columns(outline, options)
    if options.weighted is None and weight < outline.width:
        row = next((row for row in outline.body if Kind.NUMBER in map(kind_of, row.cells[weight:][:1])), None)
        if row is not None:
            cause = f"column {weight + 1} of this edge list may hold weights, or something else such as times"
            raise FileFormatError(cause, row.line, ("weighted", True), ("weighted", False))

    # Where the ids are all there is, a longer line is two lines run together or a weight that would be lost.
    width = 2 if outline.width <= 2 and ends == [0, 1] and not options.weighted else None
    fields = Fields(ends, [], width, "a node id", names={} if has_names else None)
    if options.weighted:
        cells = (Row(row.line, row.cells[weight : weight + 1]) for row in grid.rows(first.line))
        fields = fields._replace(values=[weight], mark=options.decimal or grid.decimal_mark(cells))
    records = read_records(grid, first.line, fields)

    if declared and len(records.indices) < declared.edges:
        cause = f"{counted(declared.edges, 'edge')} declared, but only {len(records.indices):,} listed"
        warn(grid.text.path, declared.line, f"{cause}; the file may be cut short")
    ids, counts, words = records.indices, (*(declared.nodes if declared else ()), 0, 0), None
    if fields.names is not None:
        words, ranks = np.unique(np.array(list(fields.names), object), return_inverse=True)
        ids = ranks[ids]
    if konect_kind(above) == "bip":
        # Each side has ids of its own.
        (left, sources), (right, targets) = (_renumber(ids[:, k], counts[k], words) for k in (0, 1))
        nodes, positions = np.concatenate([left, right]), np.stack([sources, targets + len(left)], axis=1)
    else:
        nodes, positions = _renumber(ids, counts[0], words)
    weights = records.values[:, 0] if options.weighted else None
    return Edges(nodes, positions[:, 0], positions[:, 1], weights, records.line)


def _is_plain(row: Row) -> bool:
    return all(kind_of(word) is Kind.NUMBER for cell in row.filled for word in cell.split() or [""])


def _renumber(ids: np.ndarray, count: int, words: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The ids in use, padded with isolated nodes to `count`, and the position of each of `ids` among them.

    With `words`, the ids are places there.
    """
    if words is not None:
        used, positions = _renumber(ids, 0, None)
        return np.concatenate([words[used], np.full(max(0, count - len(used)), "", object)]), positions
    low, high = int(ids.min()), int(ids.max())
    if high - min(low, 1) < count and count:
        return np.arange(count) + min(low, 1), ids - min(low, 1)
    if high < 4 * ids.size:
        is_used = np.zeros(high + 1, bool)
        is_used[ids] = True
        nodes, positions = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[ids]
    else:
        nodes, positions = np.unique(ids, return_inverse=True)
    unnamed = np.full(max(0, count - len(nodes)), -1, nodes.dtype)
    return np.concatenate([nodes, unnamed]), positions.reshape(ids.shape)
