"""One mistyped revenue or use must cost the other requests next to nothing."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest

from allocator import Allocator, Resource
from tests.markets import market
from tests.unit.sequencing.logs import at, evenly

COUNT = 1500
SETTINGS = {
    "adaptive": {},
    "planned": {"start": at(0), "end": at(3)},
    "dual-descent": {"policy": "dual-descent"},
    "known-optimum": {"policy": "known-optimum", "epsilon": 0.1, "optimum": 2.5 * COUNT},
    "staged-auto": {"policy": "staged-auto", "epsilon": 0.25},
}
FAULTS = {"high": ("revenue", 1e99), "low": ("revenue", -1e99), "use": ("uses", 2**63 - 1)}


@cache
def pool_and_log(name):
    pool, records = market(1, COUNT, **SETTINGS[name])
    undeclared = {key: Resource(floor=each.floor, cap=each.cap) for key, each in pool.resources.items()}
    timed = [record | {"time": at(hour)} for record, hour in zip(records, evenly(COUNT, 0, 3), strict=True)]
    return replace(pool, resources=undeclared), timed if pool.timed else records


def revenue_of_ordinary_requests(pool, records):
    allocator = Allocator(pool)
    revenue = sum(each.revenue for each in allocator.decide_many(records) if abs(each.revenue) < 1e9)
    assert not [warning for warning in allocator.status()["warnings"] if "failed" in warning]
    return revenue


@cache
def usual_revenue(name):
    return revenue_of_ordinary_requests(*pool_and_log(name))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", SETTINGS)
def test_one_huge_value_costs_the_other_requests_under_one_percent(name, fault):
    (pool, records), (field, value) = pool_and_log(name), FAULTS[fault]
    for place in (0, 5, COUNT // 3):
        mistyped = deepcopy(records[place])
        option = mistyped["options"][0]
        option[field] = value if field == "revenue" else {option["channel"]: value}
        log = [*records[:place], mistyped, *records[place + 1 :]]
        assert revenue_of_ordinary_requests(pool, log) > 0.99 * usual_revenue(name), place


@pytest.mark.parametrize("name", ["adaptive", "dual-descent"])
def test_revenues_that_rise_a_millionfold_for_good_are_believed(name):
    pool, records = pool_and_log(name)
    tiny = [each | {"options": [o | {"revenue": o["revenue"] / 1e6} for o in each["options"]]} for each in records[:10]]
    assert revenue_of_ordinary_requests(pool, tiny + records[10:]) > 0.98 * usual_revenue(name)
