"""Numbers as spreadsheets write them: 7,000 or 7.000 or 7 000, 4,2, (4.20), 4.20-, 93 %, $5."""

import re
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal[".", ",", ""]  # empty where a file does not show which it uses

_SPACES = " \u00a0\u202f\u2009"
_LONGEST = 400  # longer than any float written out in full
_CURRENCY = re.compile(rf"^([-+(]?)[$€£¥][{_SPACES}]?|[{_SPACES}]?[$€£¥](?=\)?$)")
_DIGITS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}'’{_SPACES}])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?(e[-+]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


class AmbiguousNumberError(ValueError):
    """Such as 1,234 in a file that does not show its decimal mark."""


def plain_number(written: str, mark: DecimalMark) -> str | None:
    """The number as `float` reads it, with its % if it has one; None if it is no number.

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
    if (plain := plain_number(written, mark)) is None:
        return None
    if not plain.endswith("%"):
        return float(plain)
    return float(plain[:-1]) / 100 if "e" in plain else float(f"{plain[:-1]}e-2")


def decimal_mark(cells: Iterable[str], delimiter: str) -> DecimalMark:
    """The mark shown by the numbers that can be read only one way. Failing that, commas between cells imply points."""
    shown = {next(iter(readings)) for readings in map(_readings, set(cells)) if len(readings) == 1}
    if len(shown) == 1:
        return "." if "." in shown else ","
    return "." if delimiter == "," else ""


def _readings(written: str) -> dict[str, str]:
    """The plain form under each decimal mark that makes sense of it."""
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
