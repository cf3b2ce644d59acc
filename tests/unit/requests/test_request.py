import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.record import parse_record
from allocator.requests.times import parse_time


@pytest.mark.parametrize(
    ("raw", "reason", "detail"),
    [
        (b'{"id": "r", ', "bad_json", "at character 13"),
        (b'{"id": "\xff"}', "bad_json", "byte 9 is not UTF-8"),
        (b"[" * 100_000, "bad_json", "nested too deeply"),
        (b"[]", "bad_field", "the record: expected an object"),
        (b'{"options": []}', "bad_field", "id: missing"),
        (b'{"ID": 1, "options": []}', "bad_field", 'id: missing; rename "ID"'),
        (b'{"id": true, "options": []}', "bad_field", "id: expected text"),
        (b'{"id": "r", "options": [], "amend": {}}', "bad_field", "send two records"),
        (b'{"id": "r", "adjust": {"use": {}}}', "bad_field", 'unknown key "use"'),
        (
            b'{"id": 1, "options": [{"channel": "a", "revenue": "n/a"}]}',
            "bad_field",
            'revenue: expected a number, got "n/a"',
        ),
        (
            b'{"id": 1, "options": [{"channel": "a", "revenue": 1, "uses": {"b": -1}}]}',
            "bad_field",
            "options[0].uses.b",
        ),
        (b'{"id": 1, "options": [{"channel": "a", "revenue": 1, "Uses": {"a": 1}}]}', "bad_field", 'has "Uses" and no'),
        (b" " * (2**20 + 1), "too_large", "1,048,577 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_record_is_refused_with_its_field_and_cause(raw, reason, detail):
    with pytest.raises(BadRecord) as raised:
        parse_record(raw)
    assert raised.value.reason == reason
    assert detail in raised.value.detail


@pytest.mark.parametrize(
    "written",
    [
        "2026-03-08T14:05:00Z",
        "2026-03-08t15:05:00+01:00",
        "2026-03-08 14:05:00 UTC",
        "2026-03-08 14:05:00 utc",
        "2026-03-08 11:05",
        "2026/03/08 11:05:00",
        "2026-3-8 11:05",
        "08.03.2026 11:05",
        "8 Mar 2026 11:05:00",
        "08-MAR-2026 2:05 PM GMT",
        "2026-03-08 02:05:00.000 PM +00:00",
        "March 8, 2026, 11:05\u202fam",
        "202603081105",
        20260308110500,
        "1772978700",
        "1772978700,0",
        1772978700.0,
        1772978700000,
    ],
)
def test_a_time_is_iso_text_or_an_epoch_and_local_without_an_offset(written):
    expected = datetime(2026, 3, 8, 14, 5, tzinfo=UTC).timestamp() * 10**6
    assert parse_time(written, ZoneInfo("America/Sao_Paulo")) == expected


@pytest.mark.parametrize("written", ["03/04/2026 10:00", "3-4-2026", "03.04.26"])
def test_a_date_that_could_be_either_way_round_is_refused(written):
    with pytest.raises(BadRecord, match="day and month could be either way round"):
        parse_time(written, UTC)


@pytest.mark.parametrize("written", ["2026-03-08 13:05 PM", "2026-03-08 9:05 EST", "8 Foo 2026", "30.02.2026", "2E+12"])
def test_a_time_that_is_not_understood_is_refused(written):
    with pytest.raises(BadRecord, match="time: cannot read"):
        parse_time(written, UTC)


def test_midnight_and_noon_on_a_clock_of_twelve_hours():
    assert [parse_time(f"1970-01-01 12:00 {half}", UTC) for half in ("AM", "PM")] == [0, 12 * 3600 * 10**6]


def test_a_whole_number_is_a_name_however_it_is_written():
    assert parse_record(b'{"id": 17.0, "options": []}').id == "17"


def test_a_dead_letter_keeps_bytes_that_are_not_utf8_in_base64():
    assert json.loads(DeadLetter("bad_json", "", "log:1", b"\xff").to_json())["raw_base64"] == "/w=="
