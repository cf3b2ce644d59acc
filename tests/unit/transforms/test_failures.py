"""Stray times, failed estimates and a stopped pool give the same answers through Beam's state as in one process."""

import apache_beam as beam
from apache_beam.testing.util import assert_that, equal_to

from allocator import Pool
from allocator.policies.adaptive.policy import Adaptive
from pipelines import Allocate
from tests.markets import market
from tests.unit.sequencing.logs import Run, at, evenly, request, requests_at


def test_each_pools_trouble_stays_its_own(monkeypatch):
    def failing_for(name, method):
        def run(self, *arguments):
            return 1 / 0 if self.pool.name == name else method(self, *arguments)

        monkeypatch.setattr(Adaptive, method.__name__, run)

    failing_for("unestimated", Adaptive.estimate)
    failing_for("stopped", Adaptive.end_stage)
    days = requests_at(evenly(96, 0, 96), owed=(0, 1), rich=(1, 2))
    days.insert(30, request("stray", at(30 + 150 * 24), owed=3))
    markets = [market(seed, 400, name) for seed, name in enumerate(("healthy", "unestimated", "stopped"))]
    markets.append((Pool("p", {"owed": {"floor": 12}, "rich": {}}, period="day"), [r | {"pool": "p"} for r in days]))

    runs = {pool.name: Run(pool, log) for pool, log in markets}
    warnings = {name: " ".join(run.status["warnings"]) for name, run in runs.items()}
    assert "estimate of stage 0 failed" in warnings["unestimated"] and "is far in time" in warnings["p"]
    assert [name for name, run in runs.items() if "stopped" in run.status["rejections"]] == ["stopped"]

    records = [record for _, log in markets for record in log]
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = pipeline | beam.Create(list(enumerate(records))) | Allocate({pool.name: pool for pool, _ in markets})
        expected = [assignment for run in runs.values() for assignment in run.assignments]
        assert_that(result.assignments | beam.FlatMap(iter), equal_to(expected))
