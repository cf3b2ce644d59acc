"""Dates and times as spreadsheets write them: 2026/3/8, 08.03.2026 9:05, 8 Mar 2026, March 8, 2026 2:05 PM."""

import re

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NUMBER_OF = {name[:length]: number for number, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)}
_CLOCK = (
    r"(?:,? +|T)(?P<hour>\d\d?)(?P<minutes>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[AP]M)? ?(?P<offset>Z|[-+][\d:]+)?"
)
_FORMS = [
    re.compile(f"{day}(?:{_CLOCK})?", re.ASCII)
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",  # where points are used, the day comes first
        r"(?P<day>\d\d?)[- ](?P<month>[A-Z]{3,9})[- ](?P<year>\d{4})",
        r"(?P<month>[A-Z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_EITHER_WAY = re.compile(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}\b")
_ZONE_NAME = re.compile(r" ?(UTC|GMT)$")


def iso_text(written: str) -> str:
    """The same moment as `fromisoformat` reads it. Text in none of these forms stays, for that to judge."""
    text = _ZONE_NAME.sub("Z", " ".join(written.upper().split()))
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if found is None:
        return text
    month = _NUMBER_OF.get(found["month"].lower(), found["month"])
    day = f"{found['year']}-{month:0>2}-{found['day']:0>2}"
    if found["hour"] is None:
        return day
    hour = int(found["hour"])
    if found["half"]:
        if not 1 <= hour <= 12:
            return text
        hour = hour % 12 + 12 * (found["half"] == "PM")
    return f"{day}T{hour:02}{found['minutes']}{found['offset'] or ''}"


def is_ambiguous(written: str) -> bool:
    """Such as 03/04/2026. So is 25/03/2026: to accept it would be to read only some of a file's dates."""
    return _EITHER_WAY.match(iso_text(written)) is not None
