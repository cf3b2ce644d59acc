"""A stream's loop hands each round to an engine, which holds the pools' state and knows nothing of Kafka."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.decider import Measurement
from allocator.engine import Engine
from allocator.policies.estimation import Estimate
from allocator.requests.blocks import JsonChunk
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from pipelines.kafka.stream_config import StreamConfig


class RoundResult(NamedTuple):
    """Hold all that one chunk gave. Each pool's assignments and measurements are in the order of its log."""

    assignments: list[AssignmentBlock]
    dead_letters: list[DeadLetter]
    estimates: list[Estimate]
    measurements: list[Measurement]


class StreamEngine(Protocol):
    """Decide the records of all of a stream's pools, one chunk after another."""

    def push(self, chunk: JsonChunk) -> RoundResult:
        """Decide every record of the chunk. None is left waiting."""

    def restore(self, snapshots: Mapping[str, bytes]) -> None:
        """Go on from these pools' snapshots, before the first push. Any other pool starts from zero."""

    def snapshots(self) -> dict[str, bytes]:
        """Return a snapshot of every pool, in the order of the contracts."""


EngineFactory = Callable[[StreamConfig], StreamEngine]


class InProcessEngine:
    """Run each pool's sequencer, estimator and decider in this process, as `replay --engine local` does."""

    def __init__(self, config: StreamConfig) -> None:
        self._config = config
        self._decoder = Decoder.for_pools(config.pools)
        self._engines: dict[str, Engine] = {}

    def push(self, chunk: JsonChunk) -> RoundResult:
        decoded = self._decoder.decode(chunk)
        result = RoundResult([], list(decoded.dead_letters), [], [])
        for block in decoded.blocks:
            engine = self._engine(block.pool)
            pending = engine.sequence(block)
            outcome = engine.decide(pending)
            result.assignments.extend(outcome.assignments)
            result.dead_letters.extend(outcome.dead_letters)
            result.estimates.extend(pending.estimates)
            result.measurements.extend(outcome.measurements)
        return result

    def restore(self, snapshots: Mapping[str, bytes]) -> None:
        self._engines = {name: Engine.restore(each, explain=self._config.explain) for name, each in snapshots.items()}

    def snapshots(self) -> dict[str, bytes]:
        return {name: self._engine(name).snapshot() for name in self._config.pools}

    def _engine(self, pool: str) -> Engine:
        """Start a pool on first use, so that one which is restored never reads its policy's files to start."""
        if pool not in self._engines:
            config = self._config
            self._engines[pool] = Engine.start(
                config.pools[pool], explain=config.explain, prices=config.prices.get(pool)
            )
        return self._engines[pool]
