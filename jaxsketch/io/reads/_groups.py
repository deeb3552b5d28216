"""Which cluster each named read is in, from the files of other tools."""

import collections
import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence

from jaxsketch.io._errors import FileFormatError, counted, quote, reading, warn
from jaxsketch.io._limits import check_bytes
from jaxsketch.io._source import opened
from jaxsketch.io._text import stream_lines

_LONGEST_LINE, _SAMPLE = 2**16, 1000
_MEMBER = re.compile(r"\s*\d+\s+\d+(?:nt|aa), >(.*)\.\.\.")
# The text of a line is held several times over.
_OVERHEAD = 4
_NO_CLUSTER = ("", "-1", "*", "na", "n/a", "#n/a", "nan", "none", "null")

Row = tuple[int, str, str]


def read_groups(path: str, names: Sequence[str], max_bytes: int) -> dict[str, list[int]]:
    """The numbers of each cluster's reads, in the order in which the clusters first appear."""
    spent = 0

    def count(size: int, line: int) -> None:
        nonlocal spent
        check_bytes(spent := spent + _OVERHEAD * size, max_bytes, "the text of this file so far", line)

    with reading(path) as name, opened(name) as (stream, _):
        lines = list(stream_lines(stream, _LONGEST_LINE, count))
        if any(_MEMBER.match(text) for _, text in lines[:_SAMPLE]):
            rows, cut = list(_of_cd_hit(lines)), None
            # It cuts names short unless it is told not to.
            if not {read for _, read, _ in rows} <= {own.rstrip(";") for own in names}:
                cut = max(len(read) for _, read, _ in rows)
            numbers = _numbers([own[:cut] for own in names])
        else:
            numbers = _numbers(names)
            rows, cut = _of_table(lines, numbers), None
        return _grouped(name, rows, numbers, len(names), cut is not None)


def _numbers(names: Sequence[str]) -> dict[str, int]:
    """With −1 for a name that several reads have. Some tools end annotations with `;`, and some drop it."""
    found: dict[str, int] = {}
    for number, name in enumerate(names):
        own = name.rstrip(";")
        found[own] = -1 if own in found else number
    return found


def _of_cd_hit(lines: list[tuple[int, str]]) -> Iterator[Row]:
    cluster = None
    for line, text in lines:
        if text.lstrip().startswith(">"):
            cluster = text.strip()[1:].removeprefix("Cluster ")
        elif cluster is not None and (match := _MEMBER.match(text)):
            yield line, match[1].rstrip(";"), cluster
        elif cluster is not None:
            raise FileFormatError(f"{quote(text)} is neither a cluster nor a read of a .clstr file", line)


def _name(cell: str, numbers: dict[str, int]) -> str:
    """The first word, without the mark of a header or the apostrophe that keeps it text in a spreadsheet."""
    word = "".join(cell.split()[:1]).rstrip(";")
    return next(
        (
            own
            for own in (word, word[1:], word[2:])
            if own in numbers and set(word[: len(word) - len(own)]) <= {*"'@>"}
        ),
        word,
    )


def _of_table(lines: list[tuple[int, str]], numbers: dict[str, int]) -> list[Row]:
    """The reads' column names the most different reads. The clusters' is called so, or has repeats."""

    def cells(text: str, delimiter: str | None) -> list[str]:
        return (
            [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter))]
            if delimiter
            else text.split()
        )

    def named(delimiter: str | None) -> tuple[int, int]:
        found: dict[int, set[str]] = collections.defaultdict(set)
        for _, text in lines[:_SAMPLE]:
            for column, cell in enumerate(row if len(row := cells(text, delimiter)) > 1 else []):
                found[column] |= {_name(cell, numbers)} & numbers.keys()
        return max(((len(own), -column) for column, own in found.items()), default=(0, 0))

    delimiter = max(("\t", ",", ";", "|", None), key=lambda delimiter: named(delimiter)[0])
    count, column = named(delimiter)
    if not count:
        example = quote(next(iter(numbers), ""))
        raise FileFormatError(
            f"no column has the names of the reads, such as {example}, beside that of their clusters"
        )
    rows, column = [(line, cells(text, delimiter)) for line, text in lines], -column
    # The .uc files of VSEARCH and USEARCH list each centre twice, and have the cluster second.
    is_uc = column == 8 and all(row[0] in ("S", "H", "C", "N") for _, row in rows[:_SAMPLE])
    rows = [(line, row) for line, row in rows if column < len(row) and row[column]]
    # What comes before the first read is a title or a header.
    first = next(k for k, (_, row) in enumerate(rows) if _name(row[column], numbers) in numbers)
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    if is_uc:
        return [(line, _name(row[column], numbers), row[1]) for line, row in rows if row[0] in ("S", "H")]

    def fitness(other: int) -> tuple[bool, bool, bool]:
        values = [
            unicodedata.normalize("NFKC", row[other]) for _, row in rows if other < len(row) and row[other]
        ]
        return (
            "cluster" in "".join(header[other : other + 1]).lower(),
            len(set(values)) < len(values),
            bool(values),
        )

    other = max(
        (k for k in range(max(len(row) for _, row in rows[:_SAMPLE]) + 1) if k != column), key=fitness
    )
    return [
        (line, _name(row[column], numbers), unicodedata.normalize("NFKC", "".join(row[other : other + 1])))
        for line, row in rows
    ]


def _grouped(
    path: str, rows: list[Row], numbers: dict[str, int], count: int, is_cut: bool
) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    seen: dict[int, str] = {}
    unknown = [row for row in rows if row[1] not in numbers]
    for line, name, cluster in rows:
        if (number := numbers.get(name)) is None or cluster.lower() in _NO_CLUSTER:
            continue
        if number < 0:
            advice = (
                "run CD-HIT with -d 0, which keeps names whole" if is_cut else "give each read its own name"
            )
            raise FileFormatError(f"several reads are called {quote(name)}; {advice}", line)
        if number not in seen:
            groups.setdefault(cluster, []).append(number)
        if seen.setdefault(number, cluster) != cluster:
            raise FileFormatError(f"the read {quote(name)} is in two clusters", line)
    if unknown:
        cause = f"{counted(len(unknown), 'name is', 'names are')} not among the reads"
        cause += f", such as {quote(unknown[0][1])}"
        if 2 * len(unknown) > len(rows):
            raise FileFormatError(cause, unknown[0][0])
        warn(path, unknown[0][0], cause)
    if not groups:
        raise FileFormatError("no read is in a cluster")
    if len(seen) < count:
        warn(path, None, f"{counted(count - len(seen), 'read is', 'reads are')} in no cluster, and left out")
    return groups
