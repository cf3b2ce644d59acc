"""An unbounded Kafka source: a splittable DoFn whose restriction, and so the runner's checkpoint, holds offsets."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import WalltimeWatermarkEstimator
from apache_beam.utils.timestamp import Duration, Timestamp

from pipelines.kafka.admin import Admin
from pipelines.kafka.client_cache import Clients
from pipelines.kafka.job_offsets import store_progress
from pipelines.kafka.messages import chunk_of
from pipelines.kafka.partition_chunk import PartitionChunk
from pipelines.kafka.reader import Reader
from pipelines.kafka.stream_config import Offsets, StreamConfig
from pipelines.transforms.elements import InputChunk, typed
from pipelines.transforms.order import Span

_POLL_SECONDS = 0.05  # lanes that share a thread wait for each other this long
_IDLE_PAUSE = Duration(0.1)
_TURN_BYTES = 8 << 20  # larger turns spread a bundle's fixed cost, and hold a checkpoint up for longer
_PROGRESS_SECONDS = 2.0
_PARTITIONS = 1 << 31
_NOTHING_LEFT = b""

_READERS = Clients[Reader]()
_CONNECTIONS = Clients[Admin]()


class Lane(msgspec.Struct, frozen=True):
    """Every `step`-th partition from `first` on, so that a partition added later has a reader too."""

    first: int
    step: int
    origin: Offsets
    topic_id: str | None


def lanes_of(origin: Offsets, topic_id: str | None, most: int) -> list[Lane]:
    step = min(len(origin), most)
    return [
        Lane(first, step, {each: at for each, at in origin.items() if each % step == first}, topic_id)
        for first in range(step)
    ]


class ReadTopic(beam.PTransform):
    """Gives a Feed for each fetch from a partition. A restored job ignores `lanes`: it has its own."""

    def __init__(self, job: StreamConfig, lanes: Sequence[Lane]) -> None:
        self._job, self._lanes = job, lanes

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        lanes = begin | beam.Create([msgspec.json.encode(self._lanes)]) | "Lanes" >> beam.FlatMap(_each_lane)
        return typed(lanes | "Poll" >> beam.ParDo(_Poll(self._job)), InputChunk)


def _each_lane(lanes: bytes) -> Iterator[bytes]:
    """One element, split here, keeps the graph the same for any number of lanes."""
    return map(msgspec.json.encode, msgspec.json.decode(lanes, type=list[Lane]))


class OffsetsTracker(RestrictionTracker):
    """The restriction is the next offset of each partition, as JSON. It has no end, and splits only to pause."""

    def __init__(self, offsets: bytes) -> None:
        self._offsets = offsets

    def current_restriction(self) -> bytes:
        return self._offsets

    def try_claim(self, offsets: bytes) -> bool:
        if self._offsets == _NOTHING_LEFT:
            return False
        self._offsets = offsets
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[bytes, bytes] | None:
        if fraction_of_remainder or self._offsets == _NOTHING_LEFT:
            return None
        rest, self._offsets = self._offsets, _NOTHING_LEFT
        return _NOTHING_LEFT, rest

    def check_done(self) -> None:
        if self._offsets != _NOTHING_LEFT:
            raise ValueError("a topic has no end, so its reader must hand the rest back")

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def is_bounded(self) -> bool:
        return False


class _Restrictions(beam.RestrictionProvider):
    def initial_restriction(self, lane: bytes) -> bytes:
        return msgspec.json.encode(msgspec.json.decode(lane, type=Lane).origin)

    def create_tracker(self, offsets: bytes) -> OffsetsTracker:
        return OffsetsTracker(offsets)

    def restriction_coder(self) -> beam.coders.Coder:
        return beam.coders.BytesCoder()

    def restriction_size(self, lane: bytes, offsets: bytes) -> int:
        return 1


class _Poll(beam.DoFn):
    def __init__(self, job: StreamConfig) -> None:
        self._job = job
        self._progress_due: dict[int, float] = {}

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        element: bytes,
        tracker: Any = beam.DoFn.RestrictionParam(_Restrictions()),  # noqa: B008
        unused_watermark: Any = beam.DoFn.WatermarkEstimatorParam(WalltimeWatermarkEstimator.default_provider()),  # noqa: B008
    ) -> Iterator:
        if (restriction := tracker.current_restriction()) == _NOTHING_LEFT:
            return
        job, lane = self._job, msgspec.json.decode(element, type=Lane)
        offsets, size = msgspec.json.decode(restriction, type=Offsets), 0

        def new_reader() -> Reader:
            partitions = range(lane.first, _PARTITIONS, lane.step)
            return Reader(job.kafka, job.input, offsets, only=partitions, topic_id=lane.topic_id)

        with _READERS.borrowed((job.kafka, element), new_reader, lambda kept: kept.positions == offsets) as reader:
            while size < _TURN_BYTES:
                batches = reader.poll(_POLL_SECONDS)
                if not tracker.try_claim(msgspec.json.encode(reader.positions)):
                    return
                for batch in batches:
                    yield beam.window.TimestampedValue(_feed(job.input, batch, lane.origin), Timestamp.now())
                    size += batch.size
                if not (batches and reader.lag):
                    break
            self._store_progress(lane, reader.positions)
        tracker.defer_remainder(None if size else _IDLE_PAUSE)

    def _store_progress(self, lane: Lane, positions: Offsets) -> None:
        if time.monotonic() >= self._progress_due.get(lane.first, 0):
            with _CONNECTIONS.borrowed(self._job.kafka, lambda: Admin(self._job.kafka)) as admin:
                store_progress(admin, self._job, positions, lane.origin)
            self._progress_due[lane.first] = time.monotonic() + _PROGRESS_SECONDS


def _feed(topic: str, batch: PartitionChunk, origin: Offsets) -> InputChunk:
    start = 0 if batch.start == origin.get(batch.partition) else batch.start  # where every source's spans begin
    return InputChunk(chunk_of(topic, [batch]) if batch.offsets else None, Span(str(batch.partition), start, batch.end))
