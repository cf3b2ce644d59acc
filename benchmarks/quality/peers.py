"""The methods that the default policy is compared with.

Each gets the help that hindsight can give it, such as its best step size or the log itself as its distribution.
"""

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
RESOLVED_SAMPLE = 3000  # HiGHS takes about a second for this many requests.
SHORTFALL_COST = 50.0  # A largest use of shortfall costs this many mean revenues, so any sample has prices.


def dual_descent(market: Market, bound: float) -> Result:
    """Return the result at the step size that misses the fewest floors, and among those earns the most."""

    def with_step(step: float, engine: Engine) -> None:
        engine.decider.view.overall["step"] = step

    market = market.with_pool(policy="dual-descent")
    results = [run(market, bound, partial(with_step, step)) for step in STEPS]
    return min(results, key=lambda result: (result.floors_missed, -result.ratio))


def resolving(market: Market, bound: float) -> Result:
    """Re-solve the LP of the remaining contracts at fixed intervals, as in Li and Ye's "Online Linear Programming"."""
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
                need, available = (np.maximum(limit - used, 0) * share for limit in (program.floor, program.cap))
                view.resources["price"] = _duals(sample, need, available, program.must_assign)
    return result_of(engine, bound)


def _duals(sample: Options, need: Floats, available: Floats, must_assign: bool) -> Floats:
    unit, scale = np.full(len(need), 1e-300), np.abs(sample.revenue).mean()
    np.maximum.at(unit, sample.resource, sample.amount)
    unit[unit == 1e-300] = 1
    uses, owners = matrices(sample, unit)
    one, count = sparse.eye_array(len(need)), len(need)
    # Each row says use + shortfall − excess = level, where the level lies from `need` to `available`.
    rows = sparse.block_array(
        [[uses, one, -one, -one, None], [owners, None, None, None, sparse.eye_array(sample.requests)]]
    )
    idle = np.full(sample.requests, SHORTFALL_COST * must_assign)
    costs = np.concatenate([-sample.revenue / scale, np.full(2 * count, SHORTFALL_COST), np.zeros(count), idle])
    bounds = np.tile([0.0, np.inf], (len(costs), 1))
    bounds[len(sample.revenue) + 2 * count :][:count] = np.column_stack([need, available]) / unit[:, None]
    sides = np.append(np.zeros(count), np.ones(sample.requests))
    solved = linprog(costs, A_eq=rows, b_eq=sides, bounds=bounds, method="highs-ipm")
    return -solved.eqlin.marginals[:count] * scale / unit


def of_the_paper(policy: str, market: Market, bound: float) -> Result | None:
    """Run one of the paper's policies with the log as its distribution. Return None if it refuses the pool."""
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
