"""Cut a CSV log into chunks of whole requests, and note the rows whose cells cannot be trusted."""

import io
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow
import pyarrow.compute as pc

from allocator.errors import InputError, shown
from allocator.formats.byte_stream import MAX_KEPT_BYTES, Buffers, too_long
from allocator.formats.table_chunk import MAX_COLUMNS, MAX_ROWS, TableChunk
from allocator.kernels.compilation import Longs
from allocator.parsing.csv_rows import MAX_TITLE_LINES, Header, find_header, folded, read_rows, split_lines, widest_row
from allocator.parsing.encodings import is_utf8
from allocator.parsing.numbers import CURRENCY_SIGNS, Currencies, DecimalMark, decimal_mark
from allocator.requests.blocks import Sources
from allocator.requests.columns import ROUNDED_BY_SPREADSHEET, contiguous, flags
from allocator.requests.flat_tables import table_request_starts
from allocator.requests.layout import ACTUAL, HEAD, REQUIRED, key_columns
from allocator.requests.number_columns import mixed_currencies
from allocator.requests.options import offsets
from allocator.requests.raw_tables import MAX_RAW_ROWS
from allocator.requests.record import MAX_RECORD_BYTES
from allocator.requests.tables import CsvOrigin
from allocator.requests.texts import Texts

MAX_CELLS = 1 << 24  # This bounds a chunk, in which a short row costs as much as a full one.
SAMPLE_BYTES = 1 << 18  # A larger sample finds a decimal mark further down, and a smaller one starts sooner.
_KNOWN_COLUMNS = {*HEAD, *REQUIRED, ACTUAL}
_TOTALS = r"(?i)^((grand |sub)?totals?|sum):?$"
_JSON_START = re.compile(rb'^[ \t]*\{[ \t]*"', re.MULTILINE)


class CsvChunk(msgspec.Struct, array_like=True, frozen=True, tag=True):
    """The rows of whole requests as a table of text, with their raw bytes and faults."""

    rows: TableChunk
    origin: CsvOrigin


class _Rows(NamedTuple):
    """Rows as they were read. Row i stands in lines start[i]:stop[i], and `errors` holds what is wrong, by row."""

    table: pyarrow.Table
    start: Longs
    stop: Longs
    errors: dict[int, str]

    def between(self, first: int, end: int) -> "_Rows":
        errors = {row - first: error for row, error in self.errors.items() if first <= row < end}
        return _Rows(self.table[first:end], self.start[first:end], self.stop[first:end], errors)


def csv_header(head: bytes) -> Header | None:
    """Return the header. One that has no known name is returned too, for its reader to say what it lacks."""
    top = islice(io.BytesIO(head[:MAX_RECORD_BYTES]), MAX_TITLE_LINES + 1)
    lines = [line.decode(errors="replace") for line in top]
    header = find_header(lines, _KNOWN_COLUMNS)
    if header and sum(folded(name) in _KNOWN_COLUMNS for name in header.names) > 1:
        return header
    if (widest := widest_row(lines)) is None or len(widest.names) < 2 or _JSON_START.search(head):
        return header
    if header is None:
        below = next(read_rows(lines[widest.stop :], widest.delimiter), None)
        return widest if below and len(below[2]) == len(widest.names) and not widest.has_numbers else None
    # One name alone may stand in a title, or in a row of requests, as the country ID does.
    in_title = widest.start > header.start and "id" in map(folded, widest.names)
    in_data = widest.start < header.start and header.has_numbers
    return widest if in_title or in_data else header


