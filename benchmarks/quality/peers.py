"""The other ways to decide. Each is given what hindsight can tell it: its best step, or the log as its distribution."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow
import pyarrow.parquet
from scipy import sparse
from scipy.optimize import linprog

from allocator.engine import Engine
from allocator.errors import InputError
from allocator.kernels.compilation import Floats
from allocator.lp.highs import matrices
from allocator.requests.options import Options, join_options
from testkit.judging import Result, program_of, result_of, run
from testkit.market import Market

STEPS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
RESOLVES = 20
RESOLVED_SAMPLE = 3000  # requests; HiGHS takes about a second for so many
SHORTFALL_COST = 50.0  # mean revenues for a largest use, so that an infeasible sample still has prices


def dual_descent(market: Market, bound: float) -> Result:
    """At the step that misses the fewest floors, and then earns the most."""

    def with_step(step: float, engine: Engine) -> None:
        engine.decider.view.overall["step"] = step

    market = market.with_pool(policy="dual-descent")
    results = [run(market, bound, partial(with_step, step)) for step in STEPS]
    return min(results, key=lambda result: (result.floors_missed, -result.ratio))


def resolving(market: Market, bound: float) -> Result:
    """Li and Ye's "Online Linear Programming": at fixed intervals, the duals for what is left of the contracts."""
    program, engine = program_of(market), Engine.start(market.with_pool(policy="greedy").pool)
    log, view, rng = join_options(program.blocks), engine.decider.view, np.random.default_rng(0)
    interval, seen = -(-log.requests // RESOLVES), 0
    for block in market.blocks():
        count = len(block.requests)
        for rows in np.split(np.arange(count), range(interval - seen % interval, count, interval)):
            engine.push(block.take(rows))
            seen += len(rows)
            if seen % interval == 0 and seen < log.requests:
                sample = log.take(rng.choice(seen, min(seen, RESOLVED_SAMPLE), replace=False))
                share, used = sample.requests / (log.requests - seen), view.accounts["used"]
                need, room = (np.maximum(limit - used, 0) * share for limit in (program.floor, program.cap))
                view.resources["price"] = _duals(sample, need, room, program.must_assign)
    return result_of(engine, bound)


def _duals(sample: Options, need: Floats, room: Floats, must_assign: bool) -> Floats:
    unit, scale = np.full(len(need), 1e-300), np.abs(sample.revenue).mean()
    np.maximum.at(unit, sample.resource, sample.amount)
    unit[unit == 1e-300] = 1
    uses, owners = matrices(sample, unit)
    one, count = sparse.eye_array(len(need)), len(need)
    # use + shortfall − excess = level, which lies between the need and the room.
    rows = sparse.block_array(
        [[uses, one, -one, -one, None], [owners, None, None, None, sparse.eye_array(sample.requests)]]
    )
    idle = np.full(sample.requests, SHORTFALL_COST * must_assign)
    costs = np.concatenate([-sample.revenue / scale, np.full(2 * count, SHORTFALL_COST), np.zeros(count), idle])
    bounds = np.tile([0.0, np.inf], (len(costs), 1))
    bounds[len(sample.revenue) + 2 * count :][:count] = np.column_stack([need, room]) / unit[:, None]
    sides = np.append(np.zeros(count), np.ones(sample.requests))
    solved = linprog(costs, A_eq=rows, b_eq=sides, bounds=bounds, method="highs-ipm")
    return -solved.eqlin.marginals[:count] * scale / unit


def of_the_paper(policy: str, market: Market, bound: float) -> Result | None:
    """None where the policy refuses the pool."""
    with TemporaryDirectory() as folder:
        distribution = Path(folder, "distribution.parquet")
        pyarrow.parquet.write_table(pyarrow.concat_tables(market.tables()), distribution)
        try:
            return run(market.with_pool(policy=policy, distribution=str(distribution)), bound)
        except InputError:
            return None


PEERS: dict[str, Callable[[Market, float], Result | None]] = {
    "adaptive": lambda market, bound: run(market.with_pool(policy="adaptive"), bound),
    "greedy": lambda market, bound: run(market.with_pool(policy="greedy"), bound),
    "dual-descent": dual_descent,
    "re-solving": resolving,
    **{name: partial(of_the_paper, name) for name in ("known-distribution", "known-optimum", "staged", "staged-auto")},
}
