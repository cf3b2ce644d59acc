"""Read the rows of an export, as a spreadsheet or a database saves it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from allocator.errors import InputError, shown, suggestion
from allocator.parsing.csv_rows import find_header, folded, rows_below, split_lines, widest_row
from allocator.parsing.table_files import table_text

# An export is held in memory.
MAX_BYTES, MAX_LINES = 128 << 20, 1_000_000
# The columns that no flag names are searched for one that should be. These bound the time that this takes.
_MOST_OTHERS, _MOST_SAMPLED = 40, 20_000


class Export(NamedTuple):
    """The wanted columns of an export, and the line of each row."""

    path: str
    delimiter: str
    lines: list[int]
    cells: dict[str, list[str]]  # Each column stands under the name that it was asked for by.
    others: dict[str, dict[int, str]]  # These are the other columns, by line, for an even sample of the rows.

    def where(self, row: int, column: str) -> str:
        return f"{self.path}:{self.lines[row]}: {column}"


def read_export(path: str, columns: Sequence[str]) -> Export:
    text = table_text(path, "the export", MAX_BYTES)
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Export it again.")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than {MAX_LINES:,} lines. Export fewer rows.")
    lines = split_lines(text)
    header = find_header(lines, columns) or widest_row(lines)
    names = header.names if header else []
    places = {folded(name): place for place, name in reversed(list(enumerate(names)))}
    for column in columns:
        if folded(column) not in places:
            hint = suggestion(column, names) or f" Its header is {shown(names or lines[0].rstrip(), 200)}."
            raise InputError(f"{path}: there is no column {shown(column)}.{hint}")
    assert header is not None
    export = Export(path, header.delimiter, [], {column: [] for column in columns}, {})
    wanted = [(places[folded(column)], cells) for column, cells in export.cells.items()]
    unnamed = sorted(place for name, place in places.items() if name and name not in map(folded, columns))
    others = [(place, export.others.setdefault(names[place], {})) for place in unnamed[:_MOST_OTHERS]]
    stride = len(lines) // _MOST_SAMPLED + 1
    for line, row in rows_below(header, lines, path):
        if any(row[len(names) :]):
            raise InputError(f"{path}:{line}: not valid CSV: more cells than the header has. Check the row's quotes.")
        for place, sample in () if len(export.lines) % stride else others:
            sample[line] = row[place] if place < len(row) else ""
        export.lines.append(line)
        for place, cells in wanted:
            cells.append(row[place] if place < len(row) else "")
    return export
