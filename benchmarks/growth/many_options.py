"""Measure the memory and the state of a pool whose requests have 1,000 options, against one whose have 10."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow
from pyarrow import parquet

from allocator import Allocator, Pool, Resource
from allocator.policies.adaptive.policy import LONGEST_LAG
from benchmarks.speed.measuring import python, size
from testkit.market import contracts_text

REQUESTS, OPTIONS, FEW_OPTIONS = 65_000, 1000, 10
BATCH = 200
_DAY = np.datetime64("2026-03-02", "us")


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    requests = BATCH if quick else REQUESTS
    for kind in ("counted",) if quick else ("counted", "timed"):
        many, few = (python("-m", __name__, kind, requests, options) for options in (OPTIONS, FEW_OPTIONS))
        measured = f"{size(many.peak_bytes)} against {size(few.peak_bytes)}: {many.peak_bytes / few.peak_bytes:.1f}×"
        shape = f"{requests:,} requests with {OPTIONS:,} options against {FEW_OPTIONS}, {kind} horizon"
        yield f"{shape}: the library's peak memory", measured, "under 1 GiB"
        large, small = int(many.output) / 1e6, int(few.output) / 1e6
        yield (
            f"{shape}: the largest snapshot",
            f"{large:.1f} against {small:.1f} MB: {large / small:.0f}×",
            "under 80 MB",
        )
    if not quick:
        yield _replay_row()


def _replay_row() -> tuple[str, str, str]:
    """Replay the log until its last stage has ended, after which no sample is held."""
    requests, peaks = REQUESTS // 2 + LONGEST_LAG, []
    for options in (OPTIONS, FEW_OPTIONS):
        with TemporaryDirectory() as folder:
            python("-m", __name__, "counted", REQUESTS, options, folder, requests)
            files = f"{folder}/log.parquet", "--pools", f"{folder}/pools.toml", "--out", f"{folder}/run"
            peaks.append(python("-m", "pipelines.cli", "replay", *files, "--no-bound").peak_bytes)
    shape = f"The first {requests:,} of those requests, counted horizon: the peak memory of a replay on Beam, no bound"
    return shape, f"{size(peaks[0])} against {size(peaks[1])}: {peaks[0] / peaks[1]:.1f}×", "under 1 GiB"


def pool_of(kind: str, requests: int, options: int) -> Pool:
    """Return a pool with a resource for each option, whose floors and caps lie around an even split."""
    terms = Resource(floor=requests // options // 2, cap=requests // options + 1)
    horizon: dict[str, Any] = (
        {"start": "2026-03-02", "end": "2026-03-02"} if kind == "timed" else {"requests": requests}
    )
    return Pool("wide", {f"r{number}": terms for number in range(options)}, **horizon)


def tables(requests: int, options: int) -> Iterator[pyarrow.Table]:
    """Yield one day's log in batches, with a row for each option."""
    rng, names = np.random.default_rng(0), pyarrow.array([f"r{number}" for number in range(options)])
    bid = rng.uniform(0.8, 1.2, options)
    for start in range(0, requests, BATCH):
        request = np.repeat(np.arange(start, min(start + BATCH, requests)), options)
        option = (np.arange(len(request)) % options).astype(np.int32)
        channel = pyarrow.DictionaryArray.from_arrays(option, names)
        time = pyarrow.array(_DAY + request * (86_400_000_000 // requests), pyarrow.timestamp("us", "UTC"))
        revenue = (bid[option] * rng.gamma(4, 0.25, len(option))).round(3)
        columns = {"id": request, "time": time, "channel": channel, "revenue": revenue}
        yield pyarrow.table(columns | {"resource": channel, "amount": np.ones(len(option))})


def write(kind: str, requests: int, options: int, folder: Path, written: int) -> None:
    (folder / "pools.toml").write_text(contracts_text(pool_of(kind, requests, options)))
    with parquet.ParquetWriter(folder / "log.parquet", next(tables(1, options)).schema) as writer:
        for table in islice(tables(requests, options), -(-written // BATCH)):
            writer.write_table(table)


def largest_snapshot(kind: str, requests: int, options: int) -> int:
    """Decide the log in batches, and return the size of the largest of the snapshots taken after every tenth."""
    allocator, largest = Allocator(pool_of(kind, requests, options)), 0
    for number, table in enumerate(tables(requests, options)):
        assert not allocator.decide_many(table).dead_letters
        largest = max(largest, len(allocator.snapshot()) if number % 10 == 0 else 0)
    return largest


if __name__ == "__main__":
    shape = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    if sys.argv[4:]:
        write(*shape, Path(sys.argv[4]), int(sys.argv[5]))
    else:
        print(largest_snapshot(*shape))
