"""Attributes reach a block, and Kafka, with the same values from every format."""

import io
import json
import random
from datetime import UTC, date, datetime
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pyarrow as pa
import pytest

from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.formats.detection import read_log
from allocator.formats.logs import decode_chunk
from allocator.requests import attribute_columns
from allocator.requests.blocks import Requests
from allocator.requests.dead_letters import BadRecord
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from allocator.requests.record import Request
from allocator.sequencing.attribute_values import value_hashes
from allocator.state.packing import pack, unpack
from pipelines.kafka.table_records import TableConverter
from tests.unit.formats.saving import csv_text, dead_letters, json_lines, parquet_bytes
from tests.unit.requests.samples import RESOURCES, long_rows, records_in, requests, wide_rows

NAMES = ("user", "page_id")
LIMITS = [{"per": name, "cap": 3} for name in NAMES]
POOLS = {"parcels": Pool("parcels", resources={name: {"limits": LIMITS} for name in RESOURCES}, policy="greedy")}
DECODER = Decoder.for_pools(POOLS)


def with_attributes():
    chance, users = random.Random(0), ["u7", "007", "Zoë", 'a "b" \\ c', "two\nlines", None]
    return [
        record | {"attributes": {"user": chance.choice(users), "page_id": chance.choice([0, 7, 2**62 + 1, None])}}
        for record in requests()
    ]


def flat(layout, records, header=str):
    return [
        row | {header(name): value for name, value in record["attributes"].items()}
        for record in records
        for row in layout([record])
    ]


def with_maps(records):
    maps = [[(name, None if v is None else str(v)) for name, v in record["attributes"].items()] for record in records]
    table = pa.Table.from_pylist(records).drop_columns("attributes")
    return table.append_column("attributes", pa.array(maps, pa.map_(pa.string(), pa.string())))


def prefixed(name):
    return f"attributes.{name}"


TABLES = {
    "wide csv": lambda records: csv_text(flat(wide_rows, records)),
    "long csv": lambda records: csv_text(flat(long_rows, records)),
    "csv with other headers": lambda records: csv_text(flat(wide_rows, records, lambda n: n.title().replace("_", " "))),
    "prefixed csv": lambda records: csv_text(flat(wide_rows, records, prefixed)),
    "prefixed csv in capitals": lambda records: csv_text(flat(long_rows, records, lambda n: prefixed(n).upper())),
    "wide parquet": lambda records: parquet_bytes(flat(wide_rows, records), row_group_size=7),
    "long parquet": lambda records: parquet_bytes(flat(long_rows, records, prefixed), row_group_size=7),
    "structs": lambda records: parquet_bytes(records, row_group_size=7),
    "flattened structs": lambda records: parquet_bytes(pa.Table.from_pylist(records).flatten()),
    "maps": lambda records: parquet_bytes(with_maps(records), row_group_size=7),
}


def chunks(data):
    return read_log(io.BytesIO(data.encode() if isinstance(data, str) else data), "log")


def read(data, decoder=DECODER):
    return [decode_chunk(chunk, decoder) for chunk in chunks(data)]


def contents(decoded):
    """Return the records, each with the hashes of its attributes in place of them."""
    decoded = list(decoded)
    blocks = [block.requests for part in decoded for block in part.blocks]
    hashes = np.concatenate([value_hashes(each.attributes, len(each), NAMES) for each in blocks]).reshape(-1, 2)
    return [record | {"attributes": row} for record, row in zip(records_in(*decoded), hashes.tolist(), strict=True)]


def attributes_in(decoded):
    return [record.get("attributes") for record in records_in(*decoded)]


def hashes_of(records):
    return [record["attributes"] for record in contents(decode_any(records, DECODER))]


def users(values):
    return [{"id": number, "options": [], "attributes": {"user": value}} for number, value in enumerate(values)]


def sent(data, pools):
    converter = TableConverter(pools)
    return b"\n".join(record for chunk in chunks(data) for record in converter.convert(chunk).records)


def test_json_keeps_each_requests_attributes_whether_or_not_it_has_escapes():
    assert records_in(*read(json_lines(with_attributes()))) == with_attributes()


@pytest.mark.parametrize("form", TABLES)
def test_every_format_gives_and_sends_the_values_that_json_lines_does(form):
    data, expected = TABLES[form](with_attributes()), contents(read(json_lines(with_attributes())))
    decoded = read(data)
    assert (contents(decoded), dead_letters(decoded), decoded[0].warnings) == (expected, [], ())
    assert contents(read(sent(data, POOLS))) == expected


