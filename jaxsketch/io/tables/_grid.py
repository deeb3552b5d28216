"""Lines of text as rows of cells, and the choice of the delimiter between them."""

import csv
import dataclasses
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io._limits import check_bytes
from jaxsketch.io._text import Text, is_comment, numbered
from jaxsketch.io.tables._numbers import Kind, find_decimal_mark, kind_of

WHITESPACE = " "

# In order of preference: a comma or a space may be part of a number, and the others may not.
DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 100_000
_FEWEST_SAMPLE_ROWS = 12
_SCORED_CELLS = 16
_MOST_LINES_IN_CELL = 50
_MOST_IDLE = 500_000
# As a Python string, in the few lists that hold it.
_BYTES_PER_CELL = 128


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells up to the last that is not empty."""
        end = len(self.cells)
        while end and not self.cells[end - 1]:
            end -= 1
        return self.cells[:end]


@dataclasses.dataclass(frozen=True)
class Grid:
    text: Text
    delimiter: str
    margin: int = 0  # empty columns to the left of the table
    # A line that begins like a comment is a row if it begins with this pattern too, and passes this test.
    may_be_row: str = "(?!)"
    is_row: Callable[[str, list[str]], bool] = lambda line, cells: False

    def chunks(self, first: int) -> Iterator[tuple[int, list[str]]]:
        """As those of the text, with most comments and rows of empty cells made empty."""
        empty = rf'(?:[ \t{re.escape(self.delimiter)}]|"")++'
        # A quotation mark may close a cell of the line above.
        return self.text.chunks(first, rf'(?!{self.may_be_row}){Text.COMMENT}[^\n"]*+|{empty}')

    def rows(self, first: int = 1) -> Iterator[Row]:
        """The rows from line `first` on, without blank rows and comments."""
        return self.split(line for start, lines in self.chunks(first) for line in numbered(lines, start))

    def split(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        idle = 0
        for number, line in _join_wrapped(iter(lines), self.delimiter):
            if (idle := idle + 1) > _MOST_IDLE:
                raise FileFormatError(
                    f"the last {_MOST_IDLE:,} lines look like rows, but hold no data", number
                )
            if len(line) > _SAMPLE_CHARACTERS:
                check_cells(self.text, _most_cells(line, self.delimiter), "this line", number)
            if (is_marked := is_comment(line)) and not re.match(self.may_be_row, line):
                continue
            cells = split_line(line, self.delimiter, number)
            if any(cells) and (not is_marked or self.is_row(line, cells)):
                idle = 0
                yield Row(number, cells if any(cells[: self.margin]) else cells[self.margin :])

    @functools.cached_property
    def sample(self) -> list[Row]:
        """The first rows, enough to show how the table is laid out."""
        rows: list[Row] = []
        cells = characters = 0
        for row in self.rows():
            rows.append(row)
            cells, characters = cells + len(row.cells), characters + sum(map(len, row.cells)) + len(row.cells)
            if characters > _SAMPLE_CHARACTERS:
                check_cells(self.text, cells, "the first rows", row.line)
            if _is_enough(len(rows), characters):
                break
        return rows

    def with_margin(self) -> "Grid":
        margins = [
            next(column for column, cell in enumerate(row.cells) if cell)
            for row in self.sample
            if sum(map(bool, row.cells)) > 1
        ]
        margin = min(margins, default=0)
        return dataclasses.replace(self, margin=margin) if margin else self

    def decimal_mark(self, rows: Iterable[Row]) -> str:
        content = self.text.content
        may_hold_commas = '"' in content if self.delimiter == "," else "," in content
        if may_hold_commas or (self.delimiter == ";" and "." in content):
            return find_decimal_mark(rows, self.delimiter)
        return "."


def usual(widths: Sequence[int]) -> int:
    """The most frequent width; of several, the largest."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width))


def check_cells(text: Text, count: int, subject: str, line: int | None) -> None:
    check_bytes(_BYTES_PER_CELL * count, text.max_bytes, f"splitting {subject} into {count:,} cells", line)


def _most_cells(line: str, delimiter: str) -> int:
    return line.count(delimiter) + 1 if delimiter != WHITESPACE else re.subn(r"\S+", "", line)[1]


def _is_enough(rows: int, characters: int) -> bool:
    return rows >= _SAMPLE_ROWS or (rows >= _FEWEST_SAMPLE_ROWS and characters >= _SAMPLE_CHARACTERS)


