"""A chunk holds the raw messages of one stretch of a partition."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property

# Python spends about this much on a message beside its value. Counting it bounds a flood of empty messages too.
_MESSAGE_OVERHEAD = 80


@dataclass(frozen=True)
class PartitionChunk:
    """Hold every committed message of a partition from offset `start` up to, but not including, `end`.

    Transaction markers and aborted messages take offsets too, so a chunk may be empty. The partition's next chunk
    starts at this one's `end`. `timestamp` is in milliseconds since 1970, and is that of the first message fetched.
    """

    partition: int
    start: int
    end: int
    offsets: list[int]
    values: list[bytes | None]
    timestamp: int = field(default=0, compare=False)

    @cached_property
    def size(self) -> int:
        """Return roughly how many bytes of memory the messages take."""
        return sum(map(len, filter(None, self.values))) + _MESSAGE_OVERHEAD * len(self.values)

    def between(self, start: int, end: int) -> PartitionChunk:
        """Return the part of the chunk from offset `start` up to, but not including, `end`."""
        if (start, end) == (self.start, self.end):
            return self
        rows = slice(bisect_left(self.offsets, start), bisect_left(self.offsets, end))
        return PartitionChunk(self.partition, start, end, self.offsets[rows], self.values[rows], self.timestamp)

    def end_within(self, messages: int, size: int) -> int:
        """Return the offset at which the chunk has given `messages` messages, or has reached `size` bytes."""
        if len(self.offsets) > messages or self.size > size:
            for row, value in enumerate(self.values):
                if row == messages or size <= 0:
                    return self.offsets[row]
                size -= len(value or b"") + _MESSAGE_OVERHEAD
        return self.end
