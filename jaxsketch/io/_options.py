"""The options that all readers share, checked once."""

import dataclasses

from jaxsketch._internal._checks import check_choice
from jaxsketch._internal._choices import DECIMAL_MARKS, FORMATS
from jaxsketch.io._limits import check_limit


@dataclasses.dataclass(frozen=True)
class Options:
    format: str
    header: bool | None
    row_labels: bool | None
    delimiter: str | None
    decimal: str | None
    name: str | None
    weighted: bool | None
    max_bytes: int
    allow_missing: bool = False
    truth_values: bool = False

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, DECIMAL_MARKS)
        for option in ("header", "row_labels", "weighted"):
            # In pandas, header=0 means that there is one.
            if not isinstance(value := getattr(self, option), bool | None):
                raise ValueError(f"{option}={value!r} must be True or False.")
        mark = self.delimiter
        if mark is not None and (
            not isinstance(mark, str) or len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0.+-'
        ):
            raise ValueError(f"delimiter={mark!r} must be one character that no number holds, such as ';'.")
        object.__setattr__(self, "max_bytes", check_limit(self.max_bytes))
