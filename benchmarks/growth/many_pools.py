"""Time a replay of the same number of requests in 100 pools against one, and measure one with 10,000 pools."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.speed.measuring import Process, duration, python, size
from testkit.generators import carriers
from testkit.market import contracts_text


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    requests, several, most = (400, 2, 4) if quick else (100_000, 100, 10_000)
    with tempfile.TemporaryDirectory() as scratch:
        cases = {pools: write_case(Path(scratch, str(pools)), pools, requests) for pools in (1, several, most)}
        for engine in ("local",) if quick else ("beam", "local"):
            turns = [[replay(cases[pools], engine).seconds for pools in (several, 1)] for _ in range(1 if quick else 3)]
            many, one = map(min, zip(*turns, strict=True))
            yield (
                f"A replay of {requests:,} requests, {several} pools against one, `--engine {engine}`",
                f"{duration(many)} against {duration(one)}: {many / one:.1f}×",
                "at most 2×",
            )
            largest = replay(cases[most], engine)
            yield f"The same in {most:,} pools", f"{duration(largest.seconds)}, {size(largest.peak_bytes)}", "works"


def write_case(folder: Path, pools: int, requests: int) -> Path:
    """Write one market's requests dealt out in turn to this many pools, each with its share of the contracts."""
    folder.mkdir()
    pool = carriers(requests // pools, 1).pool
    (folder / "pools.toml").write_text(contracts_text(*(replace(pool, name=f"p{each}") for each in range(pools))))
    with (folder / "requests.jsonl").open("w") as log:
        for number, record in enumerate(carriers(requests, 1).records()):
            log.write(json.dumps(record | {"pool": f"p{number % pools}"}) + "\n")
    return folder


def replay(case: Path, engine: str) -> Process:
    files = case / "requests.jsonl", "--pools", case / "pools.toml", "--out", case / "run"
    return python("-m", "pipelines.cli", "replay", *files, "--engine", engine)
