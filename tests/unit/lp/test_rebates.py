from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from allocator.lp import rebates, solve_with_rebates
from tests.unit.lp.reference import highs_optimum, market, signed_program


def best_of_every_choice(program, rebate):
    def value(earned):
        hard = np.isin(np.arange(len(rebate)), earned)
        return highs_optimum(replace(program, penalty=np.where(hard, np.inf, program.penalty)))[0] + rebate @ hard

    return max(map(value, product(*([row, -1] for row in np.flatnonzero(rebate)))))


def test_the_optimum_is_the_best_of_every_choice_of_rebates():
    for seed in range(60):
        program, rng = signed_program(seed, 30, 3), np.random.default_rng(seed)
        rebate = rng.choice([0, 0.5, 4], len(program.floor)) * program.floored
        program = replace(program, penalty=np.where(rebate > 0, rng.choice([0, 0.1]), program.penalty))
        solution, earned, exact = solve_with_rebates(program, rebate, 1e-8)
        expected = pytest.approx(best_of_every_choice(program, rebate), rel=1e-6, abs=1e-6)
        assert (solution.value, solution.bound, exact) == (expected, expected, True), seed
        assert (solution.used[earned] >= program.floor[earned] - 1e-6).all()


def test_a_search_that_is_cut_short_says_so_and_still_brackets_the_optimum(monkeypatch):
    program = replace(market(0, 200, 5), floor=np.full(5, 75.0), cap=np.full(5, np.inf), penalty=np.zeros(5))
    rebate = np.full(5, 60.0)
    optimum = best_of_every_choice(program, rebate)
    assert solve_with_rebates(program, rebate).solution.bound == pytest.approx(optimum, rel=2e-5)
    monkeypatch.setattr(rebates, "MOST_NODES", 1)
    solution, _, exact = solve_with_rebates(program, rebate)
    assert not exact
    assert solution.value <= optimum + 1e-6 < solution.bound
