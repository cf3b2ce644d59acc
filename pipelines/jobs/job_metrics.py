"""Serve a running job's metrics from the command that started it, by reading the job's topics."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack, suppress
from typing import Self

import msgspec

from allocator.decision.pool_status import Status
from pipelines.embedded.metrics import Metrics
from pipelines.embedded.output_totals import OutputTotals
from pipelines.jobs.status_topic import status_topic
from pipelines.kafka.admin import Admin
from pipelines.kafka.job_offsets import group_offsets
from pipelines.kafka.reader import Reader
from pipelines.kafka.stream_config import StreamConfig


class _Letter(msgspec.Struct):
    reason: str


class MetricsFromKafka(ExitStack):
    """Keep the metrics up to date. Dead letters count from now on, and a pool appears with its next request."""

    def __init__(self, config: StreamConfig, metrics: Metrics) -> None:
        super().__init__()
        self._config, self._metrics = config, metrics
        self._pools: dict[str, Status] = {}
        self._reasons: Counter[str] = Counter()

    def __enter__(self) -> Self:
        config = self._config
        self._admin = self.enter_context(Admin(config.kafka))
        self._input, self._statuses, self._letters = (
            self.enter_context(Reader(config.kafka, str(topic), latest=True))
            for topic in (config.input, status_topic(config), config.dead_letters)
        )
        return self

    def refresh(self) -> None:
        for value in _new_values(self._statuses):
            status = msgspec.json.decode(value)
            if status["pool"] in self._config.pools:
                self._pools[status["pool"]] = status
        for value in _new_values(self._letters):
            with suppress(msgspec.MsgspecError):  # Other programs may write to this topic too.
                self._reasons[msgspec.json.decode(value, type=_Letter).reason] += 1
        requests, assigned = (
            {name: each[key] for name, each in self._pools.items()} for key in ("requests", "assigned")
        )
        self._metrics.show_totals(OutputTotals(requests, assigned, {}, dict(self._reasons)))
        self._metrics.show_status(self._pools)
        read = {partition: each.offset for partition, each in group_offsets(self._admin, self._config).items()}
        self._metrics.lag.set(sum(max(end - read.get(each, 0), 0) for each, end in self._input.end_offsets().items()))


def _new_values(reader: Reader) -> list[bytes]:
    return [value for part in reader.read_until(reader.end_offsets()) for value in part.values if value]
