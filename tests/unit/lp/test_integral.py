from itertools import pairwise, product

import numpy as np
import pytest

from allocator.errors import InputError
from allocator.lp import solve_integral
from tests.unit.lp.reference import awkward_program, market, matrices, rescaled


def brute_force(program):
    (options,) = program.blocks
    uses = matrices(options, len(program.floor))[0].toarray()
    choices = [
        [*range(low, high), *([] if program.must_assign and low < high else [None])]
        for low, high in pairwise(options.first_option)
    ]
    best = -np.inf
    for assignment in product(*choices):
        taken = [option for option in assignment if option is not None]
        used = uses[:, taken].sum(axis=1)
        if (used <= program.cap + 1e-9).all():
            short = used < program.floor - 1e-9
            cost = program.shortfall_cost[short] @ (program.floor - used)[short]
            best = max(best, options.revenue[taken].sum() - cost)
    return best


def test_whole_assignments_earn_what_brute_force_finds_in_any_units():
    verdicts = set()
    for seed in range(120):
        program, rng = awkward_program(seed, 5, 3), np.random.default_rng(seed)
        revenue_sums, units = rng.choice([1e-6, 1, 1e6]), rng.choice([1e-6, 1, 1e6], len(program.floor))
        solution = solve_integral(rescaled(program, revenue_sums, units))
        assert solution.value / revenue_sums == pytest.approx(brute_force(program), abs=1e-6), seed
        assert set(solution.fractions()) <= {0.0, 1.0}
        verdicts.add(solution.feasible)
    assert verdicts == {True, False}


def test_a_long_log_is_refused():
    with pytest.raises(InputError, match="more than 20,000 options"):
        solve_integral(market(0, 5001, 3))
