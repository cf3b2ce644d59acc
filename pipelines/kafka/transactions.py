"""Writing messages and a group's offsets together, or not at all."""

import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from kafka import errors
from kafka.protocol.metadata import CoordinatorType
from kafka.protocol.producer import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
    TxnOffsetCommitRequest,
)

from pipelines.kafka.cluster import PATIENCE, check
from pipelines.kafka.failures import FencedError, RetryableError
from pipelines.kafka.groups import Committed, fetch_offsets
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.writer import Writer

# Longer allows slower transactions, and holds consumers up for longer after a crash that no restart follows.
_TRANSACTION_SECONDS = 60.0
# The newest version of the transaction requests in which the epoch stays the same from one transaction to the next.
_VERSION = 3


class TransactionalWriter(Writer):
    """The one writer of a group. Making it fences the one before, and settles what that one left open.

    A transaction begins with the first `send` and ends with `commit`. `close` aborts one that is open.
    """

    def __init__(self, settings: KafkaSettings, group: str, *, patience: float = PATIENCE) -> None:
        self._group = group
        self._transactional_id = f"allocator-{group}"
        self._enlisted: set[tuple[str, int]] = set()
        self._begun_at: float | None = None
        super().__init__(settings, patience=patience)

    def committed(self, topic: str) -> dict[int, Committed]:
        """The group's offsets in `topic`, once no transaction can change them. Partitions without one are left out."""
        with self._working():
            subject = f"reading the offsets of group {self._group!r}"
            return self._retry(lambda: fetch_offsets(self._cluster, self._group, topic, stable=True), subject)

    def commit(self, topic: str | None = None, offsets: Mapping[int, Committed] | None = None) -> None:
        """Make all that was sent visible, and move the group to `offsets` in the input `topic`."""
        subject = f"committing for group {self._group!r}"
        with self._working():
            if topic is not None and offsets:
                self._begun_at = self._begun_at or time.monotonic()
                self._retry(lambda: self._tell(AddOffsetsToTxnRequest, group_id=self._group), subject)
                self._retry(lambda: self._store_offsets(topic, offsets), subject)
            if self._begun_at is not None:
                self._retry(lambda: self._tell(EndTxnRequest, committed=True), subject)
            self._begun_at = None
            self._enlisted.clear()

    def close(self) -> None:
        if self._begun_at is not None and not isinstance(self._failure, RetryableError | FencedError):
            # Only to free consumers sooner: the next writer, or the time-out, aborts it anyway.
            with suppress(errors.KafkaError):
                self._tell(EndTxnRequest, committed=False)
        self._begun_at = None
        super().close()

    def _register(self) -> Any:
        request = InitProducerIdRequest(
            transactional_id=self._transactional_id,
            transaction_timeout_ms=int(1000 * _TRANSACTION_SECONDS),
            max_version=4,
        )
        response = self._ask_coordinator(request)
        check(response.error_code)
        return response

    def _enlist(self, topic: str, partitions: Collection[int]) -> None:
        if new := [partition for partition in partitions if (topic, partition) not in self._enlisted]:
            self._begun_at = self._begun_at or time.monotonic()
            self._retry(lambda: self._add_partitions(topic, new), f"writing to topic {topic!r}")
            self._enlisted.update((topic, partition) for partition in new)

    def _interpret(self, error: errors.KafkaError) -> Exception:
        if not isinstance(error, errors.ProducerFencedError | errors.InvalidProducerEpochError):
            return super()._interpret(error)
        # The broker answers a transaction that it timed out exactly as it answers a fenced one.
        if self._begun_at is not None and time.monotonic() - self._begun_at > _TRANSACTION_SECONDS:
            return RetryableError(f"Kafka aborted a transaction that was open for over {_TRANSACTION_SECONDS:g} s.")
        return FencedError(
            f"Another copy with group {self._group!r} has taken over, so this one stops. "
            "Run one copy per group, or give each its own --group."
        )

    def _ask_coordinator(self, request: Any) -> Any:
        node = self._cluster.coordinator(CoordinatorType.TRANSACTION, str(self._transactional_id))
        return self._cluster.ask(node, request)

    def _ask_group(self, request: Any) -> Any:
        return self._cluster.ask(self._cluster.coordinator(CoordinatorType.GROUP, self._group), request)

    def _signed(self, kind: Any, **fields: Any) -> Any:
        return kind(
            transactional_id=self._transactional_id,
            producer_id=self._producer_id,
            producer_epoch=self._epoch,
            max_version=_VERSION,
            **fields,
        )

    def _tell(self, kind: Any, **fields: Any) -> None:
        check(self._ask_coordinator(self._signed(kind, **fields)).error_code)

    def _add_partitions(self, topic: str, partitions: list[int]) -> None:
        request = AddPartitionsToTxnRequest(
            v3_and_below_transactional_id=self._transactional_id,
            v3_and_below_producer_id=self._producer_id,
            v3_and_below_producer_epoch=self._epoch,
            v3_and_below_topics=[AddPartitionsToTxnRequest.AddPartitionsToTxnTopic(name=topic, partitions=partitions)],
            max_version=_VERSION,
        )
        results = self._ask_coordinator(request).results_by_topic_v3_and_below[0].results_by_partition
        codes = [result.partition_error_code for result in results]
        for code in sorted(codes, key=lambda code: code == errors.OperationNotAttemptedError.errno):  # the cause first
            check(code)

    def _store_offsets(self, topic: str, offsets: Mapping[int, Committed]) -> None:
        entry = TxnOffsetCommitRequest.TxnOffsetCommitRequestTopic
        partitions = [
            entry.TxnOffsetCommitRequestPartition(
                partition_index=each, committed_offset=at, committed_metadata=metadata
            )
            for each, (at, metadata) in offsets.items()
        ]
        topics = [entry(name=topic, partitions=partitions)]
        response = self._ask_group(self._signed(TxnOffsetCommitRequest, group_id=self._group, topics=topics))
        for part in response.topics[0].partitions:
            check(part.error_code)
