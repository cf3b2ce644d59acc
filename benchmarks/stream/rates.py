"""Measure a stream's top rate."""

from __future__ import annotations

import time

from testkit.processes import Prepare
from testkit.stream_workload import Workload

POOLS = 4


def top_rate(workload: Workload, run: str, prepare: Prepare) -> float:
    """Return how many requests a second a stream with a state folder takes from a backlog, once it has started."""
    with workload.stream(run, "--metrics-port", 0, prepare=prepare) as stream:
        stream.until_it_says("Ready")
        began = time.time()
        stream.until_it_has_answered(workload.requests, pause=1)
        return workload.requests / (stream.metric("allocator_commit_timestamp_seconds") - began)
