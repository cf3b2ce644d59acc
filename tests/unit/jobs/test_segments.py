import json
import tempfile

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from allocator import Allocator
from allocator.errors import AllocatorError, InputError
from allocator.requests.blocks import JsonChunk, Sources
from allocator.requests.texts import Texts
from pipelines.jobs.segments import collect_segment
from pipelines.transforms.elements import InputChunk
from pipelines.transforms.graph import AllocateChunks
from tests.markets import decided, market


def chunk(records, number):
    lines = Texts.of([json.dumps(record).encode() for record in records])
    return InputChunk(JsonChunk(lines, Sources.of("log", range(len(records)))), number=number)


def test_segments_joined_by_snapshots_decide_as_one_run(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pool, records = market(0, 600)
    allocate, options = AllocateChunks({pool.name: pool}), PipelineOptions([])
    segments = [[records[:7], records[7:100]], [], [records[100:400], [records[3], *records[400:]]]]
    snapshots, results = {}, []
    for parts in segments:
        chunks = [chunk(part, number) for number, part in enumerate(parts)]
        results.append(collect_segment(allocate, chunks, snapshots, options))
        snapshots = results[-1].snapshots

    assignments = [json.loads(a.to_json()) for result in results for block in result.assignments for a in block]
    assert assignments == decided(pool, records)
    refused = [(r.chunk, letter.reason) for result in results for r in result.diagnostics for letter in r.dead_letters]
    assert refused == [(1, "duplicate")]
    stages = [estimate.stage for result in results for estimate in result.estimates]
    assert stages == list(range(len(stages))) != []
    uninterrupted = Allocator(pool)
    uninterrupted.decide_many(records)
    assert Allocator.restore(snapshots[pool.name]).status() == uninterrupted.status()
    assert list(tmp_path.iterdir()) == []


class LosingSnapshots(AllocateChunks):
    def expand(self, chunks):
        outputs = super().expand(chunks)
        return outputs._replace(snapshots=outputs.snapshots | beam.Filter(lambda _: False))


def test_a_lost_snapshot_is_an_error_and_not_a_fresh_start():
    pool, _ = market(0, 10)
    with pytest.raises(AllocatorError, match="ended before pool market was finished"):
        collect_segment(LosingSnapshots({pool.name: pool}), [], {}, PipelineOptions([]))


def test_an_error_on_another_thread_comes_back_without_its_traceback():
    pool, _ = market(0, 10)
    options = PipelineOptions(["--direct_running_mode=multi_threading"])
    with pytest.raises(InputError, match=r"^[^\n]*snapshot[^\n]*$"):
        collect_segment(AllocateChunks({pool.name: pool}), [], {pool.name: b"damaged"}, options)
