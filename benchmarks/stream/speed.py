"""A stream's top rate beside a bare kafka-python copy, and its latency at half of that rate."""

from __future__ import annotations

import gc
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from allocator.contracts.loading import load_pools
from allocator.contracts.pool import Pool
from allocator.kernels.compilation import Flags, Floats
from allocator.policies.registry import make_policy
from pipelines.kafka.reader import Reader
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.writer import Writer
from testkit.processes import as_from_a_shell
from testkit.stream_workload import Workload

POOLS = 4
STAGE_END_SECONDS = 1.0  # how long after a stage's end a request counts as near it
_TICK_SECONDS = 0.01


class Latencies(NamedTuple):
    rate: float  # as it was really sent
    seconds: Floats
    near_a_stage_end: Flags


def top_rates(kafka: KafkaSettings, folder: Path, requests: int) -> tuple[float, float]:
    """Messages a second through the copy and through the stream, each on the same backlog and after its start-up."""
    workload = Workload(kafka, folder, requests, POOLS)
    workload.send(workload.messages())
    copied = _copy(workload)
    with workload.stream("top", "--metrics-port", 0, prepare=as_from_a_shell) as stream:
        stream.until_it_says("Ready")
        began = time.time()
        while stream.metric("allocator_requests_total") < requests:
            time.sleep(0.5)
        return requests / copied, requests / (stream.metric("allocator_commit_timestamp_seconds") - began)


def latencies(kafka: KafkaSettings, folder: Path, rate: float, seconds: float) -> Latencies:
    """From when each request was due to be sent until a reader of committed messages has its answer."""
    workload = Workload(kafka, folder, int(rate * seconds) // POOLS * POOLS, POOLS)
    messages = list(workload.messages())
    gc.freeze()  # or collections in this process, over all the messages, would count as the stream's latency
    with workload.stream("paced", prepare=as_from_a_shell) as stream, ThreadPoolExecutor(1) as thread:
        stream.until_it_says("Ready")
        sending = thread.submit(_send_evenly, workload, messages, rate)
        arrived = _arrivals(workload)
        began, ended = sending.result()
    due = np.arange(len(messages)) / rate
    near = np.zeros(len(messages), np.bool_)
    for pool in load_pools(workload.contracts).values():
        for end in _stage_ends(pool):
            since = due - end * POOLS / rate
            near |= (since >= -_TICK_SECONDS) & (since < STAGE_END_SECONDS)
    return Latencies(len(messages) / (ended - began), arrived - began - due, near)


def _copy(workload: Workload) -> float:
    """With large batches and no transactions, which is the copy at its fastest."""
    brokers, target = workload.kafka.brokers, workload.output("copy")
    ensure_topic(workload.kafka, target)
    with (
        closing(KafkaConsumer(bootstrap_servers=brokers, max_poll_records=5000)) as consumer,
        closing(KafkaProducer(bootstrap_servers=brokers, batch_size=512 << 10, linger_ms=20)) as producer,
    ):
        consumer.assign(
            [TopicPartition(workload.input, each) for each in consumer.partitions_for_topic(workload.input)]
        )
        consumer.seek_to_beginning()
        producer.partitions_for(target)
        began, copied = time.monotonic(), 0
        while copied < workload.requests:
            for records in consumer.poll(1000).values():
                for record in records:
                    producer.send(target, record.value, record.key)
                copied += len(records)
        producer.flush()
        return time.monotonic() - began


def _send_evenly(workload: Workload, messages: list[tuple[bytes, bytes]], rate: float) -> tuple[float, float]:
    with Writer(workload.kafka) as writer:
        unsent, sent, began = iter(messages), 0, time.monotonic()
        while sent < len(messages):
            time.sleep(_TICK_SECONDS)
            due = int((time.monotonic() - began) * rate)
            writer.send(workload.input, islice(unsent, due - sent))
            sent = due
        return began, time.monotonic()


def _arrivals(workload: Workload) -> Floats:
    """In the order of the requests. The pools take turns, and each one's answers come in order."""
    names = [b'"pool":"%b"' % name.encode() for name in load_pools(workload.contracts)]
    polls: list[tuple[float, list[int]]] = []
    answered = 0
    with Reader(workload.kafka, workload.output("paced")) as reader:
        while answered < workload.requests:
            if not (batches := reader.poll(60)):
                raise RuntimeError("The stream has stopped answering.")
            now, text = time.monotonic(), b"".join(value or b"" for batch in batches for value in batch.values)
            polls.append((now, counts := [text.count(name) for name in names]))
            answered += sum(counts)
    times, by_pool = np.array([now for now, _ in polls]), np.array([counts for _, counts in polls]).T
    return np.column_stack([np.repeat(times, counts) for counts in by_pool]).ravel()


def _stage_ends(pool: Pool) -> Iterator[int]:
    policy, index, end = make_policy(pool), 0, 0
    while stage := policy.stage(index, end):
        index, end = index + 1, stage.end
        yield end
