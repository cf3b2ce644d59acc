"""A table with no `channel` column is a log of requests with attributes, whatever its format."""

import io
import json
from datetime import date

import pyarrow as pa
import pytest

from allocator import Allocator
from allocator.contracts.pool import Pool
from allocator.errors import InputError
from allocator.formats import csv_log, parquet_log
from allocator.formats.detection import read_log
from allocator.formats.logs import Chunk, decode_chunk
from allocator.requests.decoding import Decoder
from allocator.requests.tables import decode_table
from allocator.state.packing import pack, unpack
from pipelines.kafka.table_records import TableConverter
from tests.unit.formats.saving import csv_text, dead_letters, json_lines, parquet_bytes

CHANNELS = {
    "road": [{"if zone": "1|2", "if promo": "not 5%", "revenue": "4 + 0.5 * kg"}],
    "air": [{"revenue": "1 + 0.25 * kg"}],
}
ORDERS = [
    {"id": f"o{n}", "time": f"2026-03-08T09:{n:02}:00", "Zone": n % 3 + 1, "kg": n + 0.5, "promo": "x", "actual": "air"}
    for n in range(9)
]


def pool(**keys):
    return Pool("p", **{"resources": {"road": {}}, "policy": "greedy", "channels": CHANNELS} | keys)


def decoder_of(**keys):
    return Decoder.for_pools({"p": pool(**keys)})


def chunks(data):
    return read_log(io.BytesIO(data.encode() if isinstance(data, str) else data), "log")


def read(data, **keys):
    return [decode_chunk(unpack(pack(chunk), Chunk), decoder_of(**keys)) for chunk in chunks(data)]


def column(decoded, name):
    texts = [getattr(block.requests, name) for part in decoded for block in part.blocks]
    return [text for each in texts if each is not None for text in each.strings()]


def values(data, name="kg", **keys):
    return [json.loads(text).get(name) for text in column(read(data, **keys), "attributes")]


def sent(data, pools=None):
    return [json.loads(record) for chunk in chunks(data) for record in TableConverter(pools).convert(chunk).records]


@pytest.mark.parametrize("source", ["arrow", "csv", "parquet", "struct"])
def test_each_format_is_priced_by_the_channels(source):
    nested = [{"id": row["id"], "attributes": {key: row[key] for key in ("Zone", "kg", "promo")}} for row in ORDERS]
    given = {
        "arrow": lambda: pa.Table.from_pylist(ORDERS),
        "struct": lambda: pa.Table.from_pylist(nested),
        "csv": lambda: sent(csv_text(ORDERS)),
        "parquet": lambda: sent(parquet_bytes(ORDERS)),
    }[source]()
    expected = [("road", 4 + row["kg"] / 2) if row["Zone"] < 3 else ("air", 1 + row["kg"] / 4) for row in ORDERS]
    assert [(each.channel, each.revenue) for each in Allocator(pool(requests=9)).decide_many(given)] == expected


@pytest.mark.parametrize("saved", [csv_text, parquet_bytes])
def test_rows_come_in_bounded_chunks_with_their_lines_and_their_actual(saved, monkeypatch):
    for reader in (csv_log, parquet_log):
        monkeypatch.setattr(reader, "MAX_RAW_ROWS", 4)
    decoded = read(saved([*ORDERS, ORDERS[0] | {"id": "late", "time": "soon"}]))
    assert [part.blocks[0].requests.unlisted.tolist() for part in decoded] == [[True] * 4, [True] * 4, [True]]
    assert (column(decoded, "ids"), column(decoded, "actual")) == ([row["id"] for row in ORDERS], ["air"] * 9)
    (letter,) = dead_letters(decoded)
    assert (letter.source, b"soon" in letter.raw) == (f"log:{10 + (saved is csv_text)}", True)
    assert not any(part.warnings for part in decoded)