@pytest.mark.parametrize("form", ["prefixed csv", "long parquet", "structs", "maps"])
def test_prefixed_and_nested_attributes_are_sent_without_the_contracts(form):
    data = TABLES[form](with_attributes())
    assert contents(read(sent(data, None))) == contents(read(data))


def test_a_nested_tables_events_are_sent_in_their_places():
    events = [{"id": "c", "cancel": "1000", "attributes": {"user": "u"}}, {"id": "e", "extend": "2026-04-15"}]
    records = [*with_attributes()[:3], *events, *with_attributes()[3:6]]
    table = pa.Table.from_struct_array(pa.array(records))
    expected = contents(read(json_lines(records)))
    assert contents(read(parquet_bytes(table))) == contents(read(sent(parquet_bytes(table), None))) == expected


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (pa.array([7.0, float("nan"), 3.5, 1e20, None, -0.0]), [7, None, 3.5, 10**20, None, 0]),
        (pa.array([2**64 - 1], pa.uint64()), [2**64 - 1]),
        (pa.array([Decimal("7.00"), Decimal("3.50")]), [7, 3.5]),
        (pa.array([Decimal(10**30 + 1)]), [10**30 + 1]),
        (pa.array([True, False]), [True, False]),
        (pa.array(["a", "", None, "a"]).dictionary_encode(), ["a", None, None, "a"]),
        (pa.array(["a", "\t"], pa.large_string()), ["a", "\t"]),
        (pa.array(["a"], pa.string_view()), ["a"]),
        (pa.array([b"a", b"\xff\x00", None]), ["a", "ff00", None]),
        (pa.array([date(2026, 3, 8)]), ["2026-03-08"]),
        (pa.array([datetime(2026, 3, 8, 9, tzinfo=UTC)], pa.timestamp("s", "UTC")), ["2026-03-08T09:00:00"]),
        (pa.array([[1], []]), [None, None]),
        (pa.nulls(2), [None, None]),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_a_column_of_any_type_has_the_values_that_json_would(column, values):
    count = len(column)
    head = {"id": range(count), "options": [[]] * count}
    maps = pa.MapArray.from_arrays(range(count + 1), ["user"] * count, column)
    for attributes in (pa.StructArray.from_arrays([column], ["user"]), maps):
        assert hashes_of(pa.table(head | {"attributes": attributes})) == hashes_of(users(values))
    twice = np.repeat(np.arange(count), 2)
    rows = {"id": twice, "channel": ["a"] * len(twice), "revenue": twice}
    if column.type != pa.string_view():  # Arrow cannot repeat these.
        assert hashes_of(pa.table(rows | {"user": column.take(twice)})) == hashes_of(users(values))


def test_python_values_count_as_the_json_that_they_stand_for():
    given = [np.int64(2**62 + 1), np.float64(7), np.True_, Decimal(2**62 + 1), float("nan"), "\ud800"]
    expected = hashes_of(users([2**62 + 1, 7, True, 2**62 + 1, None, "\ud800"]))
    assert hashes_of(users(given)) == expected
    assert hashes_of(Request("r", [], attributes=MappingProxyType({"user": value})) for value in given) == expected


@pytest.mark.parametrize("attributes", ["text", 7, [{"user": 1}], None])
def test_attributes_that_are_no_object_are_ignored(attributes):
    for name in ("r", "needs\nthe parser"):
        (decoded,) = decode_any([{"id": name, "options": [], "attributes": attributes}], DECODER)
        assert (decoded.blocks[0].requests.attributes, decoded.dead_letters) == (None, [])


def test_each_pool_gets_only_its_own_attributes():
    records = [{"id": 1, "pool": "a", "options": []}, *(record | {"pool": "b"} for record in users(["x", "y\n"]))]
    (decoded,) = decode_any(records, Decoder({"a": UTC, "b": UTC}))
    first, second = (unpack(pack(block.requests), Requests) for block in decoded.blocks)
    assert first.attributes is None
    assert second.attributes.data == b'{"user":"x"}{"user":"y\\n"}'
    assert second.between(1, 2).attributes[0] == second.take(np.array([1])).attributes[0] == second.attributes[1]


