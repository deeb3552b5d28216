"""What a reader says about a file: one line, with the place, the cause and the options that would help."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

Remedy = tuple[str, Any]

_LONGEST_QUOTE = 40


class FileFormatError(ValueError):
    """A file is broken, ambiguous or too large.

    Attributes:
        path: The file.
        line: The line at fault, counted from 1, or None if the fault is not in one line.
        cause: What is wrong.
        remedies: (option, value) pairs, of which one may settle the matter.
    """

    def __init__(self, cause: str, line: int | None = None, *remedies: Remedy) -> None:
        super().__init__(cause, line, *remedies)
        self.path = ""
        self.cause, self.line, self.remedies = cause, line, remedies

    def __str__(self) -> str:
        return self.describe(lambda option, value: f"{option}={value!r}")

    def describe(self, spell: Callable[[str, Any], str]) -> str:
        """The message, with each remedy written as `spell(option, value)`."""
        advice = " or ".join(spell(*remedy) for remedy in self.remedies)
        return locate(self.path, self.line, f"{self.cause}; pass {advice}" if advice else self.cause)


class FileWarning(UserWarning):
    """A file was read, but a part of it was left out or it may be incomplete."""


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[str]:
    if not isinstance(path, str | bytes | os.PathLike):
        raise ValueError(f"path is of type {type(path).__name__}; pass the name of a file.")
    try:
        yield os.fsdecode(path)
    except FileFormatError as error:
        error.path = os.fsdecode(path)
        raise


def warn(path: str, line: int | None, cause: str) -> None:
    warnings.warn(locate(path, line, cause), FileWarning, stacklevel=2)


def locate(path: str, line: int | None, message: str) -> str:
    name = path if path.isprintable() else repr(path)
    return f"{name}: {message}" if line is None else f"{name}, line {line}: {message}"


def quote(text: str) -> str:
    """A file's own text, short and without control characters."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
