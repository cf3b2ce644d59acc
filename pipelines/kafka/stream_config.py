"""What a stream is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from allocator.contracts.pool import Pool, require_horizon
from allocator.engine import Prices
from allocator.errors import InputError
from pipelines.kafka.settings import KafkaSettings

Offsets = dict[int, int]  # the next one to read, by partition


@dataclass(frozen=True)
class StreamConfig:
    """It holds no secret, so it may travel in a pipeline. `input`, `output` and `dead_letters` are topics."""

    pools: Mapping[str, Pool]
    kafka: KafkaSettings
    input: str
    output: str
    dead_letters: str
    group: str
    latest: bool = False  # where a new group begins
    afresh: bool = False  # a new group may count from zero though the output holds answers
    explain: bool = False
    prices: Prices = field(default_factory=dict)
    state: str | None = None
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = None
    max_requests: int | None = None
    idle_timeout: float | None = None

    def __post_init__(self) -> None:
        for pool in self.pools.values():
            require_horizon(pool)
        if len({self.input, self.output, self.dead_letters}) < 3:
            raise InputError("--input, --output and --dead-letters must be three different topics.")
