"""Read part of a topic again, with its partitions interleaved as they were the first time."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

from pipelines.kafka.batches import PartitionChunk
from pipelines.kafka.reader import Reader
from pipelines.kafka.stream_config import Offsets

_ROUND_BYTES = 2 << 20  # small rounds are joined up to this, which changes no decision


def reread(reader: Reader, rounds: Sequence[Offsets], ends: Offsets) -> Iterator[list[PartitionChunk]]:
    """From the reader's positions up to `ends`. In a round, and past the last, partitions come in rising order."""
    joined: list[PartitionChunk] = []
    size = 0
    for batch in _interleaved(reader, rounds, ends):
        joined.append(batch)
        size += batch.size
        if size >= _ROUND_BYTES:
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
                batch = fetched.pop(partition, None) or next(fetches[partition])
                if batch.end > end:
                    fetched[partition] = batch
                reached[partition] = stop = min(batch.end, end)
                rows = slice(bisect_left(batch.offsets, start), bisect_left(batch.offsets, stop))
                yield PartitionChunk(partition, start, stop, batch.offsets[rows], batch.values[rows])