def first_lines(text: Text) -> list[tuple[int, str]]:
    """Those of the first rows, whatever the delimiter."""
    lines, characters = [], 0
    for number, line in text.lines(1, rf'{Text.COMMENT}.*|[,;\t|" ]++'):
        lines.append((number, line[:_SAMPLE_CHARACTERS]))
        if _is_enough(len(lines), characters := characters + len(line)):
            break
    return lines


def best_delimiter(text: Text, lines: list[tuple[int, str]]) -> str:
    if (declared := re.match(r'"?sep=(.)', text.content, re.IGNORECASE)) and declared[1] in DELIMITERS:
        return declared[1]
    heads = [line[:_SAMPLE_CHARACTERS] for _, line in lines]
    likeliest = max(DELIMITERS, key=functools.partial(_score, heads))
    # Columns of text may mislead the score, but they spoil the rows that the wrong delimiter makes.
    even = (mark for mark in (likeliest, *DELIMITERS) if _is_even(heads, mark))
    return next(itertools.chain(even, (mark for mark in "\t;" if _recurs(heads, mark))), likeliest)


def _recurs(lines: list[str], delimiter: str) -> bool:
    """Whether it splits the later lines into equally many cells, and more than two."""
    widths = {len(split_line(line, delimiter, 0)) for line in lines[len(lines) // 2 : -1]}
    return len(widths) == 1 and widths.pop() > 2


def _is_even(lines: list[str], delimiter: str) -> bool:
    """Whether it finds numbers, and splits most later lines alike, leaving no other delimiter in a word."""
    preferred = "".join(DELIMITERS[: DELIMITERS.index(delimiter)])
    left_in = re.compile(rf"[\n{preferred}]|^-?[\d.,]+\s.*\d$")
    widths, has_number = [], False
    for line in lines:
        cells = split_line(line, delimiter, 0)
        kinds = {cell: kind_of(cell) for cell in cells[:_SCORED_CELLS]}
        words = [cell for cell, kind in kinds.items() if kind is Kind.WORDS and f'"{cell}"' not in line]
        is_tabbed = delimiter == WHITESPACE and words and re.search(r"\t(\t|$)", line)
        widths.append(0 if is_tabbed or any(map(left_in.search, words)) else len(cells))
        has_number |= Kind.NUMBER in kinds.values()
    later = widths[len(widths) // 2 :]
    return has_number and usual(later) > 1 and later.count(usual(later)) >= 0.7 * len(later)


def is_left_open(line: str, delimiter: str) -> bool:
    """Whether it ends within a quoted cell."""
    opening = rf'(?:^|{re.escape(delimiter)}) ?"(?:[^"]|"")*+$'
    return line.count('"') % 2 == 1 and re.search(opening, line) is not None and not is_comment(line)


def _join_wrapped(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, str]]:
    """A quoted cell may go on over several lines."""
    for number, line in lines:
        if '"' in line and is_left_open(line, delimiter):
            for _, more in itertools.islice(lines, _MOST_LINES_IN_CELL):
                line += " " + more
                if more.count('"') % 2:
                    break
            else:
                raise FileFormatError("a quotation mark opens a cell, and none closes it", number)
        yield number, line


def split_line(line: str, delimiter: str, number: int) -> list[str]:
    if delimiter == WHITESPACE:
        if '"' not in line:
            return line.partition(" # ")[0].split()
        return [quoted.strip() or bare for quoted, bare in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
    if '"' not in line:
        return list(map(str.strip, line.split(delimiter)))
    try:
        return list(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
    except csv.Error:
        raise FileFormatError("a quoted cell is far too long", number) from None


def _fits(kinds: list[Kind]) -> bool:
    """Whether these are the cells of a row of numbers, of which the first may be a label."""
    return Kind.NUMBER in kinds[1:] and Kind.WORDS not in kinds[1:]


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How well the later lines, which are no titles, split into numbers; and how many hold nothing else."""
    fitting = numeric = 0
    for index, line in enumerate(lines):
        cells = split_line(line[:_SAMPLE_CHARACTERS], delimiter, 0)[:_SCORED_CELLS]
        kinds = [kind_of(cell) for cell in cells]
        if index >= len(lines) // 2:
            fitting += (len(kinds) > 1 and Kind.NUMBER in kinds) + _fits(kinds)
        numeric += _fits(kinds) and kinds[0] is not Kind.WORDS
    return fitting, numeric
