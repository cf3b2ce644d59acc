"""Writing messages once each and in order."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

from kafka import errors
from kafka.partitioner import murmur2
from kafka.protocol.producer import InitProducerIdRequest, ProduceRequest
from kafka.record.default_records import DefaultRecordBatchBuilder

from allocator.errors import AllocatorError
from pipelines.kafka.cluster import PATIENCE, Cluster, check
from pipelines.kafka.failures import RetryableError
from pipelines.kafka.settings import KafkaSettings

Message = tuple[bytes | None, bytes | None]
Shorten = Callable[[bytes], bytes]

# Larger batches save round trips. This stays under a broker's default limit, and is halved where a topic refuses it.
_BATCH_BYTES = 512 << 10
# How much of a long iterable is held at once.
_CHUNK_BYTES = 4 << 20
_MESSAGE_OVERHEAD = 64
_SEQUENCE_WRAP = 1 << 31
_TOO_LARGE = (errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno)
_FORGOTTEN = (
    errors.OutOfOrderSequenceNumberError,
    errors.UnknownProducerIdError,
    errors.InvalidProducerIdMappingError,
    errors.InvalidTxnStateError,
)


@dataclass
class _Outbox:
    """One partition's unsent messages. `packed` is their first `count`, kept so that a retry sends the same batch."""

    batch_bytes: int = _BATCH_BYTES
    sequence: int = 0
    messages: list[Message] = field(default_factory=list)
    packed: bytes = b""
    count: int = 0


class Writer:
    """An idempotent producer. After any error it refuses further work: make a new one."""

    _transactional_id: str | None = None

    def __init__(self, settings: KafkaSettings, *, patience: float = PATIENCE) -> None:
        self._cluster = Cluster(settings, patience)
        self._outboxes: dict[str, list[_Outbox]] = {}
        self._failure: AllocatorError | None = None
        try:
            identity = self._retry(self._register, "starting to write")
        except BaseException:
            self._cluster.close()
            raise
        self._producer_id, self._epoch = identity.producer_id, identity.producer_epoch

    def send(self, topic: str, messages: Iterable[Message], shorten: Shorten | None = None) -> None:
        """Write (key, value) pairs, and return once all in-sync replicas have them.

        A key goes to the partition that Java's producer would choose, and no key to partition 0. A value that the
        topic finds too large is replaced by `shorten(value)`, for as long as that makes it shorter.
        """
        subject = f"writing to topic {topic!r}"
        with self._working():
            if topic not in self._outboxes:
                # Partitions added later are not used, as that would move keys and so break their order.
                self._outboxes[topic] = [
                    _Outbox() for _ in self._retry(lambda: self._cluster.topic(topic), subject).leaders
                ]
            outboxes = self._outboxes[topic]
            held = 0
            for message in messages:
                key, value = message
                outboxes[0 if key is None else _hash(key) % len(outboxes)].messages.append(message)
                held += _MESSAGE_OVERHEAD + len(value or b"")
                if held >= _CHUNK_BYTES:
                    self._drain(topic, shorten, subject)
                    held = 0
            self._drain(topic, shorten, subject)

    def close(self) -> None:
        self._failure = AllocatorError("The writer is closed.")
        self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _register(self) -> Any:
        request = InitProducerIdRequest(transactional_id=None, transaction_timeout_ms=0, max_version=4)
        response = self._cluster.ask(self._cluster.metadata().controller_id, request)
        check(response.error_code)
        return response

    def _enlist(self, topic: str, partitions: Collection[int]) -> None:
        """Called before anything is written to `partitions`."""

    def _interpret(self, error: errors.KafkaError) -> Exception:
        if isinstance(error, _FORGOTTEN):
            return RetryableError(f"Kafka no longer knows this writer ({type(error).__name__}). Start it again.")
        return error

    def _retry(self, action: Callable[[], Any], subject: str) -> Any:
        def interpreted() -> Any:
            try:
                return action()
            except errors.KafkaError as error:
                raise self._interpret(error) from None

        return self._cluster.retry(interpreted, subject)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Remember a failure, so that what was half sent can never be committed."""
        if self._failure is not None:
            raise self._failure
        try:
            yield
        except BaseException as error:
            self._failure = error if isinstance(error, AllocatorError) else RetryableError("A write was interrupted.")
            raise

    def _drain(self, topic: str, shorten: Shorten | None, subject: str) -> None:
        while waiting := [index for index, outbox in enumerate(self._outboxes[topic]) if outbox.messages]:
            self._enlist(topic, waiting)
            self._retry(lambda: self._produce(topic, shorten), subject)

    def _produce(self, topic: str, shorten: Shorten | None) -> None:
        """Send each partition's next batch. With one under way per partition, retries cannot reorder them."""
        outboxes = self._outboxes[topic]
        described = self._cluster.topic(topic)
        data = ProduceRequest.TopicProduceData
        by_leader = defaultdict(list)
        for index, outbox in enumerate(outboxes):
            if outbox.messages:
                batch = data.PartitionProduceData(index=index, records=self._pack(outbox))
                by_leader[described.leader(index)].append(batch)
        responses = []
        for leader, batches in by_leader.items():
            request = ProduceRequest(
                transactional_id=self._transactional_id,
                acks=-1,
                timeout_ms=15_000,
                topic_data=[data(name=topic, partition_data=batches)],
                min_version=3,
                max_version=9,
            )
            responses.append(self._cluster.send(leader, request))
        parts = [part for each in responses for part in self._cluster.result(each).responses[0].partition_responses]
        for part in sorted(parts, key=lambda part: part.error_code != 0):  # book every success before raising
            outbox = outboxes[part.index]
            if part.error_code in _TOO_LARGE:
                _make_smaller(topic, outbox, shorten)
            else:
                if part.error_code != errors.DuplicateSequenceNumberError.errno:
                    check(part.error_code, part.error_message)
                del outbox.messages[: outbox.count]
                outbox.sequence = (outbox.sequence + outbox.count) % _SEQUENCE_WRAP
            outbox.packed = b""

    def _pack(self, outbox: _Outbox) -> bytes:
        if not outbox.packed:
            builder = DefaultRecordBatchBuilder(
                magic=2,
                compression_type=DefaultRecordBatchBuilder.CODEC_NONE,
                is_transactional=self._transactional_id is not None,
                producer_id=self._producer_id,
                producer_epoch=self._epoch,
                base_sequence=outbox.sequence,
                batch_size=outbox.batch_bytes,
            )
            now = time.time_ns() // 1_000_000
            count = 0
            for key, value in outbox.messages:
                if builder.append(count, now, key, value, ()) is None:
                    break
                count += 1
            outbox.packed, outbox.count = builder.build(), count
        return outbox.packed


def _make_smaller(topic: str, outbox: _Outbox, shorten: Shorten | None) -> None:
    if outbox.count > 1:
        outbox.batch_bytes = len(outbox.packed) // 2
        return
    key, value = outbox.messages[0]
    if not (shorten and value and len(shorter := shorten(value)) < len(value)):
        raise AllocatorError(
            f"Topic {topic!r} refused a message of {len(value or b''):,} bytes as too large. "
            f"Raise its max.message.bytes to at least {len(outbox.packed)}."
        )
    outbox.messages[0] = key, shorter


@lru_cache(maxsize=1 << 14)
def _hash(key: bytes) -> int:
    return murmur2(key) & 0x7FFFFFFF
