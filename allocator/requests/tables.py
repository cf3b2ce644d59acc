"""Decode Arrow tables into blocks with Arrow's and NumPy's column operations.

These accept only what is clearly valid. Any other request is rebuilt as a dict and left to `record.check_record`,
which alone defines what is valid and words the errors.
"""

from collections.abc import Collection, Iterator

import msgspec
import numpy as np
import pyarrow

from allocator.errors import InputError, shown
from allocator.kernels.compilation import Indices, Longs
from allocator.kernels.threads import CORES, mapped_ahead
from allocator.parsing.numbers import Currencies, DecimalMark
from allocator.requests.attribute_columns import (
    actual_channels,
    gather_attributes,
)
from allocator.requests.blocks import Block, Requests, Sources, with_rows_replaced
from allocator.requests.columns import EMPTY, id_texts, name_codes, times
from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.decoding import UNKNOWN, Decoded, Decoder
from allocator.requests.flat_tables import table_request_starts
from allocator.requests.layout import HEAD, Columns, cell, is_nested, key_columns
from allocator.requests.number_columns import mixed_currencies
from allocator.requests.raw_tables import MAX_RAW_ROWS, lacks_options
from allocator.requests.record import MAX_RECORD_BYTES, Record, check_record, record_bytes
from allocator.requests.table_layouts import Table, read_layout
from allocator.requests.texts import Texts
from allocator.requests.times import BAD_TIME, NO_TIME, parse_time

SLICE_BYTES = 16 << 20  # Larger slices spread fixed costs, and smaller ones stay in the processor's cache.
SLICES_AHEAD = 8  # So many keep the decoding threads busy during the early stages' estimates.
_TABLE = "table"


class CsvOrigin(msgspec.Struct, array_like=True, frozen=True):
    """The facts that a table's CSV file adds: its decimal mark, each row's bytes, and each bad row's fault."""

    mark: DecimalMark
    raw: Texts
    faults: dict[int, tuple[str, str]]  # Each is a dead letter's reason and detail.
    currencies: dict[int, tuple[int, str]] = {}  # These are the `mixed_currencies` of the file so far, by column.


def decode_table(
    table: Table, decoder: Decoder, sources: Sources | None = None, origin: CsvOrigin | None = None
) -> Decoded:
    """Decode a table, or raise InputError if it lacks a column. By default, `sources` counts its rows from 1."""
    if not table.num_rows:
        return Decoded([], [])
    where, from_csv = sources.names[0] if sources else _TABLE, origin is not None
    layout = read_layout(table, decoder, where, origin.mark if origin else None)
    keys, gathered = layout.keys, layout.requests
    first_row = gathered.first_row
    _check_currencies(table, layout.amounts, layout.places.get("pool"), sources, origin)
    attributes, doubts = gather_attributes(layout.attributes, first_row, decoder.attributes, where, from_csv=from_csv)
    doubts |= {int(np.searchsorted(first_row, row, "right")) - 1: detail for row, detail in layout.faults.items()}
    actual = None if layout.actual is None else actual_channels(layout.actual, first_row, from_csv=from_csv)
    heads = {key: _take(keys[key], first_row[:-1]) for key in HEAD if key in keys}
    sources = sources.take(first_row[:-1].astype(np.int64)) if sources else Sources.of(where, first_row[:-1] + 1)
    pool, time = _pools_and_times(heads, decoder, from_csv=from_csv)
    ids = id_texts(heads["id"])
    sizes = ids.stop - ids.start
    bad_rows = sorted(origin.faults.items(), reverse=True) if origin else []  # A request's first bad row is told.
    faults = {request: ("bad_field", detail) for request, detail in doubts.items()}
    faults |= {int(np.searchsorted(first_row, row, "right")) - 1: fault for row, fault in bad_rows}
    pool[gathered.needs_check | (sizes == 0) | (sizes > MAX_RECORD_BYTES) | (time == BAD_TIME)] = UNKNOWN
    pool[list(faults)] = UNKNOWN

    checked: dict[int, Record] = {}
    dead_letters = []
    for request in np.flatnonzero(pool == UNKNOWN).tolist():
        try:
            if sizes[request] > MAX_RECORD_BYTES:
                raise BadRecord("too_large", f"id: it is longer than the limit of {MAX_RECORD_BYTES:,} bytes")
            if request in faults:
                raise BadRecord(*faults[request])
            record = check_record(gathered.record(request))
            index = decoder.pool_index(record.pool)
            zone, date_format = decoder.zones[index], decoder.date_formats[index] if from_csv else None
            time[request] = NO_TIME if record.time is None else parse_time(record.time, zone, date_format)
            pool[request], checked[request] = index, record
        except BadRecord as fault:
            start, stop = first_row[request : request + 2].tolist()
            raw = _joined(origin.raw, start, stop) if origin else _as_json(table, start, stop)
            dead_letters.append(DeadLetter(fault.reason, fault.detail, sources[request], raw))

    requests = Requests(ids, time, gathered.options, gathered.channel, gathered.names)
    if checked:
        rows = list(checked)
        requests = with_rows_replaced(requests, rows, Requests.of(list(checked.values()), time[rows].tolist()))
    controls = {row: record.control for row, record in checked.items() if record.control}
    if (unlisted := gathered.unlisted) is not None:
        unlisted[list(checked)] = [record.unlisted for record in checked.values()]
    requests = msgspec.structs.replace(
        requests,
        attributes=_without(attributes, list(controls)),
        actual=_without(actual, list(controls)),
        unlisted=unlisted if unlisted is not None and unlisted.any() else None,
    )
    return Decoded(decoder.by_pool(Block("", requests, controls, sources, None), pool), dead_letters, layout.warnings)


