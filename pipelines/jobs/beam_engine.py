"""Decide a stream's rounds on Beam's Python runner, which cannot keep one job running on an unbounded source."""

from collections.abc import Mapping

from apache_beam.options.pipeline_options import PipelineOptions

from allocator.engine import Engine
from allocator.errors import InputError
from allocator.requests.blocks import JsonChunk
from allocator.state.pool_snapshot import write_snapshot
from pipelines.embedded.pool_checkpoint import PoolCheckpoint, pool_checkpoint
from pipelines.embedded.stream_engine import RoundResult
from pipelines.jobs.segments import collect_segment
from pipelines.kafka.stream_config import StreamConfig, Waiting
from pipelines.transforms.elements import InputChunk
from pipelines.transforms.graph import AllocateChunks


class BeamEngine:
    """Run each round as one ordinary pipeline, which starts from the snapshots of the round before."""

    def __init__(self, config: StreamConfig) -> None:
        self._allocate = AllocateChunks(config.pools, explain=config.explain, prices=config.prices)
        self._snapshots: dict[str, bytes] = {}
        self.waiting: Waiting = {}

    def push(self, chunk: JsonChunk | None, waiting: Waiting | None) -> RoundResult:
        if waiting:
            raise InputError(
                "The last run was killed while a pool waited for its LP, and only a stream in one process can finish "
                "that. Start it once without --runner, and stop it when it is ready."
            )
        return RoundResult([], [], [], []) if chunk is None else self._run([InputChunk(chunk)])

    def restore(self, snapshots: Mapping[str, bytes]) -> None:
        self._snapshots = dict(snapshots)

    def checkpoints(self) -> dict[str, PoolCheckpoint]:
        if self._allocate.pools.keys() - self._snapshots.keys():
            self._run([])  # This starts the pools that have no snapshot yet.
        pools = {name: pool_checkpoint(Engine.restore(self._snapshots[name])) for name in self._allocate.pools}
        self._snapshots = {name: write_snapshot(pool.state) for name, pool in pools.items()}  # Closed periods are out.
        return pools

    def _run(self, chunks: list[InputChunk]) -> RoundResult:
        # A round is one chunk, so the runner's flags for more workers would only add their start-up time.
        results = collect_segment(self._allocate, chunks, self._snapshots, PipelineOptions([]))
        self._snapshots = results.snapshots
        dead_letters = [letter for each in results.diagnostics for letter in each.dead_letters]
        return RoundResult(results.assignments, dead_letters, results.estimates, results.measurements)
