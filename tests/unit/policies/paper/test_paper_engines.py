"""The paper's policies give the library's assignments in a replay on either engine."""

import json

import pytest

from pipelines.cli import main
from tests.markets import read_lines, write_paper_pools


@pytest.fixture
def four_pools(tmp_path):
    return write_paper_pools(tmp_path)


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_replay_decides_as_the_library(tmp_path, four_pools, engine):
    pools, log, expected = four_pools
    assert main(["replay", log, "--pools", pools, "--out", str(tmp_path / "run"), "--engine", engine]) == 0
    assert read_lines(tmp_path / "run/assignments.jsonl") == expected
    for status in json.loads((tmp_path / "run/summary.json").read_text())["pools"].values():
        assert any("guarantee does not hold" in warning for warning in status["warnings"])


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_a_missing_distribution_is_refused_before_any_work(tmp_path, four_pools, engine, capsys):
    pools, log, _ = four_pools
    (tmp_path / "staged.jsonl").unlink()
    assert main(["replay", log, "--pools", pools, "--out", str(tmp_path / "run"), "--engine", engine]) == 2
    assert "adaptive" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
