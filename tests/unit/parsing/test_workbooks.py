"""A workbook's sheet reads as the CSV file that holds the same table, or is refused with the cause."""

import gzip
import io
import re
import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest

from allocator.contracts.loading import load_pools
from allocator.errors import InputError
from allocator.formats import remote_contracts
from allocator.formats.files import LocalFiles
from allocator.formats.logs import find_logs, read_logs
from allocator.parsing import workbooks
from allocator.parsing.numbers import decimal_mark, written_float
from allocator.parsing.table_files import table_text
from allocator.parsing.workbooks import sheet_text
from tests.unit.formats.saving import read

SHEET = "xl/worksheets/sheet1.xml"


def workbook(sheets, merged=(), hidden=()):
    """Write sheets of rows, in which a cell is a value, or a value and its format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in (sheets if isinstance(sheets, dict) else {"Sheet": sheets}).items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for number, row in enumerate(rows, 1):
            for column, cell in enumerate(row, 1):
                written = sheet.cell(number, column, cell[0] if isinstance(cell, tuple) else cell)
                if isinstance(cell, tuple):
                    written.number_format = cell[1]
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(stored := io.BytesIO())
    return stored.getvalue()


def archive(parts):
    with zipfile.ZipFile(stored := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, data in parts.items():
            file.writestr(name, data)
    return stored.getvalue()


def edited(data, pattern, replacement, part=SHEET):
    with zipfile.ZipFile(io.BytesIO(data)) as file:
        parts = {name: file.read(name) for name in file.namelist()}
    parts[part], count = re.subn(pattern, replacement, parts[part], count=1)
    assert count
    return archive(parts)


def refusal(data, sheet=None):
    with pytest.raises(InputError) as raised:
        sheet_text(data, sheet)
    return str(raised.value)


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (7.0, "7"),
        (0.07 * 100, "7"),
        ((1234.5678, "#,##0.00"), "1234.5678"),
        ((0.93, "0%"), "93%"),
        ((0.07, "0.00%"), "7%"),
        ((93, '0"%"'), "93%"),
        ((2134, "00000"), "02134"),
        ((3.2, '"$"#,##0.00'), "3.2"),
        (1.23456789012345e17, "1.23456789012345E+17"),
        (True, "TRUE"),
        (date(2026, 3, 8), "2026-03-08"),
        ((datetime(2026, 3, 8), "m/d/yy h:mm"), "2026-03-08T00:00:00"),
        ((datetime(2026, 3, 8, 14, 5), "d-mmm-yy"), "2026-03-08T14:05:00"),
        (time(9, 5), "09:05:00"),
        ("#DIV/0!", "#DIV/0!"),
        ("on\r\ntime", "on time"),
        ('a, "b"', '"a, ""b"""'),
    ],
)
def test_a_cell_is_read_as_its_format_means_it(cell, text):
    assert sheet_text(workbook([[cell]]), None) == f"{text}\n"


def test_a_number_keeps_its_value_beside_a_text_with_a_decimal_comma():
    cells = sheet_text(workbook([[1.234], ["4,2"]]), None).replace('"', "").split()
    assert [written_float(cell, decimal_mark(cells, ",")) for cell in cells] == [1.234, 4.2]


def test_each_line_is_its_row_and_a_merged_cell_fills_its_range():
    rows = [["Rates"], [], ["channel", "kg", "cost"], ["road", 1, 2], [None, 3], [], ["air", 5, 6]]
    text = sheet_text(workbook(rows, merged=["A4:A5"]), None)
    assert text.split("\n") == ["Rates,,", "", "channel,kg,cost", "road,1,2", "road,3,", "", "air,5,6", ""]


def test_rows_beyond_the_declared_dimensions_are_read():
    assert sheet_text(edited(workbook([[1, 2], [3, 4]]), b'ref="A1:B2"', b'ref="A1:A1"'), None) == "1,2\n3,4\n"


def test_a_formula_gives_its_saved_value_and_is_refused_without_one():
    unsaved, value = workbook([["cap", "=6*7"]]), rb"<v ?/>|<v></v>"
    assert sheet_text(edited(unsaved, value, b"<v>41</v>"), None) == "cap,41\n"
    assert sheet_text(edited(unsaved, b'<c r="B1"', b'<c r="B1" t="str"'), None) == "cap\n"
    assert "the formula in cell B1 has no saved value" in refusal(unsaved)
    assert "the formula in cell B1 has no saved value" in refusal(zero := edited(unsaved, value, b"<v>0</v>"))
    assert sheet_text(edited(zero, b'fullCalcOnLoad="1"', b"", "xl/workbook.xml"), None) == "cap,0\n"


