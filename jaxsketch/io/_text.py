"""Bytes as numbered lines, whatever the encoding and the line ends."""

import codecs
import dataclasses
import re
from collections.abc import Iterator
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
    b"MATLAB 5": "a MATLAB file; load it with scipy.io.loadmat and save it as .npy or .npz",
    b"MATLAB 7": "a MATLAB file; save the matrix as Matrix Market or CSV",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy or .npz",
    b"PAR1": "a Parquet file; save the table as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
# Spreadsheets begin error values with # too, fill narrow cells with it, and use it to head row numbers.
_COMMENT = re.compile(r"\s*(#(?!#*[,;]|N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//|```)")
_CHUNK_CHARACTERS = 2**20


@dataclasses.dataclass(frozen=True)
class Text:
    path: str
    content: str

    def chunks(self, first: int = 1) -> Iterator[tuple[int, list[str]]]:
        """Runs of lines from line `first` on, each with the number of its first line."""
        start, number = 0, 1
        while start < len(self.content):
            end = self.content.find("\n", start + _CHUNK_CHARACTERS)
            end = len(self.content) if end < 0 else end
            lines = self.content[start:end].split("\n")
            if number + len(lines) > first:
                yield max(number, first), lines[max(first - number, 0) :]
            start, number = end + 1, number + len(lines)

    def lines(self, first: int = 1) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, with their numbers."""
        for start, lines in self.chunks(first):
            yield from ((number, line) for number, line in enumerate(lines, start) if line.strip())


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def decode(path: str, data: bytearray) -> Text:
    _check_is_text(data)
    return Text(path, _tidied(_characters(data), 1).removesuffix("\x1a"))


def stream_lines(stream: IO[bytes], longest: int) -> Iterator[tuple[int, str]]:
    """The lines with their numbers, as `decode` would give them, in bounded memory."""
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
        *lines, rest = _tidied(whole, number).split("\n")
        data, rest = following, rest + text[len(whole) :][:longest]
        yield from enumerate(lines, number)
        number += len(lines)
        if len(rest) > longest:
            raise FileFormatError(f"this line is longer than the limit of {longest:,} characters", number)


def _check_is_text(data: bytes | bytearray) -> None:
    for magic, description in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise FileFormatError(f"this is {description}")
    if data[257:262] == b"ustar":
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
