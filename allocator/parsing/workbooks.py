"""Turn a sheet of an .xlsx workbook into CSV text, so that each reader of CSV files reads workbooks too.

openpyxl reads the cells. It is slower than calamine, but gives their formats, without which 93% would be 0.93.
No formula is run: a cell has the value that the spreadsheet saved with it.
"""

import csv
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, BinaryIO
from zipfile import ZipFile

from allocator.errors import InputError, described, shown, suggestion
from allocator.parsing.csv_rows import folded
from allocator.parsing.workbook_cells import cell_text, number_format

ZIP_SIGNATURE = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 256 << 20  # This is about five million cells, which take some two minutes to read.
MAX_BYTES_PER_STORED_BYTE, ALWAYS_SAFE_BYTES = 100, 16 << 20
MAX_ROWS = 1 << 20  # This is Excel's own limit.
MAX_CELLS = 1 << 24
MAX_TEXT_LENGTH = 128 << 20  # Many cells may share one long text, which the workbook holds only once.
_SHEETS_LISTED = 20
_REMARKS = ("readme", "notes", "instructions", "about", "cover", "info", "help")

_WITH_SHEET = re.compile(r"(.*\.xls[xm])#([^/]+)", re.IGNORECASE | re.DOTALL)
# openpyxl's streaming reader tells of neither merged cells nor, beside the saved values, of formulas.
_FILLED = re.compile(rb"<(?:\w+:)?(?:v>[^<]|is>|f[ >])")
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})")
_FORMULA_WITHOUT_VALUE = re.compile(
    rb"<(?:\w+:)?c\b(?P<cell>[^<>]*+)>\s*<(?:\w+:)?f\b[^<>]*+>(?:[^<]*+</(?:\w+:)?f>)?\s*"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v>(?P<zero>0)?</(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_OTHER_ARCHIVES = {
    "content.xml": "an OpenDocument file. Save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary Excel workbook. Save it as .xlsx or CSV",
}

Rows = list[list[str]]


def split_sheet(path: str) -> tuple[str, str | None]:
    """Return the file and the sheet of "file.xlsx#Sheet", or the path itself and None."""
    return (found[1], found[2]) if (found := _WITH_SHEET.fullmatch(path)) else (path, None)


def open_table(path: str, open_file: Callable[[str], BinaryIO]) -> tuple[BinaryIO, str | None]:
    """Open a table's file, and return the sheet that the path names. A file with the whole name comes first."""
    try:
        return open_file(path), None
    except FileNotFoundError:
        file, sheet = split_sheet(path)
        if sheet is None:
            raise
        return open_file(file), sheet


@lru_cache(maxsize=2)  # A command may read its log twice, and several pools may share a table.
def sheet_text(data: bytes, sheet: str | None, usual_name: str = "") -> str:
    """Return a sheet as CSV text whose line N is row N. Raise InputError, which does not name the file.

    With no `sheet`, it is the only visible one that holds more than remarks, or else the one with the `usual_name`.
    """
    if not data.startswith(ZIP_SIGNATURE):
        raise InputError("this file is not an .xlsx workbook, so it has no sheets. Leave out the # and what follows.")
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern what would be lost on saving.
            return _as_csv(_read(data, sheet, usual_name))
    except InputError:
        raise
    except Exception as error:  # A damaged part fails in openpyxl with an error of nearly any type.
        raise InputError(f"cannot read it as a workbook ({described(error)}). Save it again as .xlsx or CSV.") from None


def _read(data: bytes, sheet: str | None, usual_name: str) -> Rows:
    from openpyxl.reader.excel import ExcelReader  # It is slow to import.

    _check_archive(archive := ZipFile(io.BytesIO(data)), len(data))
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    reader.read()
    parts = {each.name: relation.target for each, relation in reader.parser.find_sheets()}
    sheets: dict[str, Any] = {each.title: each for each in reader.wb.worksheets}
    if not sheets:
        raise InputError("no sheet can be read. Save it as an ordinary .xlsx workbook, not as Strict Open XML.")
    if sheet is None:
        visible = [name for name, each in sheets.items() if each.sheet_state == "visible"]
        filled = [name for name in visible if _FILLED.search(archive.read(parts[name]))]
        name = _plain_choice(filled, usual_name)
    else:
        name = _named(sheet, list(sheets))
    calculated = not _NOT_CALCULATED.search(archive.read(reader.parser.workbook_part_name))
    merged = _merged_ranges(xml := archive.read(parts[name]))
    _check_formulas(xml, calculated=calculated)
    del xml
    sheets[name].reset_dimensions()  # Some programs declare too few rows.
    return _filled_in(_rows(sheets[name].iter_rows()), merged)


def _check_archive(archive: ZipFile, size: int) -> None:
    """Refuse other archives and zip bombs. `zipfile` never unpacks more than the size that a part declares."""
    names = set(archive.namelist())
    for part, advice in _OTHER_ARCHIVES.items():
        if part in names:
            raise InputError(f"this file is {advice}.")
    if not any(name.startswith("xl/") for name in names):
        raise InputError("this file is a zip archive, and not an .xlsx workbook. Unpack it.")
    unpacked = sum(part.file_size for part in archive.infolist())
    if unpacked > min(MAX_UNPACKED_BYTES, max(ALWAYS_SAFE_BYTES, MAX_BYTES_PER_STORED_BYTE * size)):
        raise InputError(
            f"the workbook unpacks to {unpacked >> 20:,} MiB, and the limit is {MAX_UNPACKED_BYTES >> 20} MiB or "
            f"{MAX_BYTES_PER_STORED_BYTE} times its size. Save the sheet as CSV."
        )


def _plain_choice(filled: list[str], usual_name: str) -> str:
    if not filled:
        raise InputError("every visible sheet is empty. To read a hidden one, put # and its name after the file's.")
    tables = [name for name in filled if folded(name) not in _REMARKS] or filled
    usual = tables if len(tables) == 1 else [name for name in tables if folded(name) == usual_name]
    if len(usual) != 1:
        raise InputError(
            f"the workbook has the sheets {_listed(filled)}. "
            f"Name one after the file, as in {shown(f'FILE.xlsx#{tables[0]}')}."
        )
    return usual[0]


def _named(sheet: str, names: list[str]) -> str:
    same = [sheet] if sheet in names else [name for name in names if folded(name) == folded(sheet)]
    if len(same) != 1:
        raise InputError(f"there is no sheet {shown(sheet)}.{suggestion(sheet, names)} It has {_listed(names)}.")
    return same[0]


def _listed(names: list[str]) -> str:
    return ", ".join(map(shown, names[:_SHEETS_LISTED])) + " and more" * (len(names) > _SHEETS_LISTED)


def _check_formulas(xml: bytes, *, calculated: bool) -> None:
    """Refuse a formula that a program wrote with no value, or with 0 in its place, which would lift or close a cap."""
    for found in _FORMULA_WITHOUT_VALUE.finditer(xml) if re.search(rb"[<:]f[ >/]", xml) else ():
        if not calculated if found["zero"] else b't="str"' not in found["cell"]:  # Its value may be an empty text.
            place = re.search(rb'\br="(\w{1,10})"', found["cell"])
            raise InputError(
                f"the formula in {f'cell {place[1].decode()}' if place else 'a cell'} has no saved value, and formulas "
                "are never run. Open the workbook in a spreadsheet, recalculate it and save it, or write the value."
            )


def _merged_ranges(xml: bytes) -> list[Any]:
    from openpyxl.utils import range_boundaries

    return [range_boundaries(cells.decode()) for cells in _MERGED.findall(xml)]


def _rows(sheet: Iterable[Any]) -> Rows:
    """Return each row up to its last filled cell."""
    rows: Rows = []
    priced: dict[int, dict[str, list[list[str]]]] = defaultdict(lambda: defaultdict(list))
    cells = length = 0
    for row in sheet:
        texts: list[str] = []
        for place, cell in [each for each in enumerate(row) if each[1].value is not None]:
            style = number_format(cell.number_format or "")
            if text := cell_text(cell.value, style):
                texts += [""] * (place - len(texts))
                texts.append(text)
                if style.currency and cell.data_type == "n":
                    priced[place][style.currency].append(texts)
                length += len(text)
                _check_length(length)
        rows.append(texts)
        _check_size(len(rows), cells := cells + len(row))
    for place, by_sign in priced.items():
        # Signs matter only where they differ, for the column's reader to refuse.
        for sign, signed in by_sign.items() if len(by_sign) > 1 else ():
            for texts in signed:
                texts[place] += f" {sign}"
    return rows


def _filled_in(rows: Rows, merged: list[Any]) -> Rows:
    """Return rows of one width, with a merged cell's value in each cell that it covers. An empty row stays empty."""
    width = max(map(len, rows), default=0)
    _check_size(len(rows), cells := width * sum(map(bool, rows)))
    for row in filter(None, rows):
        row.extend([""] * (width - len(row)))
    for left, top, right, bottom in merged:
        if 0 < top <= len(rows) and left <= len(rows[top - 1]) and (text := rows[top - 1][left - 1]):
            covered = rows[top - 1 : bottom]
            _check_size(len(rows), cells := cells + len(covered) * (span := max(min(right, width) - left + 1, 1)))
            for row in filter(None, covered):
                row[left - 1 : left - 1 + span] = [text] * span
    return rows


def _as_csv(rows: Rows) -> str:
    _check_length(sum(sum(map(len, row)) for row in rows))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _check_size(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"the sheet spans more than {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, the empty ones included. "
            "Delete what stands far from the table, or copy the table to a new sheet."
        )


def _check_length(characters: int) -> None:
    if characters > MAX_TEXT_LENGTH:
        raise InputError(f"the sheet has more than {MAX_TEXT_LENGTH >> 20} MiB of text. Remove the longest cells.")
