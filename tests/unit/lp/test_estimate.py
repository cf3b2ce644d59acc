import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from allocator.lp import Program, estimate_prices, solve
from tests.unit.lp.reference import (
    awkward_program,
    dual_value,
    highs_optimum,
    in_blocks,
    market,
    options_from,
    rescaled,
)


@pytest.mark.parametrize(("requests", "resources"), [(400, 4), (5000, 8), (3000, 150)])
@pytest.mark.parametrize("start", [None, 3.0])
def test_the_estimate_nearly_minimises_the_dual(requests, resources, start):
    program = market(0, requests, resources)
    prices = estimate_prices(program, start and np.full(resources, start))
    assert dual_value(program, prices) == pytest.approx(highs_optimum(program)[0], rel=2e-4)


def test_thousands_of_resources_are_priced():
    program = market(1, 30_000, 2500)
    assert dual_value(program, estimate_prices(program)) == pytest.approx(solve(program, 1e-4).value, rel=1e-3)


def test_the_split_into_blocks_changes_no_bit():
    program = market(2, 6000, 7)
    assert estimate_prices(in_blocks(program, 371)).tobytes() == estimate_prices(program).tobytes()


def test_another_processor_changes_no_bit_and_scipy_is_not_needed(tmp_path):
    programs = [market(3, 6000, 7), market(3, 2000, 150), awkward_program(9, 300)]
    for index, program in enumerate(programs):
        np.savez(tmp_path / f"{index}.npz", *program.blocks[0], program.floor, program.cap)
    script = """
import sys, numpy as np
from allocator.lp import Program, estimate_prices
from allocator.requests.options import Options
for index in range(3):
    *options, floor, cap = np.load(f"{sys.argv[1]}/{index}.npz").values()
    print(estimate_prices(Program([Options(*options)], floor, cap)).tobytes().hex())
assert "scipy.optimize" not in sys.modules and "scipy.sparse" not in sys.modules
"""
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command, root = [sys.executable, "-c", script, str(tmp_path)], Path(__file__).parents[3]
    lines = subprocess.check_output(command, env=generic, cwd=root, text=True).split()
    assert lines == [estimate_prices(Program(p.blocks, p.floor, p.cap)).tobytes().hex() for p in programs]


def test_prices_follow_the_units():
    program, units = market(4, 2000, 4), np.array([1e-6, 1e6, 1.0, 1e6])
    prices = estimate_prices(rescaled(program, 1e6, units)) * units / 1e6
    np.testing.assert_allclose(prices, estimate_prices(program), atol=1e-6)


def test_a_price_that_ties_leave_open_is_not_at_the_edge():
    """Any price from 1 to 1.05 is optimal, but at either end a decision would be a tie."""
    options = options_from([1] * 200, [1.0] * 100 + [1.05] * 100, np.ones((200, 1)))
    (price,) = estimate_prices(Program([options], np.zeros(1), np.array([100.0])))
    assert 1.01 < price < 1.04


def test_an_impossible_floor_outweighs_revenue_and_an_unseen_one_has_no_price():
    options = options_from([2] * 50, [5.0, 1.0] * 50, [[0, 0], [1, 0]] * 50)
    program = Program([options], np.array([80.0, 10.0]), np.full(2, np.inf))
    impossible, unseen = estimate_prices(program)
    assert -100 < impossible < -4
    assert unseen == 0
    assert estimate_prices(replace(program, penalty=np.array([2.5, np.inf])))[0] == -2.5


@pytest.mark.parametrize("column", ["revenue", "amount"])
@pytest.mark.parametrize(("place", "factor"), [(7, 1e12), (8, 1e12), (20, 1e4), (20, 200)])
def test_one_wild_number_barely_moves_the_prices(column, place, factor):
    program = market(5, 3000, 5)
    expected = estimate_prices(program)
    getattr(program.blocks[0], column)[place] *= factor
    np.testing.assert_allclose(estimate_prices(program), expected, atol=0.05)


def test_numbers_that_overflow_give_finite_prices():
    program = market(5, 300, 5)
    program.blocks[0].amount[:] = 1e308
    assert np.isfinite(estimate_prices(program)).all()


def test_awkward_samples_give_finite_prices_of_the_right_sign():
    for program in map(awkward_program, range(200)):
        prices = estimate_prices(program)
        assert np.isfinite(prices).all()
        assert (prices[program.floor == 0] >= 0).all()
        assert (prices[np.isinf(program.cap)] <= 0).all()
