"""Write each assignment to Kafka exactly once, however often the runner delivers it.

A pool's answers go out in transactions that also store how many are out, so whatever a restore brings again is
recognised by its `seq` and dropped. A checksum proves that what is dropped is what was written.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam

from allocator.decision.assignments import AssignmentBlock
from allocator.errors import InputError
from allocator.state.packing import Parts, nested, pack, unpack, within
from pipelines.kafka.client import Message
from pipelines.kafka.client_cache import Clients
from pipelines.kafka.failures import FencedError, RetryableError
from pipelines.kafka.job_offsets import Published, pool_group
from pipelines.kafka.messages import shorten
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.stream_config import StreamConfig
from pipelines.kafka.transactions import TransactionalWriter
from pipelines.kafka.writer import Writer
from pipelines.transforms.order import InOrder, Span
from pipelines.transforms.pool_state import JOURNAL, VERSION, PoolStates

_ANSWERS = "answers"
_EXPLANATION = b',"explain":'


class AssignmentLines(NamedTuple):
    """A pool's answers that follow `before`."""

    before: Published
    lines: list[bytes]

    def upto(self, count: int) -> Published:
        """An explanation is left out of the checksum, so that `--explain` may change between runs."""
        text = b"".join(self.lines[:count])
        if _EXPLANATION in text:
            text = b"".join(line.partition(_EXPLANATION)[0] + b"}" for line in self.lines[:count])
        return Published(self.before.answers + count, zlib.crc32(text, self.before.checksum))


class OrderedAssignments:
    def __init__(self) -> None:
        self._waiting = InOrder(AssignmentBlock)
        self._passed = Published()

    def push(self, block: AssignmentBlock) -> Iterator[AssignmentLines]:
        self._waiting.add(Span(_ANSWERS, block.seq, block.seq + len(block)), block)
        while due := self._waiting.pop(_ANSWERS):
            run = AssignmentLines(self._passed, due[0].to_json_lines().splitlines()[due[1] - due[0].seq :])
            self._passed = run.upto(len(run.lines))
            yield run

    def state(self) -> Parts:
        return nested("waiting", self._waiting.state()) | {"passed": pack(self._passed)}

    def load(self, parts: Parts) -> None:
        self._waiting.load(within("waiting", parts))
        self._passed = unpack(parts["passed"], Published)


class PoolWriter:
    """Making one fences any other for the pool, so what it reads of the output stays true while it can write."""

    def __init__(self, job: StreamConfig, pool: str) -> None:
        self._job, self._pool = job, pool
        self._writer = TransactionalWriter(job.kafka, pool_group(job, pool))
        try:
            self._out = Published.read(self._writer.committed(job.output))
        except BaseException:
            self.close()
            raise

    def publish(self, run: AssignmentLines) -> None:
        known = max(self._out.answers - run.before.answers, 0)
        if self._out.answers >= run.before.answers and known <= len(run.lines) and run.upto(known) != self._out:
            raise InputError(
                f"Pool {self._pool!r}: the first {self._out.answers:,} answers in topic {self._job.output!r} are not "
                "the ones that this job decides. The contracts, the policy or the input differ, or the pool is spread "
                "over several partitions. Start from the latest checkpoint, or with a new --group and --output."
            )
        if fresh := run.lines[known:]:
            key, out = self._pool.encode(), run.upto(len(run.lines))
            self._writer.send(self._job.output, [(key, line) for line in fresh], shorten)
            self._writer.commit(self._job.output, out.as_offsets())
            self._out = out

    def close(self) -> None:
        self._writer.close()


_POOL_WRITERS = Clients[PoolWriter]()
_WRITERS = Clients[Writer]()


class WriteAssignments(beam.DoFn):
    """One transaction for each pool in a bundle, committed before the runner commits the bundle."""

    def __init__(self, job: StreamConfig) -> None:
        self._job = job
        self._states = PoolStates[OrderedAssignments]()

    def start_bundle(self) -> None:
        self._runs: dict[str, AssignmentLines] = {}

    def process(
        self,
        element: tuple[str, AssignmentBlock],
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        version: Any = beam.DoFn.StateParam(VERSION),
    ) -> None:
        pool, block = element
        with self._states.open(pool, journal, version, OrderedAssignments) as answers:
            for run in answers.push(block):
                self._runs.setdefault(pool, AssignmentLines(run.before, [])).lines.extend(run.lines)

    def finish_bundle(self) -> None:
        for pool, run in self._runs.items():
            try:
                self._publish(pool, run)
            except (FencedError, RetryableError):  # the pool was on another worker, or Kafka forgot an idle writer
                self._publish(pool, run)

    def _publish(self, pool: str, run: AssignmentLines) -> None:
        job = self._job
        with _POOL_WRITERS.borrowed((job.kafka, job.group, job.output, pool), lambda: PoolWriter(job, pool)) as writer:
            writer.publish(run)


class WriteMessages(beam.DoFn):
    """At least once."""

    def __init__(self, kafka: KafkaSettings, topic: str | None) -> None:
        self._kafka, self._topic = kafka, topic

    def start_bundle(self) -> None:
        self._messages: list[Message] = []

    def process(self, message: Message) -> None:
        self._messages.append(message)

    def finish_bundle(self) -> None:
        if self._messages and self._topic:
            with _WRITERS.borrowed((self._kafka, self._topic), lambda: Writer(self._kafka)) as writer:
                writer.send(self._topic, self._messages, shorten)
