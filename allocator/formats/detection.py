"""Tell a log's format from its first bytes, whatever its name, and hand it to the right reader."""

import re
import tempfile
from collections.abc import Iterator
from typing import BinaryIO

from allocator.errors import InputError, shown
from allocator.formats.byte_stream import (
    BUFFER_BYTES,
    Buffers,
    Progress,
    as_utf8,
    decompressed,
    joined,
    peek,
    read_buffers,
)
from allocator.formats.csv_log import CsvChunk, csv_header, read_csv
from allocator.formats.json_array import read_json_array
from allocator.formats.json_lines import read_json_lines
from allocator.formats.parquet_log import PARQUET_SIGNATURE, read_parquet
from allocator.formats.table_chunk import TableChunk
from allocator.parsing.csv_rows import MAX_TITLE_LINES, Header
from allocator.parsing.encodings import GZIP_SIGNATURE, other_format
from allocator.parsing.table_files import MAX_FILE_BYTES
from allocator.parsing.workbooks import ZIP_SIGNATURE, sheet_text
from allocator.requests.blocks import JsonChunk

Chunk = JsonChunk | CsvChunk | TableChunk

MAX_COPIED_BYTES = 1 << 30  # Parquet is read from its end, so from gzip or a pipe it must be copied to disk.
_ARRAY = re.compile(rb"\[\s*[{\]]")
_ARRAY_THEN_LINES = re.compile(rb"\[[^\n]*\][ \r]*\n\s*\{")
_PRETTY_OBJECT = re.compile(rb'\{\s*\n\s*"')
_OBJECT_LINE = re.compile(rb'^[ \t]*\{[ \t]*"', re.MULTILINE)


def read_log(
    file: BinaryIO, name: str, progress: Progress = lambda _: None, scale: int = 1, sheet: str | None = None
) -> Iterator[Chunk]:
    """Return the chunks of a log in any format. `name` is what messages and dead letters call the file.

    A chunk of JSON Lines is `scale` times the usual size. One of a table has far more records anyway.
    """
    if file.seekable() and not file.tell():
        is_parquet = file.read(len(PARQUET_SIGNATURE)) == PARQUET_SIGNATURE
        file.seek(0)
        if is_parquet:
            return read_parquet(file, name, progress)
    head, buffers = peek(read_buffers(file, progress))
    if head.startswith(GZIP_SIGNATURE):
        head, buffers = peek(decompressed(buffers, name))
    if head.startswith(PARQUET_SIGNATURE):
        return _copied_parquet(buffers, name)
    if not head.startswith(ZIP_SIGNATURE) and (advice := other_format(head)):
        raise InputError(f"{name}: this file is {advice}.")
    if sheet is not None or head.startswith(ZIP_SIGNATURE):
        return _read_text(_sheet_buffers(buffers, name, sheet), name, scale)
    return _read_text(as_utf8(buffers, name), name, scale)


def _sheet_buffers(buffers: Buffers, name: str, sheet: str | None) -> Buffers:
    data = bytearray()
    for buffer in buffers:
        data += buffer
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"{name}: a workbook of more than {MAX_FILE_BYTES >> 20} MiB. Save the sheet as CSV.")
    try:
        text = sheet_text(bytes(data), sheet).encode(errors="replace")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return (text[start : start + BUFFER_BYTES] for start in range(0, len(text), BUFFER_BYTES))


def _copied_parquet(buffers: Buffers, name: str) -> Iterator[Chunk]:
    with tempfile.TemporaryFile() as copy:
        for buffer in buffers:
            if copy.tell() + len(buffer) > MAX_COPIED_BYTES:
                raise InputError(f"{name}: more than 1 GiB of Parquet in gzip or a pipe. Give it as a plain file.")
            copy.write(buffer)
        yield from read_parquet(copy, name, lambda _: None)


def _read_text(buffers: Buffers, name: str, scale: int) -> Iterator[Chunk]:
    head, buffers = peek(buffers)
    top = head.lstrip()
    if _ARRAY.match(top) and not _ARRAY_THEN_LINES.match(top):
        return read_json_array(buffers, name, by_line=b"\n" in top.rstrip())
    if _PRETTY_OBJECT.match(top):
        return read_json_array(buffers, name, by_line=True)
    if not top.startswith(b"{") and (header := csv_header(head)) and not _is_json(head, header):
        return read_csv(buffers, name, header)
    if not top or top.startswith((b"{", b"[")) or b"\n" not in head or _OBJECT_LINE.search(top):
        return read_json_lines(joined(buffers, scale), name)
    first = shown(top[:200].partition(b"\n")[0].decode(errors="replace").strip())
    raise InputError(
        f"{name}: not a log: it begins with {first}, and has neither JSON records nor, in its first "
        f"{MAX_TITLE_LINES} lines, a CSV header with id. Check the path, or add the header. "
        "For an export with a row for each past decision, see `allocator prepare`."
    )


def _is_json(head: bytes, header: Header) -> bool:
    """Tell whether the header is really a JSON record, or a stray line above one, cut at its commas."""
    return any(map(_OBJECT_LINE.match, head.split(b"\n", header.start + 2)[header.start : header.start + 2]))
