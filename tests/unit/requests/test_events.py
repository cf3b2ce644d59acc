"""The records that cancel a request or extend a pool."""

import json
from datetime import date

import pyarrow as pa
import pytest

from allocator.errors import InputError
from allocator.requests.blocks import Block
from allocator.requests.objects import decode_any
from allocator.requests.record import Adjust, Cancel, Extend
from allocator.state.packing import pack, unpack
from tests.unit.requests.samples import decoder, records_in
from tests.unit.requests.test_tables import read_json


def controls(records):
    (decoded,) = decode_any(records, decoder())
    assert not decoded.dead_letters
    stored = decoded._replace(blocks=[unpack(pack(block), Block) for block in decoded.blocks])
    return [record.get("control") for record in records_in(stored)]


@pytest.mark.parametrize("form", [list, read_json], ids=["records", "table"])
@pytest.mark.parametrize(
    ("fields", "control"),
    [
        ({"cancel": "r17"}, Cancel("r17")),
        ({"cancel": 17}, Cancel("17")),
        ({"cancel": 17.0, "options": None, "extend": None}, Cancel("17")),
        ({"extend": "2026-04-15"}, Extend("2026-04-15")),
        ({"extend": "2026-04-15T18:00:00Z"}, Extend("2026-04-15T18:00:00+00:00")),
        ({"options": [], "cancel": True, "extend": "never"}, None),
        ({"adjust": {"revenue": 1}, "cancel": "r17"}, Adjust(1, {})),
    ],
)
def test_cancel_and_extend_are_events_only_where_they_stand_alone(form, fields, control):
    assert controls(form([{"id": "e"} | fields])) == [control]


def test_a_date_extends_as_its_text_does():
    records = [{"id": "e", "extend": date(2026, 4, 15)}]
    assert controls(records) == controls(pa.Table.from_pylist(records)) == [Extend("2026-04-15")]


@pytest.mark.parametrize("form", [list, read_json], ids=["records", "table"])
@pytest.mark.parametrize(
    ("fields", "detail"),
    [
        ({"cancel": ""}, "cancel: expected text"),
        ({"cancel": True}, "cancel: expected text"),
        ({"cancel": ["r1"]}, "cancel: expected text"),
        ({"extend": "15/04/2026"}, "extend: expected a date such as"),
        ({"extend": 30}, "extend: expected a date such as"),
        ({"cancel": "r1", "extend": "2026-04-15"}, "extend: a record cannot have cancel too"),
        ({"cancel": None, "user": 1}, "options: missing"),
    ],
)
def test_a_bad_event_is_a_dead_letter_that_names_its_field(form, fields, detail):
    (decoded,) = decode_any(form([{"id": "e"} | fields]), decoder())
    (letter,) = decoded.dead_letters
    assert (letter.reason, letter.detail[: len(detail)], json.loads(letter.raw)["id"]) == ("bad_field", detail, "e")


def test_an_exports_own_cancel_column_makes_no_events():
    columns = {"id": ["r1"], "revenue": [1], "cancel": ["r1"]}
    assert controls(pa.table(columns | {"channel": ["a"]})) == [None]
    with pytest.raises(InputError, match='no column "channel"'):
        controls(pa.table(columns))
