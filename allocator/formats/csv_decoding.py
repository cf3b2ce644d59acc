"""From a chunk of CSV rows to blocks, by way of a table of text."""

from contextlib import suppress

import numpy as np
import pyarrow
import pyarrow.compute as pc

from allocator.errors import shown
from allocator.formats.csv_cells import CELLS, FILLED, START, STOP, STRAY_QUOTE, Rows, split_rows
from allocator.formats.csv_log import CsvChunk, binary
from allocator.kernels.compilation import Longs
from allocator.parsing.encodings import is_utf8, lenient_text
from allocator.requests.columns import flags
from allocator.requests.dead_letters import BadRecord
from allocator.requests.decoding import Decoded, Decoder
from allocator.requests.layout import key_columns
from allocator.requests.record import MAX_RECORD_BYTES
from allocator.requests.tables import Written, decode_table

_ROUNDED_ID = r"^\d[.,]\d+E\+\d\d$"


def decode_csv(chunk: CsvChunk, decoder: Decoder) -> Decoded:
    names, where = chunk.dialect.names, chunk.sources.names[0]
    places = key_columns(names, where)
    rows = split_rows(chunk.data, chunk.dialect.delimiter, len(chunk.sources.number), final=True)
    kept = _without_headers(rows, names, places)
    rows = rows._replace(facts=np.asfortranarray(rows.facts[kept]))
    table = pyarrow.table([_strings(binary(rows.column(place))) for place in range(len(names))], names)

    def raw(start: int, stop: int) -> bytes:
        return chunk.data[rows.facts[start, START] : rows.facts[stop - 1, STOP]]

    faults = _faults(chunk, rows, table.column(places["id"]).chunk(0))
    return decode_table(table, decoder, chunk.sources.take(kept), Written(chunk.dialect.mark, faults, raw))


def _without_headers(rows: Rows, names: list[str], places: dict[str, int]) -> Longs:
    """Files that were joined end to end repeat their header."""
    kept = ~flags(pc.equal(binary(rows.column(places["revenue"])), names[places["revenue"]].encode()))
    for row in np.flatnonzero(~kept):
        cells = (rows.column(place, slice(row, row + 1))[0] for place in range(len(names)))
        kept[row] = any(lenient_text(cell).strip('"') != name for cell, name in zip(cells, names, strict=True))
    return np.flatnonzero(kept)


def _strings(cells: pyarrow.Array) -> pyarrow.Array:
    with suppress(pyarrow.ArrowInvalid):
        return cells.cast(pyarrow.string())
    encoded = cells.dictionary_encode()
    return pyarrow.array(map(lenient_text, encoded.dictionary.to_pylist()), pyarrow.string()).take(encoded.indices)


def _faults(chunk: CsvChunk, rows: Rows, ids: pyarrow.Array) -> dict[int, BadRecord]:
    """The rows whose cells cannot be trusted. Of several faults in a row, the last one found here is told."""
    facts, width = rows.facts, len(chunk.dialect.names)
    nameless = BadRecord("bad_field", "id: it is empty; if the row belongs to the request above, repeat the id in it")
    faults = dict.fromkeys(np.flatnonzero(flags(ids.is_null())).tolist(), nameless)
    for row in np.flatnonzero(flags(pc.match_substring_regex(ids, _ROUNDED_ID))).tolist():
        detail = f"id: a spreadsheet has rounded it to {shown(ids[row].as_py())}; format the column as text"
        faults[row] = BadRecord("bad_field", detail)
    ragged = np.flatnonzero((facts[:, CELLS] < width) | (facts[:, FILLED] > width))
    by_count = {
        cells: BadRecord(
            "bad_field",
            f"the header has {width:,} cells, and a row has {cells:,}; "
            + (
                f"put quotes around a cell with {shown(chunk.dialect.delimiter)} in it"
                if cells > width
                else "add the missing ones, even if empty"
            ),
        )
        for cells in np.unique(facts[ragged, CELLS]).tolist()
    }
    faults |= {row: by_count[facts[row, CELLS]] for row in ragged.tolist()}
    stray = BadRecord("bad_field", "a cell opens a quote that does not close at its end; close it, or double it")
    faults |= dict.fromkeys(np.flatnonzero(facts[:, STRAY_QUOTE]).tolist(), stray)
    if not is_utf8(chunk.data):
        foreign = BadRecord("bad_field", "a row has bytes that are not UTF-8; save the file as UTF-8")
        for row, (start, stop) in enumerate(facts[:, [START, STOP]].tolist()):
            line = chunk.data[start:stop]
            if not is_utf8(line) and (chunk.dialect.utf8 or "\ufffd" in lenient_text(line)):
                faults[row] = foreign
    large = BadRecord("too_large", f"a row is longer than the limit of {MAX_RECORD_BYTES:,} bytes")
    return faults | dict.fromkeys(np.flatnonzero(facts[:, STOP] - facts[:, START] > MAX_RECORD_BYTES).tolist(), large)
