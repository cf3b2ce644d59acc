"""Cut a CSV log into chunks of whole requests, and note the rows whose cells cannot be trusted."""

import io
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
from allocator.parsing.csv_rows import MAX_TITLE_LINES, Header, find_header, read_rows, split_lines
from allocator.parsing.encodings import is_utf8
from allocator.parsing.numbers import DecimalMark, decimal_mark
from allocator.requests.blocks import Sources
from allocator.requests.columns import ROUNDED_BY_SPREADSHEET, contiguous, flags
from allocator.requests.flat_tables import table_request_starts
from allocator.requests.layout import REQUIRED, key_columns
from allocator.requests.options import offsets
from allocator.requests.record import MAX_RECORD_BYTES
from allocator.requests.tables import CsvOrigin
from allocator.requests.texts import Texts

MAX_CELLS = 1 << 24  # This bounds a chunk, in which a short row costs as much as a full one.
SAMPLE_BYTES = 1 << 18  # A larger sample finds a decimal mark further down, and a smaller one starts sooner.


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


def csv_header(head: bytes) -> Header | None:
    lines = islice(io.BytesIO(head[:MAX_RECORD_BYTES]), MAX_TITLE_LINES + 1)
    return find_header([line.decode(errors="replace") for line in lines], REQUIRED)


def read_csv(buffers: Buffers, name: str, header: Header) -> Iterator[CsvChunk]:
    where, head = f"{name}:{header.start + 1}", io.BytesIO(next(buffers))
    if len(header.names) > MAX_COLUMNS or sum(map(len, islice(head, header.stop))) > MAX_RECORD_BYTES:
        raise InputError(
            f"{where}: the header has more than {MAX_COLUMNS:,} columns or {MAX_RECORD_BYTES >> 20} MiB. "
            "Write a row for each use, with the columns resource and amount."
        )
    body, places = head.read(), key_columns(header.names, where)
    mark, most = _decimal_mark(body, header, places), min(MAX_ROWS, MAX_CELLS // len(header.names))
    pending, line = b"", header.stop + 1
    for buffer, following in pairwise(chain([body], buffers, [None])):
        pending, final, full = pending + (buffer or b""), following is None, True
        while full:
            data = pending if final else pending[: pending.rfind(b"\n") + 1]
            bounds = offsets(np.fromiter(map(len, io.BytesIO(data)), np.int32))
            rows = _read_rows(data, header, places, most, final=final)
            full = len(rows.table) == most
            count = len(rows.table) if final and not full else _last_request(rows.table, places)
            if count:
                raw = Texts(data, bounds[rows.start[:count]], bounds[rows.stop[:count]]).without_line_ends()
                origin = CsvOrigin(mark, raw, _faults(rows, raw, places["id"]))
                yield CsvChunk(TableChunk.of(rows.table[:count], Sources.of(name, rows.start[:count] + line)), origin)
            done = int(rows.start[count])
            pending, line = pending[bounds[done] :], line + done
            if full and not count:
                raise InputError(f"{name}:{line}: this id has {most:,} rows or more. Give each request its own id.")
        if len(pending) > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{line}", "this request", "Give each request its own id, and each option a line.")


def _read_rows(data: bytes, header: Header, places: dict[str, int], most: int, *, final: bool) -> _Rows:
    """Read up to `most` rows. `start` has one more entry, the first line that may belong to a later row."""
    lines, names, revenue = split_lines(data.decode(errors="replace")), header.names, places["revenue"]
    width, cells, starts, stops, errors = len(names), list[str](), list[int](), list[int](), {}
    for start, stop, row, error in read_rows(lines, header.delimiter, final=final):
        if len(row) != width:
            error = error or _width_error(row, header)
            row = row[:width] + [""] * (width - len(row))
        if names[revenue] in row[revenue] and [cell.strip().strip('\ufeff"') for cell in row] == names:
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


def _faults(rows: _Rows, raw: Texts, id_place: int) -> dict[int, tuple[str, str]]:
    """Return the reason and detail for each bad row among `raw`. Of several faults, the last one found here counts."""
    ids = contiguous(rows.table.column(id_place))[: len(raw)]
    no_id = "id: it is empty; if the row belongs to the request above, repeat the id in it"
    details = dict.fromkeys(np.flatnonzero(flags(ids.is_null())).tolist(), no_id)
    for row in np.flatnonzero(flags(pc.match_substring_regex(ids, ROUNDED_BY_SPREADSHEET))).tolist():
        details[row] = f"id: a spreadsheet has rounded it to {shown(ids[row].as_py())}; format the column as text"
    details |= {row: error for row, error in rows.errors.items() if row < len(raw)}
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
    mark = decimal_mark((cell for row in rows for at, cell in enumerate(row) if at in numeric), header.delimiter)
    labels = set(places.values()) - numeric
    return mark or decimal_mark((c for row in rows for at, c in enumerate(row) if at not in labels), header.delimiter)
