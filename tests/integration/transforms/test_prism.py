"""`Allocate` on Prism, which is what `beam.Pipeline()` gives. `PRISM_RUNS=50` makes the comparison longer."""

import os
import subprocess
import sys
import time
from contextlib import nullcontext
from itertools import chain

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

from pipelines import Allocate
from pipelines.cli import main
from pipelines.transforms import decide
from pipelines.transforms.pool_state import one_worker_per_pool
from tests.integration.own_network import in_own_network, prism_flag
from tests.markets import market, write_log, write_pools

COUNT = ReadModifyWriteStateSpec("count", beam.coders.VarIntCoder())

USERS_PROGRAM = """
import sys
from pathlib import Path
import apache_beam as beam
from allocator import load_pools
from pipelines import Allocate

with beam.Pipeline(argv=sys.argv[2:]) as pipeline:
    lines = Path("requests.jsonl").read_bytes().splitlines()
    result = pipeline | beam.Create(enumerate(lines)) | Allocate(load_pools("pools.toml"))
    result.assignments | beam.FlatMap(iter) | beam.Map(lambda each: each.to_json()) | beam.io.WriteToText(sys.argv[1])
"""


class CountSlowly(beam.DoFn):
    def process(self, element, count=beam.DoFn.StateParam(COUNT)):
        time.sleep(0.4)
        count.write((count.read() or 0) + 1)
        yield count.read()


@in_own_network
def test_a_slow_step_keeps_its_state():
    """Without `one_worker_per_pool`, Prism 2.77 gives 1, 1, 2, 2, 3, 3."""
    with beam.Pipeline("PrismRunner", argv=[prism_flag()]) as pipeline:
        keyed = one_worker_per_pool(pipeline | beam.Create([("key", n) for n in range(6)]), "Route")
        assert_that(keyed | beam.ParDo(CountSlowly()), equal_to([1, 2, 3, 4, 5, 6]))


@in_own_network
def test_a_run_that_loses_state_fails(monkeypatch):
    def open_with_empty_state(self, pool, journal, version):
        return nullcontext(decide.OrderedDecider(market(1, 800)[0], False, None))

    monkeypatch.setattr(decide.Decide, "open", open_with_empty_state)
    pool, records = market(1, 800)
    pipeline = beam.Pipeline("PrismRunner", argv=[prism_flag()])
    pipeline | beam.Create(enumerate(records)) | Allocate({pool.name: pool})
    with pytest.raises(RuntimeError, match=r"the run ended with [\d,]+ requests undecided"):
        pipeline.run().wait_until_finish()


@in_own_network
def test_a_users_pipeline_decides_as_the_local_engine(tmp_path):
    pools, logs = zip(*(market(seed, count, f"pool{seed}") for seed, count in enumerate([900, 700, 400])), strict=True)
    records = sorted(chain(*map(enumerate, logs)), key=lambda placed: placed[0])
    log = write_log(tmp_path / "requests.jsonl", [record for _, record in records])
    contracts = write_pools(tmp_path / "pools.toml", *pools)
    assert main(["replay", str(log), f"--pools={contracts}", f"--out={tmp_path}/run", "--engine=local"]) == 0
    expected = sorted((tmp_path / "run/assignments.jsonl").read_bytes().splitlines())
    assert len(expected) == 2000

    for number in range(int(os.environ.get("PRISM_RUNS", 2))):
        for way, flags in {"default": [], "named": ["--runner=PrismRunner"]}.items():
            # Each run is a new process, since loading the kernels is what makes a bundle slow.
            command = [sys.executable, "-c", USERS_PROGRAM, f"{way}{number}/out", prism_flag(), *flags]
            run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
            assert run.returncode == 0 and "PrismRunner:pipeline done" in run.stderr, run.stderr
            written = b"".join(path.read_bytes() for path in (tmp_path / f"{way}{number}").glob("out*"))
            assert sorted(written.splitlines()) == expected
