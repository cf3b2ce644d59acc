"""Compile or load the kernels on made-up requests, so that no real request waits for that."""

from collections.abc import Mapping
from dataclasses import replace

import msgspec

from allocator.contracts.further_terms import has_further_terms
from allocator.contracts.pool import Pool, pool_from
from allocator.engine import Engine
from allocator.lp.curvature import MOST_DENSE_RESOURCES
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.decoding import Decoder
from allocator.requests.example import CONTRACTS, example_log
from allocator.requests.texts import Texts

_REQUESTS = 600  # This is enough to end a stage, and so to solve an LP.
_PLANNED_REQUESTS = 8  # This is enough for a horizon in time to make a plan.


def warm_kernels(pools: Mapping[str, Pool]) -> None:
    """Run the kernels that these pools' policies and sizes need."""
    ((name, table),) = msgspec.toml.decode(CONTRACTS.format(requests=_REQUESTS))["pools"].items()
    records = example_log(_REQUESTS).splitlines()
    _decide(pool_from(name, table), [*records, records[0]])
    if any(len(pool.resources) > MOST_DENSE_RESOURCES for pool in pools.values()):  # Their LP has its own kernels.
        table["resources"] |= {f"spare_{number}": {"cap": 1} for number in range(MOST_DENSE_RESOURCES)}
        _decide(pool_from(name, table), records)
    for pool in {_kind(pool): pool for pool in pools.values()}.values():
        option = {"channel": "any", "revenue": 1, "uses": dict.fromkeys(list(pool.resources)[:1], 1)}
        time = pool.start or pool.end or "2000-01-01T00:00:00Z"
        made_up = [{"id": str(number), "time": time, "options": [option]} for number in range(_PLANNED_REQUESTS)]
        _decide(replace(pool, history=None), list(map(msgspec.json.encode, made_up)))


def _kind(pool: Pool) -> tuple[object, ...]:
    """Return what decides which kernels a pool needs."""
    return pool.policy, pool.timed, bool(pool.cancellable or any(map(has_further_terms, pool.resources.values())))


def _decide(pool: Pool, records: list[bytes]) -> None:
    engine = Engine.start(pool)
    lines = JsonChunk(Texts.of(records), Sources.of("warming", range(len(records))))
    for block in Decoder.for_pools({pool.name: pool}).decode(lines).blocks:
        for assignments in engine.push(block).assignments:
            assignments.to_json_lines()
