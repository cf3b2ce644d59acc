"""Write a workbook's cell as the text that a CSV file would hold: its full value, in the kind that its format shows."""

import re
from datetime import date, datetime, time
from functools import lru_cache
from typing import NamedTuple

from allocator.parsing.numbers import CURRENCY_SIGNS

_LINE_BREAK = re.compile(r"[\r\n\0]|_x000D_")
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')
_PADDING = re.compile(r"[_*].")
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_DIGITS = 15  # A spreadsheet keeps and shows so many, which hides the error of sums such as 0.1 + 0.2.


class NumberFormat(NamedTuple):
    """What a cell's format adds to its value."""

    scale: int
    percent: str
    currency: str
    width: int  # A format such as 00000 keeps the leading zeros of a postal code.
    has_clock: bool


@lru_cache(maxsize=1 << 10)
def number_format(code: str) -> NumberFormat:
    shown = _PADDING.sub("", code[:255].partition(";")[0])
    active = _LITERAL.sub("", shown)
    currency = next((sign for sign in shown.replace("[$", "[") if sign in CURRENCY_SIGNS), "")
    width = len(shown) if set(shown) == {"0"} else 0
    return NumberFormat(100 if "%" in active else 1, "%" * ("%" in shown), currency, width, "h" in active.lower())


def cell_text(value: object, style: NumberFormat) -> str:
    """Return a cell on one line. Dates are ISO 8601, and a percentage keeps its sign, since 93% may be a share."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _number(value * style.scale).zfill(style.width) + style.percent
    if isinstance(value, datetime) and value.time() == time() and not style.has_clock:
        value = value.date()
    if isinstance(value, date | time):
        return value.isoformat()
    text = str(value)
    return " ".join(filter(None, map(str.strip, _LINE_BREAK.split(text))))


def _number(value: float) -> str:
    text = f"{value:.{_DIGITS}G}"
    if isinstance(value, int) and float(text) != value:
        return str(value)  # No spreadsheet has rounded this id, since it has more digits than one keeps.
    return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text  # Beside a text such as 4,2, 1.234 would be 1234.
