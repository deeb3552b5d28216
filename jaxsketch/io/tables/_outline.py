"""Where the numbers of a table begin, below its titles and column names.

A row that holds numbers is passed over only on good evidence. If in doubt it counts as data, so that a
mistyped cell is reported and not taken for a title.
"""

from typing import NamedTuple

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io.tables._grid import Grid, Row, usual
from jaxsketch.io.tables._numbers import Kind, kind_of


class Outline(NamedTuple):
    """The rows above the data, the one among them that names the columns, and the first rows of data."""

    titles: list[Row]
    header: Row | None
    body: list[Row]

    @property
    def width(self) -> int:
        return usual([len(row.filled) for row in self.body])

    def with_first_row_as_header(self) -> "Outline":
        if len(self.body) < 2:
            raise FileFormatError("there is no row of numbers below the header", self.body[0].line)
        return Outline([*self.titles, self.body[0]], self.body[0], self.body[1:])


def text_columns(kinds: list[list[Kind]]) -> list[int]:
    """The columns that hold words and no number."""

    def holding(wanted: Kind) -> set[int]:
        return {column for row in kinds for column, kind in enumerate(row) if kind is wanted}

    return sorted(holding(Kind.WORDS) - holding(Kind.NUMBER))


def find_outline(grid: Grid, has_header: bool | None) -> Outline:
    rows = grid.sample
    kinds = [[kind_of(cell) for cell in row.filled] for row in rows]
    numeric = [row for row in kinds if Kind.NUMBER in row]
    if not numeric:
        if not rows:
            raise FileFormatError("the file is empty, apart from comments and blank rows")
        raise FileFormatError("there is no number in this line or any above it", rows[-1].line)
    typical = numeric[len(numeric) // 2 :]
    width, labels = usual([len(row) for row in typical]), text_columns(typical)

    start = _first_data_row(rows, kinds, width, labels)
    names = [row for row in rows[:start] if max(2, width - 1) <= len(row.filled) or width == 1]
    # Rows of units or of group names tend to have empty cells.
    header = max(reversed(names), key=lambda row: sum(map(bool, row.cells[:width])), default=None)
    outline = Outline(rows[:start], header, rows[start:])
    if has_header and (header is None or not width - 1 <= len(header.filled) <= len(rows[start].cells)):
        return outline.with_first_row_as_header()
    return outline


def _first_data_row(rows: list[Row], kinds: list[list[Kind]], width: int, labels: list[int]) -> int:
    words = [row.count(Kind.WORDS) for row in kinds]
    numbers = [row.count(Kind.NUMBER) for row in kinds]

    def is_plainly_data(i: int) -> bool:
        has_shape = len(kinds[i]) == width and words[i] <= len(labels)
        return not words[i] or (numbers[i] > 0 and has_shape)

    plain = next(filter(is_plainly_data, range(len(rows))), len(rows) - 1)

    def is_title(i: int) -> bool:
        is_below_header = any(not numbers[j] and words[j] >= max(2, width - 1) for j in range(i))
        is_full = len(kinds[i]) == width
        if not numbers[i]:
            is_empty_labelled_row = words[i] <= len(labels) and (is_full or is_below_header)
            return not is_empty_labelled_row
        if words[i] < numbers[i] or (is_full and (is_below_header or kinds[i][0] is Kind.NUMBER)):
            return False
        is_set_apart = rows[plain].line - rows[i].line > plain - i or 0 in numbers[i:plain]
        return is_set_apart or words[i] - len(labels) > numbers[i] or not (is_full or labels)

    return next((i for i in range(plain) if not is_title(i)), plain)
