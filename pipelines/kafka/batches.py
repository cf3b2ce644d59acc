"""The committed messages in a fetch's bytes."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from kafka import errors
from kafka.record import MemoryRecords

# Roughly what Python spends on a message beside its value, so that a flood of empty ones counts too.
_MESSAGE_OVERHEAD = 80


@dataclass(frozen=True)
class PartitionChunk:
    """Every committed message of a partition from offset `start` up to, but not including, `end`.

    Markers and aborted messages take offsets too, so a batch may be empty. The next one starts at this one's `end`.
    """

    partition: int
    start: int
    end: int
    offsets: list[int]
    values: list[bytes | None]
    timestamp: int = field(default=0, compare=False)  # of the first message, in milliseconds since 1970

    @property
    def size(self) -> int:
        return _size(self.values)


def decode_batch(
    partition: int, start: int, fetched: bytes, aborted: Iterable[tuple[int, int]], max_bytes: int
) -> PartitionChunk:
    """Read from `start` until `max_bytes` are unpacked. `aborted` lists (first offset, producer) of transactions."""
    upcoming = sorted(aborted, reverse=True)
    aborting: set[int] = set()
    offsets: list[int] = []
    values: list[bytes | None] = []
    end, timestamp = start, 0
    for stored in MemoryRecords(fetched):
        if stored.magic < 2:
            raise errors.UnsupportedForMessageFormatError("messages in the format of Kafka 0.10 or older")
        if not stored.validate_crc():
            raise errors.CorruptRecordError(f"wrong checksum in partition {partition} at offset {stored.base_offset}")
        while upcoming and upcoming[-1][0] <= stored.last_offset:
            aborting.add(upcoming.pop()[1])
        if stored.is_control_batch:
            if any(marker.abort for marker in stored):
                aborting.discard(stored.producer_id)
        elif not (stored.is_transactional and stored.producer_id in aborting):
            # A stored batch comes whole, even when `start` lies inside it.
            records = [record for record in stored if record.offset >= start]
            if records and not offsets:
                timestamp = records[0].timestamp
            unpacked = [record.value for record in records]
            offsets += [record.offset for record in records]
            values += unpacked
            max_bytes -= _size(unpacked)
        end = max(end, stored.next_offset)
        if max_bytes <= 0:
            break
    return PartitionChunk(partition, start, end, offsets, values, timestamp)


def _size(values: list[bytes | None]) -> int:
    return sum(map(len, filter(None, values))) + _MESSAGE_OVERHEAD * len(values)
