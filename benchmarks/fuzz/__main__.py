"""Fuzz each target for a given time, and fail if any crashes, hangs or passes 1 GiB. This needs Atheris."""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from testkit.fuzz_targets import TARGETS
from testkit.markdown import header, row

# The timeout is for hangs. Inputs that are merely slow fail by their CPU time.
LIMITS = ["-timeout=300", "-rss_limit_mb=1024", "-max_len=8192"]
LONGEST_PART = 100  # The fuzzer itself keeps some memory for each input, so it starts afresh after this many seconds.


class Part(NamedTuple):
    """What one process of the fuzzer did."""

    passed: bool
    seconds: float  # This is CPU time, without that of compiling the kernels.
    inputs: int
    edges: int
    peak_mib: int


def fuzz_once(name: str, seconds: int, out: Path) -> Part:
    corpus, log = out / name, out / f"{name}.log"
    corpus.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "benchmarks.fuzz.one_target", name, str(corpus), *LIMITS]
    command += [f"-max_total_time={seconds}", f"-artifact_prefix={out}/{name}-"]
    # Numba's cache does not tell kernels with bounds checks from those without, so these get their own.
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(out / "kernels")}
    with log.open("wb") as output, subprocess.Popen(command, env=environment, stdout=output, stderr=output) as process:
        _, status, usage = os.wait4(process.pid, 0)
    text = log.read_text(errors="replace")
    inputs, edges = map(int, [(0, 0), *re.findall(r"#(\d+)\s+\w+\s+cov: (\d+)", text)][-1])
    warming = float(found[1]) if (found := re.search(r"ready after (\S+) s", text)) else 0.0
    passed = status == 0 and re.search(r"#\d+\s+DONE", text) is not None
    return Part(passed, usage.ru_utime + usage.ru_stime - warming, inputs, edges, usage.ru_maxrss >> 10)


def fuzz(name: str, seconds: int, out: Path) -> tuple[bool, list[str]]:
    """Fuzz one target for this much CPU time. Return whether it passed, and its row of the table."""
    parts: list[Part] = []
    while (spent := sum(part.seconds for part in parts)) < seconds and all(part.passed for part in parts):
        parts.append(fuzz_once(name, min(math.ceil(2 * (seconds - spent)), seconds, LONGEST_PART), out))
    figures = (spent, sum(part.inputs for part in parts), parts[-1].edges, max(part.peak_mib for part in parts))
    findings = "none" if parts[-1].passed else f"FAILED, see {out / name}.log"
    return parts[-1].passed, [name, *(f"{figure:,.0f}" for figure in figures), findings]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz", description=__doc__)
    parser.add_argument("--target", action="append", choices=TARGETS, help="repeats; all by default")
    parser.add_argument("--seconds", type=int, default=300, help="of CPU time, for each target")
    parser.add_argument("--jobs", type=int, default=1, help="how many targets run at once")
    parser.add_argument("--out", type=Path, help="a folder for corpora, logs and failing inputs; reuse it to go on")
    arguments = parser.parse_args()
    out = arguments.out or Path(tempfile.mkdtemp(prefix="allocator-fuzz-"))
    header("target", "CPU seconds", "inputs", "edges", "peak MiB", "findings")
    failures = 0
    with ThreadPoolExecutor(arguments.jobs) as jobs:
        for passed, cells in jobs.map(lambda name: fuzz(name, arguments.seconds, out), arguments.target or TARGETS):
            row(*cells)
            failures += not passed
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
