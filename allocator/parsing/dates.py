"""Read dates and times as spreadsheets write them: 2026/3/8, 08.03.2026 9:05, 8 Mar 2026, March 8, 2026 2:05 PM."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from functools import lru_cache

from dateutil import parser

_LONGEST = 100  # No date has more characters, and dateutil is slow on long text.
_BEFORE_CLOCK = re.compile(r"(?:,? |T)(?=\d\d?:\d\d)")
_UTC = re.compile(r" ?(UTC|GMT)$")
_NAME_AND_OFFSET = re.compile(
    r"(?<![A-Z])(?![AP]M\b)[A-Z]+ ?[-+]"
)  # dateutil reads UTC+3 and CET+1 with the other sign.
_DAY_FIRST = re.compile(r"(\d\d?)\.\d\d?\.\d{4}")
_EITHER_ORDER = re.compile(r"\d\d?[/. -]\d\d?[/. -]\d{2,4}\b")
# dateutil takes what a text leaves out from a default. Two defaults that differ in every part expose that.
_DEFAULTS = datetime(2001, 1, 1), datetime(2002, 3, 28)


class AmbiguousDateError(ValueError):
    """A date such as 03/04/2026. So is 25/03/2026, since accepting it would read only some of a file's dates."""


def parse_date(written: str) -> date:
    """Return a date, or a datetime if the text has a time of day. Raise ValueError if a part is missing or unclear."""
    if len(text := " ".join(written.upper().split())) > _LONGEST:
        raise ValueError("the text is too long")
    with suppress(ValueError):
        return (date if len(text) <= len("2026-03-08") else datetime).fromisoformat(_UTC.sub("Z", text))
    day, *clock = _BEFORE_CLOCK.split(text, maxsplit=1)
    try:
        return datetime.combine(_day(day), _clock(*clock)) if clock else _day(day)
    except ArithmeticError:
        raise ValueError("a number is too large") from None


# A log repeats its days and times of day, and dateutil takes some 50 µs for each, so the two are cached apart.
@lru_cache(maxsize=1 << 12)
def _day(text: str) -> date:
    day_first = _DAY_FIRST.fullmatch(text)
    if not day_first and _EITHER_ORDER.match(text):
        raise AmbiguousDateError(text)
    found, other = (parser.parse(text, default=each, dayfirst=bool(day_first), tzinfos=_zone) for each in _DEFAULTS)
    if found != other or str(found.year) not in text or found.timetz() != time():
        raise ValueError("expected a day, a month and a year of four digits")
    if day_first and found.day != int(day_first[1]):  # dateutil swaps the two in 03.25.2026
        raise ValueError("there is no such month")
    return found.date()


@lru_cache(maxsize=1 << 17)
def _clock(text: str) -> time:
    found = parser.parse(text, default=_DEFAULTS[0], tzinfos=_zone)
    if found.date() != _DEFAULTS[0].date() or _NAME_AND_OFFSET.search(text):
        raise ValueError("expected a time of day, and at most an offset")
    return found.timetz()


def _zone(name: str | None, offset: int | None) -> timezone | None:
    """Accept UTC and offsets only, since a name such as CST or IST stands for several zones."""
    if offset is None and name:
        raise ValueError(f"unknown time zone {name}")
    return None if offset is None else timezone(timedelta(seconds=offset))
