import io
import json
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.json
import pytest

from allocator.errors import InputError
from allocator.requests.blocks import Sources
from allocator.requests.decoding import Decoder
from allocator.requests.record import MAX_OPTIONS, Adjust
from allocator.requests.tables import decode_table
from tests.unit.requests.samples import RESOURCES, decoder, long_rows, records_in, requests, wide_rows

NEW_YORK = ZoneInfo("America/New_York")


def with_maps(records):
    option = pa.struct({"channel": pa.string(), "revenue": pa.float64(), "uses": pa.map_(pa.string(), pa.float64())})
    schema = pa.schema({"id": pa.string(), "pool": pa.string(), "time": pa.string(), "options": pa.large_list(option)})
    return pa.Table.from_pylist(records, schema)


def read_json(records):
    return pyarrow.json.read_json(io.BytesIO("\n".join(map(json.dumps, records)).encode()))


LAYOUTS = {
    "wide": lambda records: pa.Table.from_pylist(wide_rows(records)),
    "long": lambda records: pa.Table.from_pylist(long_rows(records)),
    "structs": pa.Table.from_pylist,
    "maps": with_maps,
}


def recast(table, change):
    return pa.table([change(c) if c.type == pa.string() else c for c in table.columns], table.schema.names)


STORAGE = {
    "plain": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
    "dictionaries": lambda table: recast(table, lambda column: column.dictionary_encode()),
    "large strings": lambda table: recast(table, lambda column: column.cast(pa.large_string())),
    "string views": lambda table: recast(table, lambda column: column.cast(pa.string_view())),
    "a slice": lambda table: pa.concat_tables([table[:7], table]).combine_chunks()[7:],
    "chunks with their own dictionaries": lambda table: pa.concat_tables(
        [recast(part, lambda column: column.dictionary_encode()) for part in (table[:9], table[9:])]
    ),
}


def one_option(**columns):
    count = len(next(iter(columns.values())))
    return pa.table({"id": [f"r{i}" for i in range(count)], "channel": ["a"] * count, "revenue": [1] * count} | columns)


