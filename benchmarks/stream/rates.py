"""Measure a stream's top rate, and its latency at a steady rate."""

from __future__ import annotations

import gc
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from allocator.contracts.loading import load_pools
from allocator.kernels.compilation import Floats
from pipelines.kafka.reader import Reader
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.writer import Writer
from testkit.processes import Prepare, as_from_a_shell
from testkit.stream_workload import Workload

POOLS = 4
_TICK_SECONDS = 0.005  # The sender wakes this often, and a request's wait for it counts as latency.


def top_rate(workload: Workload, run: str, prepare: Prepare) -> float:
    """Return how many requests a second a stream with a state folder takes from a backlog, once it has started."""
    with workload.stream(run, "--metrics-port", 0, prepare=prepare) as stream:
        stream.until_it_says("Ready")
        began = time.time()
        while stream.metric("allocator_requests_total") < workload.requests:
            time.sleep(1)
        return workload.requests / (stream.metric("allocator_commit_timestamp_seconds") - began)


def latencies(kafka: KafkaSettings, folder: Path, rate: float, seconds: float) -> tuple[float, Floats]:
    """Return the rate that was reached, and each request's seconds from when it was due until its assignment is read.

    The sender and the reader use the default client, whichever one the stream uses.
    """
    workload = Workload(kafka, folder, int(rate * seconds) // POOLS * POOLS, POOLS)
    messages, default = list(workload.messages()), replace(kafka, client=None)
    gc.freeze()  # Otherwise this process's collections, over all the messages, would count as the stream's latency.
    with workload.stream("paced", prepare=as_from_a_shell) as stream, ThreadPoolExecutor(1) as thread:
        stream.until_it_says("Ready")
        with Reader(default, workload.output("paced")) as reader, Writer(default) as writer:
            # Both connect now, so that their start is not counted.
            reader.poll(1)
            writer.send(workload.input, [(None, b"a dead letter")])
            sending = thread.submit(_send_evenly, writer, workload.input, messages, rate)
            arrived = _arrivals(reader, workload)
            began, ended = sending.result()
    return len(messages) / (ended - began), arrived - began - np.arange(len(messages)) / rate


def _send_evenly(writer: Writer, topic: str, messages: list[tuple[bytes, bytes]], rate: float) -> tuple[float, float]:
    """Send the messages at that rate, and return when the sending began and ended."""
    unsent, sent, began = iter(messages), 0, time.monotonic()
    while sent < len(messages):
        time.sleep(_TICK_SECONDS)
        due = int((time.monotonic() - began) * rate)
        writer.send(topic, islice(unsent, due - sent))
        sent = due
    return began, time.monotonic()


def _arrivals(reader: Reader, workload: Workload) -> Floats:
    """Return when each request's assignment was read. The pools take turns, and each one's assignments are in order."""
    names = [b'"pool":"%b"' % name.encode() for name in load_pools(workload.contracts)]
    polls: list[tuple[float, list[int]]] = []
    arrived = 0
    while arrived < workload.requests:
        if not (chunks := reader.poll(60)):
            raise RuntimeError("The stream has stopped answering.")
        now, text = time.monotonic(), b"".join(value or b"" for chunk in chunks for value in chunk.values)
        polls.append((now, counts := [text.count(name) for name in names]))
        arrived += sum(counts)
    times, by_pool = np.array([now for now, _ in polls]), np.array([counts for _, counts in polls]).T
    return np.column_stack([np.repeat(times, counts) for counts in by_pool]).ravel()
