"""Time whole jobs with each hand-written fast path and with a library in its place. Fail unless it wins twofold."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.replacements import OURS
from benchmarks.speed.cases import Cases
from benchmarks.speed.measuring import python
from testkit.markdown import header, row

GOAL = 2
REQUESTS = 3_000_000  # In a third as many, the start of the process is already two fifths of the time.
# Each fast path has a job, and the replacements that it must beat. They check less than it does, which favours them.
COMPARISONS = {
    "the JSON scanner": ("replay", ["msgspec", "pyarrow.json"]),
    "the JSON array splitter": ("replay of an array", ["json.raw_decode"]),
    "the single-request path": ("decide", ["a block for each request"]),
}


def measure(job: str, replacement: str, case: Path, cases: Cases) -> tuple[float, float, int]:
    """Return the seconds and the CPU seconds of a job's process, and a hash of its assignments."""
    before = os.times()
    seconds = python("-m", "benchmarks.replacements", job, replacement, case, cases.work).seconds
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
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        cases = Cases(Path(work), None, 1)
        return 0 if compare(arguments.case or cases.folder("carriers", REQUESTS), cases, arguments.repeats) else 1


if __name__ == "__main__":
    sys.exit(main())
