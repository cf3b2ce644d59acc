"""Where each pool stands, published by the workers and served as metrics by the command that started the job."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from heapq import nsmallest
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from allocator.contracts.pool import Pool
from allocator.decision.decider import Decider
from allocator.decision.pool_status import pool_status
from allocator.engine import Prices
from pipelines.embedded.metrics import MOST_RESOURCES
from pipelines.kafka.stream_config import StreamConfig
from pipelines.transforms.decide import Decide
from pipelines.transforms.elements import DeciderInput
from pipelines.transforms.pool_state import JOURNAL, VERSION

STANDINGS = "standings"
_SECONDS = 2.0  # between a busy pool's standings
_SECONDS_PER_RESOURCE = 1e-4  # and more, so that a large pool spends its time on requests
_DUE = userstate.TimerSpec("due", userstate.TimeDomain.REAL_TIME)


def standings_topic(job: StreamConfig) -> str | None:
    return None if job.metrics_port is None else f"{job.output}.standings"


class DecideAndReport(Decide):
    """Gives a pool's standing soon after it changes. The clock decides only when."""

    def __init__(self, pools: Mapping[str, Pool], explain: bool, prices: Prices, reporting: bool) -> None:
        super().__init__(pools, explain, prices)
        self._pauses = {name: _SECONDS + _SECONDS_PER_RESOURCE * len(pool.resources) for name, pool in pools.items()}
        self._reporting = reporting

    def process(
        self,
        element: tuple[str, DeciderInput],
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        version: Any = beam.DoFn.StateParam(VERSION),
        timer: Any = beam.DoFn.TimerParam(_DUE),  # noqa: B008
    ) -> Iterator:
        yield from super().process(element, journal, version)
        if self._reporting:
            pause = self._pauses[element[0]]
            timer.set(Timestamp.of((float(Timestamp.now()) // pause + 1) * pause))

    @userstate.on_timer(_DUE)
    def report(
        self,
        pool: str = beam.DoFn.KeyParam,
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        version: Any = beam.DoFn.StateParam(VERSION),
    ) -> Iterator:
        if self._reporting:
            with self.open(pool, journal, version) as ordered:
                yield beam.TaggedOutput(STANDINGS, (pool.encode(), msgspec.json.encode(_standing(ordered.decider))))


def _standing(decider: Decider) -> dict[str, object]:
    """A pool's part of `summary.json`, cut to fit in a message: no past periods, and resources at risk first."""
    status = pool_status(decider)
    status.pop("periods", None)
    shown = nsmallest(MOST_RESOURCES, status["resources"].items(), key=lambda resource: not resource[1]["at_risk"])
    return {**status, "pool": decider.pool.name, "resources": dict(shown)}
