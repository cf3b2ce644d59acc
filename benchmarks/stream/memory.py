"""Measure a stream's memory and recovery as its log grows, with the whole log waiting in the topic at the start."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pipelines.kafka.settings import KafkaSettings
from testkit.processes import Command, as_from_a_shell
from testkit.stream_workload import Workload

_SAMPLE_SECONDS = 0.5


class Memory(NamedTuple):
    requests: int
    median_bytes: float  # This covers the time since the count before.
    peak_bytes: float  # This covers the time since the start.


class Restart(NamedTuple):
    requests: int
    decided_again: int
    cpu_seconds: float  # This runs from the start of the process until it is ready.
    checkpoint_bytes: int


def grow(kafka: KafkaSettings, folder: Path, counts: Sequence[int]) -> tuple[list[Memory], list[Restart]]:
    """Run one process past each of the request `counts`. Kill it at the last, and another one at the first."""
    workload = Workload(kafka, folder, counts[-1], pools=1)
    workload.send(workload.messages())
    memory, restarts = [], []
    for run, passed in (("short", counts[:1]), ("long", counts)):
        with workload.stream(run, "--metrics-port", 0, prepare=as_from_a_shell) as stream:
            memory = list(_watch(stream, passed))
        restarts.append(_restart(workload, run, passed[-1]))
    return memory, restarts


def _watch(stream: Command, counts: Sequence[int]) -> Iterator[Memory]:
    stream.until_it_says("Ready")
    for count in counts:
        resident = [_status_bytes(stream, "VmRSS")]
        while stream.metric("allocator_requests_total") < count:
            time.sleep(_SAMPLE_SECONDS)
            resident.append(_status_bytes(stream, "VmRSS"))
        yield Memory(count, sorted(resident)[len(resident) // 2], _status_bytes(stream, "VmHWM"))


def _restart(workload: Workload, run: str, requests: int) -> Restart:
    with workload.stream(run, prepare=as_from_a_shell) as stream:
        stream.until_it_says("Ready")
        seconds = stream.cpu_seconds()
    again = re.search(r"deciding ([\d,]+) record", stream.said)
    size = (workload.folder / run / "checkpoint").stat().st_size
    return Restart(requests, int(again[1].replace(",", "")) if again else 0, seconds, size)


def _status_bytes(stream: Command, field: str) -> int:
    return 1024 * stream.figure("status", field)
