"""Read dates and times as spreadsheets write them: 2026/3/8, 08.03.2026 9:05, 8 Mar 2026, March 8, 2026 2:05 PM."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache

from dateutil import parser

from allocator.errors import shown

_LONGEST = 100  # No date has more characters, and dateutil is slow on long text.
_BEFORE_CLOCK = re.compile(r"(?:,? |T)(?=\d\d?:\d\d)")
_PLAIN_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_UTC = re.compile(r" ?(UTC|GMT)$")
_NAME_AND_OFFSET = re.compile(
    r"(?<![A-Z])(?![AP]M\b)[A-Z]+ ?[-+]"
)  # dateutil reads UTC+3 and CET+1 with the other sign.
_DAY_FIRST = re.compile(r"(\d\d?)\.\d\d?\.\d{4}")
_NEEDS_PATTERN = re.compile(r"\d\d?[/. -]\d\d?[/. -]\d{2,4}\b|(\d\d?[/. -]*[A-Z]+|[A-Z]+[/. -]*\d\d?\b)[/., -]*\d\d$")
_THREE_PARTS = re.compile(r"(?:\d+|[A-Z]+)([/., -]*)(?:\d+|[A-Z]+)([/., -]*)\d+")
_ORDERS = ("dmY", "mdY", "dmy", "mdy", "ymd", "Ymd", "dbY", "dby", "dBY", "dBy", "bdY", "bdy", "BdY", "Bdy")
_BEFORE_CLOCK_PATTERN, _CLOCK_PATTERN = re.compile(r"(?:,? +|T)(?=%[HI]:)"), re.compile("%[HIXc]")
# dateutil takes what a text leaves out from a default. Two defaults that differ in every part expose that.
_DEFAULTS = datetime(2001, 1, 1), datetime(2002, 3, 28)


class DateFormatError(ValueError):
    """A date that needs a `strptime` pattern, or another than the one given. The message is the cause.

    `patterns` are those that would read it.
    """

    def __init__(self, cause: str, day: str) -> None:
        super().__init__(cause)
        self.patterns = _patterns(day)

    def advice(self, setting: str) -> str:
        """Return the cause and the remedy. `setting` says how to give a pattern, as in "give --date-format {}"."""
        remedy = "write the year first, as in 2026-03-08"
        if self.patterns:
            remedy = f"{setting.format(' or '.join(map(shown, self.patterns)))}, or {remedy}"
        return f"{self}; {remedy}"


class AmbiguousDateError(DateFormatError):
    """A date such as 03/04/2026. So is 25/03/2026, since accepting it would read only some of a file's dates."""


def parse_date(written: str, date_format: str | None = None) -> date:
    """Return a date, or a datetime if the text has a time of day. Raise ValueError if a part is missing or unclear.

    With a `strptime` pattern, the text must match that or be ISO 8601. The pattern may leave out the time of day.
    """
    if len(text := " ".join(written.upper().split())) > _LONGEST:
        raise ValueError("the text is too long")
    day, *clock = _BEFORE_CLOCK.split(text, maxsplit=1)
    try:
        if date_format and (found := _by_pattern(text, day, clock, date_format)):
            return found
        with suppress(ValueError):
            return (date if len(text) <= len("2026-03-08") else datetime).fromisoformat(_UTC.sub("Z", text))
        if date_format:
            raise DateFormatError(f"it does not match the date format {shown(date_format)}", day)
        return datetime.combine(_day(day), _clock(*clock)) if clock else _day(day)
    except ArithmeticError:
        raise ValueError("a number is too large") from None


@lru_cache(maxsize=64)
def date_format_fault(date_format: str) -> str | None:
    """Return what is wrong with a `strptime` pattern and how to mend it, or None if it can be used."""
    example = datetime(2026, 11, 23, 14, 5, tzinfo=UTC)
    try:
        found = datetime.strptime(example.strftime(date_format), date_format)
    except (ValueError, re.error):
        found = None
    if found is None or found.date() != example.date():
        return f'{shown(date_format)} is not a pattern for a day, a month and a year; write one such as "%d/%m/%Y"'
    if "%Z" in date_format or found.hour not in (0, example.hour):  # strptime drops a zone's name, and PM without %p.
        return f"{shown(date_format)} would misread the time of day; use %H, or %I with %p, and %z in place of %Z"
    return None


