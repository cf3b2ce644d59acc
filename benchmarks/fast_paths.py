"""Time whole jobs with each hand-written fast path and with a library in its place. Fail unless it wins twofold."""

import argparse
import json
import os
import re
import sys
import tempfile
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
from benchmarks.speed.cases import Cases
from benchmarks.speed.measuring import python
from pipelines import cli
from testkit.markdown import header, row

GOAL = 2
SINGLE_REQUESTS = 20_000
OURS = "ours"
# Each fast path has a job, and the replacements that it must beat. They check less than it does, which favours them.
COMPARISONS = {
    "the JSON scanner": ("replay", ["msgspec", "pyarrow.json"]),
    "the JSON array splitter": ("replay of an array", ["json.raw_decode"]),
    "the single-request path": ("decide", ["a block for each request"]),
}


class _Request(msgspec.Struct, gc=False):
    id: str
    options: list[Option]


def _decode_with_msgspec(decoder: Decoder, chunk: JsonChunk) -> Decoded:
    records = msgspec.json.Decoder(_Request).decode_lines(chunk.records.data)
    requests = Requests.of(records, [NO_TIME] * len(records))  # type: ignore[arg-type]
    return Decoded([Block(decoder.pools[0], requests, {}, chunk.sources, chunk.records)], [])


def _decode_with_arrow(decoder: Decoder, chunk: JsonChunk) -> Decoded:
    return decode_table(pyarrow.json.read_json(pyarrow.BufferReader(chunk.records.data)), decoder, chunk.sources)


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
    if status := cli.main(["replay", str(path), *flags]):
        sys.exit(status)


def measure(job: str, replacement: str, case: Path, cases: Cases) -> tuple[float, float, int]:
    """Return the seconds and the CPU seconds of a job's process, and a hash of its assignments."""
    before = os.times()
    seconds = python("-m", "benchmarks.fast_paths", "--case", case, "--child", job, replacement, cases.work).seconds
    after, written = os.times(), hash((cases.work / "run/assignments.jsonl").read_bytes())
    cases.discard(cases.work / "run")
    return seconds, after.children_user + after.children_system - before.children_user - before.children_system, written


def compare(case: Path, cases: Cases, repeats: int) -> bool:
    """Print the table, and return whether every fast path meets the goal."""
    with (case / "requests.jsonl").open("rb") as log, (cases.work / "array.json").open("wb") as array:
        array.writelines((b"," if number else b"[") + line for number, line in enumerate(log))
        array.write(b"]")
    header("fast path", "job", "seconds (CPU)", "in its place", "seconds (CPU)", "ratio (CPU)", "met")
    all_met = True
    for path, (job, rivals) in COMPARISONS.items():
        # They take turns and the best run counts, since compiling and other processes only ever add time.
        runs = np.array([[measure(job, name, case, cases) for name in (OURS, *rivals)] for _ in range(repeats)])
        if len(set(runs[:, :, 2].flat)) > 1:
            raise RuntimeError(f"{path} and its replacements gave different assignments")
        ours, *others = runs[:, :, :2].min(axis=0)
        for rival, theirs in zip(rivals, others, strict=True):
            all_met &= (met := bool((theirs / ours >= GOAL).all()))
            figures = [f"{clock:.2f} ({cpu:.2f})" for clock, cpu in (ours, theirs, theirs / ours)]
            row(path, job, figures[0], rival, *figures[1:], "yes" if met else "**no**")
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fast_paths", description=__doc__)
    parser.add_argument("--case", type=Path, help="a folder with pools.toml and requests.jsonl: one pool, no times")
    parser.add_argument(
        "--repeats", type=int, default=3, help="runs of each job; the best counts, as the first compiles"
    )
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        job, replacement, work = arguments.child
        with REPLACEMENTS[replacement]:
            run_job(job, arguments.case, Path(work))
        return 0
    with tempfile.TemporaryDirectory() as work:
        cases = Cases(Path(work), None, 1)
        return 0 if compare(arguments.case or cases.folder("carriers", 1_000_000), cases, arguments.repeats) else 1


if __name__ == "__main__":
    sys.exit(main())
