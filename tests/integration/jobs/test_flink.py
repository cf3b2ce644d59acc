"""Short forms of `python -m benchmarks.deploy`, on a real cluster of two task managers."""

import gzip
import json
import os
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from unittest import mock

import pytest

from allocator import load_pools
from pipelines.cli import main
from services.flink import FlinkCluster
from testkit.flink_kills import survive
from testkit.flink_stream import FlinkStream
from testkit.flink_workload import Workload, by_pool, varied_markets
from tests.further_terms import with_every_term
from tests.markets import decided, write_pools


@pytest.fixture(scope="module")
def flink(tmp_path_factory, s3_variables, local):
    """After `local`, which compiles the kernels once for both workers."""
    with mock.patch.dict(os.environ, s3_variables), FlinkCluster(tmp_path_factory.mktemp("flink")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def workload(tmp_path_factory):
    return Workload.interleaved(tmp_path_factory.mktemp("workload"), list(varied_markets(8, 3000)))


@pytest.fixture(scope="module")
def local(workload):
    return workload.replay("local", "--engine", "local")


def test_replay_of_one_file_in_s3_is_decoded_by_both_workers_and_equals_local(flink, workload, local, bucket):
    log, earlier = bucket.put("log", workload.log.read_bytes()), flink.rest.jobs().keys()
    call = ["replay", log, "--pools", str(workload.contracts), "--out", f"{bucket.url}/run", "--no-bound"]
    assert main([*call, *flink.beam_flags()]) == 0
    assert by_pool(bucket.get("run/assignments.jsonl").splitlines()) == local

    (job,) = flink.rest.jobs().keys() - earlier
    steps = flink.rest.request(f"/jobs/{job}")["vertices"]
    decode = next(step for step in steps if step["name"].count("ExtractOutput") and "WriteRefusals" in step["name"])
    workers = flink.rest.request(f"/jobs/{job}/vertices/{decode['id']}")["subtasks"]
    assert [worker["metrics"]["read-records"] > 0 for worker in workers] == [True, True]


def test_a_stream_survives_a_kill_and_a_savepoint(flink, broker, workload):
    outcome = survive(flink, broker.address, workload, kills=1)
    assert outcome.restores >= 1
    assert outcome._replace(restores=0) == (len(workload.lines), 0, 0, 0, 0, 0)


def test_the_further_terms_the_channels_and_their_events_survive_a_savepoint(flink, broker, tmp_path):
    pool, log = with_every_term(5, "daily", 400)
    pool = replace(pool, channels={"house": [{"revenue": 0.1}]})
    log.insert(200, {"id": "rates", "pool": pool.name, "channels": {"house": [{"if hour": "<12", "revenue": 99}]}})
    expected, lines = decided(pool, log), [json.dumps(record).encode() for record in log]
    with FlinkStream(flink, broker.address, write_pools(tmp_path / "pools.toml", pool)) as stream:
        stream.send(lines[:250])
        stream.start()
        stream.until_answered(sum("options" in record for record in log[:250]))
        savepoint = stream.stop_with_savepoint()
        stream.send(lines[250:])
        stream.start(f"--savepoint_path={savepoint}")
        stream.until_answered(len(expected))
        assert list(map(json.loads, stream.answers()[pool.name])) == expected


def test_answers_wait_for_a_checkpoint_and_a_job_without_state_goes_on(flink, broker, workload, local, read_committed):
    half = len(workload.lines) // 2
    with FlinkStream(flink, broker.address, workload.contracts) as stream:
        stream.send([*workload.lines[:half], b'{"pool": "nowhere", "id": "lost", "options": []}'])
        command = stream.start("--checkpointing_interval=100000000000", "--metrics-port=0")
        stream.until(lambda: command.metric("allocator_requests_total") == half)
        assert stream.answered() == 0
        flink.rest.request(f"/jobs/{stream.job}/checkpoints", "POST", {})
        stream.until_answered(half)
        assert json.loads(read_committed(f"{stream.output}.dead-letters", 1)[0].value)["reason"] == "unknown_pool"
        assert command.stop() == 0
        checkpoint = command.until_it_says(r"--savepoint_path=\S+")[0]
        assert flink.rest.jobs()[stream.job] == "CANCELED"

        stream.send(workload.lines[half:])
        other = write_pools(workload.folder / "other.toml", *(replace(each, seed=1) for each in workload.pools))
        command = stream.start(checkpoint, "--pools", other)
        assert command.wait() == 2
        assert "the saved state is of other contracts" in command.said

        assert stream.start("--max-requests", len(workload.lines) - half).wait() == 0
        stream.until_answered(len(workload.lines))
        assert stream.answers() == local


@pytest.mark.parametrize("kept", sorted(Path(__file__).with_name("kept").iterdir()), ids=lambda path: path.name)
def test_a_savepoint_of_an_earlier_release_goes_on(flink, broker, tmp_path, kept):
    """That release stopped after half of these requests, in two partitions. The savepoint names no topic id."""
    lines = gzip.decompress((kept / "requests.jsonl.gz").read_bytes()).splitlines()
    workload = Workload(tmp_path, list(load_pools(kept / "pools.toml").values()), lines)
    local = workload.replay("local", "--engine", "local")
    with FlinkStream(flink, broker.address, kept / "pools.toml", partitions=2) as stream:
        stream.send(lines)
        stream.start(f"--savepoint_path={kept / 'savepoint'}")
        stream.until_answered(len(lines) // 2)
        answers = stream.answers()
    for pool in workload.pools:  # A later `adaptive` may decide otherwise, but it answers the same requests.
        keys = ("id", "seq") if pool.policy == "adaptive" else ("id", "seq", "channel", "revenue", "reason")
        found, expected = (
            [itemgetter(*keys)(json.loads(line)) for line in each[pool.name]] for each in (answers, local)
        )
        assert found == expected[len(expected) // 2 :]


@pytest.mark.parametrize(
    ("flag", "told"),
    [
        ("--checkpoint_interval=5", "--checkpointing_interval"),
        ("--checkpointing_interval=-1", "milliseconds above 0"),
        ("--state=folder", "the runner keeps the state"),
        ("--idle-timeout=1", "cannot tell idle from slow"),
    ],
)
def test_a_wrong_flag_is_refused_before_anything_is_submitted(flink, broker, new_topic, workload, capsys, flag, told):
    call = ["stream", f"--pools={workload.contracts}", f"--brokers={broker.address}", f"--input={new_topic()}"]
    assert main([*call, f"--output={new_topic()}", *flink.beam_flags(), flag]) == 2
    assert told in capsys.readouterr().err
