"""Lines of text as rows of cells, and the choice of the delimiter between them."""

import csv
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io._numbers import Kind, find_decimal_mark, kind_of
from jaxsketch.io._text import Text, is_comment

WHITESPACE = " "

# In order of preference: a comma or a space may be part of a number, and the others may not.
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 100_000
_FEWEST_SAMPLE_ROWS = 12
_SCORED_CELLS = 16
_MOST_LINES_IN_CELL = 50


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

    def rows(self, first: int = 1) -> Iterator[Row]:
        """The rows from line `first` on, without blank rows and comments."""
        return self.split(self.text.lines(first))

    def split(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        for number, line in _join_wrapped(iter(lines), self.delimiter):
            try:
                cells = _split(line, self.delimiter)
            except csv.Error:
                raise FileFormatError("a quoted cell is far too long", number) from None
            if any(cells) and (not is_comment(line) or self._is_labelled_row(cells)):
                yield Row(number, cells if any(cells[: self.margin]) else cells[self.margin :])

    def _is_labelled_row(self, cells: list[str]) -> bool:
        """A row label such as "% fat" begins like a comment."""
        is_label = self.delimiter != WHITESPACE and kind_of(cells[0].lstrip("#%/ ")) is Kind.WORDS
        return is_label and _fits([kind_of(cell) for cell in cells])

    @functools.cached_property
    def sample(self) -> list[Row]:
        """The first rows, enough to show how the table is laid out."""
        last = max((number for number, _ in _first_lines(self.text)), default=0)
        return list(itertools.takewhile(lambda row: row.line <= last, self.rows()))

    def decimal_mark(self, rows: Iterable[Row]) -> str:
        content = self.text.content
        may_hold_commas = '"' in content if self.delimiter == "," else "," in content
        return find_decimal_mark(rows, self.delimiter) if may_hold_commas or self.delimiter == ";" else "."


def make_grid(text: Text, delimiter: str | None) -> Grid:
    lines = [line for _, line in _first_lines(text) if not is_comment(line)]
    if declared := re.match(r'"?sep=(.)', text.content, re.IGNORECASE):
        delimiter = delimiter or (declared[1] if declared[1] in _DELIMITERS else None)
    grid = Grid(text, delimiter or max(_DELIMITERS, key=lambda candidate: _score(lines, candidate)))
    margins = [
        next(column for column, cell in enumerate(row.cells) if cell)
        for row in grid.sample
        if sum(map(bool, row.cells)) > 1
    ]
    margin = min(margins, default=0)
    return dataclasses.replace(grid, margin=margin) if margin else grid


def _first_lines(text: Text) -> Iterator[tuple[int, str]]:
    rows = characters = 0
    for number, line in text.lines():
        yield number, line
        if not is_comment(line) and line.strip(',;\t|" '):
            rows, characters = rows + 1, characters + len(line)
        if rows >= _SAMPLE_ROWS or (rows >= _FEWEST_SAMPLE_ROWS and characters >= _SAMPLE_CHARACTERS):
            return


def _join_wrapped(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, str]]:
    """A quoted cell may go on over several lines."""
    opening = re.compile(rf'(?:^|{re.escape(delimiter)}) ?"(?:[^"]|"")*+$')
    for number, line in lines:
        if '"' in line and line.count('"') % 2 and opening.search(line) and not is_comment(line):
            for _, more in itertools.islice(lines, _MOST_LINES_IN_CELL):
                line += " " + more
                if more.count('"') % 2:
                    break
            else:
                raise FileFormatError("a quotation mark opens a cell, and none closes it", number)
        yield number, line


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        if '"' not in line:
            return line.partition(" # ")[0].split()
        return [quoted.strip() or bare for quoted, bare in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return list(map(str.strip, cells))


def _fits(kinds: list[Kind]) -> bool:
    """Whether these are the cells of a row of numbers, of which the first may be a label."""
    return Kind.NUMBER in kinds[1:] and Kind.WORDS not in kinds[1:]


def _score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How well the later lines, which are no titles, split into numbers; and how many hold nothing else."""
    fitting = numeric = 0
    for index, line in enumerate(lines):
        try:
            cells = _split(line[:_SAMPLE_CHARACTERS], delimiter)[:_SCORED_CELLS]
        except csv.Error:
            continue
        kinds = [kind_of(cell) for cell in cells]
        if index >= len(lines) // 2:
            fitting += (len(kinds) > 1 and Kind.NUMBER in kinds) + _fits(kinds)
        numeric += _fits(kinds) and kinds[0] is not Kind.WORDS
    return fitting, numeric
