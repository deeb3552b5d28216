"""Refusing what would not fit in memory, before any of it is allocated."""

import math
import numbers
from typing import Any

from jaxsketch.io._errors import FileFormatError

# Text is held as bytes, as a string and as numbers at once.
TEXT_OVERHEAD = 4
# An empty sparse matrix costs little to store, but nothing can be done with it without a few dozen vectors.
BYTES_PER_ROW = 256
_BYTES_PER_ENTRY = 16
_INDEX_LIMIT = 2**31


def check_limit(max_bytes: Any) -> int:
    if not isinstance(max_bytes, numbers.Real) or not 1 <= float(max_bytes) < float("inf"):
        raise ValueError(f"max_bytes={max_bytes!r} must be a positive number, such as 2**34.")
    return int(max_bytes)  # type: ignore[call-overload]


def check_bytes(needed: int, max_bytes: int, subject: str, line: int | None = None) -> None:
    if needed > max_bytes:
        cause = f"{subject} needs {_size(needed)} of memory, and the limit is {_size(max_bytes)}"
        # No machine could follow advice beyond a few terabytes.
        remedies = [("max_bytes", 1 << (needed - 1).bit_length())] if needed <= 2**42 else []
        raise FileFormatError(cause, line, *remedies)


def check_dense(shape: tuple[int, ...], itemsize: int, max_bytes: int, line: int | None = None) -> None:
    needed = itemsize * math.prod(max(size, 1) for size in shape)
    check_bytes(needed, max_bytes, f"an array of size {dimensions(shape)}", line)


def check_sparse(shape: tuple[int, int], entries: int, max_bytes: int, line: int | None = None) -> None:
    subject = f"a sparse matrix of size {dimensions(shape)} with {entries:,} stored"
    if max(*shape, entries) >= _INDEX_LIMIT:
        raise FileFormatError(f"{subject} is too large: each of these must be below 2**31", line)
    check_bytes(BYTES_PER_ROW * max(shape) + _BYTES_PER_ENTRY * entries, max_bytes, subject, line)


def dimensions(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def _size(count: int) -> str:
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if count >= 2**power:
            return f"{count / 2**power:.4g} {unit}" if count < 2**100 else "more than 2**100 bytes"
    return f"{count} bytes"
