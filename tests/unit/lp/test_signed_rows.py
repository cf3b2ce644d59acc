from dataclasses import replace

import numpy as np
import pytest

from allocator.lp import Program, candidates, curvature, estimate_prices, feasibility_margin, solve, solve_integral
from allocator.lp.extra_rows import option_of_use, with_uses
from tests.unit.lp.reference import highs_margin, highs_optimum, in_blocks, market, signed_program
from tests.unit.lp.test_integral import brute_force
from tests.unit.lp.test_solve import UNITS, assert_solved


def test_the_optimum_is_that_of_highs_in_any_units():
    verdicts = set()
    for seed in range(200):
        program, rng = in_blocks(signed_program(seed), 17), np.random.default_rng(seed)
        units = rng.choice(UNITS, len(program.floor))
        verdicts.add(assert_solved(program, rng.choice([1e-4, 1e-8, 0.0]), rng.choice(UNITS), units).feasible)
    assert verdicts == {True, False}


def test_conjugate_gradients_reach_the_same_optimum(monkeypatch):
    monkeypatch.setattr(curvature, "MOST_DENSE_RESOURCES", 0)
    for seed in range(15):
        assert_solved(signed_program(seed, 200, 12), 1e-8)


def test_the_margin_is_that_of_highs():
    for seed in range(100):
        program = signed_program(seed)
        lift = np.random.default_rng(seed).choice([0.0, 1.0, 40.0], len(program.floor)) * np.isfinite(program.floor)
        assert feasibility_margin(program, lift) == pytest.approx(highs_margin(program, lift), rel=1e-6, abs=1e-6), seed


def test_whole_assignments_earn_what_brute_force_finds():
    for seed in range(60):
        program = signed_program(seed, 5, 3)
        assert solve_integral(program).value == pytest.approx(brute_force(program), abs=1e-6), seed


def test_newton_alone_prices_a_share_of_all_use(monkeypatch):
    monkeypatch.setattr(candidates, "solve_core", None)
    (options,) = market(2, 5000, 4).blocks
    amounts = (options.resource == 0) - 0.5
    options = with_uses(options, option_of_use(options), np.full(len(amounts), 4), amounts)
    program = Program([options], np.zeros(5), np.full(5, np.inf), signed=np.arange(5) == 4)
    expected, prices = highs_optimum(program)
    assert prices[4] < 0
    assert solve(program).bound == pytest.approx(expected, rel=1e-5)
    assert estimate_prices(program)[4] == pytest.approx(prices[4], rel=0.03)
    assert not estimate_prices(replace(program, signed=None)).any()