@pytest.mark.parametrize(
    ("cells", "plain"),
    [
        (["3,2", "1,234", "1.234", "1.234,5", "4,20 €"], ["3.2", "1.234", "1234", "1234.5", "4.20"]),
        (["3.2", "1,234", "1,234.5", "$3.20", "93%", "(4.5)"], ["3.2", "1234", "1234.5", "3.20", "0.93", "-4.5"]),
        (["02134", "1.5E+03", "2026-03-08", "12-14", "n/a"], ["02134", "1.5e+03", "2026-03-08", "12-14", "n/a"]),
    ],
)
def test_numbers_are_made_plain_by_the_files_decimal_mark(cells, plain):
    assert values("id;kg\n" + "".join(f"o{n};{cell}\n" for n, cell in enumerate(cells))) == plain


def test_a_text_that_a_condition_names_is_not_made_a_number():
    assert values("id,promo\n1,5%\n2,6%\n", "promo") == ["5%", "0.06"]


def test_an_ambiguous_number_is_a_dead_letter_only_where_the_channels_read_it():
    decoded = read("id;kg;note\n1;1,234;x\n2;7;1,234\n")
    assert column(decoded, "ids") == ["2"]
    assert dead_letters(decoded)[0].detail.startswith("kg: 1,234 could be 1234 or 1.234")


