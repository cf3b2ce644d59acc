from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator.lp import Program, candidates, curvature, dual, solve
from allocator.requests.options import join_options
from tests.unit.lp.reference import (
    awkward_program,
    dual_value,
    highs_optimum,
    in_blocks,
    market,
    matrices,
    options_from,
    rescaled,
)

UNITS = [1e-6, 1.0, 1e6]


def assert_proved(program, solution):
    """Verify the solution's certificate directly, without another solver."""
    options, x = join_options(list(program.blocks)), solution.fractions()
    if not solution.feasible:
        assert (solution.prices[np.isfinite(program.shortfall_cost)] >= 0).all()
        assert dual_value(program, solution.prices, revenue=0) < 0
        return
    uses, owners = matrices(options, len(program.floor))
    used, taken, room = uses @ x, owners @ x, 1e-9 * abs(uses).sum(axis=1)
    assert (x >= 0).all()
    assert (taken <= 1 + 1e-9).all()
    assert (taken >= program.must_assign * (np.diff(options.first_option) > 0) - 1e-9).all()
    assert (np.abs(solution.used - used) <= room).all()
    assert (used <= program.cap + room).all()
    short = program.floor - used > room
    value = options.revenue @ x - program.shortfall_cost[short] @ (program.floor - used)[short]
    near = {"rel": 1e-7, "abs": 1e-7 * np.abs(options.revenue).sum() + 1e-12}
    assert solution.value == pytest.approx(value, **near)
    assert (solution.prices >= -program.shortfall_cost).all()
    assert solution.bound == pytest.approx(dual_value(program, solution.prices), **near)


def assert_solved(program, tolerance, revenue_sums=1.0, units=None):
    expected, _ = highs_optimum(program)
    if units is not None:
        program = rescaled(program, revenue_sums, units)
    solution = solve(program, tolerance)
    assert solution.feasible == (expected > -np.inf)
    assert solution.bound / revenue_sums == pytest.approx(expected, rel=max(tolerance, 1e-7), abs=1e-7)
    assert solution.value / revenue_sums == pytest.approx(expected, rel=max(tolerance, 1e-7), abs=1e-7)
    assert_proved(program, solution)
    return solution


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1e-4, 1e-8, 0.0]), st.sampled_from(UNITS), st.integers(1, 50))
def test_the_optimum_is_that_of_highs_in_any_units_and_blocks(seed, tolerance, revenue_sums, block_size):
    program = in_blocks(awkward_program(seed), block_size)
    assert_solved(program, tolerance, revenue_sums, np.random.default_rng(seed).choice(UNITS, len(program.floor)))


@pytest.mark.parametrize("seed", range(15))
def test_conjugate_gradients_reach_the_same_optimum(seed, monkeypatch):
    monkeypatch.setattr(curvature, "MOST_DENSE_RESOURCES", 0)
    assert_solved(awkward_program(seed, 200, 12), 1e-8)


@pytest.mark.parametrize(("requests", "resources"), [(300, 5), (4500, 6), (1500, 150)])
def test_prices_are_the_duals_of_highs_where_these_are_unique(requests, resources):
    program = market(1, requests, resources)
    (options,) = program.blocks
    uneven = options._replace(amount=np.random.default_rng(2).uniform(0.9, 1.1, len(options.amount)))
    program = replace(program, blocks=[uneven])
    _, expected = highs_optimum(program)
    assert expected.max() > 0
    np.testing.assert_allclose(solve(program, 0.0).prices, expected, atol=1e-6)


@pytest.mark.parametrize("kinds", [2000, 12])
def test_newton_alone_proves_the_default_tolerance(kinds, monkeypatch):
    monkeypatch.setattr(candidates, "solve_core", None)
    program = market(3, 2000, 4)
    repeated = program.blocks[0].take(np.arange(2000) % kinds)
    assert assert_solved(replace(program, blocks=[repeated]), 1e-5).feasible


class Loaded(Sequence):
    def __init__(self, blocks):
        self.blocks, self.loads = blocks, 0

    def __len__(self):
        return len(self.blocks)

    def __getitem__(self, index):
        block = self.blocks[index]
        self.loads += 1
        return block


def test_a_log_too_long_to_hold_is_solved_in_a_few_passes(monkeypatch):
    program = in_blocks(market(4, 60_000, 6), 2000)
    held = solve(program)
    monkeypatch.setattr(dual, "MOST_HELD", 100_000)
    blocks = Loaded(program.blocks)
    solution = solve(replace(program, blocks=blocks))
    assert 2 <= blocks.loads / len(blocks) <= 8
    assert solution.bound == pytest.approx(held.bound, rel=1e-5)
    assert solution.value == pytest.approx(solution.bound, rel=1e-5)
    assert_proved(program, solution)


@pytest.mark.parametrize("seed", range(12))
def test_a_log_of_which_nothing_can_be_held_is_solved_too(seed, monkeypatch):
    monkeypatch.setattr(dual, "MOST_HELD", 0)
    program = in_blocks(market(seed, 300, 4), 70)
    assert_solved(replace(program, floor=program.floor * (1 + seed / 20)), 1e-5)


@pytest.mark.parametrize(("excess", "feasible"), [(-1e-7, True), (0.0, True), (1e-7, False)])
def test_floors_that_need_every_request_are_told_from_ones_that_need_more(excess, feasible):
    options = options_from([2] * 100, np.random.default_rng(0).random(200), np.tile(np.eye(2), (100, 1)))
    program = Program([options], np.array([40, 60 * (1 + excess)]), np.full(2, np.inf))
    solution = solve(program)
    assert solution.feasible == feasible
    assert_proved(program, solution)


def test_a_floor_that_needs_a_huge_price_is_met():
    options = options_from([2], [1.0, 0.0], [[1.0], [1.00001]])
    solution = solve(Program([options], np.array([1.000005]), np.array([np.inf])), 1e-9)
    assert solution.value == pytest.approx(0.5, abs=1e-3)
    assert solution.prices[0] == pytest.approx(-1e5, rel=1e-3)


@pytest.mark.parametrize("column", ["revenue", "amount"])
def test_one_wild_number_does_not_spoil_the_rest(column):
    program = market(5, 300, 4)
    getattr(program.blocks[0], column)[7] *= -1e9 if column == "revenue" else 1e9
    assert_solved(program, 1e-6)


def test_a_soft_floor_above_its_cap_pays_for_the_difference():
    options = options_from([1] * 5, [1.0] * 5, [[1.0]] * 5)
    program = Program([options], np.array([4.0]), np.array([3.0]), penalty=np.array([10.0]))
    assert solve(program, 0.0).value == pytest.approx(3 - 10)
    assert not solve(replace(program, penalty=None)).feasible


def test_with_no_resources_each_request_takes_its_best():
    options = options_from([2, 0, 2], [1.0, 3.0, -2.0, -1.0], np.zeros((4, 0)))
    assert solve(Program([options], np.zeros(0), np.zeros(0))).value == 3
    assert solve(Program([options], np.zeros(0), np.zeros(0), must_assign=True)).value == 2


def test_with_no_revenue_the_bound_is_zero():
    program = market(6, 500, 5)
    program.blocks[0].revenue[:] = 0
    assert assert_solved(program, 1e-5).bound == 0
