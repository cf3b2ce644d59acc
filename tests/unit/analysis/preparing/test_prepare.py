import gzip
from datetime import datetime

import pytest
from openpyxl import Workbook

from allocator.analysis.preparing.export import MAX_BYTES, MAX_LINES
from pipelines.cli import main
from tests.markets import read_lines

EXPORT = """\
Ref,Day,Zone,Carrier,Kg,Freight,On time
a,2026-03-02,north,air,1,10,yes
b,2026-03-01,north,air,2,10,no
c,2026-03-03,north,air,1,20,yes
d,2026-03-04,north,sea,10,2.5,0.5
e,2026-03-05,south,sea,4,8,1
f,2026-03-06,south,sea,,see line 6,1
"""
FLAGS = ["--channel", "carrier", "--cost", "freight", "--per", "kg", "--like", "zone", "--use", "on_time"]


@pytest.fixture
def prepare(tmp_path, capsys):
    def run(data, *flags):
        (export := tmp_path / "export.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        status = main(["prepare", str(export), "--out", str(log := tmp_path / "log.jsonl"), *FLAGS, *flags])
        return None if status else read_lines(log), "".join(capsys.readouterr())

    return run


def test_a_request_is_offered_what_served_its_like_and_names_the_channel_that_it_took(prepare):
    log, output = prepare(EXPORT + "g,2026-03-07,north,sea,1.5,1,1\n", "--id", "ref", "--time", "day")
    assert [request["id"] for request in log] == list("bacdeg")
    assert log[5] == {
        "id": "g",
        "time": "2026-03-07",
        "options": [
            {"channel": "air", "revenue": -12.5, "uses": {"air": 1, "on_time": pytest.approx(2 / 3)}},
            {"channel": "sea", "revenue": -1, "uses": {"sea": 1, "on_time": 0.75}},
        ],
        "actual": "sea",
    }
    assert [[option["channel"] for option in request["options"]] for request in log[:5]] == [["air"]] * 3 + [
        ["sea"]
    ] * 2
    assert "the cost was 51.50" in output and "untested" in output and "`channels`" in output
    assert "1 row left out" in output and 'export.csv:7: freight is "see line 6"' in output


@pytest.mark.parametrize(
    "cell", ["N/A", "n/a", "NA", "#N/A", "n.a.", "NULL", "-", "?", "Unknown", "none", "(blank)", "\\N"]
)
def test_a_word_for_a_missing_value_is_no_channel(prepare, cell):
    log, output = prepare(EXPORT + "".join(f"x{kg},2026-03-07,north,{cell},{kg},0,1\n" for kg in (1, 2, 10)))
    assert log == prepare(EXPORT)[0]
    assert "3 rows left out" in output and "export.csv:8: carrier is" in output and "a missing value" in output


def test_names_that_only_resemble_a_missing_value_are_kept(prepare):
    log, _ = prepare(EXPORT.replace("air", "NA Freight").replace("sea", "+").replace("north", "NA"))
    assert [request["actual"] for request in log] == ["NA Freight"] * 3 + ["+"] * 2


@pytest.mark.parametrize(
    ("pattern", "earlier", "later", "first"),
    [
        ("%m/%d/%y", "5/6/13", "5/26/13 14:05", "2013-05-06"),
        ("%d-%m-%Y", "01-08-2023", "31-08-2023", "2023-08-01"),
        ("%d-%b-%y", "2-Jun-06", "31-Jul-06", "2006-06-02"),
    ],
)
def test_dates_are_read_by_a_pattern_which_the_refusal_without_it_names(prepare, pattern, earlier, later, first):
    export = f"Day,Zone,Carrier,Kg,Freight,On time\n{earlier},n,air,1,1,1\n{later},n,air,1,1,1\n"
    log, output = prepare(export, "--time", "day")
    assert log is None and "export.csv:2: day: " in output and f'give --date-format "{pattern}", or write' in output
    log, _ = prepare(export, "--time", "day", "--date-format", pattern)
    assert log[0]["time"] == first and datetime.fromisoformat(log[1]["time"]).day in (26, 31)


def test_a_workbook_gives_the_log_of_the_same_csv_file(prepare, tmp_path):
    book = Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("March")
    for row in EXPORT.splitlines():
        sheet.append([float(cell) if cell.replace(".", "").isdigit() else cell for cell in row.split(",")])
    book.save(path := tmp_path / "export.xlsx")
    assert main(["prepare", f"{path}#March", "--out", str(path), *FLAGS]) == 2
    assert main(["prepare", f"{path}#March", "--out", str(log := tmp_path / "book.jsonl"), *FLAGS]) == 0
    assert read_lines(log) == prepare(EXPORT)[0]


def test_labels_that_differ_in_case_or_unicode_form_count_as_one(prepare):
    clean = EXPORT.replace("north", "caf\u00e9")
    log, output = prepare(clean.replace("caf\u00e9,air,2", "cafe\u0301.,AIR,2"))
    assert log == prepare(clean)[0]
    assert '"AIR" as "air"' in output


def test_an_empty_like_cell_is_a_kind_of_its_own_and_is_named(prepare):
    log, output = prepare(EXPORT.replace("south", ""))
    assert log == prepare(EXPORT)[0] and "export.csv:6: zone is empty" in output


def test_on_time_is_worked_out_from_two_times_and_a_bare_date_includes_its_day(tmp_path):
    (export := tmp_path / "export.csv").write_text(
        "mode,cost,done,due\n"
        "a,1,2026-03-02 23:59,2026-03-02\nb,1,2026-03-03,2026-03-02\nc,1,,2026-03-02\n"
        "d,1,2026-03-02 09:00,2026-03-02 09:00\ne,1,2026-03-02 00:01,2026-03-02 00:00\n"
    )
    flags = ["--channel", "mode", "--cost", "cost", "--on-time", "done", "due"]
    log = tmp_path / "log.jsonl"
    assert main(["prepare", str(export), "--out", str(log), *flags]) == 0
    on_time = {option["channel"]: option["uses"]["on_time"] for each in read_lines(log) for option in each["options"]}
    assert on_time == {"a": 1, "b": 0, "d": 1, "e": 0}


@pytest.mark.parametrize(
    "saved",
    [
        gzip.compress(EXPORT.encode()),
        EXPORT.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        f"March\n\n{EXPORT},,,\n".replace(",", "\t").encode("utf-16"),
    ],
    ids=["gzip", "semicolons", "a title, tabs and UTF-16"],
)
def test_an_export_as_people_save_it_gives_the_same_log(prepare, saved):
    assert prepare(saved, "--id", "ref")[0] == prepare(EXPORT, "--id", "ref")[0] is not None


@pytest.mark.parametrize(
    ("export", "flags", "message"),
    [
        (EXPORT.replace("Carrier", "Carriers"), [], 'Did you mean "Carriers"'),
        (EXPORT.replace("2026-03-03", "03/04/2026"), ["--time", "day"], "export.csv:4: day: cannot read"),
        (EXPORT.replace("2.5", "2,5"), [], "export.csv:5: not valid CSV"),
        (EXPORT.partition("\n")[0], [], "no rows"),
        ("", [], "the file is empty"),
        (EXPORT.replace("2026-03-0", "4608"), ["--time", "day"], 'export.csv:2: day: "46082" looks like a spreadsheet'),
        (EXPORT, ["--id", "zone"], 'zone is "north" in 4 rows'),
        (EXPORT.replace("sea", "on_time"), [], 'two resources would be named "on_time"'),
        (gzip.compress(b"x" * (1 << 20)) * (5 << 10), [], f"larger than {MAX_BYTES >> 20} MiB"),
        (EXPORT + "1\n" * MAX_LINES, [], "more than 1,000,000 lines"),
        (gzip.compress(EXPORT.encode())[:-20], [], "cannot read the export"),
        (EXPORT.replace(",20,", ",$20,").replace(",8,", ",€8,"), [], 'csv:6: freight: "€8" and "$20" have different'),
        (EXPORT.replace(",", ";").replace("2.5", "2.500").replace("0.5", "1"), [], "csv:5: freight: 2.500 could be"),
        (EXPORT, ["--date-format", "dd/mm/yyyy"], '--date-format: "dd/mm/yyyy" is not a pattern'),
        (EXPORT.replace("2026-03-03", "5/26/13"), ["--time=day", "--date-format=%d/%m/%y"], "csv:4: day: cannot read"),
    ],
    ids=[
        "a column's name",
        "an ambiguous date",
        "a stray comma",
        "a header alone",
        "an empty file",
        "day numbers",
        "a repeated id",
        "a channel named as a use",
        "5 GiB in gzip",
        "too many lines",
        "cut short",
        "two currencies",
        "an unknown decimal mark",
        "no pattern",
        "another pattern",
    ],
)
def test_an_export_that_cannot_be_read_is_refused_with_the_cause(prepare, export, flags, message):
    log, output = prepare(export, *flags)
    assert (log, message in output) == (None, True), output
