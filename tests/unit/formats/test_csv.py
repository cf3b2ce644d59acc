import csv
import io
import random
from datetime import datetime

import pytest

from allocator.errors import InputError
from allocator.formats import csv_log
from allocator.parsing.csv_rows import read_rows, split_lines
from tests.unit.formats.saving import csv_text, dead_letters, parquet_bytes, read
from tests.unit.requests.samples import long_rows, records_in, requests, wide_rows


def continental(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def with_times(rows, scale):
    return [row | {"time": int(datetime.fromisoformat(row["time"]).timestamp()) * scale} for row in rows]


SHEETS = {
    "semicolons and decimal commas": lambda rows: csv_text(rows, continental, delimiter=";"),
    "commas and quoted decimal commas": lambda rows: csv_text(rows, continental),
    "thousands": lambda rows: csv_text(rows, "{:,}".format),
    "accounting": lambda rows: csv_text(rows, lambda number: f"(${-number:,})" if number < 0 else number),
    "tabs": lambda rows: csv_text(rows, delimiter="\t"),
    "a title": lambda rows: 'Revenue, by "channel"\nsep=;\n;;;\n' + csv_text(rows, delimiter=";"),
    "empty rows": lambda rows: csv_text(rows).replace("\n", "\n,,,,,,,\n"),
    "spaces": lambda rows: csv_text(rows).replace(",", " , "),
    "spaces around quotes": lambda rows: csv_text(rows, quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "trailing delimiters": lambda rows: csv_text(rows).replace("\n", ",,\n"),
    "other headers": lambda rows: csv_text(
        [{f" {k.title().replace('_', ' ')}": v for k, v in r.items()} for r in rows]
    ),
    "a header that wraps": lambda rows: csv_text([{k.replace("_", "\n"): v for k, v in r.items()} for r in rows]),
    "a title with an open quote": lambda rows: '"March\n' + csv_text(rows, quoting=csv.QUOTE_ALL),
    "an index column": lambda rows: csv_text([{"": number} | row for number, row in enumerate(rows)]),
    "reversed columns": lambda rows: csv_text([dict(reversed(row.items())) for row in rows]),
    "epoch seconds": lambda rows: csv_text(with_times(rows, 1)),
    "epoch milliseconds": lambda rows: csv_text(with_times(rows, 1000)),
    "two files joined": lambda rows: csv_text(rows[:9]) + "\ufeff" + csv_text(rows[9:]),
}


@pytest.mark.parametrize("sheet", SHEETS)
@pytest.mark.parametrize("layout", [wide_rows, long_rows])
def test_a_spreadsheets_export_gives_the_clean_files_requests(layout, sheet):
    decoded = read(SHEETS[sheet](layout(requests())))
    assert (records_in(*decoded), dead_letters(decoded), decoded[0].warnings) == (requests(), [], ())


@pytest.mark.parametrize(
    ("row", "reason", "detail"),
    [
        (b"b,y,n/a,1", "bad_field", 'options[1].revenue: expected a number, got "n/a"'),
        (b"b,y,2,-1", "bad_field", "options[1].uses.on_time: expected a number, 0 or more"),
        (b"b,,2,1", "bad_field", "options[1].channel: expected text"),
        (b"b,y,2,500,1", "bad_field", "the header has 4 cells, and a row has 5; put quotes"),
        (b"b,y,2", "bad_field", "the header has 4 cells, and a row has 3"),
        (b'b,"y,2,1', "bad_field", "opens a quote"),
        (b"b,y\rz,2,1", "bad_field", "a carriage return"),
        (b"b,caf\xe9,2,1", "bad_field", "not UTF-8"),
        (b"b," + b"y" * 2**21 + b",2,1", "too_large", "longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_row_makes_its_request_one_dead_letter_with_its_line_and_bytes(row, reason, detail):
    top = 'Export\r\nid,channel,revenue,on_time\r\na,"two\r\nlines, é",1,1\r\n\r\n'.encode()
    decoded = read(top + b"b,x,1,1\r\n" + row + b'\r\nc,"x",1,1\r\n')
    (letter,) = dead_letters(decoded)
    assert (letter.reason, letter.source, letter.raw) == (reason, "log:6", b"b,x,1,1\r\n" + row)
    assert detail in letter.detail
    assert [record["id"] for record in records_in(*decoded)] == ["a", "c"]


@pytest.mark.parametrize(("other", "revenue"), [("0,5", 1.234), ("0.5", 1234), ("1.000,50", 1.234)])
def test_other_numbers_settle_one_that_could_be_read_both_ways(other, revenue):
    (record,) = records_in(*read(f"id;channel;revenue;on_time\nr;a;1,234;{other}\n"))
    assert record["options"][0]["revenue"] == revenue


@pytest.mark.parametrize(
    ("text", "detail"),
    [
        ("id;channel;revenue\nr;a;1,234\n", "revenue: 1,234 could be 1234 or 1.234"),
        ("id,time,channel,revenue\nr,03/04/2026,a,1\n", "day and month could be either way round"),
        ("id,channel,revenue\n1.23457E+11,a,1\n1.23457E+11,a,2\n", "a spreadsheet has rounded it"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(text, detail):
    decoded = read(text)
    assert not records_in(*decoded)
    assert detail in dead_letters(decoded)[0].detail


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("id,channel,revenue\nr,a,1\ns,a,1\nr,b,1\n", "rows are apart"),
        ("id,time,channel,revenue\nr,46089.5,a,1\n", "a spreadsheet's day numbers"),
        ("id,channel,revenue,resource,amount\nr,a,4,café,1\nr,a,0,on_time,1\n", "read as two options"),
        ("id,channel,revenue\nr,café,4\n", "no column gives a use"),
        ('{"id": 1, "time": 46089.5, "options": []}\n{"id": 2, "options": []}', "a spreadsheet's day numbers"),
        (parquet_bytes([{"id": 1, "time": 46089, "channel": "a", "revenue": 1}]), "a spreadsheet's day numbers"),
    ],
    ids=range(6),
)
def test_what_may_be_misread_comes_with_a_warning(text, warning):
    assert warning in read(text)[0].warnings[0]


def test_one_channel_that_is_free_in_the_next_request_is_no_cause_for_a_warning():
    assert read("id,channel,revenue,resource,amount\nr,a,4,café,1\ns,a,0,café,1\n")[0].warnings == ()


def test_an_id_that_is_not_repeated_on_each_row_is_told():
    (letter,) = dead_letters(read('id,channel,revenue,"on\ntime"\nr,a,1,1\n,b,2,1\n'))
    assert (letter.source, "repeat the id" in letter.detail) == ("log:4", True)


@pytest.mark.parametrize("size", [40, 4 << 20])
def test_a_quote_that_never_closes_spoils_only_its_own_row(size, monkeypatch):
    monkeypatch.setattr("allocator.formats.byte_stream.BUFFER_BYTES", size)
    decoded = read('id,channel,revenue\na,"x,1\n' + "".join(f"{number},x,1\n" for number in range(50)))
    assert [(letter.source, letter.raw) for letter in dead_letters(decoded)] == [("log:2", b'a,"x,1')]
    assert [record["id"] for record in records_in(*decoded)] == list(map(str, range(50)))


def test_a_cell_of_several_lines_may_have_spaces_after_its_quote():
    (record,) = records_in(*read('id,channel,revenue\nr,"two\nlines" ,1\n'))
    assert record["options"][0]["channel"] == "two\nlines"


def test_a_misspelt_header_is_named_with_its_line():
    with pytest.raises(InputError, match=r'log:2: there is no column "revenue"\. Is it "Revenu"'):
        read("March\nid,channel,Revenu\nr,a,1\n")


def test_a_chunk_holds_a_bounded_number_of_rows_and_only_whole_requests(monkeypatch):
    monkeypatch.setattr(csv_log, "MAX_ROWS", 5)
    decoded = read(csv_text(long_rows(requests())))
    assert len(decoded) > 15
    assert records_in(*decoded) == requests()


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_cells_are_what_the_standard_library_wrote(quoting):
    chance, text = random.Random(0), io.StringIO()
    table = [
        ["".join(chance.choices('ab,"\n é', k=chance.randrange(5))).strip(" ") for _ in range(chance.randint(1, 4))]
        for _ in range(2000)
    ]
    csv.writer(text, quoting=quoting).writerows(table)
    found = [cells for _, _, cells, _ in read_rows(split_lines(text.getvalue()), ",")]
    assert found == [row for row in table if "".join(row).strip()]
