"""Over random mixes of every term, the bound is the optimum that HiGHS finds, and no cap is ever broken."""

import pytest

from allocator import hindsight
from tests.unit.analysis.written_out import broken_caps, highs_optimum, random_mix
from tests.unit.sequencing.logs import Run


def near(optimum):
    return None if optimum is None else pytest.approx(optimum, rel=1e-4, abs=2e-4)


@pytest.mark.parametrize("seed", range(90))
def test_the_bound_is_that_of_highs_and_no_cap_is_broken(seed):
    mix = random_mix(seed)
    run = Run(mix.pool, mix.records, bound=True)
    assert not run.dead_letters
    assert not [warning for warning in run.status["warnings"] if "hindsight bound" in warning or "stopped" in warning]
    assert list(broken_caps(mix, run.assignments)) == []
    assert run.status["caps_broken"] == 0
    bounds = [horizon["bound"] for horizon in run.status.get("periods", [run.status])]
    assert bounds == [near(highs_optimum(mix, *horizon)) for horizon in mix.horizons]


@pytest.mark.parametrize("seed", [seed for seed in range(24) if len(random_mix(seed).horizons) == 1])
def test_the_library_finds_the_same_optimum_in_fractions_and_in_whole_assignments(seed):
    mix = random_mix(seed)
    for integral in (False, True):
        best, optimum = (
            hindsight(mix.pool, mix.records, integral=integral),
            highs_optimum(mix, *mix.horizons[0], integral=integral),
        )
        assert (best.revenue, best.bound) == (near(optimum), near(optimum))


def test_the_recount_notices_a_broken_cap():
    mix = next(mix for mix in map(random_mix, range(99)) if any("per" in str(each) for each in mix.resources.values()))
    free = type(mix)({name: {} for name in mix.resources}, mix.settings, mix.records, mix.requests)
    assert list(broken_caps(mix, Run(free.pool, mix.records).assignments))
