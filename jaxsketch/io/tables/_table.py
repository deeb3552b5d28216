"""A dense matrix from a delimited table."""

import array
import math
from collections.abc import Iterator

import numpy as np

from jaxsketch.io._errors import FileFormatError, counted, warn
from jaxsketch.io._limits import check_bytes, check_dense
from jaxsketch.io._options import Options
from jaxsketch.io._text import numbered
from jaxsketch.io.matrices._records import plain_table
from jaxsketch.io.tables._columns import Columns
from jaxsketch.io.tables._grid import Grid, Row, usual
from jaxsketch.io.tables._labels import find_numeric_header
from jaxsketch.io.tables._marks import report_marked
from jaxsketch.io.tables._outline import Outline

_TOTALS = ("total", "totals", "grand total", "sum", "all")


def read_table(grid: Grid, outline: Outline, options: Options) -> np.ndarray:
    if options.header is None:
        outline = find_numeric_header(grid, outline, options.row_labels, options.allow_missing)
    if options.allow_missing:
        outline = without_units_row(grid, outline)
    columns = Columns(grid, outline, options)
    mark = options.decimal or grid.decimal_mark(map(columns.data, grid.rows(outline.body[0].line)))

    cells = _Cells()
    for part in _parts(grid, outline.body[0].line, columns, mark):
        if isinstance(part, Row):
            cells.add_row(part, columns, mark)
        else:
            cells.add_block(*part)
        if cells.nbytes > options.max_bytes:
            check_bytes(cells.nbytes, options.max_bytes, "the table up to this line", cells.lines[-1])
    lines, lengths, counts = (np.frombuffer(a, np.intc) for a in (cells.lines, cells.lengths, cells.counts))

    width = max(int(counts.max()), columns.named(int(lengths.min())))
    if width == 0:
        raise FileFormatError("there are no numbers beside the row labels", int(lines[0]))
    if lengths.min() < width:
        expected = usual(counts.tolist())
        odd, model = ((counts > expected) | (lengths < expected)).argmax(), (counts == expected).argmax()
        cause = f"this row has {counted(counts[odd], 'value')}, but line {lines[model]} has {expected:,}"
        raise FileFormatError(cause, int(lines[odd]))

    dtype = np.dtype(complex if cells.imaginary else float)
    check_dense((len(lines), width), dtype.itemsize, options.max_bytes)
    entries = np.frombuffer(cells.real).astype(dtype, copy=False)
    if cells.imaginary:
        entries.imag[: len(cells.imaginary)] = cells.imaginary
    if counts.min() == width:
        matrix = entries.reshape(-1, width)
    else:
        matrix = np.full((len(lines), width), np.nan, dtype)
        matrix[np.arange(width) < counts[:, None]] = entries
    if not options.allow_missing and (is_missing := np.isnan(matrix)).any():
        i, j = divmod(int(is_missing.argmax()), width)
        raise FileFormatError(
            f"the value in column {columns.position(j) + 1} is missing or NaN", int(lines[i])
        )
    columns.report_left_out()
    report_marked(grid, outline, columns.has_labels)
    if outline.header is not None and is_total(outline.header.filled[-1], matrix.T):
        warn(grid.text.path, outline.header.line, "the last column holds totals, and is left out")
        matrix = matrix[:, :-1]
    if is_total(cells.last_label, matrix):
        warn(grid.text.path, int(lines[-1]), "this row holds totals, and is left out")
        matrix = matrix[:-1]
    return matrix


def _parts(grid: Grid, first: int, columns: Columns, mark: str) -> Iterator[Row | list[np.ndarray]]:
    """Single rows; or, where NumPy's parser finds nothing unusual, line numbers and a block of rows."""
    # A quoted cell may run on into the next chunk.
    if not columns.is_plain or grid.text.content.find('"', len(grid.text.above(first))) >= 0:
        yield from grid.rows(first)
        return
    for start, lines in grid.chunks(first):
        places = np.flatnonzero(np.fromiter(map(bool, lines), bool))
        # The last row goes alone, since its label may say that it holds totals.
        end = int(places[-1]) if places.size else 0
        plain = columns.without_labels(lines[:end])
        if mark == "," and plain:
            joined = "\n".join(plain)
            plain = [] if "." in joined or grid.delimiter == "," else joined.replace(",", ".").split("\n")
        block = plain_table(grid, plain)
        if block is not None and len(block) == len(places) - 1 and np.isfinite(block).all():
            yield [start + places[:-1], block]
            lines, start = lines[end:], start + end
        yield from grid.split(numbered(lines, start))


class _Cells:
    """The values so far; and each row's line, its number of cells, and that up to the last filled one."""

    def __init__(self) -> None:
        self.real, self.imaginary, self.last_label = array.array("d"), array.array("d"), ""
        self.lines, self.lengths, self.counts = array.array("i"), array.array("i"), array.array("i")

    @property
    def nbytes(self) -> int:
        return max((16 if self.imaginary else 8) * len(self.real), 12 * len(self.lines))

    def add_row(self, row: Row, columns: Columns, mark: str) -> None:
        data = columns.data(row)
        cells = data.filled
        values = plain_values(cells, mark)
        if values is None:
            parsed = [columns.parse(row.line, column, cell, mark) for column, cell in enumerate(cells)]
            if complex in map(type, parsed):
                self.imaginary.frombytes(bytes(8 * (len(self.real) - len(self.imaginary))))
                self.imaginary.extend(z.imag for z in parsed)
            values = [z.real for z in parsed]
        self.real.extend(values)
        self.lines.append(row.line)
        self.lengths.append(len(data.cells))
        self.counts.append(len(cells))
        self.last_label = row.cells[0]

    def add_block(self, lines: np.ndarray, block: np.ndarray) -> None:
        self.real.frombytes(block.tobytes())
        self.lines.frombytes(lines.astype(np.intc).tobytes())
        for widths in (self.lengths, self.counts):
            widths.frombytes(np.full(len(block), block.shape[1], np.intc).tobytes())


def without_units_row(grid: Grid, outline: Outline) -> Outline:
    """That is a row under the header with only dashes, which mark nothing missing further down."""
    first, *rest = outline.body
    is_dashed = outline.header is not None and set(first.filled) - {""} == {"-"}
    if not is_dashed or not rest or any("-" in row.cells for row in rest):
        return outline
    warn(grid.text.path, first.line, "this row of dashes is taken for units, and is left out")
    return Outline([*outline.titles, first], outline.header, rest)


def is_total(label: str, matrix: np.ndarray) -> bool:
    """Whether the last row is called a total and is one, up to the rounding of what a sheet displays."""
    if len(matrix) < 2 or label.lower().rstrip(":") not in _TOTALS:
        return False
    gap = np.abs(np.nansum(matrix[:-1], axis=0) - np.nan_to_num(matrix[-1]))
    return bool(np.all(gap <= 0.01 * np.nansum(np.abs(matrix[:-1]), axis=0)))


def plain_values(cells: list[str], mark: str) -> list[float] | None:
    """The values of a row that holds only finite numbers in their plainest form; most rows do."""
    joined = "\n".join(cells)
    if "_" in joined or (mark == "," and "." in joined):
        return None
    try:
        values = list(map(float, cells if mark == "." else joined.replace(",", ".").split("\n")))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None
