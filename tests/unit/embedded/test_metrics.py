import json

from allocator import Allocator, Pool
from pipelines.embedded import metrics
from pipelines.embedded.output_totals import OutputTotals
from tests.unit.reporting.every_term import every_term


def test_series_are_limited_and_floors_at_risk_come_first():
    status = Allocator(Pool("p", {f"r{number}": {"floor": 1} for number in range(10)}, requests=100)).status()
    pools = {f"p{number}": json.loads(json.dumps(status)) for number in range(300)}
    pools["p299"]["resources"]["r9"]["at_risk"] = True
    shown = metrics.Metrics(pools)
    shown.show_totals(OutputTotals(dict.fromkeys(pools, 2)))
    shown.show_status(pools)
    series = {family.name: family.samples for family in shown.collect()}
    assert len(series["allocator_resource_used"]) == metrics.MOST_RESOURCES
    assert series["allocator_resource_used"][0].labels == {"pool": "p299", "resource": "r9"}
    assert series["allocator_resources_hidden"][0].value == 3000 - metrics.MOST_RESOURCES
    assert len(series["allocator_requests"]) == metrics.MOST_POOLS + 1
    assert sum(each.value for each in series["allocator_requests"]) == 600


def test_the_plan_who_is_behind_and_further_limits_have_series():
    pool = Pool("p", {"free": {}, "owed": {"floor": 400}}, requests=1000, policy="greedy")
    allocator = Allocator(pool)
    allocator.decide_many({"id": str(number), "options": []} for number in range(250))
    status = allocator.status()
    weekly = {"period": "week", "floor": 7, "current_floor": 5, "cap": None, "used": 3, "floors_missed": 2}
    status["resources"]["free"]["limits"] = [weekly, weekly | {"current_floor": 1, "floors_missed": 0}]
    status["rejections"]["stopped"] = 4
    shown = metrics.Metrics(["p"])
    shown.show_totals(OutputTotals())
    shown.show_status({"p": status})
    series = {each.name: {tuple(s.labels.values()): s.value for s in each.samples} for each in shown.collect()}
    assert series["allocator_stopped"] == {("p",): 4}
    assert series["allocator_floors_behind"] == {("p",): 1}
    assert series["allocator_resource_behind"] == {("p", "owed"): 1, ("p", "free"): 0}
    assert series["allocator_resource_planned"]["p", "owed"] == 100
    assert series["allocator_limit_floors_missed"] == {("p", "free", "0", "week"): 2, ("p", "free", "1", "week"): 0}
    assert list(series["allocator_limit_floor"].values()) == [5, 1]
    assert series["allocator_limit_cap"] == {}


def test_further_terms_have_series_only_where_they_apply_and_a_frequency_cap_is_no_cap_on_the_total():
    pool, records = every_term()
    allocator = Allocator(pool)
    allocator.decide_many(records)
    shown = metrics.Metrics(["p"])
    shown.show_totals(OutputTotals())
    shown.show_status({"p": allocator.status()})
    series = {each.name: {tuple(s.labels.values())[1:]: s.value for s in each.samples} for each in shown.collect()}
    assert [series[f"allocator_{key}"][()] for key in ("revenue", "rebates", "cancelled")] == [780, 40, 10]
    assert series["allocator_resource_floor_share"] == {("on_time",): 0.93}
    assert round(series["allocator_resource_share"]["on_time",], 9) == 0.95
    assert ("on_time",) not in series["allocator_resource_projected"]
    assert series["allocator_resource_priority"] == {("on_time",): 1}
    assert series["allocator_resource_rebate"] == {("silver",): 40, ("gold",): 70}
    assert series["allocator_resource_rebate_earned"] == {("silver",): 1, ("gold",): 0}
    assert series["allocator_limit_cap_per_value"] == {("shoes", "0", "day"): 3}
    assert series["allocator_limit_share"] == {("shoes", "1", "day"): 1}
    assert series["allocator_limit_cap"] == {}
