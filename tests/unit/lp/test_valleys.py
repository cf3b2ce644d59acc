from dataclasses import replace

import numpy as np
import pytest

from allocator.lp import Program, candidates, feasibility_margin, solve
from testkit.generators import carriers


@pytest.mark.parametrize("seed", range(3))
def test_floors_that_can_barely_be_met_are_solved_without_a_large_core(seed, monkeypatch):
    """Prices then dwarf the revenues, and HiGHS would take minutes over so many near-ties."""
    market, cores, solve_core = carriers(8000, seed), [], candidates.solve_core
    floor = np.array([resource.floor for resource in market.pool.resources.values()], np.float64)
    program = Program([part.options for part in market.log()], floor, np.append(np.full(7, 1760.0), np.inf))
    margin = feasibility_margin(program, np.ones(8))
    monkeypatch.setattr(candidates, "solve_core", lambda core: cores.append(core.requests) or solve_core(core))
    solution = solve(replace(program, floor=floor + margin - 1e-3 * abs(margin)), 1e-6)
    assert solution.bound - solution.value <= 1e-6 * solution.bound
    assert max(cores, default=0) < 1000
