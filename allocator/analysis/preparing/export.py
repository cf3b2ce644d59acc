"""The rows of a CSV export, as a spreadsheet or a database saves it."""

from __future__ import annotations

import csv
import gzip
import io
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from allocator.errors import InputError, shown, suggestion
from allocator.parsing.encodings import decode_text, other_format
from allocator.parsing.headers import MAX_TITLE_LINES, find_header, folded

# An export is held in memory.
MAX_BYTES, MAX_LINES = 128 << 20, 1_000_000


class Export(NamedTuple):
    path: str
    delimiter: str
    lines: list[int]
    cells: dict[str, list[str]]  # by column, under the name that it was asked for by


def read_export(path: str, columns: Sequence[str]) -> Export:
    text = _text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Export it again.")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than {MAX_LINES:,} lines. Export fewer rows.")
    header = find_header(text.split("\n", MAX_TITLE_LINES + 1), columns)
    names = header.names if header else []
    places = {folded(name): place for place, name in reversed(list(enumerate(names)))}
    for column in columns:
        if folded(column) not in places:
            hint = suggestion(column, names) or f" Its header is {shown(names or text.partition(chr(10))[0], 200)}."
            raise InputError(f"{path}: there is no column {shown(column)}.{hint}")
    assert header is not None
    body = "".join(text.split("\n", header.below)[header.below :])
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=True, strict=True)
    export = Export(path, header.delimiter, [], {column: [] for column in columns})
    wanted = [(places[folded(column)], cells) for column, cells in export.cells.items()]
    try:
        for row in reader:
            if not "".join(row).strip():
                continue
            if any(row[len(names) :]):
                raise csv.Error("more cells than the header has")
            export.lines.append(header.below + reader.line_num)
            for place, cells in wanted:
                cells.append(row[place].strip() if place < len(row) else "")
    except csv.Error as error:
        line = header.below + reader.line_num
        raise InputError(f"{path}:{line}: not valid CSV: {error}. Check the quotes in this row.") from None
    return export


def _text(path: str) -> str:
    try:
        with Path(path).open("rb") as file:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MiB. Export fewer rows or columns.")
        if advice := other_format(data):
            raise InputError(f"{path}: this file is {advice}.")
        return decode_text(data)
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8, UTF-16 or Windows-1252 text. Save it as CSV in UTF-8.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot read the export: {getattr(error, 'strerror', None) or error}.") from None
