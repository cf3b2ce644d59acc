"""Measure a stream of one large daily pool on its first day, and in the same process a year later."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from allocator import Pool, Resource
from benchmarks.stream.latency import JAVA_OPTIONS, paced_latencies, warm_broker
from pipelines.embedded.period_log import PERIODS
from pipelines.kafka.settings import KafkaSettings
from services.kafka import Broker
from testkit.processes import Command
from testkit.stream_workload import StreamSite

_RUN = "daily"
_MIDNIGHT, _DAY = 1_767_225_600, 86_400  # The first day is 2026-01-01.
_RATE, _OPTIONS = 200, 3


class _Day(NamedTuple):
    mebibytes: float
    kilobytes_written: float
    p99_milliseconds: float


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    resources, days, measured, between = (20, 3, 40, 6) if quick else (2_000, 364, 2_000, 6)
    pool = Pool(
        "daily", {f"r{number}": Resource(cap=2) for number in range(resources)}, period="day", requests=measured
    )
    with Broker(java_options=JAVA_OPTIONS) as broker, tempfile.TemporaryDirectory() as folder:
        site = StreamSite(KafkaSettings(broker.address), Path(folder), [pool])
        if not quick:
            warm_broker(site.kafka, Path(folder))
        with site.stream(_RUN, "--metrics-port", 0, prepare=partial(_checkpoint_every, 0.2 if quick else 2)) as stream:
            stream.until_it_says("Ready")
            first = _measure(site, stream, _requests(0, measured, resources))
            # Most days are nearly empty, to save time. The last week is not, so the planner's sample is as it would be.
            counts = [between if day < days - 7 else measured for day in range(1, days)]
            for week in range(0, len(counts), 7):
                logs = (_requests(day + 1, counts[day], resources) for day in range(len(counts))[week : week + 7])
                site.send(chain.from_iterable(logs))
                stream.until_it_has_answered(measured + sum(counts[: week + 7]), pause=0.1)
            last = _measure(site, stream, _requests(days, measured, resources))
        with (site.folder / _RUN / PERIODS).open() as file:
            written = [json.loads(line)["period"] for line in file]
    shape = f"A stream's daily pool of {resources:,} resources, day {days} against day 0"
    units = ("memory", "MiB"), ("bytes written for each checkpoint", "kB"), ("p99", "ms")
    for (what, unit), before, after in zip(units, first, last, strict=True):
        figures = f"{after:,.0f} against {before:,.0f} {unit}: {after / before:.2f} times"
        yield f"{shape}: {what}", figures, "at most 1.2 times"
    yield f"{shape}: closed periods", f"{len(written)} lines for {len(set(written))} periods", "each written once"


def _checkpoint_every(seconds: float) -> None:
    """Make checkpoints frequent, so that a short day has several and their cost shows in its p99.

    The stream gets a fresh interpreter, because a fork's resident memory leaves out the pages that it has not touched.
    """
    program = (
        f"from pipelines.embedded import checkpoint_schedule; checkpoint_schedule.MOST_SECONDS = {seconds}\n"
        "from pipelines.cli import main; main()"
    )
    os.execv(sys.executable, [sys.executable, "-c", program, *sys.argv[1:]])


def _requests(day: int, count: int, resources: int) -> list[tuple[bytes, bytes]]:
    """Return a day's requests, evenly spread from its midnight on."""
    random, messages = np.random.default_rng(day), []
    for number in range(count):
        names = [f"r{each}" for each in random.choice(resources, _OPTIONS, replace=False)]
        options = [{"channel": name, "revenue": round(random.uniform(1, 2), 3), "uses": {name: 1}} for name in names]
        record = {"id": f"{day}-{number}", "time": _MIDNIGHT + day * _DAY + number * _DAY // count, "options": options}
        messages.append((b"daily", json.dumps(record).encode()))
    return messages


def _measure(site: StreamSite, stream: Command, messages: list[tuple[bytes, bytes]]) -> _Day:
    """Run a day at a steady rate. Its first request, which closes the day before, is checkpointed beforehand."""
    answered = stream.metric("allocator_requests_total")
    site.send(messages[:1])
    checkpoints, written = _once_checkpointed(site, stream, answered + 1)
    seconds = paced_latencies(site, stream, _RUN, messages[1:], _RATE)
    more_checkpoints, more_written = _once_checkpointed(site, stream, answered + len(messages))
    each = (more_written - written) / (more_checkpoints - checkpoints)
    return _Day(stream.figure("status", "VmRSS") / 1024, each / 1000, 1000 * float(np.quantile(seconds, 0.99)))


def _once_checkpointed(site: StreamSite, stream: Command, requests: float) -> tuple[float, int]:
    """Wait for a checkpoint of so many requests. Return the counts of checkpoints and of bytes written."""

    def done() -> bool:
        with (site.folder / _RUN / "summary.json").open() as file:
            return f'"requests": {requests:.0f},' in file.read(100)

    stream.until(done)
    return stream.metric("allocator_checkpoint_seconds_count"), stream.figure("io", "wchar")
