"""Read part of a topic again, with its partitions interleaved as they were the first time."""

from collections.abc import Iterator, Sequence

from pipelines.kafka.partition_chunk import PartitionChunk
from pipelines.kafka.reader import Reader
from pipelines.kafka.stream_config import Offsets

_ROUND_BYTES = 2 << 20  # Small rounds are joined up to this size times the scale, which changes no decision.


def reread(reader: Reader, rounds: Sequence[Offsets], ends: Offsets, scale: int) -> Iterator[list[PartitionChunk]]:
    """Yield the recorded rounds again, up to `ends`. In each round, and after the last, partitions come in order."""
    joined: list[PartitionChunk] = []
    size = 0
    for chunk in _interleaved(reader, rounds, ends):
        joined.append(chunk)
        size += chunk.size
        if size >= scale * _ROUND_BYTES:
            yield joined
            joined, size = [], 0
    yield joined


def _interleaved(reader: Reader, rounds: Sequence[Offsets], ends: Offsets) -> Iterator[PartitionChunk]:
    reached = dict.fromkeys(ends, 0) | reader.positions
    fetches = {partition: reader.read_until({partition: end}) for partition, end in ends.items()}
    fetched: dict[int, PartitionChunk] = {}
    for round_ends in [*rounds, ends]:
        for partition, end in sorted(round_ends.items()):
            end = min(end, ends.get(partition, 0))
            while (start := reached.get(partition, 0)) < end:
                chunk = fetched.pop(partition, None) or next(fetches[partition])
                if chunk.end > end:
                    fetched[partition] = chunk
                reached[partition] = stop = min(chunk.end, end)
                yield chunk.between(start, stop)
