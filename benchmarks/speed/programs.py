"""Measure the hindsight LP against general solvers."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow

from allocator import hindsight as solve_hindsight
from allocator.lp import Program
from allocator.requests.options import join_options
from benchmarks.speed.cases import Cases
from benchmarks.speed.general_solvers import ACCURACY, SOLVERS
from benchmarks.speed.measuring import REPEATS, Row, faster_by, python, timed
from testkit.judging import program_of
from testkit.market import Market

GOAL = 20
PEER_SECONDS = 30.0  # A peer gets this long, or longer if that is needed to settle whether the goal is met.


def hindsight(cases: Cases) -> Iterator[Row]:
    """Time the LP. Our time includes reading the table, while the peers start from a finished matrix."""
    for generator in ("carriers", "campaigns"):
        case = cases.folder(generator, 100_000)
        market = Market.read(case)
        table = pyarrow.concat_tables(market.tables())
        runs = [timed(partial(solve_hindsight, market.pool, table)) for _ in range(REPEATS)]
        ours, best = min(seconds for seconds, _ in runs), runs[0][1]
        assert best.bound is not None and best.revenue is not None
        assert best.bound - best.revenue <= ACCURACY * abs(best.bound)

        program, path = program_in_one_block(market), cases.work / "program.npz"
        np.savez(path, *program.blocks[0], program.floor, program.cap, program.must_assign)
        peer, limit, finished = " and ".join(SOLVERS), max(PEER_SECONDS, 1.25 * GOAL * ours), False
        for solver in SOLVERS:
            seconds, value = json.loads(python("-m", "benchmarks.speed.general_solvers", solver, path, limit).output)
            if value is not None and seconds < limit:
                assert abs(value - best.bound) <= 10 * ACCURACY * abs(best.bound), (solver, value, best.bound)
                peer, limit, finished = f"{solver}, the faster of {' and '.join(SOLVERS)}", seconds, True
        yield faster_by(GOAL, f"`hindsight`, {case.name}", ours, peer, limit, cut_short=not finished)


def program_in_one_block(market: Market) -> Program:
    program = program_of(market)
    return replace(program, blocks=[join_options(list(program.blocks))])
