"""Follow a running job through Kafka, for the metrics that a stream on one machine serves."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack, suppress
from typing import Self

import msgspec

from allocator.decision.pool_status import Status
from pipelines.embedded.metrics import Metrics
from pipelines.embedded.output_totals import OutputTotals
from pipelines.jobs.status_topic import standings_topic
from pipelines.kafka.admin import Admin
from pipelines.kafka.job_offsets import group_offsets
from pipelines.kafka.reader import Reader
from pipelines.kafka.stream_config import StreamConfig

_POLL_SECONDS = 0.02


class _Letter(msgspec.Struct):
    reason: str


class Watcher(ExitStack):
    """Counts dead letters from now on. A pool appears with its next request."""

    def __init__(self, job: StreamConfig, metrics: Metrics) -> None:
        super().__init__()
        self._job, self._metrics = job, metrics
        self._pools: dict[str, Status] = {}
        self._reasons: Counter[str] = Counter()

    def __enter__(self) -> Self:
        job = self._job
        self._admin = self.enter_context(Admin(job.kafka))
        self._input, self._standings, self._letters = (
            self.enter_context(Reader(job.kafka, str(topic), latest=True))
            for topic in (job.input, standings_topic(job), job.dead_letters)
        )
        return self

    def refresh(self) -> None:
        for value in _new_values(self._standings):
            status = msgspec.json.decode(value)
            if status["pool"] in self._job.pools:
                self._pools[status["pool"]] = status
        for value in _new_values(self._letters):
            with suppress(msgspec.MsgspecError):  # the topic may be shared
                self._reasons[msgspec.json.decode(value, type=_Letter).reason] += 1
        requests, assigned = (
            {name: each[key] for name, each in self._pools.items()} for key in ("requests", "assigned")
        )
        self._metrics.show_totals(OutputTotals(requests, assigned, {}, dict(self._reasons)))
        self._metrics.show_status(self._pools)
        read = {partition: each.offset for partition, each in group_offsets(self._admin, self._job).items()}
        self._metrics.lag.set(sum(max(end - read.get(each, 0), 0) for each, end in self._input.end_offsets().items()))


def _new_values(reader: Reader) -> list[bytes]:
    return [value for batch in reader.read_until(reader.end_offsets()) for value in batch.values if value]
