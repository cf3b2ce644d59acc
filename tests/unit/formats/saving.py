"""Write logs as programs and spreadsheets save them, and read them back."""

import csv
import io
import json

import pyarrow as pa
import pyarrow.parquet

from allocator.formats.detection import read_log
from allocator.formats.logs import Chunk, decode_chunk
from allocator.state.packing import pack, unpack
from tests.unit.requests.samples import decoder, long_rows, wide_rows


def json_lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def csv_text(rows, number=str, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n"} | dialect)
    writer.writerow(rows[0])
    writer.writerows([number(cell) if isinstance(cell, float) else cell for cell in row.values()] for row in rows)
    return text.getvalue()


def parquet_bytes(table, **options):
    stored = io.BytesIO()
    pyarrow.parquet.write_table(pa.Table.from_pylist(table) if isinstance(table, list) else table, stored, **options)
    return stored.getvalue()


TEXTS = {
    "lines": json_lines,
    "array": lambda records: json.dumps(records, ensure_ascii=False),
    "pretty array": lambda records: json.dumps(records, ensure_ascii=False, indent=2),
    "pretty objects": lambda records: "\n".join(json.dumps(r, ensure_ascii=False, indent=2) for r in records),
    "wide csv": lambda records: csv_text(wide_rows(records)),
    "long csv": lambda records: csv_text(long_rows(records), quoting=csv.QUOTE_ALL),
}
FORMATS = {name: lambda records, text=text: text(records).encode() for name, text in TEXTS.items()} | {
    "wide parquet": lambda records: parquet_bytes(wide_rows(records), row_group_size=7),
    "long parquet": lambda records: parquet_bytes(long_rows(records), row_group_size=7),
    "nested parquet": lambda records: parquet_bytes(records, row_group_size=7),
}


def read(data):
    """Decode each chunk, after packing and unpacking it as it would be between workers."""
    chunks = read_log(io.BytesIO(data.encode() if isinstance(data, str) else data), "log")
    return [decode_chunk(unpack(pack(chunk), Chunk), decoder()) for chunk in chunks]


def dead_letters(decoded):
    return [letter for part in decoded for letter in part.dead_letters]
