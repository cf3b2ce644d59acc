from datetime import UTC, date, datetime

import pytest

from allocator.parsing.dates import AmbiguousDateError, parse_date


@pytest.mark.parametrize(
    "written", ["2026-09-08", "2026/9/8", "2026.09.08", "8.9.2026", "8 Sept 2026", "08-SEP-2026", "September 8, 2026"]
)
def test_a_day_with_no_clock_stays_a_date(written):
    assert parse_date(written) == date(2026, 9, 8)


@pytest.mark.parametrize("clock", ["14:05 UTC", "2:05PM Z", "14:05:00,0 gmt", "9:05 -05:00", "19:35+0530"])
def test_an_offset_is_kept(clock):
    assert parse_date(f"8 Mar 2026 {clock}") == datetime(2026, 3, 8, 14, 5, tzinfo=UTC)


@pytest.mark.parametrize("written", ["03/04/2026", "25/03/2026 9:05", "03.04.26", "3 4 2026", "26-03-08"])
def test_a_date_that_could_be_in_another_order_is_ambiguous(written):
    with pytest.raises(AmbiguousDateError):
        parse_date(written)


@pytest.mark.parametrize(
    "written",
    [
        *("", "14:05", "2026", "2026-03", "March 2026", "8 March", "8 March 14:05", "Monday", "Monday March 2026"),
        *("8 Mar 26", "260308", "03.25.2026", "2026/25/03", "8 Mar 2026 14", "8 Mar 2026 14:05 2027"),
        *("8 Mar 2026 14:05 UTC+3", "8 Mar 2026 14:05 CET", "8 Mar 2026 14:05 +99:00", "8 Mar " + "9" * 40),
    ],
)
def test_nothing_is_filled_in_or_guessed(written):
    with pytest.raises(ValueError):
        parse_date(written)


@pytest.mark.parametrize("zone", ["CET+01:00", "GMT +03:00", "UTC-3", "PM EST-5"])
def test_an_offset_after_a_zones_name_is_refused(zone):
    with pytest.raises(ValueError, match="at most an offset"):
        parse_date(f"2026/3/8 2:05 {zone}")
    assert parse_date("2026/3/8 2:05 PM +01:00").isoformat() == "2026-03-08T14:05:00+01:00"


@pytest.mark.parametrize(
    ("written", "pattern", "meant"),
    [
        ("5/26/13", "%m/%d/%y %H:%M", date(2013, 5, 26)),
        ("5/26/13 9:05:07", "%m/%d/%y %H:%M", datetime(2013, 5, 26, 9, 5, 7)),
        ("14:05 26052013", "%H:%M %d%m%Y", datetime(2013, 5, 26, 14, 5)),
        ("2013-05-26", "%d-%b-%y", date(2013, 5, 26)),
    ],
)
def test_a_pattern_reads_its_days_with_any_clock_and_leaves_iso_dates_alone(written, pattern, meant):
    assert parse_date(written, pattern) == meant


@pytest.mark.parametrize("pattern", ["%d/%m", "%d/%d/%Y", "dd/mm/yyyy", "%d/%m/%Y %I:%M", "%d/%m/%Y %H:%M %Z"])
def test_a_pattern_that_would_lose_a_part_is_refused(pattern):
    with pytest.raises(ValueError, match=r"is not a pattern|would misread"):
        parse_date("1/2/2026 3:04", pattern)
