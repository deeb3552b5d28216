"""Bytes as numbered lines, whatever the encoding and the line ends."""

import codecs
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io._source import NPY_MAGIC, ZIP_MAGIC

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"MATLAB 5.0 MAT": "a MATLAB file; load it with scipy.io.loadmat and save it as .npy or .npz",
    b"MATLAB 7.3 MAT": "a MATLAB file; save the matrix as Matrix Market or CSV",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy or .npz",
    b"PAR1\x15": "a Parquet file; save the table as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
# Spreadsheets begin error values with # too, fill narrow cells with it, and use it to head row numbers.
_COMMENT = r"[^\S\n]*+(?:#(?!#*+[,;]|N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//|```)"
_IS_COMMENT = re.compile(_COMMENT)
_CHUNK_CHARACTERS = 2**20
# What a line of reads counts for besides its bytes, so that the limit bounds the time for many short ones.
_BYTES_PER_LINE = 32


@dataclasses.dataclass(frozen=True)
class Text:
    """Lines that are of no use are passed over by regular expressions, since there may be millions."""

    COMMENT = _COMMENT

    path: str
    content: str
    max_bytes: int

    @functools.cached_property
    def body(self) -> str:
        """With those comments made empty that cannot be rows, nor close a quoted cell."""
        return _emptied(self.content, rf'(?!#\w++[,;| ]){_COMMENT}[^\n\d\t"]*+')

    def chunks(self, first: int = 1, idle: str = "") -> Iterator[tuple[int, list[str]]]:
        """Runs of lines from line `first` on, each with the number of its first line.

        A line that the pattern `idle` matches whole is made empty.
        """
        for number, chunk in _pieces(self.body):
            if number + chunk.count("\n") >= first and not chunk.isspace():
                chunk = _emptied(chunk, idle) if idle else chunk
                if chunk and not chunk.isspace():
                    yield max(number, first), chunk.split("\n")[max(first - number, 0) :]

    def lines(self, first: int = 1, idle: str = "") -> Iterator[tuple[int, str]]:
        """The lines that are neither blank nor idle, with their numbers."""
        for start, lines in self.chunks(first, idle):
            yield from numbered(lines, start)

    def matches(self, pattern: str, content: str | None = None) -> Iterator[tuple[int, str]]:
        """The lines that begin with this pattern, with their numbers: by default, those of the body."""
        for number, chunk in _pieces(self.body if content is None else content):
            last, chunk = 1, "\n" + chunk * (not chunk.isspace())
            for match in re.finditer(rf"\n((?:{pattern}).*)", chunk):
                number, last = number + chunk.count("\n", last, match.start(1)), match.start(1)
                yield number, match[1]

    def above(self, line: int) -> str:
        """All that precedes this line."""
        end = 0
        for number, chunk in _pieces(self.content):
            if number + chunk.count("\n") >= line:
                return self.content[: end + len(chunk) - len(chunk.split("\n", line - number)[-1])]
            end += len(chunk) + 1
        return self.content


def _pieces(content: str) -> Iterator[tuple[int, str]]:
    start, number = 0, 1
    while start < len(content):
        end = content.find("\n", start + _CHUNK_CHARACTERS)
        end = len(content) if end < 0 else end
        yield number, (chunk := content[start:end])
        start, number = end + 1, number + chunk.count("\n") + 1


def _emptied(content: str, idle: str) -> str:
    """With the lines that this pattern matches whole made empty. One match takes a run of them."""
    runs = re.compile(rf"\n(?:{idle})(?![^\n])(?:\n++(?:{idle})(?![^\n]))*+")
    if not (re.match(rf"(?:{idle})(?![^\n])", content) or runs.search(content)):
        return content
    pieces = (runs.sub(lambda run: "\n" * run[0].count("\n"), "\n" + piece) for _, piece in _pieces(content))
    return "".join(pieces)[1:]


def numbered(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """Those that are not blank."""
    return itertools.compress(enumerate(lines, start), map(str.strip, lines))


def is_comment(line: str) -> bool:
    return _IS_COMMENT.match(line) is not None


def decode(path: str, data: bytearray, max_bytes: int) -> Text:
    _check_is_text(data)
    return Text(path, _tidied(_characters(data), 1).removesuffix("\x1a"), max_bytes)


def stream_lines(
    stream: IO[bytes], longest: int, on_chunk: Callable[[int, int], None]
) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers, as `decode` would give them, in bounded memory.

    After each chunk of them, `on_chunk` gets what it counts for in bytes, and the number of the next line.
    """
    data = stream.read(_CHUNK_CHARACTERS)
    _check_is_text(data)
    if data.startswith((NPY_MAGIC, *ZIP_MAGIC)):
        raise FileFormatError("this is a NumPy file, a ZIP archive or a workbook; save the data as text")
    encoding = _wide_encoding(data)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else "replace")
    number, rest = 1, ""
    while data:
        following = stream.read(_CHUNK_CHARACTERS)
        try:
            text = rest + decoder.decode(data, not following)
        except UnicodeDecodeError:
            raise FileFormatError(f"the {str(encoding).upper()} text is damaged or cut short") from None
        # What a carriage return means depends on the next characters.
        whole = text.rstrip("\r") if following else text.removesuffix("\x1a") + "\n"
        ended, end, rest = _tidied(whole, number).rpartition("\n")
        lines = [] if ended.isspace() else list(numbered(ended.split("\n"), number))
        yield from lines
        number += ended.count("\n") + len(end)
        on_chunk(len(data) + _BYTES_PER_LINE * len(lines), number)
        data, rest = following, rest + text[len(whole) :][:longest]
        if len(rest) > longest:
            raise FileFormatError(f"this line is longer than the limit of {longest:,} characters", number)


def _check_is_text(data: bytes | bytearray) -> None:
    for magic, description in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise FileFormatError(f"this is {description}")
    if data.startswith((b"ustar\0", b"ustar  \0"), 257):
        raise FileFormatError("this is a tar archive; unpack it, and name the file inside")


def _tidied(content: str, first_line: int) -> str:
    if "\r" in content:
        # A CSV writer on Windows that is given a text-mode file ends its lines with CR CR LF.
        content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (position := content.find("\0")) >= 0:
        line = content.count("\n", 0, position) + first_line
        raise FileFormatError("there is a NUL byte, so this is neither text nor a NumPy file", line)
    # Joined files have marks in the middle. The callers take off the Ctrl-Z with which DOS ends a file.
    return content.replace("\ufeff", "")


def _wide_encoding(data: bytes | bytearray) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)


def encoding_of(data: bytearray) -> str:
    if wide := _wide_encoding(data):
        return wide
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _characters(data: bytearray) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise FileFormatError(f"the {encoding.upper()} text is damaged or cut short", line) from None
    # Code pages agree on digits and separators, so a wrong guess can only garble a label.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _unmarked_utf16(data: bytes | bytearray) -> str | None:
    even, odd = data[0:4096:2], data[1:4096:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return name
    return None
