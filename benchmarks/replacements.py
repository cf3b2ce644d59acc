"""Run one job with a library in the place of a fast path: `python -m benchmarks.replacements JOB NAME CASE WORK`.

`fast_paths.py` times this whole process, so it imports little that the job would not.
"""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from pathlib import Path
from unittest.mock import patch

import msgspec
import numpy as np
import pyarrow.json

from allocator import Allocator, load_pools
from allocator.decision.single_request import SingleRequestPath
from allocator.formats.json_lines import in_chunks
from allocator.requests.blocks import Block, JsonChunk, Requests
from allocator.requests.decoding import Decoded, Decoder
from allocator.requests.record import Option
from allocator.requests.tables import decode_table
from allocator.requests.texts import Texts
from allocator.requests.times import NO_TIME
from pipelines import cli

SINGLE_REQUESTS = 20_000
OURS = "ours"


class _Request(msgspec.Struct, gc=False):
    id: str
    options: list[Option]


def _decode_with_msgspec(decoder: Decoder, chunk: JsonChunk) -> Decoded:
    records = msgspec.json.Decoder(_Request).decode_lines(chunk.records.data)
    requests = Requests.of(records, [NO_TIME] * len(records))  # type: ignore[arg-type]
    return Decoded([Block(decoder.pools[0], requests, {}, chunk.sources, chunk.records)], [])


def _decode_with_arrow(decoder: Decoder, chunk: JsonChunk) -> Decoded:
    # Chunks are already decoded on several threads, so Arrow is fastest with one block and no threads of its own.
    options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.records.data))
    table = pyarrow.json.read_json(pyarrow.BufferReader(chunk.records.data), options)
    return decode_table(table, decoder, chunk.sources)


def _split_with_json(buffers: Iterator[bytes], name: str, *, by_line: bool) -> Iterator[JsonChunk]:
    """Split an array of sound objects, which must be in ASCII."""
    decode, opening, pending = json.JSONDecoder().raw_decode, re.compile(r"\{"), b""
    for buffer in buffers:
        data, spans, end = pending + buffer, [], 0
        text = data.decode()
        while found := opening.search(text, end):
            try:
                end = decode(text, found.start())[1]
            except json.JSONDecodeError:
                break
            spans.append((found.start(), end))
        start, stop = np.array(spans, np.int32).reshape(-1, 2).T.copy()
        yield from in_chunks(Texts(data, start, stop), name, np.arange(len(spans)))
        pending = data[end:]


REPLACEMENTS: dict[str, AbstractContextManager[object]] = {
    OURS: nullcontext(),
    "msgspec": patch.object(Decoder, "decode", _decode_with_msgspec),
    "pyarrow.json": patch.object(Decoder, "decode", _decode_with_arrow),
    "json.raw_decode": patch("allocator.formats.detection.read_json_array", _split_with_json),
    "a block for each request": patch.multiple(SingleRequestPath, decide=lambda *_: None),
}


def run_job(job: str, case: Path, work: Path) -> None:
    """Run one job in this process, and write its assignments to work/run."""
    if job == "decide":
        (pool,) = load_pools(case / "pools.toml").values()
        allocator = Allocator(pool)
        with (case / "requests.jsonl").open("rb") as log:
            assignments = [allocator.decide(json.loads(line)) for line in islice(log, SINGLE_REQUESTS)]
        (work / "run").mkdir()
        (work / "run/assignments.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(assignments))
        return
    path = case / "requests.jsonl" if job == "replay" else work / "array.json"
    flags = [f"--pools={case}/pools.toml", f"--out={work}/run", "--engine=local", "--no-bound"]
    sys.argv[1:] = ["replay", str(path), *flags]
    sys.exit(cli.main())


if __name__ == "__main__":
    with REPLACEMENTS[sys.argv[2]]:
        run_job(sys.argv[1], *map(Path, sys.argv[3:]))