def decode_in_slices(table: Table, decoder: Decoder) -> Iterator[Decoded]:
    """Decode a table of any size, with the next slices on other cores. Each warning comes once."""
    if not (rows := slice_rows(table)):
        yield decode_table(table, decoder)
        return

    def decode(span: range) -> Decoded:
        sources = Sources.of(_TABLE, np.arange(span.start + 1, span.stop + 1))
        return decode_table(table.slice(span.start, len(span)), decoder, sources)

    warned: set[str] = set()
    for decoded in mapped_ahead(decode, _whole_requests(table, rows), SLICES_AHEAD, CORES - 1):
        yield decoded._replace(warnings=tuple(warning for warning in decoded.warnings if warning not in warned))
        warned.update(decoded.warnings)


def slice_rows(table: Table) -> int:
    """Return the rows in a slice, or 0 for a table that is decoded whole."""
    rows = max(SLICE_BYTES * len(table) // max(table.nbytes, 1), 1)
    if lacks_options(table.schema.names):
        rows = min(rows, MAX_RAW_ROWS)
    return rows if len(table) >= 2 * rows else 0


def _whole_requests(table: Table, rows: int) -> Iterator[range]:
    """Yield spans of at least so many rows, each ending where a request does."""
    places = key_columns(table.schema.names, _TABLE, nested=is_nested(table.schema))
    start = 0
    while start < len(table):
        stop, reach = start + rows, 16
        while "channel" in places and stop < len(table):
            starts = table_request_starts(table.slice(stop - 1, reach + 1), places)
            if starts[1:].any():
                stop += int(starts[1:].argmax())
                break
            stop, reach = stop + reach, 2 * reach
        yield range(start, min(stop, len(table)))
        start = stop


def _check_currencies(
    table: Table, amounts: Collection[int], pool: int | None, sources: Sources | None, origin: CsvOrigin | None
) -> None:
    mixed = origin.currencies if origin else mixed_currencies(table, amounts, pool, Currencies())
    for place, (row, fault) in mixed.items():
        if place in amounts:
            where = sources[row] if sources else f"{_TABLE}:{row + 1}"
            raise InputError(f"{where}: column {shown(table.schema.names[place])}: {fault}.")


def _without(texts: Texts | None, rows: list[int]) -> Texts | None:
    """Empty the texts of these rows, which are control events."""
    if texts is not None:
        texts.stop[rows] = texts.start[rows]
    return texts and texts.unless_empty()


def _take(column: pyarrow.Array, rows: Indices) -> pyarrow.Array:
    return column if len(rows) == len(column) else column.take(rows)


def _pools_and_times(heads: Columns, decoder: Decoder, *, from_csv: bool) -> tuple[Indices, Longs]:
    """Return each request's pool and time. The pool is UNKNOWN where `check_record` must judge the request."""
    count = len(heads["id"])
    codes, names = name_codes(heads["pool"]) if "pool" in heads else (np.full(count, EMPTY), ())
    known = {name: index for index, name in enumerate(decoder.pools)}
    # The codes for what is not a name and for an empty cell, -2 and -1, count from the end.
    indices = [*(known.get(name, UNKNOWN) for name in names), UNKNOWN, 0 if len(known) == 1 else UNKNOWN]
    pool, time = np.array(indices, np.int32).take(codes), np.full(count, NO_TIME)
    if "time" in heads:
        formats = decoder.date_formats if from_csv else [None] * len(decoder.zones)
        readings = list(zip(decoder.zones, formats, strict=True))
        for reading in {readings[index] for index in indices if index != UNKNOWN}:
            alike = np.array([*(other == reading for other in readings), False])
            rows = np.flatnonzero(alike.take(pool)).astype(np.int32)
            time[rows] = times(_take(heads["time"], rows), *reading)
    return pool, time


def _joined(rows: Texts, start: int, stop: int) -> bytes:
    return rows.data[rows.start[start] : rows.stop[stop - 1]]


def _as_json(table: Table, start: int, stop: int) -> bytes:
    """Write rows that never were text as JSON, one to a line."""
    columns = list(zip(table.schema.names, table.slice(start, stop - start).columns, strict=True))
    rows = ({name: cell(column, row) for name, column in columns} for row in range(stop - start))
    return b"\n".join(record_bytes({name: v for name, v in row.items() if v is not None}) for row in rows)
