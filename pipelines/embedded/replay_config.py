"""What a replay is asked to do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from allocator.contracts.pool import UNCOUNTED, Pool
from allocator.engine import Prices
from allocator.formats.files import Files
from allocator.formats.logs import Progress, decode_chunk, read_logs
from allocator.policies.registry import make_policy
from allocator.reporting.run_folder import RunFolder
from allocator.requests.decoding import Decoder
from allocator.sequencing.sequencer import Sequencer


@dataclass(frozen=True)
class ReplayConfig:
    pools: Mapping[str, Pool]
    logs: Sequence[str]
    files: Files
    folder: RunFolder
    bound: bool = True
    explain: bool = False
    prices: Prices = field(default_factory=dict)


def prepared(job: ReplayConfig, progress: Progress) -> ReplayConfig:
    """The job with a horizon for every pool, once each pool's policy has accepted it."""
    pools = with_counts(job.pools, job.logs, job.files, progress)
    for pool in pools.values():
        make_policy(pool).check()
    return replace(job, pools=pools)


def with_counts(pools: Mapping[str, Pool], logs: Sequence[str], files: Files, progress: Progress) -> dict[str, Pool]:
    """Give each pool that has no horizon the number of its good requests in the logs."""
    counters = {
        name: Sequencer(replace(pool, requests=UNCOUNTED))
        for name, pool in pools.items()
        if pool.requests is None and not pool.timed
    }
    decoder = Decoder.for_pools(pools)
    for chunk in read_logs(logs, files, progress) if counters else ():
        for block in decode_chunk(chunk, decoder).blocks:
            if block.pool in counters:
                counters[block.pool].push(block)
    return {**pools, **{name: replace(pools[name], requests=max(c.seq, 1)) for name, c in counters.items()}}
