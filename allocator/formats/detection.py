"""Tell a log's format from its first bytes, whatever its name, and hand it to the right reader."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from typing import BinaryIO

import msgspec

from allocator.errors import InputError, shown
from allocator.formats.byte_stream import GZIP_MARK, Pieces, Progress, narrowed, peek, pieces_of, unzipped, without_mark
from allocator.formats.csv_log import CsvChunk, csv_header, read_csv
from allocator.formats.json_array import read_json_array
from allocator.formats.json_lines import read_json_lines
from allocator.formats.parquet_log import PARQUET_MARK, TableChunk, read_parquet
from allocator.parsing.encodings import is_utf8, other_format, shows_utf8
from allocator.parsing.headers import MAX_TITLE_LINES, Header
from allocator.requests.blocks import JsonChunk
from allocator.requests.texts import Texts

Chunk = JsonChunk | CsvChunk | TableChunk

MAX_COPIED_BYTES = 1 << 30  # of a Parquet file that must be copied to disk, since it is read from its end
_ARRAY = re.compile(rb"\[\s*[{\]]")
_ARRAY_THEN_LINES = re.compile(rb"\[[^\n]*\][ \r]*\n\s*\{")
_PRETTY_OBJECT = re.compile(rb'\{\s*\n\s*"')
_OBJECT_LINE = re.compile(rb'^[ \t]*\{[ \t]*"', re.MULTILINE)
_RARE_IN_WINDOWS_TEXT = re.compile(rb"[\x81\x8d\x8f\x90\x9d\xfe\xff]")


def read_log(file: BinaryIO, name: str, progress: Progress = lambda _: None) -> Iterator[Chunk]:
    if file.seekable() and not file.tell():
        is_parquet = file.read(len(PARQUET_MARK)) == PARQUET_MARK
        file.seek(0)
        if is_parquet:
            return read_parquet(file, name, progress)
    head, pieces = peek(pieces_of(file, progress))
    if head.startswith(GZIP_MARK):
        head, pieces = peek(unzipped(pieces, name))
    if head.startswith(PARQUET_MARK):
        return _copied_parquet(pieces, name)
    if advice := other_format(head):
        raise InputError(f"{name}: this file is {advice}.")
    return _read_text(narrowed(pieces, name), name)


def _copied_parquet(pieces: Pieces, name: str) -> Iterator[Chunk]:
    with tempfile.TemporaryFile() as copy:
        for piece in pieces:
            if copy.tell() + len(piece) > MAX_COPIED_BYTES:
                raise InputError(f"{name}: more than 1 GiB of Parquet in gzip or a pipe. Give it as a plain file.")
            copy.write(piece)
        yield from read_parquet(copy, name, lambda _: None)


def _read_text(pieces: Pieces, name: str) -> Iterator[Chunk]:
    head, pieces = peek(pieces)
    top = head.removeprefix(codecs.BOM_UTF8).lstrip()
    if _ARRAY.match(top) and not _ARRAY_THEN_LINES.match(top):
        chunks = read_json_array(without_mark(pieces), name, by_line=b"\n" in top.rstrip())
    elif _PRETTY_OBJECT.match(top):
        chunks = read_json_array(without_mark(pieces), name, by_line=True)
    elif not top.startswith(b"{") and (header := csv_header(head)) and not _is_json(head, header):
        return read_csv(pieces, name, head, header)
    elif not top or top.startswith((b"{", b"[")) or b"\n" not in head or _OBJECT_LINE.search(top):
        chunks = read_json_lines(without_mark(pieces), name)
    else:
        first = shown(top[:200].partition(b"\n")[0].decode(errors="replace").strip())
        raise InputError(
            f"{name}: not a log: it begins with {first}, and has neither JSON records nor, in its first "
            f"{MAX_TITLE_LINES} lines, a CSV header with id, channel and revenue. Check the path, or add the header. "
            "For an export with a row for each past decision, see `allocator prepare`."
        )
    return chunks if head.isascii() else _in_utf8(chunks, shows_utf8(head))


def _is_json(head: bytes, header: Header) -> bool:
    """Cut at its commas, a JSON record or a stray line above one can pass for a header."""
    return any(map(_OBJECT_LINE.match, head.split(b"\n", header.line + 2)[header.line : header.line + 2]))


def _in_utf8(chunks: Iterator[JsonChunk], known_utf8: bool) -> Iterator[JsonChunk]:
    """Recode JSON that its first chunk shows to be Windows-1252. Otherwise bytes that are not UTF-8 are a fault."""
    windows = False if known_utf8 else None
    for chunk in chunks:
        if windows is not False:
            records = [chunk.records[row] for row in range(len(chunk.records))]
            if windows := windows or _shows_windows_1252(records):
                chunk = JsonChunk(Texts.of([_recoded(record) for record in records]), chunk.sources)
        yield chunk


def _shows_windows_1252(records: list[bytes]) -> bool:
    """One such record may be damage. Several, all of them sound JSON and plausible text, are an encoding."""
    foreign = [record for record in records if not record.isascii()]
    if len(foreign) < 2 or any(is_utf8(record) or _RARE_IN_WINDOWS_TEXT.search(record) for record in foreign):
        return False
    try:
        for record in foreign:
            msgspec.json.decode(_recoded(record), type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def _recoded(record: bytes) -> bytes:
    return record if is_utf8(record) else record.decode("cp1252", "surrogateescape").encode(errors="surrogateescape")
