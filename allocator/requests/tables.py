"""Decode Arrow tables into blocks with Arrow's and NumPy's column operations.

These accept only what is clearly valid. Any other request is rebuilt as a dict and left to `record.check_record`,
which alone defines what is valid and words the errors.
"""

from collections.abc import Collection, Iterator
from datetime import UTC
from typing import TypeAlias

import msgspec
import numpy as np
import pyarrow

from allocator.errors import shown
from allocator.kernels.compilation import Indices, Longs
from allocator.kernels.threads import CORES, mapped_ahead
from allocator.parsing.numbers import DecimalMark
from allocator.requests.attribute_columns import attribute_columns, gather_attributes, unread_attribute_warnings
from allocator.requests.blocks import Block, Requests, Sources, with_rows_replaced
from allocator.requests.columns import EMPTY, contiguous, id_texts, name_codes, times
from allocator.requests.dead_letters import BadRecord, DeadLetter
from allocator.requests.decoding import UNKNOWN, Decoded, Decoder
from allocator.requests.flat_tables import gather_flat, table_request_starts
from allocator.requests.layout import HEAD, Columns, TableRequests, cell, is_nested, key_columns
from allocator.requests.nested_tables import INFERRED_TIME, gather_nested
from allocator.requests.record import MAX_RECORD_BYTES, Record, check_record, record_bytes
from allocator.requests.resource_columns import ignored_warning, resource_columns
from allocator.requests.texts import Texts
from allocator.requests.times import BAD_TIME, NO_TIME, parse_time

Table: TypeAlias = pyarrow.Table | pyarrow.RecordBatch

SLICE_BYTES = 16 << 20  # Larger slices spread fixed costs, and smaller ones stay in the processor's cache.
SLICES_AHEAD = 8  # So many keep the decoding threads busy during the early stages' estimates.
_TABLE = "table"


class CsvOrigin(msgspec.Struct, array_like=True, frozen=True):
    """The facts that a table's CSV file adds: its decimal mark, each row's bytes, and each bad row's fault."""

    mark: DecimalMark
    raw: Texts
    faults: dict[int, tuple[str, str]]  # Each is a dead letter's reason and detail.


def decode_table(
    table: Table, decoder: Decoder, sources: Sources | None = None, origin: CsvOrigin | None = None
) -> Decoded:
    """Decode a table, or raise InputError if it lacks a column. By default, `sources` counts its rows from 1."""
    if not table.num_rows:
        return Decoded([], [])
    where = sources.names[0] if sources else _TABLE
    places = key_columns(table.schema.names, where, nested=is_nested(table.schema))
    held = _attribute_columns(table.schema, places, decoder, where)
    keys, gathered, warnings = _gather(table, places, held, decoder, where, origin.mark if origin else ".")
    warnings += unread_attribute_warnings(table.schema, held, decoder.attributes, where)
    first_row = gathered.first_row
    columns = [(name, contiguous(table.column(place))) for place, name in held.items()]
    attributes, doubts = gather_attributes(columns, first_row, decoder.attributes, where, from_csv=origin is not None)
    heads = {key: _take(keys[key], first_row[:-1]) for key in HEAD if key in keys}
    sources = sources.take(first_row[:-1].astype(np.int64)) if sources else Sources.of(where, first_row[:-1] + 1)
    pool, time = _pools_and_times(heads, decoder)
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
            time[request] = NO_TIME if record.time is None else parse_time(record.time, decoder.zones[index])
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
    if attributes is not None:
        attributes.stop[list(controls)] = attributes.start[list(controls)]  # A control event has no attributes.
        requests = msgspec.structs.replace(requests, attributes=attributes.unless_empty())
    return Decoded(decoder.by_pool(Block("", requests, controls, sources, None), pool), dead_letters, warnings)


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


def _attribute_columns(
    schema: pyarrow.Schema, places: dict[str, int], decoder: Decoder, where: str
) -> dict[int, str | None]:
    """Find the attributes' columns. Where a column may be a resource, that comes first, so that its cap holds."""
    others = {place: name for place, name in enumerate(schema.names) if place not in places.values()}
    wanted = (
        decoder.attributes if "channel" in places else ()
    )  # A nested table's own fields are ignored, as JSON's are.
    resources = () if "resource" in places else decoder.resources or ()
    return attribute_columns(schema, others, wanted, resources, where)


