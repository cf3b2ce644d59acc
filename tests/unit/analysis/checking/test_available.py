from dataclasses import replace

import numpy as np
import pytest

from allocator import Pool
from tests.unit.analysis.checking.test_check import Highs, check, days, offers, uneven_market


def available(found, key="available"):
    return [each[key] for each in found["resources"].values()]


@pytest.mark.parametrize("seed", range(2))
def test_what_is_available_ignores_the_resources_own_cap_and_agrees_with_highs(ask, seed):
    pool, records = uneven_market(seed, 1)
    found, highs, others = check(ask, pool, records), Highs(pool, records), ~np.eye(len(pool.resources), dtype=bool)
    best = [highs.best(highs.uses[k], highs.floor * own, np.where(own, highs.cap, 1e9)) for k, own in enumerate(others)]
    assert available(found) == pytest.approx([-each.fun for each in best], rel=2e-6)
    assert available(found) != available(found, "highest_floor")
    assert not any(available(found, "available_error"))


def test_each_of_two_conflicts_has_what_its_rival_leaves(ask):
    pool = Pool("p", {"a": {"floor": 8}, "b": {"floor": 6}, "c": {"floor": 9}, "d": {"floor": 3}, "spare": {}})
    found = check(ask, pool, offers(10, "a", "b", "spare") + offers(10, "c", "d", first=10))
    assert found["feasible"] is False
    assert available(found) == pytest.approx([4, 2, 7, 1, 0], abs=1e-4)


def test_pacing_does_not_limit_what_is_available_but_a_daily_cap_does(ask):
    resources = {"paced": {"floor": 5, "pacing": "even"}, "daily": {"floor": 5, "daily_cap": 4}}
    found = check(ask, Pool("p", resources, start="2026-03-01", end="2026-03-03"), days([20] * 3, "paced", "daily"))
    assert available(found) == pytest.approx([55, 12])


@pytest.mark.parametrize(("prorate", "amount"), [(False, 20), (True, 70)])
def test_with_periods_the_least_of_those_in_its_dates_is_available(ask, prorate, amount):
    pool = Pool("p", {"a": {"start": "2026-03-14"}}, period="week", start="2026-03-02", end="2026-03-22")
    assert available(check(ask, replace(pool, prorate=prorate), days([10] * 22, "a"))) == [amount]


def test_a_sample_gives_an_error_and_a_floor_within_it_is_too_close_to_call(ask):
    pool, log = Pool("p", {"a": {"floor": 2400}}, requests=10_000), offers(100, "a") + offers(300, first=100)
    (resource,) = check(ask, pool, log)["resources"].values()
    binomial = 10_000 * np.sqrt(0.25 * 0.75 / 400)
    assert (resource["available"], resource["available_error"]) == pytest.approx((2500, 2 * binomial), rel=0.03)
    assert "Too close to call" in ask("check", pool, log)[1]
    assert "Too close to call" not in ask("check", replace(pool, resources={"a": {"floor": 1500}}), log)[1]


def test_the_terminal_shows_a_share_as_a_share_and_a_cost_as_a_cost(ask):
    options = [{"channel": name, "revenue": -cost, "uses": {name: 1}} for name, cost in (("a", 2), ("b", 1))]
    pool = Pool("p", {"a": {"floor": "10%", "cap": "50%"}, "b": {"floor": 40}}, must_assign=True)
    log = [{"id": number, "options": options} for number in range(200)]
    assert check(ask, pool, log)["resources"]["a"]["available_share"] == 0.8
    output = " ".join(ask("check", pool, log)[1].split())
    assert "a 10% 50% 10% 80% -1" in output
    assert ("the cost would be 220" in output, "revenue" in output, "earns" in output) == (True, False, False)