def test_a_row_of_sums_is_no_request():
    (letter,) = dead_letters(read("id,kg\n1,2\n2,3\nTotal,5\n"))
    assert (letter.source, "row of sums" in letter.detail) == ("log:4", True)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Order ID,Date,kg\n1,2026-03-08,2\n", {}, 'log:1: there is no column "id". Is it "Order ID"\\?.*"Date"'),
        ("Report\nzone,kg\n1,2\n", {}, 'log:2: there is no column "id". Rename .* or add one'),
        ("Order No,country,kg\n1,ID,2\n", {}, 'log:1: there is no column "id". Is it "Order No"'),
        ("id,Ship Date,kg\n1,2026-03-08,2\n", {"end": date(2026, 4, 1)}, 'If "Ship Date" holds the times, rename it'),
        ("id,zone,kg\n1,1,2\n", {"channels": None}, 'no column "channel".*`channels`.*`allocator prepare`'),
        ("id,chanel,revenue,road\n1,a,2,1\n", {}, 'no column "channel". Is it "chanel"'),
        ("id,kg,chanel,revenue\n1,1,a,2\n1,1,b,2\n", {}, 'no column "channel". Is it "chanel"'),
        ("id,kg,channel\n1,2,air\n", {}, 'no column "revenue".*rename the column "channel": to "actual"'),
        ("id,kg,KG\n1,2,3\n", {}, 'two columns for the attribute "kg"'),
        ("id,kg\n1,$2\n2,3\n3,€4\n", {}, 'log:4: column "kg": "€4" and "\\$2" have different currency signs'),
        ("id,channel,revenue\n1,a,£2\n2,a,4 €\n", {}, 'log:3: column "revenue": .* different currency signs'),
    ],
)
def test_a_table_that_cannot_serve_is_refused_with_what_to_change(text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


def test_a_second_currency_is_noticed_in_a_later_chunk_but_not_in_an_unread_column_or_another_pool(monkeypatch):
    monkeypatch.setattr(csv_log, "MAX_RAW_ROWS", 1)
    with pytest.raises(InputError, match=r"log:3: .* different currency signs"):
        read("id,kg\n1,$2\n2,€4\n")
    assert values("id,kg,paid\n1,2,$2\n2,3,€4\n") == ["2", "3"]
    assert [each["attributes"] for each in sent("id,pool,kg\n1,a,$2\n2,b,€4\n")] == [{"kg": "2"}, {"kg": "4"}]


def test_a_column_that_the_channels_lack_is_told_with_the_nearest_name():
    ((weight, time),) = (part.warnings for part in read("ID:,7\nid,zone,promo,Weight (kg),Date\n1,1,x,2,2026-03-08\n"))
    assert 'no column "kg", which the contracts read, so each request lacks it. Is it "Weight (kg)"?' in weight
    assert 'If "Date" holds the times, rename it to "time"' in time


@pytest.mark.parametrize(
    ("written", "date_format", "cause", "meant"),
    [
        ("5/26/13", "%m/%d/%y", "its year has only two digits", "2013-05-26T00:00:00"),
        ("31-08-2023 9:05", "%d-%m-%Y", "it has the day first", "2023-08-31T09:05:00"),
        ("2-Jun-06 2:05 PM", "%d-%b-%y", "its year has only two digits", "2006-06-02T14:05:00"),
        ("03/04/2026", "%d/%m/%Y", "either way round", "2026-04-03T00:00:00"),
    ],
)
def test_a_date_is_refused_with_the_pattern_that_then_reads_it(written, date_format, cause, meant):
    text = f"id,time,kg\n1,{written},2\n2,2026-03-08T14:05:00Z,2\n"
    for wrong, told in ((None, cause), ("%Y.%m.%d", "does not match the date format")):
        (letter,) = dead_letters(read(text, date_format=wrong))
        assert told in letter.detail
        assert f'date_format to "{date_format}"' in letter.detail
    records = sent(text, {"p": pool(date_format=date_format)})
    assert [record["time"] for record in records] == [meant, "2026-03-08T14:05:00Z"]


def test_local_times_are_read_as_json_reads_them_where_the_clocks_change():
    times = [f"2026-{day}T{hour}:30:00" for day in ("03-08", "11-01") for hour in ("00", "01", "02", "03")]
    rows = [{"id": n, "time": time, "attributes": {}} for n, time in enumerate(times)]
    table, lines = csv_text([{"id": row["id"], "time": row["time"]} for row in rows]), json_lines(rows)
    found = [read(text, timezone="America/New_York")[0].blocks[0].requests.time.tolist() for text in (table, lines)]
    assert found[0] == found[1]


def test_beside_options_actual_is_read_unless_it_is_a_resource_or_differs_by_row():
    text = 'id,channel,revenue,road,kg,actual\n1,a,2,1,"3,5",\n1,b,2,,,b\n2,a,2,1,,yes\n2,b,2,1,,no\n'
    (decoded,) = read(text)
    assert (column([decoded], "actual"), decoded.dead_letters, decoded.warnings) == (["b", ""], [], ())
    assert column([decoded], "attributes") == ['{"kg":"3.5"}', ""]
    assert [record.get("actual") for record in sent(text, {"p": pool()})] == ["b", None]
    assert sent("id,channel,revenue,actual\n1,a,2,b\n")[0]["actual"] == "b"
    (block,) = read("id,channel,revenue,actual\n1,a,2,3\n", resources={"actual": {}})[0].blocks
    assert (block.requests.actual, block.requests.options.amount.tolist()) == (None, [3])


def test_a_nested_table_passes_on_raw_requests_and_channels_events():
    records = [
        {"id": "1", "attributes": {"kg": 2.5}, "actual": "road"},
        {"id": "2", "channels": {"air": [{"if kg": "<=20", "cost": "9"}]}},
        {"id": "3", "attributes": {"kg": 1.5}, "options": [{"channel": "a", "revenue": 1.0, "uses": {"road": 1.0}}]},
        {"id": "4", "cancel": "1"},
    ]
    assert sent(parquet_bytes(pa.Table.from_struct_array(pa.array(records)))) == records
    lacking = pa.Table.from_struct_array(pa.array([*records, {"id": "5"}]))
    assert decode_table(lacking, decoder_of()).dead_letters[0].detail.startswith("options: missing")


def test_a_raw_table_may_have_a_column_named_like_an_event():
    (block,) = decode_table(pa.table({"id": ["1"], "kg": [2], "cancel": ["no"]}), decoder_of()).blocks
    assert (block.controls, block.requests.attributes[0]) == ({}, b'{"kg":2,"cancel":"no"}')
