"""Read the rows of a CSV export, as a spreadsheet or a database saves it."""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from allocator.errors import InputError, shown, suggestion
from allocator.parsing.csv_rows import find_header, folded, rows_below, split_lines
from allocator.parsing.encodings import decode_text

# An export is held in memory.
MAX_BYTES, MAX_LINES = 128 << 20, 1_000_000


class Export(NamedTuple):
    """The wanted columns of an export, and the line of each row."""

    path: str
    delimiter: str
    lines: list[int]
    cells: dict[str, list[str]]  # Each column stands under the name that it was asked for by.


def read_export(path: str, columns: Sequence[str]) -> Export:
    text = _text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Export it again.")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than {MAX_LINES:,} lines. Export fewer rows.")
    lines = split_lines(text)
    header = find_header(lines, columns)
    names = header.names if header else []
    places = {folded(name): place for place, name in reversed(list(enumerate(names)))}
    for column in columns:
        if folded(column) not in places:
            hint = suggestion(column, names) or f" Its header is {shown(names or lines[0].rstrip(), 200)}."
            raise InputError(f"{path}: there is no column {shown(column)}.{hint}")
    assert header is not None
    export = Export(path, header.delimiter, [], {column: [] for column in columns})
    wanted = [(places[folded(column)], cells) for column, cells in export.cells.items()]
    for line, row in rows_below(header, lines, path):
        if any(row[len(names) :]):
            raise InputError(f"{path}:{line}: not valid CSV: more cells than the header has. Check the row's quotes.")
        export.lines.append(line)
        for place, cells in wanted:
            cells.append(row[place] if place < len(row) else "")
    return export


def _text(path: str) -> str:
    try:
        with Path(path).open("rb") as file:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"larger than {MAX_BYTES >> 20} MiB. Export fewer rows or columns.")
        return decode_text(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot read the export: {getattr(error, 'strerror', None) or error}.") from None
