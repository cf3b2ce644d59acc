"""A stream's loop hands each round to an engine, which holds the pools' state and knows nothing of Kafka."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from allocator.decision.assignments import AssignmentBlock
from allocator.decision.measurement import Measurement
from allocator.engine import Engine
from allocator.policies.estimation import Estimate
from allocator.requests.blocks import Block, JsonChunk
from allocator.requests.dead_letters import DeadLetter
from allocator.requests.decoding import Decoder
from pipelines.embedded.late_pools import LatePools
from pipelines.embedded.pool_checkpoint import ClosedPeriods, PoolCheckpoint, move_periods_out, pool_checkpoint
from pipelines.kafka.stream_config import StreamConfig, Waiting

# A round waits this long for a pool, and longer for each record, before it goes on without it. A shorter wait makes
# pools late that only had to share a core, and their answers then need a transaction of their own.
PATIENCE_SECONDS, _PATIENCE_PER_RECORD = 0.01, 2e-5
# Once so much has been read while some pool was late, all wait for it. This bounds memory and recovery.
MOST_BYTES_WHILE_LATE = 64 << 20
_ROUND_OVERHEAD = 8 << 10  # The blocks of a round take about this much memory beside their records.


class RoundResult(NamedTuple):
    """Hold all that one chunk gave. Each pool's assignments and measurements are in the order of its log."""

    assignments: list[AssignmentBlock]
    dead_letters: list[DeadLetter]
    estimates: list[Estimate]
    measurements: list[Measurement]


class StreamEngine(Protocol):
    """Decide the records of all of a stream's pools, one chunk after another."""

    @property
    def waiting(self) -> Waiting:
        """Return how many records of each late pool have had no result yet."""

    def push(self, chunk: JsonChunk | None, waiting: Waiting | None) -> RoundResult:
        """Decide the chunk and what waited before it, and leave just `waiting`. With None, any slow pool may wait."""

    def restore(self, snapshots: Mapping[str, bytes]) -> None:
        """Go on from these pools' snapshots, before the first push. Any other pool starts from zero."""

    def checkpoints(self) -> dict[str, PoolCheckpoint]:
        """Return the pools that changed since the last call, and at first all in their order. None may be waiting."""


EngineFactory = Callable[[StreamConfig], StreamEngine]


class InProcessEngine:
    """Run each pool's sequencer, estimator and decider in this process, as `replay --engine local` does."""

    def __init__(self, config: StreamConfig) -> None:
        self._config = config
        self._decoder = Decoder.for_pools(config.pools)
        self._engines: dict[str, Engine] = {}
        self._pools = LatePools(self._decide)
        self._bytes_while_late = 0
        # This has the pools that changed since the last checkpoint, each with the periods that it has closed.
        self._changed: dict[str, list[ClosedPeriods]] = defaultdict(list, {name: [] for name in config.pools})
        self.waiting: Waiting = {}

    def push(self, chunk: JsonChunk | None, waiting: Waiting | None) -> RoundResult:
        result, records = RoundResult([], [], [], []), 0
        if chunk is not None:
            decoded, records = self._decoder.decode(chunk), len(chunk.records)
            result.dead_letters.extend(decoded.dead_letters)
            self._pools.add(decoded.blocks)
            if self.waiting:
                self._bytes_while_late += len(chunk.records.data) + _ROUND_OVERHEAD
        if waiting is None and len(self._config.pools) > 1 and self._bytes_while_late < MOST_BYTES_WHILE_LATE:
            results = self._pools.decide_promptly(PATIENCE_SECONDS + _PATIENCE_PER_RECORD * records)
        else:
            results = self._pools.decide_all_but(waiting or {})
        for each in results:
            _add(result, each)
        self.waiting = self._pools.waiting
        if not self.waiting:
            self._bytes_while_late = 0
        return result

    def restore(self, snapshots: Mapping[str, bytes]) -> None:
        self._engines = {name: Engine.restore(each, explain=self._config.explain) for name, each in snapshots.items()}

    def checkpoints(self) -> dict[str, PoolCheckpoint]:
        changed, self._changed = self._changed, defaultdict(list)
        return {name: pool_checkpoint(self._engine(name), moved) for name, moved in changed.items()}

    def _decide(self, block: Block) -> RoundResult:
        engine, result = self._engine(block.pool), RoundResult([], [], [], [])
        for pending in map(engine.sequence, engine.sequencer.offers.parts(block)):
            outcome = engine.decide(pending)
            _add(
                result, RoundResult(outcome.assignments, outcome.dead_letters, pending.estimates, outcome.measurements)
            )
        self._changed[block.pool] += move_periods_out(engine.decider)
        return result

    def _engine(self, pool: str) -> Engine:
        """Start a pool on first use, so that one which is restored never reads its policy's files to start."""
        if pool not in self._engines:
            config = self._config
            self._engines[pool] = Engine.start(
                config.pools[pool], explain=config.explain, prices=config.prices.get(pool)
            )
        return self._engines[pool]


def _add(result: RoundResult, more: RoundResult) -> None:
    result.assignments.extend(more.assignments)
    result.dead_letters.extend(more.dead_letters)
    result.estimates.extend(more.estimates)
    result.measurements.extend(more.measurements)
