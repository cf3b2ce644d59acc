"""A rebate is pursued only while it is within reach and worth its cost, and a priority says who falls short."""

import numpy as np
import pytest

from allocator import Pool
from tests.unit.decision.further.logs import either_horizon, horizon, log_of, option
from tests.unit.sequencing.logs import Run, amend


def with_a_dearer_channel(timed, suiting, resources, count=10_000):
    """Run a pool in which so many requests suit a channel that costs 0.05 more, and uses all the resources."""
    rng = np.random.default_rng(0)
    suits, dearer = set(rng.choice(count, suiting, replace=False).tolist()), dict.fromkeys(resources, 1)
    log = log_of(rng, count, 20, lambda j, _: [option("usual", -1)] + [option("dear", -1.05, **dearer)] * (j in suits))
    return Run(Pool("p", resources, must_assign=True, **horizon(timed, count, 20)), log)


@either_horizon
@pytest.mark.parametrize(
    ("suiting", "rebate", "least", "most"), [(2000, 300, 0, 300), (5000, 300, 3000, 3030), (5000, 100, 0, 300)]
)
def test_a_rebate_at_3000_uses_that_each_cost_five_cents(timed, suiting, rebate, least, most):
    run = with_a_dearer_channel(timed, suiting, {"tier": {"floor": 3000, "rebate": rebate}})
    assert least <= run.used("tier") <= most
    assert run.status["rebates"] == (rebate if least else 0)
    assert run.status["resources"]["tier"]["rebate_status"] == ("earned" if least else "not earned")
    assert (run.status["floors_missed"], run.status["warnings"]) == (0, [])


@either_horizon
@pytest.mark.parametrize(("rebates", "reached"), [((200, 20), 3000), ((200, 80), 4000), ((100, 150), 4000)])
def test_a_further_tier_is_judged_by_what_it_adds(timed, rebates, reached):
    tiers = {
        f"tier_{floor}": {"floor": floor, "rebate": each} for floor, each in zip((3000, 4000), rebates, strict=True)
    }
    assert reached <= with_a_dearer_channel(timed, 6000, tiers).used("tier_3000") <= 1.01 * reached


def test_a_rebate_beyond_the_daily_caps_is_not_pursued():
    assert (
        with_a_dearer_channel(True, 5000, {"tier": {"floor": 3000, "rebate": 300, "daily_cap": 100}}).used("tier") < 50
    )


def test_a_rebate_costs_only_what_the_weekly_floors_leave():
    terms = {"floor": 3000, "rebate": 100, "limits": [{"period": "day", "floor": 130}]}
    assert with_a_dearer_channel(True, 5000, {"tier": terms}).status["rebates"] == 100


def contested(timed, resources, events=()):
    rng = np.random.default_rng(0)
    log = log_of(rng, 1000, 10, lambda *_: [option(name, rng.uniform(1, 2), **{name: 1}) for name in resources])
    run = Run(Pool("p", resources, **horizon(timed, 1000, 10)), [*log[:100], *events, *log[100:]])
    return [run.used(name) for name in resources]


@either_horizon
def test_floors_of_700_on_1000_requests_get_700_with_a_priority_and_300_without(timed):
    assert contested(timed, {"a": {"floor": 700, "priority": 1}, "b": {"floor": 700}}) == [700, 300]
    assert contested(timed, {"a": {"floor": 700}, "b": {"floor": 700}}, [amend("first", b={"priority": 1})]) == [
        300,
        700,
    ]


@either_horizon
def test_priority_1_goes_before_2_and_equals_fall_short_in_proportion(timed):
    ranked = {"a": {"floor": 700}, "b": {"floor": 700, "priority": 20}, "c": {"floor": 700, "priority": 3}}
    assert contested(timed, ranked) == pytest.approx([0, 300, 700], abs=30)
    equals = {"a": {"floor": 600, "priority": 1}, "b": {"floor": 400}, "c": {"floor": 600}}
    assert contested(timed, equals) == pytest.approx([600, 160, 240], abs=3)


@either_horizon
def test_a_share_of_the_offers_goes_first_by_its_priority(timed):
    sponsor, bulk = contested(timed, {"a": {"floor": "60% of offers", "priority": 1}, "b": {"floor": 700}})
    assert 600 <= sponsor <= 625
    assert bulk == 1000 - sponsor


@either_horizon
def test_a_rebate_never_costs_a_floor(timed):
    assert contested(timed, {"a": {"floor": 700, "rebate": 1e6}, "b": {"floor": 700}})[1] >= 700


@either_horizon
def test_a_priority_takes_nothing_that_a_lower_floor_needs_while_both_can_be_met(timed):
    rng = np.random.default_rng(0)
    wide, narrow = option("wide", 0, wide=1), option("narrow", 0, narrow=1)
    log = log_of(rng, 4000, 10, lambda j, _: [option("x", rng.uniform(1, 3)), wide] + [narrow] * (j % 5 == 0))
    resources = {"wide": {"floor": 2000, "priority": 1}, "narrow": {"floor": 720}}
    assert Run(Pool("p", resources, **horizon(timed, 4000, 10)), log).status["floors_missed"] == 0


@either_horizon
def test_of_two_rebates_that_cannot_both_be_reached_the_larger_is_earned(timed):
    options = [option("usual", -1), option("small", -1.1, small=1), option("large", -1.1, large=1)]
    resources = {"small": {"floor": 3000, "rebate": 1000}, "large": {"floor": 3000, "rebate": 2000}}
    log = log_of(np.random.default_rng(0), 5000, 10, lambda *_: options)
    run = Run(Pool("p", resources, must_assign=True, **horizon(timed, 5000, 10)), log)
    assert run.status["rebates"] == 2000
    assert run.used("small") < 500
