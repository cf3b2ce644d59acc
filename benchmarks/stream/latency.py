"""Measure how long a stream takes to answer at a steady rate."""

from __future__ import annotations

import gc
import time
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import confluent_kafka
import numpy as np
from confluent_kafka import TopicPartition

from allocator.kernels.compilation import Floats
from benchmarks.stream.bare_copy import copy_at_once
from benchmarks.stream.rates import POOLS
from pipelines.kafka.settings import KafkaSettings
from testkit.processes import Command, as_from_a_shell
from testkit.stream_workload import StreamSite, Workload

# The tests' broker pauses for 50 ms every few seconds to collect garbage. This collector does not pause.
JAVA_OPTIONS = ("-Xms1g", "-Xmx1g", "-XX:+UseZGC")
_TICK_SECONDS = 0.005  # A few requests fall due this often.


def latencies(kafka: KafkaSettings, folder: Path, rate: float, seconds: float, *, bare: bool = False) -> Floats:
    """Return each request's seconds from when it was due until its committed assignment is read.

    The sender and the reader share the cores, so they are bare confluent-kafka clients, whichever the stream uses.
    With `bare`, a transactional copy that decides nothing stands in for the stream, to show what the machine allows.
    """
    workload = Workload(kafka, folder, int(rate * seconds) // POOLS * POOLS, POOLS)
    prepare = partial(copy_at_once, workload, workload.output("paced")) if bare else as_from_a_shell
    with workload.stream("paced", prepare=prepare) as stream:
        stream.until_it_says("Ready")
        return paced_latencies(workload, stream, "paced", list(workload.messages()), rate)


def warm_broker(kafka: KafkaSettings, folder: Path) -> None:
    """Give a new broker some transactions to compile itself on, so that the first figure is not the worst."""
    latencies(kafka, folder, 500, 20, bare=True)


def paced_latencies(
    site: StreamSite, stream: Command, run: str, messages: list[tuple[bytes, bytes]], rate: float
) -> Floats:
    """Send requests at a steady rate to a stream that is ready and has no backlog, and return each one's latency."""
    due = np.arange(len(messages)) // (rate * _TICK_SECONDS) * _TICK_SECONDS
    gc.freeze()  # Otherwise this process's collections, over all the messages, would count as the stream's latency.
    brokers = {"bootstrap.servers": site.kafka.brokers, "log_level": 0, "socket.nagle.disable": True}
    producer = confluent_kafka.Producer(brokers | {"linger.ms": 1, "partitioner": "murmur2"})
    consumer = confluent_kafka.Consumer(brokers | {"group.id": site.input, "enable.auto.commit": False})
    with closing(consumer), ThreadPoolExecutor(1) as thread:
        output = site.output(run)
        partitions = [TopicPartition(output, each) for each in consumer.list_topics(output).topics[output].partitions]
        consumer.assign([TopicPartition(output, p.partition, consumer.get_watermark_offsets(p)[1]) for p in partitions])
        # Both connect now, so that their start is not counted.
        producer.produce(site.input, b"a dead letter")
        producer.flush()
        consumer.poll(1)
        due += time.monotonic()
        sending = thread.submit(_send_when_due, producer, site.input, messages, due)
        arrived = _arrivals(consumer, [key for key, _ in messages], stream)
        sending.result()
    return arrived - due


def _send_when_due(
    producer: confluent_kafka.Producer, topic: str, messages: list[tuple[bytes, bytes]], due: Floats
) -> None:
    for (key, value), moment in zip(messages, due.tolist(), strict=True):
        if (wait := moment - time.monotonic()) > 0:
            time.sleep(wait)
            producer.poll(0)  # A delivered message fills the producer's queue until its report is taken.
        producer.produce(topic, value, key)
    producer.flush()


def _arrivals(consumer: confluent_kafka.Consumer, keys: list[bytes], stream: Command) -> Floats:
    """Return when each request's assignment was read. Each pool's assignments are in order."""
    times: dict[bytes, deque[float]] = defaultdict(deque)
    while sum(map(len, times.values())) < len(keys):
        if not (messages := consumer.consume(5000, 0) or consumer.consume(1, 60)):
            raise RuntimeError(f"The stream has stopped answering. It said:\n{stream.said}")
        now = time.monotonic()
        for message in messages:
            if key := message.key():  # A bare copy also passes on the dead letter, which has no key.
                times[key].append(now)
    return np.array([times[key].popleft() for key in keys])
