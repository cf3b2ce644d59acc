"""Cut a Parquet log into chunks of whole requests.

A few bytes of Parquet can stand for gigabytes, so sizes are checked before anything is unpacked or written out.
"""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pyarrow
import pyarrow.compute as pc
from pyarrow import parquet, types

from allocator.errors import InputError, printable
from allocator.formats.byte_stream import BUFFER_BYTES, MAX_KEPT_BYTES, Progress, too_long
from allocator.formats.table_chunk import MAX_COLUMNS, MAX_ROWS, TableChunk
from allocator.requests.blocks import Sources
from allocator.requests.flat_tables import table_request_starts
from allocator.requests.layout import is_nested, key_columns
from allocator.requests.raw_tables import MAX_RAW_ROWS, lacks_options

PARQUET_SIGNATURE = b"PAR1"
MAX_BATCH_BYTES = 128 << 20  # A batch is sized by the footer's estimate, and may turn out to hold this much.
MAX_BATCH_ROWS = 1 << 16
# A row group may be of any size, since it is read a page at a time, unless it is packed more tightly than a log can be.
MAX_BYTES_PER_STORED_BYTE, ALWAYS_SAFE_BYTES = 200, 64 << 20
MAX_VALUES_PER_STORED_BYTE, ALWAYS_SAFE_VALUES = 20, 4 << 20
MAX_LISTED = 200_000  # Arrow allocates for as many row groups or columns as the footer declares, unchecked.
_BYTES_PER_VALUE = 8
_READING = {"pre_buffer": False, "page_checksum_verification": True}


def read_parquet(file: BinaryIO, name: str, progress: Progress) -> Iterator[TableChunk]:
    try:
        yield from _chunks(file, name, progress)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, RuntimeError, MemoryError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        cause = printable(str(error).partition("\n")[0][:200].rstrip("."))
        raise InputError(f"{name}: cannot read it as Parquet: {cause}. Copy or export it again.") from None


def _chunks(file: BinaryIO, name: str, progress: Progress) -> Iterator[TableChunk]:
    size = file.seek(0, 2)
    opened = parquet.ParquetFile(file, thrift_container_size_limit=min(size, MAX_LISTED), **_reading(size))
    metadata, schema = opened.metadata, opened.schema_arrow
    if metadata.num_columns > MAX_COLUMNS:
        raise InputError(f"{name}: more than {MAX_COLUMNS:,} columns. Write a row for each use, or uses as a map.")
    places = key_columns(schema.names, name, nested=is_nested(schema))
    pending, done, reported = None, 0, 0
    for table in _tables(file, opened, name):
        if pending is not None:
            table = pyarrow.concat_tables([pending, table])
        end = len(table)
        if "channel" in places and done + end != metadata.num_rows:
            end = int(np.flatnonzero(table_request_starts(table, places)).max(initial=0))
        step = MAX_RAW_ROWS if lacks_options(schema.names) else max(end, 1)
        for start in range(0, end, step):
            yield _chunk(table.slice(start, min(step, end - start)), name, done + start)
        pending, done = table.slice(end), done + end
        if len(pending) >= MAX_ROWS or pending.nbytes > MAX_KEPT_BYTES:
            raise too_long(f"{name}:{done + 1}", "this request", "Give each request its own id.")
        progress((reached := min(size, size * done // max(metadata.num_rows, 1))) - reported)
        reported = reached
    if done + len(pending or ()) != metadata.num_rows:
        raise ValueError(f"it does not hold the {metadata.num_rows:,} rows that it declares")
    if pending:
        yield _chunk(pending, name, done)
    progress(size - reported)


def _reading(size: int) -> dict[str, object]:
    """Return Arrow's options. Only large files are read by the page, as Arrow then reserves what a page declares."""
    return {**_READING, "buffer_size": 1 << 16 if size > ALWAYS_SAFE_BYTES else 0}


def _tables(file: BinaryIO, opened: parquet.ParquetFile, name: str) -> Iterator[pyarrow.Table]:
    """Yield tables of about BUFFER_BYTES. Text is read as a dictionary, so its size is checked before it expands."""
    metadata = opened.metadata
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        columns = _column_chunks(opened, index)
        stored = min(sum(column.total_compressed_size for column in columns), file.seek(0, 2))
        unpacked = [column.total_uncompressed_size for column in columns]
        values = [column.num_values for column in columns]
        listed = max((count for count in values if count > group.num_rows), default=0)
        row_bytes = max(sum(unpacked), _BYTES_PER_VALUE * sum(values), 1) / max(group.num_rows, 1)
        if (
            row_bytes > MAX_KEPT_BYTES
            or sum(unpacked) > max(ALWAYS_SAFE_BYTES, MAX_BYTES_PER_STORED_BYTE * stored)
            or listed > max(ALWAYS_SAFE_VALUES, MAX_VALUES_PER_STORED_BYTE * stored)
        ):
            raise _decompression_bomb(name, index)
        texts = [at for at, c in enumerate(columns) if c.physical_type == "BYTE_ARRAY" and c.has_dictionary_page]
        reader = parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts, **_reading(file.seek(0, 2)))
        rows = int(np.clip(BUFFER_BYTES / row_bytes, 1, MAX_BATCH_ROWS))
        schema = pyarrow.schema([field.with_type(_expanded_type(field.type)) for field in reader.schema_arrow])
        for batch in reader.iter_batches(rows, [index], use_threads=False):
            batch.validate(full=True)
            if sum(map(_expanded_bytes, batch.columns)) > MAX_BATCH_BYTES:
                raise _decompression_bomb(name, index)
            yield pyarrow.table(batch.cast(schema))


def _column_chunks(opened: parquet.ParquetFile, index: int) -> list[parquet.ColumnChunkMetaData]:
    """Return the metadata of each column of a row group."""
    group = opened.metadata.row_group(index)
    if group.num_columns != opened.metadata.num_columns:
        raise ValueError(f"row group {index + 1} does not have the file's columns")
    # Arrow aborts the process if asked about a damaged column. Reading no rows finds the same damage, and raises.
    next(opened.reader.iter_batches(0, [index], use_threads=False), None)
    return [group.column(place) for place in range(group.num_columns)]


def _expanded_type(kind: pyarrow.DataType) -> pyarrow.DataType:
    if types.is_dictionary(kind):
        return kind.value_type
    fields = [kind.field(place).with_type(_expanded_type(kind.field(place).type)) for place in range(kind.num_fields)]
    if types.is_map(kind):
        return pyarrow.map_(*fields[0].type)
    if types.is_struct(kind):
        return pyarrow.struct(fields)
    return pyarrow.list_(fields[0]) if fields else kind


def _expanded_bytes(column: pyarrow.Array) -> int:
    if types.is_dictionary(column.type):
        return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0
    if types.is_struct(column.type):
        return sum(map(_expanded_bytes, column.flatten()))
    return _expanded_bytes(column.values) if column.type.num_fields else column.nbytes


def _decompression_bomb(name: str, group: int) -> InputError:
    return InputError(
        f"{name}: row group {group + 1} unpacks to far more than its requests can hold. "
        "Check it for a huge cell, or write it in smaller row groups."
    )


def _chunk(table: pyarrow.Table, name: str, rows_before: int) -> TableChunk:
    return TableChunk.of(table, Sources.of(name, np.arange(len(table)) + rows_before + 1))
