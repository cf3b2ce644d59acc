"""A history reaches the planner from the contracts or from the command line, and its files may then go."""

import json
from dataclasses import replace

import pytest

from allocator import Allocator, InputError, Pool
from pipelines.cli import main
from pipelines.cli.arguments import pools_of
from pipelines.embedded.compatibility import resumed_config
from pipelines.embedded.output_totals import OutputTotals
from pipelines.embedded.state_folder import FORMAT, Checkpoint, Progress
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.stream_config import StreamConfig
from tests.markets import decided, read_lines, write_log, write_pools
from tests.unit.sequencing.logs import evenly, requests_at

POOL = Pool("p", {"a": {"floor": 30}, "b": {}}, start="2026-03-02", end="2026-03-02")
LOG = requests_at(evenly(100, 0, 24), a=(0, 1), b=(1, 2))
EARLIER = requests_at(evenly(100, -168, -144), seed=1, a=(0, 1), b=(1, 2))
REPLAY = ["replay", "log.jsonl", "--pools=pools.toml", "--out=run", "--no-bound"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pools(tmp_path / "pools.toml", replace(POOL, history="gone.jsonl"))
    for name, records in {"log": LOG, "past-1": EARLIER[:50], "past-2": EARLIER[50:]}.items():
        write_log(tmp_path / f"{name}.jsonl", records)
    return tmp_path


@pytest.mark.parametrize(
    "flags", [["--engine=local", "--history=past-1.jsonl", "--history=past-2.jsonl"], ["--history=past-*.jsonl"]]
)
def test_the_flag_replaces_the_pools_history_on_either_engine(folder, flags):
    assert main([*REPLAY, *flags]) == 0
    expected = decided(replace(POOL, history="past-*.jsonl"), LOG)
    assert read_lines(folder / "run/assignments.jsonl") == expected != decided(POOL, LOG)


def test_compare_takes_the_flag(folder, capsys):
    assert main(["compare", "log.jsonl", "--pools=pools.toml", "--history=past-*", "--policy=adaptive", "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["pools"]["p"]["policies"].values()
    expected = decided(replace(POOL, history="past-*.jsonl"), LOG)
    assert result["revenue"] == pytest.approx(sum(each["revenue"] for each in expected))


def test_the_flag_passes_over_counted_pools_and_needs_another(folder):
    counted = Pool("counted", requests=5)
    both = pools_of(str(write_pools(folder / "both.toml", POOL, counted)), history=["past-1.jsonl"])
    assert [pool.history for pool in both.values()] == [(str(folder / "past-1.jsonl"),), None]
    with pytest.raises(InputError, match="--history needs a horizon in time"):
        pools_of(str(write_pools(folder / "counted.toml", counted)), history=["past-1.jsonl"])


def test_a_history_is_found_beside_contracts_in_a_bucket(folder, bucket):
    pools = pools_of(bucket.put("terms/pools.toml", (folder / "pools.toml").read_bytes()))
    assert pools["p"].history == (f"{bucket.url}/terms/gone.jsonl",)


@pytest.mark.parametrize(
    ("command", "status"),
    [([*REPLAY, "--engine=local"], 2), (REPLAY, 2), (["check", "--pools=pools.toml"], 0)],
    ids=str,
)
@pytest.mark.parametrize(
    ("records", "words"),
    [(None, "gone.jsonl: no such file"), ([LOG[0] | {"time": None}], "has no request of this pool with a time")],
)
def test_a_history_that_cannot_be_used_stops_a_replay_and_check_warns_of_it(
    folder, capsys, command, status, records, words
):
    if records:
        write_log(folder / "gone.jsonl", records)
    assert main(command) == status
    line = capsys.readouterr().err.splitlines()[0]
    assert "pools.p.history: " in line
    assert words in line


@pytest.mark.parametrize("stop", [0, 40])
def test_a_snapshot_holds_what_is_needed_of_the_history(folder, stop):
    pool = replace(POOL, history=write_log(folder / "past.jsonl", EARLIER))
    expected, allocator = Allocator(pool).decide_many(LOG), Allocator(pool)
    allocator.decide_many(LOG[:stop])
    (folder / "past.jsonl").unlink()
    assert list(Allocator.restore(allocator.snapshot()).decide_many(LOG[stop:])) == list(expected)[stop:]


@pytest.mark.parametrize("history", [None, "gone.jsonl"])
def test_a_stream_resumes_whatever_became_of_its_history(folder, history):
    pool = replace(POOL, history="past-1.jsonl")
    config = StreamConfig(
        {"p": replace(pool, history=history)}, KafkaSettings("localhost:9092"), "in", "out", "dead", "group"
    )
    progress = Progress(FORMAT, config.group, config.input, None, {}, {}, OutputTotals())
    assert resumed_config(config, Checkpoint(progress, {"p": Allocator(pool).snapshot()})).pools == {"p": pool}
