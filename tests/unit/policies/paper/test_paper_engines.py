"""The paper's policies give the library's assignments in a replay on either engine, and in a stream."""

import json

import pytest

from allocator.policies.paper.theorems import KNOWN_PARAMETER_POLICIES, STAGED_POLICIES
from pipelines.cli import main
from tests.markets import decided, read_lines, write_log, write_pools


@pytest.fixture
def four_pools(tmp_path, told):
    """Return the contracts, their interleaved log, and the library's assignments."""
    markets = [
        told(policy, seed, epsilon=0.05) for seed, policy in enumerate([*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES])
    ]
    mixed = [record for records in zip(*(log for _, log in markets), strict=True) for record in records]
    pools = write_pools(tmp_path / "pools.toml", *(pool for pool, _ in markets))
    return str(pools), str(write_log(tmp_path / "log.jsonl", mixed)), [a for each in markets for a in decided(*each)]


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_replay_decides_as_the_library(tmp_path, four_pools, engine):
    pools, log, expected = four_pools
    assert main(["replay", log, "--pools", pools, "--out", str(tmp_path / "run"), "--engine", engine]) == 0
    assert read_lines(tmp_path / "run/assignments.jsonl") == expected
    for status in json.loads((tmp_path / "run/summary.json").read_text())["pools"].values():
        assert any("guarantee does not hold" in warning for warning in status["warnings"])


def test_a_stream_that_is_restarted_decides_as_the_library(tmp_path, four_pools, broker, new_topic, read_committed):
    (pools, _, expected), requests, answers = four_pools, new_topic(2), new_topic()
    records, kafka = read_lines(tmp_path / "log.jsonl"), ["--brokers", broker.address]
    stream = ["stream", *kafka, "--pools", pools, "--input", requests, "--output", answers]
    for part in (records[:1000], records[1000:]):
        assert main(["send", str(write_log(tmp_path / "part.jsonl", part)), *kafka, "--topic", requests]) == 0
        assert main([*stream, "--state", str(tmp_path / "state"), "--max-requests", str(len(part))]) == 0
    found = [json.loads(record.value) for record in read_committed(answers, len(expected))]
    assert sorted(found, key=lambda answer: answer["pool"]) == expected


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_missing_distribution_is_refused_before_any_work(tmp_path, four_pools, engine, capsys):
    pools, log, _ = four_pools
    (tmp_path / "staged.jsonl").unlink()
    assert main(["replay", log, "--pools", pools, "--out", str(tmp_path / "run"), "--engine", engine]) == 2
    assert "adaptive" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
