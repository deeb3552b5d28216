"""Results for people and for programs."""

import json
import math
import sys
from collections.abc import Sequence
from typing import Any

Number = float | complex

_MOST_DIGITS = 15
_STATUS_WIDTH = 24


def show_status(text: str) -> None:
    """On a terminal, in place of the last. An empty text clears the line."""
    if sys.stderr.isatty():
        print(f"\r{text and f'{text} ...':{_STATUS_WIDTH}}\r", end="", file=sys.stderr, flush=True)


def complain(severity: str, message: str) -> None:
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    print(f"jaxsketch: {severity}: {line}", file=sys.stderr)


def device_name(device: Any) -> str:
    name = f"{device.platform}:{device.id}"
    return name if device.device_kind == device.platform else f"{name} ({device.device_kind})"


def format_number(value: Number, error: float = 0.0, digits: int = _MOST_DIGITS) -> str:
    """Down to the second digit of the error, with at most `digits` digits."""
    if isinstance(value, complex):
        real, imag = (format_number(part, error, digits) for part in (value.real, abs(value.imag)))
        return f"{real} {'-' if value.imag < 0 else '+'} {imag}i"
    if not math.isfinite(value) or value == 0:
        return f"{value + 0:g}"
    first = math.floor(math.log10(abs(value)))
    is_sampled = 0 < error < math.inf
    last = max(first - digits + 1, math.floor(math.log10(error)) - 1 if is_sampled else -400)
    if not -5 <= first < digits:
        mantissa, exponent = f"{value:.{max(0, first - last)}e}".split("e")
        return f"{mantissa if is_sampled else _trimmed(mantissa)}e{exponent}"
    text = f"{value:,.{max(0, -last)}f}"
    return text if is_sampled else _trimmed(text)


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text


def print_columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps({name: _plain(value) for name, value in fields.items()}, allow_nan=False))


def _plain(value: Any) -> Any:
    """JSON has neither complex numbers nor infinity."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value
