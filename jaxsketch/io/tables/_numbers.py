"""Numbers as people write them: with either decimal mark, grouped digits, or an imaginary part."""

import cmath
import decimal
import enum
import re
import string
from collections.abc import Iterable

from jaxsketch._internal._choices import DECIMAL_MARKS
from jaxsketch.io._errors import FileFormatError, quote

# Spreadsheets round longer integers, and write them with an exponent.
LARGEST_SAFE_ID = 10**11

_LONGEST_NUMBER = 400
_PLAIN = str.maketrans("−–－＋．\u00a0\u202f\u2009’", "---+.   '")
_SIMPLE = re.compile(r"-?\d++(\.\d*+)?(e[-+]?\d++)?")
_WORD_STARTS = frozenset(string.ascii_letters) - {"i", "I"}
_MISSING = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "?", "-", "--", "."])
# Meant as a number, and so neither a title nor a label, but without a value that is safe to assume.
_UNUSABLE = re.compile(
    r"[-+]?(inf|infinity|∞)|#(div/0!|value!|ref!|num!|name\?|null!|#+)"
    r"|\(\d[\d.,]*\)|\d[\d.,]*(-| ?[$€£¥])|-?[$€£¥] ?-?\d[\d.,]*",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    NUMBER = enum.auto()
    MISSING = enum.auto()
    WORDS = enum.auto()


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    unsigned = rf"(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    signed = rf"[-+]?{unsigned}"
    return re.compile(
        rf"(?P<real>{signed})(?P<percent> ?%)?"
        rf"|\(?(?:(?P<first>{signed}) ?(?=[-+]))?(?P<imaginary>(?:[-+] ?)?{unsigned})[ij]\)?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _value(cell: str, mark: str) -> float | complex | None:
    match = len(cell) <= _LONGEST_NUMBER and _GRAMMARS[mark].fullmatch(cell.translate(_PLAIN))
    if not match:
        return None

    def real(digits: str) -> float:
        return float(re.sub(rf"[^\d{mark}eEdD-]", "", digits).replace(mark, ".").lower().replace("d", "e"))

    if match["real"]:
        return real(match["real"]) / (100 if match["percent"] else 1)
    return complex(real(match["first"] or "0"), real(match["imaginary"]))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def kind_of(cell: str) -> Kind:
    if cell.isdecimal() or (len(cell) <= _LONGEST_NUMBER and _SIMPLE.fullmatch(cell)):
        return Kind.NUMBER
    if is_missing(cell):
        return Kind.MISSING
    if cell[0] in _WORD_STARTS:
        return Kind.WORDS
    plain = cell.translate(_PLAIN)
    patterns = (*_GRAMMARS.values(), _UNUSABLE)
    is_number = len(cell) <= _LONGEST_NUMBER and any(pattern.fullmatch(plain) for pattern in patterns)
    return Kind.NUMBER if is_number else Kind.WORDS


def parse_number(cell: str, mark: str, line: int, column: int) -> float | complex:
    """A finite number, or NaN for a cell that is marked as missing."""
    if is_missing(cell):
        return float("nan")
    value = float(cell) if mark == "." and _SIMPLE.fullmatch(cell) else _value(cell, mark)
    if value is not None and cmath.isfinite(value):
        return value
    if value is not None or "inf" in cell.lower()[:4]:
        problem = "is not a finite number"
    elif any(_value(cell, other) is not None for other in DECIMAL_MARKS):
        problem = f"is not a number where the decimal mark is {mark!r}"
    else:
        problem = "is not a number"
    raise FileFormatError(f"{quote(cell)} in column {column + 1} {problem}", line)


def with_digits_for_truth(content: str) -> str:
    """True and false as 1 and 0, where they stand between separators."""
    return re.sub(r"(?i)(?<![\w-])(?:(true)|false)(?![\w-])", lambda word: "1" if word[1] else "0", content)


def whole_number(cell: str) -> int | None:
    """The exact value of a cell such as 12, 12.0 or 1.2e+01, if it is a whole number and not negative."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    if cell.isdecimal():
        return int(cell)
    if not re.fullmatch(r"\+?\d+(\.\d*)?([eE][-+]?\d{1,3})?", cell):
        return None
    value = decimal.Decimal(cell)
    is_complete = value < LARGEST_SAFE_ID or (
        value < 2**53 and len(value.as_tuple().digits) > value.adjusted()
    )
    return int(value) if is_complete and value == int(value) else None


def find_decimal_mark(rows: Iterable[tuple[int, list[str]]], delimiter: str) -> str:
    """The mark of the first cell that can be read in only one way.

    Failing that, all cells are like 1.234 or 1,234, and the mark that goes with the delimiter is accepted.
    """
    usual = "," if delimiter == ";" else "."
    doubt = None
    for line, cells in rows:
        for cell in cells:
            if "." in cell or "," in cell:
                marks = [mark for mark in DECIMAL_MARKS if _value(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                if marks and usual not in cell and doubt is None:
                    cause = f"{quote(cell)} may have a decimal mark or a thousands separator"
                    doubt = FileFormatError(cause, line, *[("decimal", mark) for mark in DECIMAL_MARKS])
    if doubt is not None:
        raise doubt
    return usual
