"""Decode records that come as Python objects. They are written as JSON, so that one decoder serves every input."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec
import pyarrow

from allocator.errors import InputError
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.decoding import Decoded, Decoder
from allocator.requests.record import Request, record_bytes
from allocator.requests.texts import Texts

CHUNK_BYTES = 4 << 20
_SOURCE = "record"

_encode = msgspec.json.Encoder(decimal_format="number").encode


def as_json(record: object) -> bytes:
    if isinstance(record, bytes):
        return record
    if isinstance(record, str):
        return record.encode(errors="surrogatepass")
    try:
        written = _encode(record)
        if b"null" not in written:  # msgspec writes a NaN as null, which would hide it.
            return written
    except (TypeError, ValueError, OverflowError, RecursionError):
        pass
    return record_bytes(record)


def decode_any(records: Iterable[object] | pyarrow.Table, decoder: Decoder) -> Iterator[Decoded]:
    """Decode records or a table, a chunk at a time. Sources count the records or the rows from 1."""
    if isinstance(records, pyarrow.Table | pyarrow.RecordBatch):
        from allocator.requests.tables import decode_in_slices

        yield from decode_in_slices(records, decoder)
        return
    if isinstance(records, Mapping | Request | str | bytes):
        raise InputError("expected many requests, got one. Pass a list of them, or call `decide`.")
    chunk: list[bytes] = []
    size = done = 0
    for record in records:
        chunk.append(as_json(record))
        size += len(chunk[-1]) + 1
        if size >= CHUNK_BYTES:
            yield _decode(chunk, done, decoder)
            chunk, size, done = [], 0, done + len(chunk)
    if chunk:
        yield _decode(chunk, done, decoder)


def comes_in_slices(records: object) -> bool:
    """Tell whether this is a table large enough for `decode_any` to decode it in several slices."""
    if not isinstance(records, pyarrow.Table):
        return False
    from allocator.requests.tables import slice_rows

    return slice_rows(records) > 0


def _decode(chunk: list[bytes], done: int, decoder: Decoder) -> Decoded:
    return decoder.decode(JsonChunk(Texts.of(chunk), Sources.of(_SOURCE, range(done + 1, done + len(chunk) + 1))))