def read_csv(buffers: Buffers, name: str, header: Header) -> Iterator[CsvChunk]:
    where, head = f"{name}:{header.start + 1}", io.BytesIO(next(buffers))
    if len(header.names) > MAX_COLUMNS or sum(map(len, islice(head, header.stop))) > MAX_RECORD_BYTES:
        raise InputError(
            f"{where}: the header has more than {MAX_COLUMNS:,} columns or {MAX_RECORD_BYTES >> 20} MiB. "
            "Write a row for each use, with the columns resource and amount."
        )
    body, places = head.read(), key_columns(header.names, where)
    mark, most = _decimal_mark(body, header, places), min(MAX_ROWS, MAX_CELLS // len(header.names))
    pending, line, currencies = b"", header.stop + 1, Currencies()
    per_chunk = most if "channel" in places else MAX_RAW_ROWS
    for buffer, following in pairwise(chain([body], buffers, [None])):
        pending, final, full = pending + (buffer or b""), following is None, True
        while full:
            data = pending if final else pending[: pending.rfind(b"\n") + 1]
            bounds = offsets(np.fromiter(map(len, io.BytesIO(data)), np.int32))
            rows = _read_rows(data, header, places, most, final=final)
            full = len(rows.table) == most
            whole = "channel" not in places or (final and not full)
            count = len(rows.table) if whole else _last_request(rows.table, places)
            for first in range(0, count, per_chunk):
                part = rows.between(first, min(first + per_chunk, count))
                raw = Texts(data, bounds[part.start], bounds[part.stop])
                raw = (raw.compact() if count > per_chunk else raw).without_line_ends()
                signed = range(len(header.names)) if any(sign.encode() in raw.data for sign in CURRENCY_SIGNS) else ()
                mixed = mixed_currencies(part.table, signed, places.get("pool"), currencies)
                origin = CsvOrigin(mark, raw, _faults(part, raw, places), mixed)
                yield CsvChunk(TableChunk.of(part.table, Sources.of(name, part.start + line)), origin)
            done = int(rows.start[count])
            pending, line = pending[bounds[done] :], line + done
            if full and not count:
                raise InputError(f"{name}:{line}: this id has {most:,} rows or more. Give each request its own id.")
        if len(pending) > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{line}", "this request", "Give each request its own id, and each option a line.")


def _read_rows(data: bytes, header: Header, places: dict[str, int], most: int, *, final: bool) -> _Rows:
    """Read up to `most` rows. `start` has one more entry, the first line that may belong to a later row."""
    lines, names, key = split_lines(data.decode(errors="replace")), header.names, places.get("revenue", places["id"])
    width, cells, starts, stops, errors = len(names), list[str](), list[int](), list[int](), {}
    for start, stop, row, error in read_rows(lines, header.delimiter, final=final):
        if len(row) != width:
            error = error or _width_error(row, header)
            row = row[:width] + [""] * (width - len(row))
        if names[key] in row[key] and [cell.strip().strip('\ufeff"') for cell in row] == names:
            continue  # Files that were joined end to end repeat their header.
        if error:
            errors[len(starts)] = error
        cells += row
        starts.append(start)
        stops.append(stop)
        if len(starts) == most:
            break
    # Later rows begin at a quote that is still open, so lines with no quote are blank and need not be kept.
    read = stops[-1] if stops else 0
    starts.append(next((number for number in range(read, len(lines)) if '"' in lines[number]), len(lines)))
    text = pc.ascii_trim(pyarrow.array(cells, pyarrow.string()), " \t\r")
    text = pc.if_else(pc.equal(text, ""), None, text)
    columns = [text.take(np.arange(place, len(text), width)) for place in range(width)]
    return _Rows(pyarrow.table(columns, names), np.array(starts, np.int64), np.array(stops, np.int64), errors)


def _width_error(row: list[str], header: Header) -> str | None:
    """Return what is wrong with a row of another width than the header's. Empty cells at its end do no harm."""
    width = len(header.names)
    counts = f"the header has {width:,} cells, and a row has {len(row):,}"
    if len(row) < width:
        return f"{counts}; add the missing ones, even if empty"
    if "".join(row[width:]).strip():
        return f"{counts}; put quotes around a cell with {shown(header.delimiter)} in it"
    return None


def _last_request(table: pyarrow.Table, places: dict[str, int]) -> int:
    """Return the row where the last request begins, since it may go on in the next buffer."""
    return int(np.flatnonzero(table_request_starts(table, places)).max(initial=0))


def _faults(rows: _Rows, raw: Texts, places: dict[str, int]) -> dict[int, tuple[str, str]]:
    """Return the reason and detail for each bad row. Of several faults, the last one found here counts."""
    ids = contiguous(rows.table.column(places["id"]))
    remedy = "if the row belongs to the request above, repeat the id in it"
    no_id = f"id: it is empty; {remedy if 'channel' in places else 'give each row its own'}"
    details = dict.fromkeys(np.flatnonzero(flags(ids.is_null())).tolist(), no_id)
    for row in np.flatnonzero(flags(pc.match_substring_regex(ids, ROUNDED_BY_SPREADSHEET))).tolist():
        details[row] = f"id: a spreadsheet has rounded it to {shown(ids[row].as_py())}; format the column as text"
    for row in () if "channel" in places else np.flatnonzero(flags(pc.match_substring_regex(ids, _TOTALS))).tolist():
        details[row] = f"id: {shown(ids[row].as_py())} looks like a row of sums; remove it, or give it another id"
    details |= rows.errors
    if not is_utf8(raw.data):
        damaged = (row for row in range(len(raw)) if not is_utf8(raw[row]))
        details |= dict.fromkeys(damaged, "a row has bytes that are not UTF-8; save the file as UTF-8")
    too_large = "too_large", f"a row is longer than the limit of {MAX_RECORD_BYTES:,} bytes"
    long_rows = np.flatnonzero(raw.stop - raw.start > MAX_RECORD_BYTES).tolist()
    return {row: ("bad_field", detail) for row, detail in details.items()} | dict.fromkeys(long_rows, too_large)


def _decimal_mark(body: bytes, header: Header, places: dict[str, int]) -> DecimalMark:
    """Return the mark that the first revenues and amounts show, or else the one that the other numbers show."""
    sample = body[: body.rfind(b"\n", 0, SAMPLE_BYTES) + 1] if len(body) > SAMPLE_BYTES else body
    lines = split_lines(sample.decode(errors="replace"))
    rows = [cells for _, _, cells, error in read_rows(lines, header.delimiter) if not error]
    numeric = {places[key] for key in ("revenue", "amount") if key in places}
    cells = (cell for row in rows for at, cell in enumerate(row) if at in numeric)
    mark = decimal_mark(cells, header.delimiter) if numeric else ""
    labels = set(places.values()) - numeric
    return mark or decimal_mark((c for row in rows for at, c in enumerate(row) if at not in labels), header.delimiter)
