"""Columns of digits that are codes, ids or dates, and no quantities."""

import re

from jaxsketch.io.tables._numbers import is_missing

_NAMES = frozenset(
    [
        "id",
        "ids",
        "code",
        "zip",
        "zipcode",
        "postal",
        "postcode",
        "plz",
        "fips",
        "phone",
        "telephone",
        "tel",
        "mobile",
        "fax",
        "ssn",
        "isbn",
        "ean",
        "sku",
        "date",
    ]
)
_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
# Quantities of so many digits seldom all have the same number of them. Beyond the second, floats lose digits.
_LONG, _LONGEST = 9, 15


def words_in(name: str) -> list[str]:
    """Of "userId" and "user_id" alike."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def kind_of_code(name: str, cells: list[str]) -> str | None:
    """Why they are no quantities, if they are none."""
    # A column with a gap may have been through floats.
    known = [re.sub(r"^\+|[.,]0$|\s", "", cell) for cell in set(cells) if not is_missing(cell)]
    if not known or not all(cell.isdecimal() for cell in known):
        return None
    lengths = set(map(len, known))
    if all(map(_DATE.fullmatch, known)):
        return "dates"
    if any(cell[0] == "0" and len(cell) > 2 for cell in known):
        return "codes with leading zeros"
    words = words_in(name)
    if words and (words[-1] in _NAMES or (words[0] in _NAMES and words[-1] in ("no", "nr", "num", "number"))):
        return "codes, by its name"
    is_round = 2 * sum(cell.endswith("00") for cell in known) > len(known)
    is_fixed = min(lengths) >= _LONG and (len(lengths) == 1 or any(cell[:1] == "+" for cell in cells))
    return "long codes" if not is_round and (is_fixed or max(lengths) > _LONGEST) else None
