"""Replay logs in this process without Beam, as `--engine local` does."""

from collections.abc import Callable, Iterator

from allocator.engine import Engine
from allocator.formats.logs import Chunk, Progress, chunk_scale, decode_chunk, read_logs
from allocator.kernels.threads import mapped_ahead
from allocator.reporting import entries
from allocator.reporting.shards import Entry, ShardWriter
from allocator.requests.blocks import Block
from allocator.requests.decoding import Decoded, Decoder
from pipelines.embedded.replay_config import ReplayConfig


def replay_locally(config: ReplayConfig, progress: Progress) -> None:
    """Write the run's shards. This thread decides, while others decode and match the chunks that come next."""
    engines = {
        name: Engine.start(pool, explain=config.explain, prices=config.prices.get(name))
        for name, pool in config.pools.items()
    }
    pool_index = {name: index for index, name in enumerate(config.pools)}
    shard = ShardWriter(config.folder.unfinished, config.folder.files)
    chunks = read_logs(config.logs, config.files, progress, chunk_scale(len(config.pools)))
    decoder = Decoder.for_pools(config.pools, config.weeks)

    def decode(chunk: Chunk) -> tuple[Decoded, list[Callable[[], None]]]:
        decoded = decode_chunk(chunk, decoder)
        return decoded, [engines[block.pool].sequencer.offers.match_ahead(block) for block in decoded.blocks]

    for number, (decoded, matched) in enumerate(mapped_ahead(decode, chunks)):
        for hand_over in matched:
            hand_over()
        shard.write(entries.diagnostics_entry(entries.Diagnostics(number, -1, decoded.dead_letters, decoded.warnings)))
        for block in decoded.blocks:
            for entry in _entries(engines[block.pool], block, number, pool_index[block.pool], bound=config.bound):
                shard.write(entry)
    for name, engine in engines.items():
        shard.write(entries.snapshot_entry(name, engine.snapshot()))
    shard.close()


def _entries(engine: Engine, block: Block, chunk_number: int, pool_index: int, *, bound: bool) -> Iterator[Entry]:
    dead_letters = []
    for part, outcome in enumerate(map(engine.push, engine.sequencer.offers.parts(block))):
        dead_letters += outcome.dead_letters
        yield from map(entries.assignments_entry, outcome.assignments)
        yield from map(entries.measurement_entry, outcome.measurements)
        if bound:
            yield entries.steps_entry(block.pool, chunk_number, outcome.steps, part)
    if dead_letters:
        yield entries.diagnostics_entry(entries.Diagnostics(chunk_number, pool_index, dead_letters))