def test_the_sheet_is_the_named_one_or_the_plain_choice():
    one = workbook({"Read me": [["hello"]], "Empty": [], "Old": [[1]], "Q1 #2": [[2]]}, hidden=["Old"])
    assert [sheet_text(one, name) for name in (None, "old", "Q1 #2")] == ["2\n", "1\n", "2\n"]
    two = workbook({"Orders": [[1]], "Channels": [[2]]})
    assert sheet_text(two, None, "channels") == "2\n"
    assert 'has the sheets "Orders", "Channels". Name one after the file' in refusal(two)
    assert 'no sheet "Oders". Did you mean "Orders"?' in refusal(two, "Oders")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls format, or one with a password"),
        (archive({"mimetype": "", "content.xml": ""}), "an OpenDocument file"),
        (archive({"xl/workbook.bin": ""}), "a binary Excel workbook"),
        (archive({"orders.csv": ""}), "a zip archive"),
        (workbook([[1]])[:-50], "cannot read it as a workbook"),
        (edited(workbook([[1]]), b"</sheetData>", b""), "cannot read it as a workbook"),
        (workbook([]), "every visible sheet is empty"),
        (archive({"xl/sharedStrings.xml": bytes(20 << 20)}), "unpacks to 20 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_usable_workbook_says_why_as_a_table_and_as_a_log(tmp_path, data, cause):
    (path := tmp_path / "rates.xlsx").write_bytes(data)
    with pytest.raises(InputError, match=rf"rates\.xlsx: .*{cause}"):
        table_text(str(path), "the channels")
    with pytest.raises(InputError, match=f"log: .*{cause}"):
        read(data)


def test_a_sheet_that_is_vast_only_when_written_out_is_refused(monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_ROWS", 2_000)
    monkeypatch.setattr(workbooks, "MAX_TEXT_LENGTH", 100_000)
    assert "spans more than" in refusal(edited(workbook([[1]]), b'<row r="1"', b'<row r="2000000000"'))
    assert "spans more than" in refusal(edited(workbook([[1]] * 1_100), b'<c r="A1"', b'<c r="XFD1"'))
    assert "of text" in refusal(workbook([["x" * 30_000]] * 4))


def test_contracts_take_their_resources_and_channels_from_sheets_locally_and_at_a_url(tmp_path, monkeypatch):
    resources = [["Terms"], ["Resource", "Floor", "End"], ["road", (0.93, "0%"), date(2026, 3, 8)]]
    channels = [["channel", "if kg", "cost"], ["road", "<=2", 6.1]]
    (tmp_path / "terms.xlsx").write_bytes(workbook({"Carriers": resources, "Channels": channels}))
    (path := tmp_path / "pools.toml").write_text(
        '[pools.p]\nend = 2026-03-31\nrequests = 9\nresources = "terms.xlsx#Carriers"\nchannels = "terms.xlsx"\n'
    )
    pool = load_pools(path)["p"]
    assert (pool.resources["road"].floor, pool.resources["road"].end) == ("93%", date(2026, 3, 8))
    assert pool.channels == {"road": [{"row": 2, "if kg": "<=2", "cost": "6.1"}]}

    class Bucket(LocalFiles):
        def match(self, pattern):
            return super().match(pattern.replace("s3://bucket", str(tmp_path)))

        def open(self, path):
            return super().open(path.replace("s3://bucket", str(tmp_path)))

    monkeypatch.setattr(remote_contracts, "AnyFiles", Bucket)
    with remote_contracts.local_contracts("s3://bucket/pools.toml") as copy:
        assert load_pools(copy)["p"] == pool


def test_currencies_that_differ_only_in_the_cells_formats_are_refused(tmp_path):
    rows = [["resource", "cap"], ["a", (5, '"$"0')], ["b", (6, "[$€-407]0")]]
    (tmp_path / "terms.xlsx").write_bytes(workbook(rows))
    (path := tmp_path / "pools.toml").write_text('[pools.p]\nrequests = 9\nresources = "terms.xlsx"\n')
    with pytest.raises(InputError, match=r"terms\.xlsx:3: cap: .* have different currency signs"):
        load_pools(path)


def test_a_glob_names_a_sheet_of_each_workbook_and_a_file_may_have_the_sign_in_its_name(tmp_path):
    for month in "12":
        (tmp_path / f"{month}.xlsx").write_bytes(workbook({"A": [[1]], "B": [["Orders"], ["id", "kg"], [month, 2]]}))
    (tmp_path / "1.xlsx#old").write_text("id,kg\n7,2\n")
    logs = [path for path, _ in find_logs([f"{tmp_path}/*.xlsx#B", f"{tmp_path}/1.xlsx#old"], LocalFiles())]
    found = [(chunk.rows.sources[0], chunk.rows.table()["id"][0].as_py()) for chunk in read_logs(logs, LocalFiles())]
    assert found == [
        (f"{tmp_path}/1.xlsx#B:3", "1"),
        (f"{tmp_path}/2.xlsx#B:3", "2"),
        (f"{tmp_path}/1.xlsx#old:2", "7"),
    ]


def test_a_log_of_options_reads_alike_from_a_gzipped_workbook():
    data = workbook([["id", "pool", "channel", "revenue"], [1, "parcels", "a", 4.2], [1, "parcels", "b", 5]])
    ((block,),) = (decoded.blocks for decoded in read(gzip.compress(data)))
    assert (block.requests.ids.strings(), block.requests.options.revenue.tolist()) == (["1"], [4.2, 5])
