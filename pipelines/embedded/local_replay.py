"""`--engine local`: one process, with decoding on other cores."""

from collections.abc import Iterator
from functools import partial

from allocator.engine import Engine, Outcome
from allocator.formats.logs import Progress, decode_chunk, read_logs
from allocator.kernels.threads import mapped_ahead
from allocator.reporting import entries
from allocator.reporting.shards import Entry, ShardWriter
from allocator.requests.decoding import Decoder
from pipelines.embedded.replay_config import ReplayConfig


def replay_locally(job: ReplayConfig, progress: Progress) -> None:
    engines = {
        name: Engine.start(pool, explain=job.explain, prices=job.prices.get(name)) for name, pool in job.pools.items()
    }
    index = {name: index for index, name in enumerate(job.pools)}
    shard = ShardWriter(job.folder.unfinished, job.folder.files)
    chunks = read_logs(job.logs, job.files, progress)
    decode = partial(decode_chunk, decoder=Decoder.for_pools(job.pools))
    for number, decoded in enumerate(mapped_ahead(decode, chunks)):
        shard.write(entries.refusals_entry(entries.Refusals(number, -1, decoded.dead_letters, decoded.warnings)))
        for block in decoded.blocks:
            outcome = engines[block.pool].push(block)
            for entry in _entries(outcome, number, index[block.pool]):
                shard.write(entry)
            if job.bound:
                shard.write(entries.steps_entry(block.pool, number, outcome.steps))
    for name, engine in engines.items():
        shard.write(entries.snapshot_entry(name, engine.snapshot()))
    shard.close()


def _entries(outcome: Outcome, chunk: int, pool: int) -> Iterator[Entry]:
    yield from map(entries.assignments_entry, outcome.assignments)
    yield from map(entries.reading_entry, outcome.readings)
    if outcome.dead_letters:
        yield entries.refusals_entry(entries.Refusals(chunk, pool, outcome.dead_letters))
