import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator.lp import Program, explain_margin, feasibility_margin
from tests.unit.lp.reference import awkward_program, best_scores, highs_margin, market, options_from, rescaled


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_the_margin_is_that_of_highs_in_any_units_and_its_weights_prove_it(seed):
    program, rng = awkward_program(seed), np.random.default_rng(seed)
    lift, units = rng.choice([0.0, 1.0, 40.0], len(program.floor)), rng.choice([1e-6, 1, 1e6], len(program.floor))
    expected = highs_margin(program, lift)
    program, lift = rescaled(program, 1.0, units), lift * units
    margin = explain_margin(program, lift)
    assert margin.value == pytest.approx(expected, rel=1e-6, abs=1e-6)

    floors, caps = margin.floor_weights, margin.cap_weights
    ceiling = best_scores(program, caps - floors, 0) + caps[caps > 0] @ program.cap[caps > 0] - floors @ program.floor
    if np.isfinite(expected):
        assert floors @ lift == pytest.approx(1)
        assert ceiling == pytest.approx(expected, rel=1e-6, abs=1e-6)
    elif expected < 0:
        assert ceiling < 0


@pytest.mark.parametrize(("requests", "resources"), [(4200, 5), (600, 140)])
def test_the_margin_of_a_larger_market_is_that_of_highs(requests, resources):
    program = market(0, requests, resources, offers=2)
    program, lift = Program(program.blocks, program.floor, 3 * program.cap), np.full(resources, float(requests))
    assert feasibility_margin(program, lift) == pytest.approx(highs_margin(program, lift), rel=1e-6, abs=1e-9)


def test_the_weights_name_the_conflict_and_spare_a_harmless_floor():
    options = options_from([2] * 100, np.ones(200), [[1, 0, 1], [0, 1, 1]] * 100)
    margin = explain_margin(Program([options], np.array([80.0, 60, 10]), np.full(3, np.inf)), np.full(3, 100.0))
    assert margin.value == pytest.approx(-0.2)
    assert margin.floor_weights.tolist() == [pytest.approx(0.005), pytest.approx(0.005), 0]
    assert not margin.cap_weights.any()
