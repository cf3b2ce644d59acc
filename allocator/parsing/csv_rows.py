"""Read the header and the rows of CSV text. Logs, resources and exports all use this reader.

It is the standard `csv` module. Arrow's is faster, but does not give the lines of each row, which dead letters need.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from allocator.errors import InputError

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 50
MAX_CELL_LENGTH = 1 << 20
_BETWEEN_WORDS = re.compile(r"[\s_\-()\[\]\ufeff\u200b]+")

_reader = partial(csv.reader, skipinitialspace=True, strict=True)
csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_LENGTH))  # the module has one limit for the whole process

Row = tuple[int, int, list[str], str | None]  # It holds the start and stop of its lines, its cells and any error.


class Header(NamedTuple):
    """A table's column names. They stand in lines start:stop, counted from 0, since a quoted name may span lines."""

    start: int
    stop: int
    delimiter: str
    names: list[str]

    @property
    def has_numbers(self) -> bool:
        """Tell whether a name begins with a digit, which suggests a row of data."""
        return any(name[:1].isdigit() for name in self.names)


def folded(name: str) -> str:
    """Return a name without its case, spacing and brackets, so that "Weight (kg)" and "weight_kg" are the same."""
    return _BETWEEN_WORDS.sub("", unicodedata.normalize("NFKC", name)).casefold()


def split_lines(text: str) -> list[str]:
    """Return the lines with their line feeds. `str.splitlines` would also split at characters that cells may hold."""
    return io.StringIO(text).readlines()


def read_rows(lines: Sequence[str], delimiter: str, *, final: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank. Unless the lines are `final`, stop before a quoted cell that may go on.

    A row with an error is one line long, so that a stray quote spoils only its own line.
    """
    reader, start = _reader(lines, delimiter=delimiter), 0
    while start < len(lines):
        try:
            for cells in reader:
                if "".join(cells).strip():
                    yield start, reader.line_num, cells, None
                start = reader.line_num
        except csv.Error:
            if reader.line_num == len(lines) and not final:
                return
            yield from _read_again(lines, start, reader.line_num, delimiter)
            start = reader.line_num


def find_header(lines: Sequence[str], keys: Collection[str]) -> Header | None:
    """Return the first of the top rows that names the most of these columns, or None if no row names any."""
    wanted, top = set(map(folded, keys)), lines[: MAX_TITLE_LINES + 1]
    best, most = None, 0
    for number in range(len(top)):
        for delimiter in DELIMITERS:
            start, stop, cells, error = next(read_rows(top[number:], delimiter), (0, 0, [], None))
            names = [] if start or error else [cell.strip() for cell in cells]
            if (found := len(wanted.intersection(map(folded, names)))) > most:
                while not names[-1]:
                    names.pop()
                best, most = Header(number, number + stop, delimiter, names), found
        if most == len(wanted):
            break
    return best


def widest_row(lines: Sequence[str]) -> Header | None:
    """Return the first of the top rows with the most words, which is the likely header if none has a known name."""
    top, best, most = lines[: MAX_TITLE_LINES + 1], None, 0
    for delimiter in DELIMITERS:
        for start, stop, cells, error in read_rows(top, delimiter):
            names = [cell.strip() for cell in cells]
            if not error and (found := sum(name[:1].isalpha() for name in names)) > most:
                best, most = Header(start, stop, delimiter, names), found
    return best


def rows_below(header: Header, lines: Sequence[str], path: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number, from 1, and its stripped cells. Raise InputError at a row that is not valid CSV."""
    for start, _, cells, error in read_rows(lines[header.stop :], header.delimiter):
        line = header.stop + start + 1
        if error:
            raise InputError(f"{path}:{line}: not valid CSV: {error}.")
        yield line, [cell.strip() for cell in cells]


def _read_again(lines: Sequence[str], start: int, stop: int, delimiter: str) -> Iterator[Row]:
    """Read lines that failed as one row again, without spaces after closing quotes, and failing that one by one."""
    text = "".join(lines[start:stop]).rstrip("\r\n")
    try:
        cells = next(_reader([re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text)], delimiter=delimiter))
        if "".join(cells).strip():
            yield start, stop, cells, None
    except csv.Error as error:
        if stop - start == 1:
            yield start, stop, text.replace('"', "").split(delimiter), _cause(error)  # The cells give its request's id.
        else:
            for number in range(start, stop):
                yield from _read_again(lines, number, number + 1, delimiter)


def _cause(error: csv.Error) -> str:
    if "limit" in str(error):
        return f"a cell is longer than {MAX_CELL_LENGTH:,} characters; shorten it"
    if "new-line" in str(error):
        return "a cell has a carriage return in it; put quotes around it"
    return "a cell opens a quote that does not close at its end; close it, or double it"
