"""The chunk that CSV and Parquet logs are cut into."""

from __future__ import annotations

import msgspec
import pyarrow
from pyarrow import ipc

from allocator.requests.blocks import Sources

MAX_COLUMNS = 20_000
MAX_ROWS = 1 << 18  # This bounds a chunk, in which even a row of one byte may become a dead letter.


class TableChunk(msgspec.Struct, array_like=True, frozen=True, tag=True):
    """The rows of whole requests as an Arrow stream, with a source for each row."""

    stream: bytes
    sources: Sources

    @classmethod
    def of(cls, table: pyarrow.Table, sources: Sources) -> TableChunk:
        sink = pyarrow.BufferOutputStream()
        with ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return cls(sink.getvalue().to_pybytes(), sources)

    def table(self) -> pyarrow.Table:
        return ipc.open_stream(self.stream).read_all()
