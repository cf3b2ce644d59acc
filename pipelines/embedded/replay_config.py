"""Describe a replay, and complete its pools before either engine runs it."""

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
    """A replay decides `logs` under the contracts of `pools`, and writes the results to `folder`.

    `bound` adds the hindsight bound, `explain` adds each option's score, and `prices` gives a warm start.
    `weeks` moves each pool's records by so many weeks.
    """

    pools: Mapping[str, Pool]
    logs: Sequence[str]
    files: Files
    folder: RunFolder
    bound: bool = True
    explain: bool = False
    prices: Prices = field(default_factory=dict)
    weeks: Mapping[str, int] = field(default_factory=dict)


def with_horizons(config: ReplayConfig, progress: Progress) -> ReplayConfig:
    """Return the configuration with a horizon for every pool. Raise an error if a pool's policy refuses it."""
    pools = with_counts(config.pools, config.logs, config.files, progress)
    for pool in pools.values():
        make_policy(pool).check()
    return replace(config, pools=pools)


def with_counts(pools: Mapping[str, Pool], logs: Sequence[str], files: Files, progress: Progress) -> dict[str, Pool]:
    """Return the pools, where each that has no horizon gets the number of its valid requests in the logs."""
    sequencers = {
        name: Sequencer(replace(pool, requests=UNCOUNTED))
        for name, pool in pools.items()
        if pool.requests is None and not pool.timed
    }
    decoder = Decoder.for_pools(pools)
    for chunk in read_logs(logs, files, progress) if sequencers else ():
        for block in decode_chunk(chunk, decoder).blocks:
            if sequencer := sequencers.get(block.pool):
                for part in sequencer.offers.parts(block):
                    sequencer.push(part)
    counted = {name: replace(pools[name], requests=max(each.seq, 1)) for name, each in sequencers.items()}
    return {**pools, **counted}