def uses_in(decoded):
    return [option["uses"] for record in records_in(decoded) for option in record["options"]]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_requests_that_it_was_made_from(layout, storage):
    decoded = decode_table(STORAGE[storage](LAYOUTS[layout](requests())), decoder())
    assert (records_in(decoded), decoded.dead_letters, decoded.warnings) == (requests(), [], ())
    assert all(array.flags.writeable and array.flags.c_contiguous for array in decoded.blocks[0].requests.options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_refuses_the_same_requests_as_dicts_do_and_in_the_same_words(layout):
    chance, records = random.Random(1), [record for record in requests(400) if record["options"]]
    for record in chance.sample(records, 200):
        option = chance.choice(record["options"])
        owner, key, values = chance.choice(
            [
                (record, "pool", ["parcel"]),
                (record, "time", ["03/04/2026", "1772978700", "2026-03-08 14:05", None]),
                (option, "channel", [""]),
                (option, "revenue", [float("nan"), float("inf"), -1e101, -0.0]),
                (option["uses"], "on_time", [-1.0, 0.0, float("nan"), 1e101]),
            ]
        )
        owner[key] = chance.choice(values)
    expected = decoder().decode_objects(records, Sources.of("dicts", range(len(records))))
    decoded = decode_table(LAYOUTS[layout](records), decoder())
    assert records_in(decoded) == records_in(expected)
    assert [(d.reason, d.detail) for d in decoded.dead_letters] == [(d.reason, d.detail) for d in expected.dead_letters]
    assert len(decoded.dead_letters) > 100


def test_a_bad_row_makes_its_whole_request_one_dead_letter():
    table = pa.table({"id": ["a", "b", "b", "c"], "channel": ["x", "x", "y", "x"], "revenue": [1, 2, None, 4]})
    decoded = decode_table(table, decoder(), Sources.of("log", [10, 11, 12, 13]))
    (letter,) = decoded.dead_letters
    assert (letter.source, letter.detail) == ("log:11", "options[1].revenue: expected a number, got null")
    assert letter.raw == b'{"id": "b", "channel": "x", "revenue": 2}\n{"id": "b", "channel": "y"}'
    assert [(r["id"], decoded.blocks[0].sources[i]) for i, r in enumerate(records_in(decoded))] == [
        ("a", "log:10"),
        ("c", "log:13"),
    ]


def test_control_events_keep_their_place_and_only_their_own_keys():
    first, second = requests(2)
    changes = {"café": {"cap": 5, "end": "2026-03-31"}, "new": {"paused": True}}
    controls = [
        {"id": "a1", "amend": changes},
        {"id": "a2", "amend": {"on_time": {"floor": 3}}},
        {"id": "c1", "adjust": {"uses": {"café": -1}}},
    ]
    records = [first | {"amend": None, "adjust": None}, *controls, second]
    for table in (read_json(records), pa.Table.from_pylist(records)):
        found = records_in(decode_table(table, decoder()))
        assert [found[0], found[4]] == [first, second]
        assert [json.loads(record["control"].changes) for record in found[1:3]] == [changes, {"on_time": {"floor": 3}}]
        assert found[3]["control"] == Adjust(0.0, {"café": -1.0})


def test_times_that_pyarrow_json_moved_to_utc_stay_utc_with_a_warning():
    decoded = decode_table(read_json(requests()), decoder(NEW_YORK))
    assert records_in(decoded) == requests()
    assert "read the times as UTC" in decoded.warnings[0]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("day", [datetime(2026, 3, 8), datetime(2026, 11, 1)])
def test_timestamps_with_no_zone_are_local_even_while_the_clock_changes(day, unit):
    local = [day + timedelta(seconds=1000 * step) for step in range(20)]
    decoded = decode_table(one_option(time=pa.array([*local, None], pa.timestamp(unit))), decoder(NEW_YORK))
    expected = [moment.replace(tzinfo=NEW_YORK).astimezone(UTC).isoformat() for moment in local]
    assert [record["time"] for record in records_in(decoded)] == [*expected, None]


def test_epoch_numbers_are_seconds_or_milliseconds():
    decoded = decode_table(one_option(time=[1772978700, 1772978700000, 20260308, -5]), decoder())
    assert [r["time"] for r in records_in(decoded)] == ["2026-03-08T14:05:00+00:00"] * 2 + ["2026-03-08T00:00:00+00:00"]
    assert [letter.source for letter in decoded.dead_letters] == ["table:4"]


def test_a_column_of_counts_is_read_as_each_count_alone_is():
    counts = [factor * 10.0**power for power in range(8, 22) for factor in (1, 1.7729787001234567, 7.2, 7.3, 9.99)]
    records = [{"id": j, "time": count, "options": []} for j, count in enumerate(counts)]
    alone = decoder().decode_objects(records, Sources.of("log", range(len(counts))))
    together = decode_table(one_option(time=counts), decoder())
    assert [r["time"] for r in records_in(together)] == [r["time"] for r in records_in(alone)]
    assert len(records_in(together)) == 4 * 8  # In each of the four units, eight of them are before 2200.


def test_a_time_that_python_cannot_hold_is_a_dead_letter():
    decoded = decode_table(one_option(time=pa.array([2**62], pa.timestamp("ms"))), decoder())
    assert decoded.dead_letters[0].detail.startswith("time: cannot read")


def test_ids_and_channels_may_be_whole_numbers_and_revenue_a_decimal():
    table = pa.table({"id": [7], "channel": [12], "revenue": [Decimal("1.15")]})
    (record,) = records_in(decode_table(table, decoder()))
    assert (record["id"], record["options"]) == ("7", [{"channel": "12", "revenue": 1.15, "uses": {}}])


def test_the_same_id_in_two_pools_is_two_requests():
    table = one_option(id=["r", "r", "r", "s"], pool=["a", "a", "b", None])
    decoded = decode_table(table, Decoder({"a": UTC, "b": UTC}))
    assert [(r["pool"], len(r["options"])) for r in records_in(decoded)] == [("a", 2), ("b", 1)]
    assert decoded.dead_letters[0].detail.startswith("pool: missing")


def test_rows_of_one_id_with_different_times_are_refused():
    table = one_option(id=["r", "r", "s", "s"], time=["2026-03-08", "2026-03-09", "2026-03-08", None])
    decoded = decode_table(table, decoder())
    assert [record["id"] for record in records_in(decoded)] == ["s"]
    assert "different times" in decoded.dead_letters[0].detail


def test_the_uses_of_an_option_need_not_be_together_within_its_request():
    records = [record for record in requests() if all(option["uses"] for option in record["options"])]
    rows = sorted(long_rows(records), key=lambda row: (row["id"], row["resource"] == "on_time"))
    assert records_in(decode_table(pa.Table.from_pylist(rows), decoder())) == records


@pytest.mark.parametrize(("resource", "detail"), [("x", 'uses "x" in two rows'), (None, "expected a name")])
def test_a_use_that_is_repeated_or_has_no_resource_is_refused(resource, detail):
    decoded = decode_table(one_option(id=["r", "r"], resource=["x", resource], amount=[1, 2]), decoder())
    assert not decoded.blocks
    assert detail in decoded.dead_letters[0].detail


def test_too_many_options_are_refused():
    table = one_option(id=["most"] * MAX_OPTIONS + ["over"] * (MAX_OPTIONS + 1))
    decoded = decode_table(table, decoder())
    assert [record["id"] for record in records_in(decoded)] == ["most"]
    assert [letter.reason for letter in decoded.dead_letters] == ["too_large"]


def test_an_exports_own_columns_are_ignored_with_a_warning():
    decoded = decode_table(one_option(on_time=[0.5], on_time_2=[3], weight_kg=[2.5], comment=["hi"]), decoder())
    assert uses_in(decoded) == [{"on_time": 0.5}]
    assert '"on_time_2", "weight_kg", "comment"' in decoded.warnings[0]


def test_a_misspelt_resource_stays_for_the_allocator_to_pass_over():
    assert uses_in(decode_table(one_option(on_tme=[0.5]), decoder())) == [{"on_tme": 0.5}]


def test_a_column_named_after_its_rows_channel_is_a_use_even_if_undeclared():
    table = one_option(channel=["dhl", "ups"], dhl=[1, 7])
    assert uses_in(decode_table(table, decoder())) == [{"dhl": 1.0}, {}]


def test_a_resources_column_may_differ_in_case_spacing_and_accents_form():
    table = one_option(**{"On Time": [0.5], "cafe\u0301": [1]})
    assert uses_in(decode_table(table, decoder())) == [{"on_time": 0.5, "café": 1.0}]


def test_without_declared_resources_every_other_column_is_one():
    assert uses_in(decode_table(one_option(weight=[2]), Decoder({"parcels": UTC}))) == [{"weight": 2.0}]


def test_a_declared_resource_that_the_layout_cannot_read_is_named():
    long = decode_table(one_option(resource=["café"], amount=[1], on_time=[0.5]), decoder())
    wide = decode_table(one_option(on_time=[0.5]), Decoder({"parcels": UTC}, [*RESOURCES, "revenue"]))
    assert 'ignored the column "on_time"' in long.warnings[0]
    assert 'the resource "revenue" cannot have a column' in wide.warnings[0]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["id", "chanel", "revenue"], 'no column "channel". Is it "chanel"?'),
        (["id", "channel", "revenue", "resource"], 'no column "amount"'),
        (["id", "ID", "channel", "revenue"], 'two columns named "id"'),
        (["id", "channel", "revenue", "on_time", "on_time"], 'two columns for the resource "on_time"'),
    ],
)
def test_columns_that_make_no_layout_are_named(names, message):
    with pytest.raises(InputError) as raised:
        decode_table(pa.table([[1]] * len(names), names), decoder())
    assert message in str(raised.value)


@pytest.mark.parametrize("value", [True, 1.5, b"x", [1], {"a": 1}, datetime(2026, 3, 8), None, "text"])
@pytest.mark.parametrize("key", ["id", "pool", "time", "channel", "revenue", "resource", "amount", "options", "uses"])
def test_a_column_of_any_type_ends_as_one_request_or_one_dead_letter(key, value):
    row = long_rows(requests(1))[0] | {key: value}
    nested = {"id": "r", "options": [{"channel": "a", "revenue": 1, key: value}], key: value}
    for record in (row, nested):
        decoded = decode_table(pa.Table.from_pylist([record]), decoder())
        assert len(records_in(decoded)) + len(decoded.dead_letters) == 1
    assert bool(decoded.dead_letters) == bool(decoder().decode_objects([nested], Sources.of("", [0])).dead_letters)
