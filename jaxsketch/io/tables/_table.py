"""A dense matrix from a delimited table, a part at a time."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, quote, warn
from jaxsketch.io._limits import check_bytes, check_dense
from jaxsketch.io._options import Options
from jaxsketch.io._text import numbered
from jaxsketch.io.matrices._records import plain_table
from jaxsketch.io.tables._columns import Columns, common_width, extents, is_total
from jaxsketch.io.tables._grid import WHITESPACE, Grid, Row
from jaxsketch.io.tables._labels import has_row_labels, with_whole_header
from jaxsketch.io.tables._marks import report_marked
from jaxsketch.io.tables._numbers import Kind, kind_of
from jaxsketch.io.tables._outline import Outline, text_columns

_MOST_NAMED = 20
_CELLS_AT_ONCE = 2**12


def read_table(grid: Grid, outline: Outline, options: Options) -> np.ndarray:
    outline, path = with_whole_header(grid, outline, options), grid.text.path
    has_labels, found = has_row_labels(grid, outline, options), _text_columns(outline)
    text = [j for j in found if j > 0 or (options.row_labels is None and not has_labels)]
    skipped = frozenset([0] * has_labels + text)
    may_label = not skipped and options.row_labels is None
    columns = Columns(grid, outline, skipped, lambda j: [("row_labels", True)] * (j == 0 and may_label))
    mark = options.decimal or grid.decimal_mark(map(columns.data, grid.rows(outline.body[0].line)))

    blocks, sizes, last_label, held, fewest, most = [], [], "", np.zeros(2), np.inf, 0
    for part in _parts(columns, bool(text), mark):
        if isinstance(part, list):
            _check_text(part, text, grid.margin)
            last_label, part = part[-1].cells[0], list(map(columns.data, part))
        sizes.append(extents(part) if isinstance(part, list) else part[0])
        fewest, most = min(fewest, sizes[-1][:, 1].min()), max(most, sizes[-1][:, 2].max())
        if fewest < most:
            common_width(np.vstack(sizes), 0, "value")
        blocks.append(columns.values(part, most, mark) if isinstance(part, list) else part[1])
        held += blocks[-1].nbytes, sizes[-1].nbytes
        check_bytes(int(held.max()), options.max_bytes, "the table up to this line", int(sizes[-1][-1, 0]))

    named = 0 if outline.header is None else len(columns.data(outline.header).filled)
    lines, width = np.hstack([part[:, 0] for part in sizes]), common_width(np.vstack(sizes), named, "value")
    if width == 0:
        raise FileFormatError("there are no numbers beside the row labels", int(lines[0]))
    dtype, end = np.result_type(*{block.dtype for block in blocks}), len(lines)
    check_dense((end, width), dtype.itemsize, options.max_bytes)
    matrix = np.empty((end, width), dtype)
    while blocks:
        rows = matrix[end - len(block := blocks.pop()) : end]
        rows[:, : block.shape[1]], rows[:, block.shape[1] :], end = block, np.nan, end - len(block)
    if not options.allow_missing and (is_missing := np.isnan(matrix)).any():
        i, j = divmod(int(is_missing.argmax()), width)
        cause = f"the value in column {columns.places(width)[j] + grid.margin + 1} is missing or NaN"
        raise FileFormatError(cause, int(lines[i]))

    left_out = [j for index, j in enumerate(sorted(skipped)) if j > index]
    for j in left_out[:_MOST_NAMED]:
        line, cell = next((row.line, cell) for row in outline.body for cell in row.cells[j : j + 1] if cell)
        warn(path, line, f"column {j + grid.margin + 1} holds text such as {quote(cell)}, and is left out")
    if more := len(left_out[_MOST_NAMED:]):
        warn(path, None, f"so are {counted(more, 'further column')} of text")
    report_marked(grid, outline, 0 in skipped)
    if outline.header is not None and is_total(outline.header.filled[-1], matrix.T):
        warn(path, outline.header.line, "the last column holds totals, and is left out")
        matrix = matrix[:, :-1]
    if is_total(last_label, matrix):
        warn(path, int(lines[-1]), "this row holds totals, and is left out")
        matrix = matrix[:-1]
    return matrix


def _text_columns(outline: Outline) -> list[int]:
    """Past the first, words that begin with a digit are numbers with a unit, and are reported as such."""
    text = text_columns([list(map(kind_of, row.cells)) for row in outline.body])
    digits = {j for row in outline.body for j, cell in enumerate(row.cells) if j and cell[:1].isdigit()}
    return [j for j in text if j not in digits]


def _check_text(rows: list[Row], text: list[int], margin: int) -> None:
    for line, cells in rows:
        for j in text:
            if j >= len(cells):
                break
            if kind_of(cells[j]) is Kind.NUMBER:
                cause = f"{quote(cells[j])} is a number, but column {j + margin + 1} began as text"
                raise FileFormatError(cause, line, *[("row_labels", True)] * (j == 0))


def _parts(columns: Columns, is_text: bool, mark: str) -> Iterator[list[Row] | tuple[np.ndarray, np.ndarray]]:
    """Some rows; or, where NumPy's parser finds nothing unusual, their `extents` and their values."""
    grid, first = columns.grid, columns.outline.body[0].line
    # A quoted cell may run on into the next chunk.
    if columns.skipped - {0} or grid.text.content.find('"', len(grid.text.above(first))) >= 0:
        yield from _batches(grid.rows(first))
        return
    # A label that is not like a comment, nor like a number in a column of text, needs no closer look.
    between = r"\s" if grid.delimiter == WHITESPACE else re.escape(grid.delimiter)
    label = (r"\n(?![iI][nN][fF])[^\W\d_]" if is_text else r"\n\w") + rf"[^\n{between}]*+(?!\n)[{between}]"
    for start, lines in grid.chunks(first):
        places = np.flatnonzero(np.fromiter(map(bool, lines), bool))
        # The last row goes alone, since its label may say that it holds totals.
        end = int(places[-1]) if places.size else 0
        plain = lines[:end]
        if columns.skipped:
            rest, count = re.subn(label, "\n", "\n" + "\n".join(plain))
            plain = rest.split("\n")[1:] if count == len(places) - 1 else []
        if mark == "," and plain:
            joined = "\n".join(plain)
            plain = [] if "." in joined or grid.delimiter == "," else joined.replace(",", ".").split("\n")
        block = plain_table(grid, plain)
        if block is not None and len(block) == len(places) - 1 and np.isfinite(block).all():
            yield (
                np.stack(np.broadcast_arrays(start + places[:-1], *[block.shape[1]] * 2), 1, dtype="i4"),
                block,
            )
            lines, start = lines[end:], start + end
        yield from _batches(grid.split(numbered(lines, start)))


def _batches(rows: Iterable[Row]) -> Iterator[list[Row]]:
    batch, cells = [], 0
    for row in rows:
        batch.append(row)
        if (cells := cells + len(row.cells)) >= _CELLS_AT_ONCE:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch
