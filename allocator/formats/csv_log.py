"""Cut a CSV log into chunks of whole requests."""

from collections.abc import Iterator
from itertools import chain, pairwise

import msgspec
import numpy as np
import pyarrow

from allocator.errors import InputError
from allocator.formats.byte_stream import MAX_KEPT_BYTES, Pieces, too_long, without_mark
from allocator.formats.csv_cells import LINE, START, Rows, split_rows
from allocator.parsing.encodings import lenient_text, shows_utf8
from allocator.parsing.headers import MAX_TITLE_LINES, Header, find_header, first_row
from allocator.parsing.numbers import DecimalMark, decimal_mark
from allocator.requests.blocks import Sources
from allocator.requests.flat_tables import request_starts
from allocator.requests.layout import REQUIRED, Columns, key_columns
from allocator.requests.record import MAX_RECORD_BYTES
from allocator.requests.texts import Texts

MAX_COLUMNS = 20_000
MAX_ROWS = 1 << 18  # to a chunk, since even a row of one byte may become a dead letter
MAX_CELLS = 1 << 24  # to a chunk, since a short row costs as much as a full one
SAMPLE_BYTES = 1 << 18  # more finds a decimal mark further down; less starts sooner


class Dialect(msgspec.Struct, array_like=True, frozen=True):
    """What the top of the file shows. With `utf8`, bytes that are not UTF-8 are a fault; without, Windows-1252."""

    names: list[str]
    delimiter: str
    mark: DecimalMark
    utf8: bool


class CsvChunk(msgspec.Struct, array_like=True, frozen=True, tag=True):
    """The text of whole requests, not yet decoded, with a source for each row that is not blank."""

    data: bytes
    dialect: Dialect
    sources: Sources


def csv_header(head: bytes) -> Header | None:
    lines = head[:MAX_RECORD_BYTES].split(b"\n", MAX_TITLE_LINES + 1)[: MAX_TITLE_LINES + 1]
    return find_header([lenient_text(line) for line in lines], REQUIRED)


def read_csv(pieces: Pieces, name: str, head: bytes, header: Header) -> Iterator[CsvChunk]:
    where = f"{name}:{header.line + 1}"
    *top, body = (head + b"\n").split(b"\n", header.below)
    if len(header.names) > MAX_COLUMNS or sum(len(line) + 1 for line in top) > MAX_RECORD_BYTES:
        raise InputError(
            f"{where}: the header has more than {MAX_COLUMNS:,} columns or {MAX_RECORD_BYTES >> 20} MiB. "
            "Write a row for each use, with the columns resource and amount."
        )
    places = key_columns(header.names, where)
    dialect = Dialect(header.names, header.delimiter, _decimal_mark(body, header, places), shows_utf8(head))
    most = min(MAX_ROWS, MAX_CELLS // len(header.names))
    pieces = without_mark(pieces)
    below_header = b"".join(next(pieces).split(b"\n", header.below)[header.below :])
    rest, line = memoryview(b""), header.below + 1
    for piece, following in pairwise(chain([below_header], pieces, [None])):
        rest, full = memoryview(b"".join([rest, piece or b""])), True
        while full:
            rows = split_rows(rest, header.delimiter, most, final=following is None)
            full = len(rows.facts) == most
            whole = len(rows.facts) if following is None and not full else _last_request(rows, places)
            end, lines = (
                (rows.end, rows.lines) if whole == len(rows.facts) else rows.facts[whole, [START, LINE]].tolist()
            )
            if whole:
                yield CsvChunk(
                    bytes(rest[:end]), dialect, Sources.of(name, rows.facts[:whole, LINE].astype(int) + line)
                )
            rest, line = rest[end:], line + lines
            if full and not whole:
                raise InputError(f"{name}:{line}: this id has {most:,} rows or more. Give each request its own id.")
        if len(rest) > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{line}", "this request", "Give each request its own id, and each option a line.")


def binary(texts: Texts) -> pyarrow.Array:
    """With null for an empty text."""
    texts = texts.compact()
    valid = np.packbits(texts.stop > texts.start, bitorder="little")
    buffers = valid, np.append(texts.start, np.int32(len(texts.data))), texts.data
    return pyarrow.Array.from_buffers(pyarrow.binary(), len(texts), list(map(pyarrow.py_buffer, buffers)))


def _last_request(rows: Rows, places: dict[str, int]) -> int:
    """The row where the last request begins. It may go on in the next piece."""
    keys: Columns = {key: binary(rows.column(places[key])) for key in ("id", "pool") if key in places}
    return int(np.flatnonzero(request_starts(keys)).max(initial=0))


def _decimal_mark(body: bytes, header: Header, places: dict[str, int]) -> DecimalMark:
    rows = [first_row([lenient_text(line)], header.delimiter)[0] for line in body[:SAMPLE_BYTES].split(b"\n")[:-1]]
    sure = {places[key] for key in ("revenue", "amount") if key in places}
    mark = decimal_mark((cell for row in rows for at, cell in enumerate(row) if at in sure), header.delimiter)
    names = set(places.values()) - sure
    return mark or decimal_mark((c for row in rows for at, c in enumerate(row) if at not in names), header.delimiter)
