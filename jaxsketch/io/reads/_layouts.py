"""Lines of text as reads: FASTA, FASTQ or one a line, with lines of = between clusters."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsketch.io._errors import FileFormatError, quote
from jaxsketch.io._text import is_comment

LONGEST_READ = 2**22
# What a spreadsheet puts around its only column.
_PADDING = " \t,;\"'\xa0"
_SIZE = re.compile(r"; ?size=([^;\s]*)", re.IGNORECASE)

Lines = Iterator[tuple[int, str]]


class Item(NamedTuple):
    """A read, or with `text` None the start of a cluster. A bare read is a line without a header.

    `size` is the text of a `;size=` annotation, as USEARCH and VSEARCH write it.
    """

    line: int
    text: str | None
    is_bare: bool = False
    name: str = ""
    qualities: str | None = None
    size: str | None = None


def items(raw: Lines, alphabet: str) -> Iterator[Item]:
    """No character of the alphabet is taken for a mark."""
    padding = "".join(set(_PADDING) - set(alphabet))
    record: list[str] | None = None
    first = size = 0
    has_header, header = False, ""
    for number, line in raw:
        if not (text := line.strip(padding)):
            continue
        mark = "" if text[0] in alphabet else text[0]
        if record is not None and mark in (">", "="):
            yield _named(first, "".join(record), header)
            record = None
        if mark == "=":
            yield Item(number, None)
            has_header = False
        elif mark == ">":
            record, first, size, has_header, header = [], number, 0, True, text
        elif mark == "@" and record is None:
            read, qualities = _fastq(raw, number, padding)
            yield _named(number, read, text, qualities)
            has_header = True
        elif (mark and is_comment(text)) or (line[0] == ";" and ";" not in alphabet and record is not None):
            continue
        elif record is not None:
            record.append(text if " " in alphabet else "".join(text.split()))
            _check_size(size := size + len(text), first)
        elif has_header:
            raise FileFormatError(f"a FASTQ record should start here with @, not with {quote(text)}", number)
        else:
            yield Item(number, text, True)
    if record is not None:
        yield _named(first, "".join(record), header)


def _named(line: int, read: str, header: str, qualities: str | None = None) -> Item:
    size = _SIZE.search(header) if ";" in header else None
    return Item(
        line, read, False, "".join(header[1:].split(None, 1)[:1]), qualities, size[1] if size else None
    )


def _fastq(raw: Lines, first: int, padding: str) -> tuple[str, str]:
    """Qualities may start with any mark, so they end where they are as long as the read."""
    parts, size = [], 0
    for _, line in raw:
        if (text := line.strip(padding)).startswith("+"):
            break
        parts.append(text)
        _check_size(size := size + len(text), first)
    else:
        raise FileFormatError(
            "this FASTQ record has no line that starts with +; the file may be cut short", first
        )
    count, qualities = 0, []
    while count < size and (entry := next(raw, None)):
        qualities.append(entry[1].strip())
        count += len(qualities[-1])
    if count != size:
        raise FileFormatError(f"this FASTQ record has {size:,} symbols, but not as many qualities", first)
    return "".join(parts), "".join(qualities)


def _check_size(size: int, line: int) -> None:
    if size > LONGEST_READ:
        raise FileFormatError(f"this read is longer than the limit of {LONGEST_READ:,} symbols", line)
