"""Run several policies on one log. Each gets the result that a replay under that policy would give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NotRequired, TypedDict

from allocator.analysis.bound import add_bound
from allocator.analysis.hindsight_log import reduced
from allocator.contracts.pool import Pool
from allocator.decision.pool_status import Status, pool_status
from allocator.engine import Engine
from allocator.errors import InputError
from allocator.formats.files import Files
from allocator.formats.logs import Progress, decode_chunk, read_logs
from allocator.policies.registry import make_policy
from allocator.reporting.summary import FORMAT
from allocator.requests.decoding import Decoder
from allocator.sequencing.steps import Step


class PoolComparison(TypedDict):
    """One pool's status under each policy that accepts it, and the reason that each other policy gave."""

    policies: dict[str, Status]
    refused: dict[str, str]


class Comparison(TypedDict):
    """What `compare --json` prints."""

    format: int
    dead_letters: int
    warnings: list[str]
    pools: dict[str, PoolComparison]
    shifted_weeks: NotRequired[dict[str, int]]


class _PolicyRuns:
    """One pool's engines, one for each policy that accepts the pool."""

    def __init__(self, pool: Pool, policies: Sequence[str]) -> None:
        self.engines: dict[str, Engine] = {}
        self.refused: dict[str, str] = {}
        self.log: list[list[Step]] = []
        for policy in policies:
            try:
                make_policy(own := replace(pool, policy=policy)).check()
                self.engines[policy] = Engine.start(own)
            except InputError as error:
                self.refused[policy] = str(error)
        if not self.engines:
            raise InputError(self.refused[policies[0]])

    def results(self) -> PoolComparison:
        return {"policies": {name: self._status(each) for name, each in self.engines.items()}, "refused": self.refused}

    def _status(self, engine: Engine) -> Status:
        status = pool_status(engine.decider, ended=True)
        add_bound(status, engine.decider, self.log)
        return status


def compare(
    pools: Mapping[str, Pool],
    policies: Sequence[str],
    logs: Sequence[str],
    files: Files,
    progress: Progress,
    weeks: Mapping[str, int] | None = None,
) -> Comparison:
    """Run every pool under each of the policies. Every pool must have a horizon. `weeks` moves its records."""
    runs_by_pool, decoder = (
        {name: _PolicyRuns(pool, policies) for name, pool in pools.items()},
        Decoder.for_pools(pools, weeks),
    )
    dead_letters, warnings = 0, dict[str, None]()
    for chunk in read_logs(logs, files, progress):
        decoded = decode_chunk(chunk, decoder)
        dead_letters += len(decoded.dead_letters)
        warnings |= dict.fromkeys(decoded.warnings)
        for block in decoded.blocks:
            runs = runs_by_pool[block.pool]
            outcome, *_ = [engine.push(block) for engine in runs.engines.values()]
            runs.log.append(reduced(outcome.steps))
            dead_letters += len(outcome.dead_letters)
    results = {name: runs.results() for name, runs in runs_by_pool.items()}
    found: Comparison = {"format": FORMAT, "dead_letters": dead_letters, "warnings": list(warnings), "pools": results}
    return found | {"shifted_weeks": dict(weeks)} if weeks else found
