"""Where no policy makes a plan, a floor is due evenly over its resource's requests, and `behind` compares with that."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from allocator import Allocator, Option, Pool
from tests.markets import mid_flight


def offers(count, resource, amount=1, first=0):
    options = [{"channel": resource, "revenue": 1, "uses": {resource: amount}}]
    return [{"id": f"r{first + number}", "options": options} for number in range(count)]


def every_ten_minutes(records):
    start = datetime(2026, 3, 2)
    return [record | {"time": f"{start + timedelta(minutes=10 * n):%FT%TZ}"} for n, record in enumerate(records)]


def statuses(pool, records):
    allocator = Allocator(pool)
    allocator.decide_many(records)
    return allocator.status()


def test_a_floor_or_else_the_projected_use_is_due_in_step_with_the_requests():
    pool = Pool("p", {"owed": {"floor": 400}, "share": {"floor": "10%"}, "free": {}}, requests=1000, policy="greedy")
    resources = statuses(pool, offers(250, "free"))["resources"]
    assert {name: each["planned"] for name, each in resources.items()} == {"owed": 100, "share": 25, "free": 250}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("delivered", "behind"), [(100, False), (81, False), (79, True), (1, True)])
def test_behind_means_further_below_the_plan_than_chance_explains_in_any_unit(unit, delivered, behind):
    pool = Pool("p", {"owed": {"floor": 400 * unit}, "free": {}}, requests=1000, policy="greedy")
    records = offers(delivered, "owed", unit) + offers(250 - delivered, "free", first=delivered)
    resources = statuses(pool, records)["resources"]
    assert (resources["owed"]["behind"], resources["free"]["behind"]) == (behind, False)


def test_only_a_resource_within_its_dates_can_be_behind():
    found = statuses(*mid_flight())["resources"]
    assert [each["planned"] for each in found.values()] == [
        200,
        pytest.approx(100, abs=3),
        0,
        pytest.approx(400, abs=9),
    ]
    assert [name for name, each in found.items() if each["behind"]] == ["starved"]


def test_a_closed_period_keeps_what_was_due_at_its_end():
    pool = Pool("p", {"owed": {"floor": 50}, "free": {}}, period="day", policy="greedy")
    closed, latest = statuses(pool, every_ten_minutes(offers(216, "free")))["periods"]
    assert [(each["planned"], each["behind"]) for each in closed["resources"].values()] == [(50, False), (144, False)]
    assert latest["resources"]["owed"]["behind"]


def test_a_first_day_that_comes_all_at_one_time_leaves_no_resource_behind_plan():
    rng = np.random.default_rng(0)
    pool = Pool("p", {"a": {"floor": 600}}, start="2026-11-01", end="2026-11-30", must_assign=True)
    log = [
        {
            "id": number,
            "time": f"2026-11-{2 + max(number - 40, 0) // 100:02}",
            "options": [Option("a", rng.random(), {"a": 1}), Option("b", 0.7)],
        }
        for number in range(440)
    ]
    allocator = Allocator(pool)
    allocator.decide_many(log)
    entry = allocator.status()["resources"]["a"]
    assert not entry["behind"] and entry["planned"] == pytest.approx(entry["used"], rel=0.2)
