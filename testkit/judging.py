"""Run a market through an engine, and compare the result with the hindsight bound."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from allocator.analysis.bound import ratio
from allocator.analysis.horizon_programs import hindsight_programs
from allocator.contracts.amendments import Contracts
from allocator.contracts.terms import caps_over, floors_over
from allocator.decision.pool_status import pool_status
from allocator.engine import Engine
from allocator.lp import Program, solve
from allocator.sequencing.resource_lookup import ResourceLookup
from allocator.sequencing.sequencer import Sequencer
from testkit.market import Market


class Result(NamedTuple):
    """A run's revenue as a share of the hindsight bound, and the contracts that it violated."""

    ratio: float
    floors_missed: int
    caps_broken: int
    worst_shortfall: float  # This is a share of the floor, and 0 if every floor was met.


def program_of(market: Market) -> Program:
    """Return the LP over the whole log of a pool that has only plain floors and caps."""
    contracts = Contracts(market.pool)
    lookup = ResourceLookup(contracts.names)
    blocks = [lookup.resolve(requests)[0].options for requests in market.log()]
    requests = sum(block.requests for block in blocks)
    floor, cap = floors_over(contracts.terms, requests), caps_over(contracts.terms, requests)
    return Program(blocks, floor, cap, market.pool.must_assign)


def bound_of(market: Market) -> float | None:
    """Return the hindsight bound, or None if even hindsight cannot meet the floors."""
    solution = solve(program_of(market))
    return solution.bound if solution.feasible else None


def dated_bound_of(market: Market) -> float:
    """Return the hindsight bound under every term of the contracts, such as dates. It must be able to meet them."""
    sequencer = Sequencer(market.pool)
    log = [sequencer.push(block)[0] for block in market.blocks()]
    solutions = [solve(horizon.program) for horizon in hindsight_programs(market.pool, log)]
    if not all(solution.feasible for solution in solutions):
        raise ValueError("Even in hindsight the market's floors cannot all be met.")
    return sum(solution.bound for solution in solutions)


def judge(market: Market) -> Result:
    """Decide the log of a market with dates, and compare the result with hindsight."""
    return run(market, dated_bound_of(market))


def run(market: Market, bound: float, prepare: Callable[[Engine], None] = lambda _: None) -> Result:
    """Decide the market's whole log. `prepare` may change the engine before the first request."""
    engine = Engine.start(market.pool)
    prepare(engine)
    for block in market.blocks():
        engine.push(block)
    return result_of(engine, bound)


def result_of(engine: Engine, bound: float) -> Result:
    status = pool_status(engine.decider, ended=True)
    resources = (each for horizon in status.get("periods") or [status] for each in horizon["resources"].values())
    worst = max(
        (1 - each["used"] / each["floor"] for each in resources if each["at_risk"] and each["floor"]), default=0.0
    )
    return Result(ratio(status["revenue"], bound), status["floors_missed"], status["caps_broken"], worst)
