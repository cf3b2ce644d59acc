"""Reading a topic's committed messages from given offsets."""

import sys
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

from kafka import errors
from kafka.future import Future
from kafka.protocol.consumer import FetchRequest, IsolationLevel, ListOffsetsRequest, OffsetSpec

from pipelines.kafka.batches import PartitionChunk, decode_batch
from pipelines.kafka.cluster import PATIENCE, Cluster, Topic, check
from pipelines.kafka.failures import InputLostError
from pipelines.kafka.settings import KafkaSettings

# How soon a new partition is noticed, against one small request each time.
_METADATA_SECONDS = 1.0
# A waiting fetch holds up the other requests on its connection, so it is renewed this often.
_FETCH_WAIT_SECONDS = 0.2


class Reader:
    """Reads partitions in order, without joining a group. It never skips an offset and never resets one.

    It resumes at `offsets`. With none, it starts at the earliest messages or, with `latest`, at the end. A partition
    added since starts at 0. `only` confines it to some partitions. A `topic_id` kept from an earlier reader makes a
    recreated topic an error. A poll holds at most twice `max_bytes`, plus one of the producer's batches.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        topic: str,
        offsets: Mapping[int, int] | None = None,
        *,
        latest: bool = False,
        only: Collection[int] | None = None,
        topic_id: str | None = None,
        max_bytes: int = 2 << 20,
        patience: float = PATIENCE,
    ) -> None:
        self.topic = topic
        self.topic_id = topic_id
        self._only = only
        self._max_bytes = max_bytes
        self._subject = f"reading topic {topic!r}"
        # In the order of their turns: a partition goes to the back once it has been served.
        self._positions = {each: at for each, at in (offsets or {}).items() if only is None or each in only}
        self._ends: dict[int, int] = {}
        self._fetches: dict[int, tuple[Future, dict[int, int]]] = {}
        self._refresh_at = 0.0
        self._cluster = Cluster(settings, patience)
        try:
            if not offsets:
                self._positions = self.end_offsets() if latest else self.earliest_offsets()
            self.end_offsets()
        except BaseException:
            self.close()
            raise

    @property
    def positions(self) -> dict[int, int]:
        """The next offset to read in each partition."""
        return dict(sorted(self._positions.items()))

    @property
    def lag(self) -> int:
        """How many offsets were still unread at the last fetch or `end_offsets`. It asks nothing of the brokers."""
        return sum(max(0, self._ends.get(partition, 0) - at) for partition, at in self._positions.items())

    def earliest_offsets(self) -> dict[int, int]:
        return self._cluster.retry(lambda: self._list_offsets(OffsetSpec.EARLIEST), self._subject)

    def end_offsets(self) -> dict[int, int]:
        """Where each partition's settled messages end: an open transaction holds this back."""
        self._ends = self._cluster.retry(lambda: self._list_offsets(OffsetSpec.LATEST), self._subject)
        return dict(self._ends)

    def poll(self, timeout: float, limit: int = sys.maxsize) -> list[PartitionChunk]:
        """At most a batch per partition and `limit` messages, as soon as there are any; nothing after `timeout` s.

        While the brokers are away polls come back empty, until `patience` runs out.
        """
        return self._poll(timeout, limit, None)

    def read_until(self, ends: Mapping[int, int]) -> Iterator[PartitionChunk]:
        """Read exactly up to offsets that an earlier reader reached. Partitions not named stay where they are."""
        stored = self._cluster.retry(
            lambda: self._list_offsets(OffsetSpec.LATEST, IsolationLevel.READ_UNCOMMITTED), self._subject
        )
        for partition, end in ends.items():
            if end > stored.get(partition, 0):
                raise self._shorter(partition, end)
        while any(at < ends.get(partition, 0) for partition, at in self._positions.items()):
            yield from self._poll(_FETCH_WAIT_SECONDS, sys.maxsize, ends)

    def close(self) -> None:
        self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _poll(self, timeout: float, limit: int, ends: Mapping[int, int] | None) -> list[PartitionChunk]:
        deadline = time.monotonic() + timeout

        def give_way() -> list[PartitionChunk] | None:
            return [] if time.monotonic() >= deadline else None

        while True:
            batches = self._cluster.retry(lambda: self._fetch(deadline, limit, ends), self._subject, give_way)
            for batch in batches:
                del self._positions[batch.partition]
                self._positions[batch.partition] = batch.end
            if batches or time.monotonic() >= deadline:
                return batches

    def _fetch(self, deadline: float, limit: int, ends: Mapping[int, int] | None) -> list[PartitionChunk]:
        """Keep a fetch under way at each leader, and unpack the one that has been answered the longest."""
        topic = self._describe()
        wait = min(max(deadline - time.monotonic(), 0), _FETCH_WAIT_SECONDS)
        wanted = [each for each, at in self._positions.items() if ends is None or at < ends.get(each, 0)]
        for leader, partitions in _by_leader(topic, wanted).items():
            if leader not in self._fetches:
                starts = {partition: self._positions[partition] for partition in partitions}
                self._fetches[leader] = self._cluster.send(leader, self._request(topic, starts, wait)), starts
        if not self._fetches:
            time.sleep(wait)
            return []
        self._cluster.wait_for_any([response for response, _ in self._fetches.values()])
        leader = next(leader for leader, (response, _) in self._fetches.items() if response.is_done)
        answered, starts = self._fetches.pop(leader)
        response = self._cluster.result(answered)
        check(response.error_code)
        parts = [part for each in response.responses for part in each.partitions]
        current = [part for part in parts if starts[part.partition_index] == self._positions[part.partition_index]]
        return self._unpack(current, limit, ends)

    def _request(self, topic: Topic, starts: Mapping[int, int], wait: float) -> FetchRequest:
        partitions = [
            FetchRequest.FetchTopic.FetchPartition(partition=each, fetch_offset=at, partition_max_bytes=self._max_bytes)
            for each, at in starts.items()
        ]
        return FetchRequest(
            max_wait_ms=round(1000 * wait),
            min_bytes=1,
            max_bytes=self._max_bytes,
            isolation_level=IsolationLevel.READ_COMMITTED,
            topics=[FetchRequest.FetchTopic(topic=self.topic, topic_id=topic.id, partitions=partitions)],
            forgotten_topics_data=[],
            min_version=4,
            max_version=13 if topic.id else 12,  # from 13 the topic goes by its id, so a namesake is never read
        )

    def _unpack(self, parts: Iterable[Any], limit: int, ends: Mapping[int, int] | None) -> list[PartitionChunk]:
        batches = []
        room = self._max_bytes
        for part in parts:
            partition = part.partition_index
            start = self._positions[partition]
            if part.error_code == errors.OffsetOutOfRangeError.errno:
                raise self._out_of_range(partition, start)
            check(part.error_code)
            self._ends[partition] = part.last_stable_offset
            if not part.records or room <= 0 or limit <= 0:
                continue
            aborted = [(each.first_offset, each.producer_id) for each in part.aborted_transactions or ()]
            batch = decode_batch(partition, start, part.records, aborted, room)
            end = batch.offsets[limit] if limit < len(batch.offsets) else batch.end
            if ends is not None:
                end = min(end, ends.get(partition, 0))
            if end > start:
                count = bisect_left(batch.offsets, end)
                batches.append(replace(batch, end=end, offsets=batch.offsets[:count], values=batch.values[:count]))
                room -= batch.size
                limit -= count
        return batches

    def _describe(self) -> Topic:
        due = time.monotonic() >= self._refresh_at
        topic = self._cluster.topic(self.topic, refresh=due)
        if due:
            self._refresh_at = time.monotonic() + _METADATA_SECONDS
        if topic.id:
            self.topic_id = self.topic_id or str(topic.id)
            if self.topic_id != str(topic.id):
                raise InputLostError(
                    f"Topic {self.topic!r} is not the one that was read before: it was deleted and created again, "
                    "or this is another cluster. The earlier offsets mean nothing in it."
                )
        if missing := self._positions.keys() - topic.leaders.keys():
            raise self._shorter(min(missing), self._positions[min(missing)])
        for partition in topic.leaders:
            if self._only is None or partition in self._only:
                self._positions.setdefault(partition, 0)
        return topic

    def _list_offsets(self, which: int, isolation: int = IsolationLevel.READ_COMMITTED) -> dict[int, int]:
        self._refresh_at = 0.0
        offsets = {}
        listed = ListOffsetsRequest.ListOffsetsTopic
        for leader, partitions in _by_leader(self._describe(), self._positions).items():
            asked = [listed.ListOffsetsPartition(partition_index=each, timestamp=which) for each in partitions]
            topics = [listed(name=self.topic, partitions=asked)]
            request = ListOffsetsRequest(isolation_level=isolation, topics=topics, min_version=2, max_version=7)
            for part in self._cluster.ask(leader, request).topics[0].partitions:
                check(part.error_code)
                offsets[part.partition_index] = part.offset
        return dict(sorted(offsets.items()))

    def _out_of_range(self, partition: int, offset: int) -> InputLostError:
        earliest = self._list_offsets(OffsetSpec.EARLIEST)[partition]
        if offset >= earliest:
            return self._shorter(partition, offset)
        return InputLostError(
            f"Topic {self.topic!r}, partition {partition}: offsets {offset} to {earliest - 1} were removed before they "
            "were read. Raise the topic's retention, so that it outlasts the longest stop."
        )

    def _shorter(self, partition: int, offset: int) -> InputLostError:
        return InputLostError(
            f"Topic {self.topic!r}, partition {partition} does not reach offset {offset}, which was read before. "
            "The topic was created again or has lost messages, or this is another cluster."
        )


def _by_leader(topic: Topic, partitions: Iterable[int]) -> dict[int, list[int]]:
    grouped = defaultdict(list)
    for partition in partitions:
        grouped[topic.leader(partition)].append(partition)
    return grouped
