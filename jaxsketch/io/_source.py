"""The bytes of a file, decompressed, and never more of them than the limit allows."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from jaxsketch.io._errors import FileFormatError
from jaxsketch.io._limits import TEXT_OVERHEAD, check_bytes

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
DECOMPRESSION_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_CHUNK_BYTES = 2**20


@contextlib.contextmanager
def opened(path: str) -> Iterator[tuple[IO[bytes], int]]:
    """The decompressed stream, and the least memory that its whole content will need.

    Compression is known by the content, not the name. The file need not be seekable.
    """
    with open(path, "rb") as file:
        start = file.peek(16)
        decompress = next((d for magic, d in _DECOMPRESSORS.items() if re.match(magic, start)), None)
        if decompress is None:
            yield file, _overhead(start) * os.fstat(file.fileno()).st_size
            return
        try:
            with decompress(file) as stream:
                yield stream, os.fstat(file.fileno()).st_size
        except DECOMPRESSION_ERRORS as error:
            raise FileFormatError(f"the compressed data is damaged or cut short ({error})") from None


def read_bytes(path: str, max_bytes: int) -> bytearray:
    with opened(path) as (stream, needed):
        check_bytes(needed, max_bytes, "reading this file")
        return read_stream(stream, max_bytes)


def read_stream(stream: IO[bytes], max_bytes: int) -> bytearray:
    data = bytearray()
    while chunk := stream.read(_CHUNK_BYTES):
        data += chunk
        check_bytes(_overhead(data) * len(data), max_bytes, "just the start of this file")
    return data


def _overhead(start: bytes | bytearray) -> int:
    return 1 if start.startswith((NPY_MAGIC, *ZIP_MAGIC)) else TEXT_OVERHEAD
