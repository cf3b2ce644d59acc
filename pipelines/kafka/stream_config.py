"""Describe what a stream is asked to do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from allocator.contracts.pool import Pool, require_horizon
from allocator.engine import Prices
from allocator.errors import InputError
from pipelines.kafka.settings import KafkaSettings

Offsets = dict[int, int]  # This maps each partition to the next offset to read.
# For each late pool, so many of its latest records have been read and have no answer yet.
Waiting = dict[str, int]


@dataclass(frozen=True)
class StreamConfig:
    """Hold a stream's flags, and no secret, so that it may travel in a pipeline.

    `input`, `output` and `dead_letters` are topics.
    """

    pools: Mapping[str, Pool]
    kafka: KafkaSettings
    input: str
    output: str
    dead_letters: str
    group: str
    latest: bool = False  # A new group begins at the end of the input.
    afresh: bool = False  # A new group may count from zero even if the output holds assignments.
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