def _gather(
    table: Table, places: dict[str, int], attributes: Collection[int], decoder: Decoder, where: str, mark: DecimalMark
) -> tuple[Columns, TableRequests, tuple[str, ...]]:
    """Return the table's key columns, its requests in whichever layout it has, and warnings about its columns."""
    keys = {key: contiguous(table.column(place)) for key, place in places.items()}
    warnings: tuple[str, ...] = ()
    if "channel" not in keys:
        if "time" in keys and keys["time"].type == INFERRED_TIME:
            keys["time"] = keys["time"].cast(pyarrow.timestamp("s", "UTC"))
            if any(zone is not UTC for zone in decoder.zones):
                warnings = (
                    f"{where}: read the times as UTC, since pyarrow.json drops their offsets. "
                    "If they are local times, read the column as text.",
                )
        return keys, gather_nested(keys), warnings
    taken = {*places.values(), *attributes}
    others = {place: name for place, name in enumerate(table.schema.names) if name and place not in taken}
    declared = decoder.resources or ()
    if "resource" in keys:
        warnings = tuple(
            f"{where}: ignored the column {shown(name)}, since uses are read from resource and amount. "
            "If it holds a use, give that a row."
            for name in others.values()
            if name in declared
        )
        return keys, gather_flat(keys, {}, mark), warnings
    warnings = tuple(
        f"{where}: the resource {shown(key)} cannot have a column, since that name is taken, so no option uses it. "
        "Rename it, or write a row for each use."
        for key in places
        if key in declared
    )
    found, ignored = resource_columns(others, decoder.resources, where)
    resources = {name: contiguous(table.column(place)) for place, name in found.items()}
    if ignored:
        warnings += (ignored_warning(list(ignored.values()), where),)
        # A column named after the row's own channel is that channel's resource, declared or not.
        channel, channels = name_codes(keys["channel"])
        codes = {name: code for code, name in enumerate(channels)}
        for place, name in ignored.items():
            if name in codes and name not in resources:
                rows = np.arange(len(channel))
                resources[name] = contiguous(table.column(place)).take(pyarrow.array(rows, mask=channel != codes[name]))
    return keys, gather_flat(keys, resources, mark), warnings


def _take(column: pyarrow.Array, rows: Indices) -> pyarrow.Array:
    return column if len(rows) == len(column) else column.take(rows)


def _pools_and_times(heads: Columns, decoder: Decoder) -> tuple[Indices, Longs]:
    """Return each request's pool and time. The pool is UNKNOWN where `check_record` must judge the request."""
    count = len(heads["id"])
    codes, names = name_codes(heads["pool"]) if "pool" in heads else (np.full(count, EMPTY), ())
    known = {name: index for index, name in enumerate(decoder.pools)}
    # The codes for what is not a name and for an empty cell, -2 and -1, count from the end.
    indices = [*(known.get(name, UNKNOWN) for name in names), UNKNOWN, 0 if len(known) == 1 else UNKNOWN]
    pool, time = np.array(indices, np.int32).take(codes), np.full(count, NO_TIME)
    if "time" in heads:
        for zone in {decoder.zones[index] for index in indices if index != UNKNOWN}:
            in_zone = np.array([*(other == zone for other in decoder.zones), False])
            rows = np.flatnonzero(in_zone.take(pool)).astype(np.int32)
            time[rows] = times(_take(heads["time"], rows), zone)
    return pool, time


def _joined(rows: Texts, start: int, stop: int) -> bytes:
    return rows.data[rows.start[start] : rows.stop[stop - 1]]


def _as_json(table: Table, start: int, stop: int) -> bytes:
    """Write rows that never were text as JSON, one to a line."""
    columns = list(zip(table.schema.names, table.slice(start, stop - start).columns, strict=True))
    rows = ({name: cell(column, row) for name, column in columns} for row in range(stop - start))
    return b"\n".join(record_bytes({name: v for name, v in row.items() if v is not None}) for row in rows)
