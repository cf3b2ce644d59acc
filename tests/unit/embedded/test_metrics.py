import json

from allocator import Allocator, Pool
from pipelines.embedded import metrics
from pipelines.embedded.output_totals import OutputTotals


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