def test_requests_without_attributes_are_stored_as_before():
    stored = pack(read(json_lines(requests()))[0].blocks[0].requests)
    assert unpack(pack(unpack(stored)[:5]), Requests).attributes is None


def test_a_tables_request_that_is_refused_later_keeps_its_attributes():
    (decoded,) = read("id,channel,revenue,user\na,x,1,u7\nb,x,1,\n")
    first, second = (decoded.blocks[0].dead_letter(row, BadRecord("duplicate", "")).raw for row in range(2))
    assert (json.loads(first)["attributes"], "attributes" in json.loads(second)) == ({"user": "u7"}, False)


def test_a_value_may_stand_in_any_row_of_its_request():
    decoded = read("id,channel,revenue,user\na,x,1,u\na,y,1,\nb,x,1,\nb,y,1,7.0\nb,z,1,7\nc,x,1,\nc,y,1,\n")
    assert attributes_in(decoded) == [{"user": "u"}, {"user": "7"}, None]


@pytest.mark.parametrize(
    ("rows", "detail"),
    [
        ("b,x,1,u1\nb,y,1,\nb,z,1,u2", "attributes.user: the rows of this id have different values"),
        ("b,x,1,1.23457E+11", 'attributes.user: a spreadsheet has rounded it to "1.23457E+11"'),
        ('b,x,1,\nb,y,1,"1,23457E+11"', "attributes.user: a spreadsheet has rounded it"),
        ("b,x,1,u1\nb,y,1,5,u1", "the header has 4 cells"),
    ],
)
def test_a_request_whose_attribute_is_in_doubt_is_a_dead_letter(rows, detail):
    decoded = read(f"id,channel,revenue,user\na,x,1,u0\n{rows}\nc,x,1,u3\n")
    (letter,) = dead_letters(decoded)
    assert (letter.detail[: len(detail)], letter.source, letter.raw) == (detail, "log:3", rows.encode())
    assert attributes_in(decoded) == [{"user": "u0"}, {"user": "u3"}]


def test_a_column_is_an_attribute_once_a_limit_names_it():
    wanted, log = [], "id,channel,revenue,on_time,user\na,x,1,1,u\n"
    decoder = Decoder({"parcels": UTC}, RESOURCES, wanted)
    assert attributes_in(before := read(log, decoder)) == [None]
    assert "ignored the columns" in before[0].warnings[0]
    wanted.append("user")
    assert (attributes_in(after := read(log, decoder)), after[0].warnings) == ([{"user": "u"}], ())


def test_an_attribute_nearly_named_after_a_resource_is_no_use():
    decoded = read("id,channel,revenue,user\na,x,1,7\n", Decoder({"p": UTC}, ["users"], ["user"]))
    assert records_in(*decoded)[0]["options"][0]["uses"] == {}
    assert "no column gives a use" in decoded[0].warnings[0]


def test_a_resource_keeps_its_column_from_an_attribute_of_the_same_name():
    decoder = Decoder({"p": UTC}, ["page"], ["page"])
    (alone,) = read("id,channel,revenue,page\na,x,1,2\n", decoder)
    (both,) = read("id,channel,revenue,page,attributes.page\na,x,1,2,home\n", decoder)
    assert [record["options"][0]["uses"] for record in records_in(alone, both)] == [{"page": 2}] * 2
    assert (attributes_in([alone, both]), both.warnings) == ([None, {"page": "home"}], ())
    assert 'column "attributes.page"' in alone.warnings[0]


@pytest.mark.parametrize("column", [{"attributes": ['{"user": 7}']}, {"user": [7]}])
def test_a_nested_table_warns_of_attributes_in_the_wrong_place(column):
    (decoded,) = decode_any(pa.table({"id": [1], "options": [[]]} | column), Decoder({"p": UTC}, [], ["user"]))
    assert attributes_in([decoded]) == [None]
    assert '"attributes.user"' in decoded.warnings[0]


def test_two_columns_for_one_attribute_are_refused():
    with pytest.raises(InputError, match='two columns for the attribute "user"'):
        read("id,channel,revenue,User,attributes.user\na,x,1,u,v\n")


def test_a_long_header_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(attribute_columns, "MAX_NAME_BYTES", 1 << 20)
    with pytest.raises(InputError, match="take over 1 MiB"):
        read(f"id,channel,revenue,attributes.{'n' * 20_000}\n" + "".join(f"{row},x,1,u\n" for row in range(100)))
