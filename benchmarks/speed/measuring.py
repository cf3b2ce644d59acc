"""Time a call or a whole process, and format the result as a table row."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

GIB = 1 << 30
REPEATS = 3  # The best time counts, for us and for the peer alike, since noise only ever adds time.

Result = TypeVar("Result")


class Row(NamedTuple):
    what: str
    measured: str
    peer: str
    ratio: str
    goal: str
    met: bool


class Process(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def at_most(goal: float, what: str, ours: float, peer: str, theirs: float) -> Row:
    ratio = ours / theirs
    return Row(what, duration(ours), f"{peer}: {duration(theirs)}", f"{ratio:.2f}×", f"≤ {goal:g}×", ratio <= goal)


def faster_by(goal: float, what: str, ours: float, peer: str, theirs: float, *, cut_short: bool = False) -> Row:
    ratio, more = theirs / ours, "more than " * cut_short
    against = f"{peer}: {more}{duration(theirs)}"
    return Row(what, duration(ours), against, f"{more}{ratio:.1f}× faster", f"≥ {goal:g}× faster", ratio >= goal)


def memory_under(goal: int, what: str, peak_bytes: int) -> Row:
    return Row(f"{what}, peak memory", size(peak_bytes), "", "", f"< {goal} GiB", peak_bytes < goal * GIB)


def duration(seconds: float) -> str:
    scale, unit = next((s, u) for s, u in ((1, "s"), (1e-3, "ms"), (0, "µs")) if seconds >= s)
    return f"{seconds / (scale or 1e-6):.3g} {unit}"


def size(count: int) -> str:
    return f"{count >> 20:,} MiB"


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def best_of(*calls: Callable[[], float]) -> list[float]:
    """Return each call's least result. The calls take turns, so that a busy spell slows them all."""
    return [min(times) for times in zip(*([call() for call in calls] for _ in range(REPEATS)), strict=True)]


def python(*arguments: object, **variables: str) -> Process:
    """Run Python to its end. Linux counts the parent's memory into a child's peak, so the parent must be small."""
    with tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables  # An installed package has bytecode.
        command = [sys.executable, *map(str, arguments)]
        child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment)
        assert child.stdout
        with child.stdout:
            output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            errors.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{errors.read()}")
    return Process(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), output)
