"""Decide when the next checkpoint is due."""

import math
from collections.abc import Iterable

from allocator.decision.measurement import Measurement
from pipelines.kafka.partition_chunk import PartitionChunk

# These bound what a recovery decides again. Smaller ones shorten it, and spend more on checkpoints.
MOST_RECORDS = 500_000
MOST_BYTES = 256 << 20
MOST_SECONDS = 30.0
# Within those bounds, checkpoints are as frequent as this share of the time allows, which keeps the status fresh.
_SHARE_OF_TIME = 0.005
_LEAST_SECONDS = 1.0  # However little it computes, a checkpoint's writes can delay those of a round.
# News of a floor at risk may take more, as it is rare.
_URGENT_SHARE_OF_TIME = 0.2


class CheckpointSchedule:
    """Take checkpoints as often as their cost allows, and sooner when a floor comes to be at risk."""

    def __init__(self) -> None:
        self._at_risk: dict[str, set[int]] = {}
        self.restart(0.0, 0.0)

    def restart(self, now: float, checkpoint_seconds: float) -> None:
        """Begin a new interval, after a checkpoint that held the stream up for `checkpoint_seconds`."""
        self._last, self._cost = now, checkpoint_seconds
        self._records = self._bytes = 0
        self._due_at = math.inf

    def add(self, chunks: Iterable[PartitionChunk], measurements: Iterable[Measurement]) -> None:
        """Take account of a round that was committed."""
        for chunk in chunks:
            self._records += len(chunk.offsets)
            self._bytes += chunk.size
        self._wait_at_most(min(max(self._cost / _SHARE_OF_TIME, _LEAST_SECONDS), MOST_SECONDS))
        for measurement in measurements:
            at_risk = set(measurement.at_risk.tolist())
            if at_risk - self._at_risk.get(measurement.pool, set()):
                self._wait_at_most(self._cost / _URGENT_SHARE_OF_TIME)
            self._at_risk[measurement.pool] = at_risk

    def due(self, now: float) -> bool:
        return now >= self._due_at or self._records >= MOST_RECORDS or self._bytes >= MOST_BYTES

    def _wait_at_most(self, seconds: float) -> None:
        self._due_at = min(self._due_at, self._last + seconds)
