"""Whole processes of the command, from start to exit."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.cases import Cases
from benchmarks.speed.measuring import (
    REPEATS,
    Process,
    Row,
    at_most,
    best_of,
    duration,
    faster_by,
    memory_under,
    python,
    size,
)

LOCAL, NO_BOUND = "--engine=local", "--no-bound"
COMMAND = ("-m", "pipelines.cli")
ONLY_PARSING = "import json, sys\nfor line in open(sys.argv[1], encoding='utf-8'): json.loads(line)"
ONLY_IMPORTING = "import gc, os\ngc.disable()\nimport apache_beam\nos._exit(0)"
HEAVY = ("apache_beam", "numba")
LIST_HEAVY = f"""
import atexit, sys
from pipelines.cli import main
atexit.register(lambda: print("imported:", *(name for name in {HEAVY} if name in sys.modules)))
sys.exit(main(sys.argv[1:]))
"""


def local(cases: Cases) -> Iterator[Row]:
    case = cases.folder("carriers", 1_000_000)
    ours, parsing = best_of(
        lambda: _replay(cases, case, LOCAL, NO_BOUND).seconds,
        lambda: python("-c", ONLY_PARSING, case / "requests.jsonl").seconds,
    )
    yield at_most(0.6, f"`replay --engine local --no-bound`, {case.name}", ours, "`json.loads` of each line", parsing)


def beam(cases: Cases) -> Iterator[Row]:
    case = cases.folder("carriers", 1_000_000)
    on_beam, alone = best_of(
        lambda: _replay(cases, case, NO_BOUND).seconds, lambda: _replay(cases, case, LOCAL, NO_BOUND).seconds
    )
    yield at_most(2, f"`replay --no-bound` on Beam, {case.name}", on_beam, "`--engine local`", alone)
    yield memory_under(1, f"`replay --engine local`, {case.name}", _replay(cases, case, LOCAL).peak_bytes)
    yield memory_under(2, f"`replay` on Beam, {case.name}", _replay(cases, case).peak_bytes)


def plain_beam(cases: Cases) -> Iterator[Row]:
    case = cases.folder("carriers", 100_000)
    ours, plain = best_of(
        lambda: _replay(cases, case, NO_BOUND).seconds,
        lambda: python("-m", "benchmarks.speed.plain_pipeline", case, cases.work / "plain").seconds,
    )
    yield faster_by(5, f"`replay --no-bound` on Beam, {case.name}", ours, "greedy, a request per element", plain)
    (importing,) = best_of(lambda: python("-c", ONLY_IMPORTING).seconds)
    yield Row("importing Beam, and nothing else", duration(importing), "", "", "", True)


def growth(cases: Cases) -> Iterator[Row]:
    short, long = cases.folder("carriers", 1_000_000), cases.folder("carriers", 10_000_000)
    for engine in ("local", "beam"):
        runs = [[_replay(cases, case, f"--engine={engine}") for case in (short, long)] for _ in range(REPEATS)]
        base, grown = map(min, zip(*runs, strict=True))
        what, ratio = f"`replay --engine {engine}`, {long.name}", grown.peak_bytes / base.peak_bytes
        yield at_most(11, what, grown.seconds, short.name, base.seconds)
        against = f"{short.name}: {size(base.peak_bytes)}"
        yield Row(f"{what}, peak memory", size(grown.peak_bytes), against, f"{ratio:.2f}×", "≤ 1.5×", ratio <= 1.5)
    cases.discard(long)


def start(cases: Cases) -> Iterator[Row]:
    case = cases.folder("carriers", 100_000)
    for what, arguments in (("--help", []), ("check", ["--pools", case / "pools.toml"])):
        process = python("-c", LIST_HEAVY, what, *arguments)
        heavy = process.output.rpartition("imported:")[2].split()
        yield Row(f"`allocator {what}`", duration(process.seconds), "", "", "imports no Beam or Numba", not heavy)
    with tempfile.TemporaryDirectory() as empty:
        first, second = (_replay(cases, case, LOCAL, NUMBA_CACHE_DIR=empty).seconds for _ in range(2))
    what = f"the first `replay --engine local`, which compiles, {case.name}"
    yield Row(what, duration(first), f"the second: {duration(second)}", "", "", True)


def _replay(cases: Cases, case: Path, *flags: str, **variables: str) -> Process:
    log, pools, out = case / "requests.jsonl", case / "pools.toml", cases.work / "run"
    try:
        return python(*COMMAND, "replay", log, "--pools", pools, "--out", out, *flags, **variables)
    finally:
        cases.discard(out)
