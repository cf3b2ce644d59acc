"""Read numbers as spreadsheets write them: 7,000 or 7.000 or 7 000, 4,2, (4.20), 4.20-, 93 %, $5."""

import re
from collections.abc import Iterable
from typing import Literal

from allocator.errors import shown

DecimalMark = Literal[".", ",", ""]  # It is empty where a file does not show which mark it uses.

CURRENCY_SIGNS = "$€£¥"
_SPACES = " \u00a0\u202f\u2009"
_LONGEST = 400  # No float has more characters, even written out in full.
_CURRENCY = re.compile(rf"^([-+(]?)[{CURRENCY_SIGNS}][{_SPACES}]?|[{_SPACES}]?[{CURRENCY_SIGNS}](?=\)?$)")
_DIGITS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}'’{_SPACES}])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?(e[-+]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


class AmbiguousNumberError(ValueError):
    """A number such as 1,234 in a file that does not show its decimal mark."""


def plain_number(written: str, mark: DecimalMark) -> str | None:
    """Return the number in the form that `float` reads, with its % if it has one, or None if it is no number.

    `mark` settles only what could be read both ways.
    """
    readings = _readings(written)
    if len(set(readings.values())) < 2:
        return next(iter(readings.values()), None)
    if not mark:
        raise AmbiguousNumberError(
            f"{written.strip()} could be {' or '.join(readings.values())}, and no other number shows the file's "
            "decimal mark; write it without a thousands separator, or with one more decimal"
        )
    return readings[mark]


def written_float(written: str, mark: DecimalMark) -> float | None:
    """Return the number's value, with 93% as 0.93, or None if it is no number."""
    if (plain := plain_number(written, mark)) is None:
        return None
    if not plain.endswith("%"):
        return float(plain)
    return float(plain[:-1]) / 100 if "e" in plain else float(f"{plain[:-1]}e-2")


def decimal_mark(cells: Iterable[str], delimiter: str) -> DecimalMark:
    """Return the mark that the unambiguous numbers show. Failing that, commas between cells imply points."""
    shown = {next(iter(readings)) for readings in map(_readings, set(cells)) if len(readings) == 1}
    if len(shown) == 1:
        return "." if "." in shown else ","
    return "." if delimiter == "," else ""


def currency_sign(written: str) -> str:
    """Return the currency sign of a number, or "" if it has none or is no number."""
    found = _CURRENCY.search(written.strip().replace("−", "-")) if _readings(written) else None
    return found[0].strip(f"-+({_SPACES}") if found else ""


class Currencies:
    """Refuses a second currency sign in a column, since signs are dropped and nothing converts the amounts."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[str, str]] = {}

    def fault(self, column: str, cell: str) -> str | None:
        """Note a cell. Return the cause and the remedy if its sign differs from the first that its column had."""
        if not any(sign in cell for sign in CURRENCY_SIGNS) or not (sign := currency_sign(cell)):
            return None
        first, example = self._first.setdefault(column, (sign, cell))
        if sign == first:
            return None
        return f"{shown(cell)} and {shown(example)} have different currency signs; convert the column to one currency"


def _readings(written: str) -> dict[str, str]:
    """Return the plain form of the number under each decimal mark that it is valid with."""
    if len(written) > _LONGEST:
        return {}
    text = _CURRENCY.sub(lambda found: found[1] or "", written.strip().replace("−", "-"), count=1)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    percent = "%" * text.endswith("%")
    text = text.removesuffix("%").rstrip().lower()
    return {
        mark: (text.replace(found[2], "") if found[2] else text).replace(",", ".") + percent
        for mark, digits in _DIGITS.items()
        if (found := digits.fullmatch(text))
    }
