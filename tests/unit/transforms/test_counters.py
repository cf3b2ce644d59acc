from apache_beam import Create, Pipeline
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions

from pipelines import Allocate
from tests.markets import decided, market


def test_beam_counts_what_prometheus_counts():
    pool, records = market(0)
    pipeline = Pipeline("FnApiRunner", PipelineOptions([]))
    pipeline | Create(enumerate([*records, b"{", records[0]])) | Allocate({pool.name: pool})
    found = pipeline.run().metrics().query(MetricsFilter().with_namespace("allocator"))

    def total(name):
        return sum(each.result for each in found["counters"] if each.key.metric.name == name)

    assigned = sum(each["channel"] is not None for each in decided(pool, records))
    assert [total("requests"), total("assigned"), total("dead_letters")] == [600, assigned, 2]
    assert sum(each.result.count for each in found["distributions"]) > 0
