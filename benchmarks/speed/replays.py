"""Measure whole processes of the command, from start to exit."""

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
SLOW_IMPORTS = ("apache_beam", "numba")
LIST_SLOW_IMPORTS = f"""
import atexit, sys
from pipelines.cli import main
atexit.register(lambda: print("imported:", *(name for name in {SLOW_IMPORTS} if name in sys.modules)))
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
    yield from _beam_against_local(cases, case)
    yield memory_under(1, f"`replay --engine local`, {case.name}", _replay(cases, case, LOCAL).peak_bytes)
    yield memory_under(2, f"`replay` on Beam, {case.name}", _replay(cases, case).peak_bytes)


def beam_long(cases: Cases) -> Iterator[Row]:
    yield from _beam_against_local(cases, cases.folder("carriers", 10_000_000))


def _beam_against_local(cases: Cases, case: Path) -> Iterator[Row]:
    runs = [(_replay(cases, case, NO_BOUND), _replay(cases, case, LOCAL, NO_BOUND)) for _ in range(REPEATS)]
    on_beam, alone = zip(*runs, strict=True)
    what = f"`replay --no-bound` on Beam, {case.name}"
    yield at_most(3, what, min(on_beam).seconds, "`--engine local`", min(alone).seconds)
    yield memory_under(2, what, max(run.peak_bytes for run in on_beam))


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
        process = python("-c", LIST_SLOW_IMPORTS, what, *arguments)
        imported = process.output.rpartition("imported:")[2].split()
        yield Row(f"`allocator {what}`", duration(process.seconds), "", "", "imports no Beam or Numba", not imported)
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