def _by_pattern(text: str, day: str, clock: list[str], date_format: str) -> date | None:
    if fault := date_format_fault(date_format):
        raise DateFormatError(fault, day)
    with suppress(ValueError):
        found = _day_by_pattern(day, date_format)
        return datetime.combine(found, _clock(*clock)) if clock else found
    with suppress(ValueError):
        return datetime.strptime(text, date_format)
    return None


@lru_cache(maxsize=1 << 12)
def _day_by_pattern(text: str, date_format: str) -> date:
    """Read a day by the pattern's first part, since one column may have times with and without seconds, or none."""
    if date_format_fault(pattern := _BEFORE_CLOCK_PATTERN.split(date_format)[0]) or _CLOCK_PATTERN.search(pattern):
        raise ValueError("the pattern does not begin with the day")
    return datetime.strptime(text, pattern).date()


@lru_cache(maxsize=1 << 12)
def _patterns(day: str) -> tuple[str, ...]:
    """Return the usual patterns that read a day of three parts."""
    found = []
    if len(day) <= len("30 September, 2026") and (parts := _THREE_PARTS.fullmatch(day)):
        for order in _ORDERS:
            pattern = f"%{order[0]}{parts[1]}%{order[1]}{parts[2]}%{order[2]}"
            with suppress(ValueError):
                datetime.strptime(day, pattern)
                if "B" not in order or pattern.replace("B", "b") not in found:  # May is its own short form.
                    found.append(pattern)
    return tuple(found)


def _ambiguity(day: str) -> ValueError:
    """Return the true reason why a day cannot be read without a pattern."""
    patterns = _patterns(day)
    if not patterns:
        return ValueError("there is no such day")
    if {pattern[1] for pattern in patterns} >= {"d", "m"}:
        return AmbiguousDateError("its day and month could be either way round", day)
    if "%y" in patterns[0]:
        return AmbiguousDateError("its year has only two digits", day)
    first = "day" if patterns[0].startswith("%d") else "month"
    return AmbiguousDateError(f"it has the {first} first, which not every date written so can show", day)


# A log repeats its days and times of day, and dateutil takes some 50 µs for each, so the two are cached apart.
@lru_cache(maxsize=1 << 12)
def _day(text: str) -> date:
    day_first = _DAY_FIRST.fullmatch(text)
    if not day_first and _NEEDS_PATTERN.match(text):
        raise _ambiguity(text)
    found, other = (parser.parse(text, default=each, dayfirst=bool(day_first), tzinfos=_zone) for each in _DEFAULTS)
    if found != other or str(found.year) not in text or found.timetz() != time():
        raise ValueError("expected a day, a month and a year of four digits")
    if day_first and found.day != int(day_first[1]):  # dateutil swaps the two in 03.25.2026
        raise ValueError("there is no such month")
    return found.date()


@lru_cache(maxsize=1 << 17)
def _clock(text: str) -> time:
    if _PLAIN_CLOCK.fullmatch(text):
        return time.fromisoformat(text if text[2] == ":" else f"0{text}")
    found = parser.parse(text, default=_DEFAULTS[0], tzinfos=_zone)
    if found.date() != _DEFAULTS[0].date() or _NAME_AND_OFFSET.search(text):
        raise ValueError("expected a time of day, and at most an offset")
    return found.timetz()


def _zone(name: str | None, offset: int | None) -> timezone | None:
    """Accept UTC and offsets only, since a name such as CST or IST stands for several zones."""
    if offset is None and name:
        raise ValueError(f"unknown time zone {name}")
    return None if offset is None else timezone(timedelta(seconds=offset))
