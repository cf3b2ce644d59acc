"""Snapshots and run folders that earlier releases wrote go on as they did in those releases."""

import json
from pathlib import Path

import pytest

from allocator import Allocator
from allocator.contracts.policy_names import BUILT_IN
from pipelines.cli import main
from tests.unit.state.keep_snapshots import continuation, replay_arguments

KEPT = Path(__file__).with_name("kept")
SNAPSHOTS = sorted(KEPT.glob("*/*.snapshot"))
RUNS = sorted(KEPT.glob("*/run"))


def name_of(path):
    return f"{path.parent.name}/{path.stem}"


def without_later_keys(found, kept):
    """Drop the keys that the status has gained since the release that wrote `kept`."""
    if isinstance(kept, dict):
        gained = {"planned", "behind"} - kept.keys()
        return {key: without_later_keys(value, kept.get(key)) for key, value in found.items() if key not in gained}
    if isinstance(kept, list):
        return [without_later_keys(*pair) for pair in zip(found, kept, strict=True)]
    return found


def test_every_built_in_policy_has_a_kept_snapshot():
    assert {Allocator.restore(path.read_bytes()).pool.policy for path in SNAPSHOTS} == set(BUILT_IN)


@pytest.mark.parametrize("path", SNAPSHOTS, ids=name_of)
def test_a_kept_snapshot_gives_the_same_assignments_and_status(path):
    found = continuation(Allocator.restore(path.read_bytes()))
    kept = path.with_suffix(".json").read_text()
    assert json.dumps(without_later_keys(found, json.loads(kept))) + "\n" == kept


@pytest.mark.parametrize("path", SNAPSHOTS, ids=name_of)
def test_a_kept_snapshot_is_written_back_with_the_same_bytes(path):
    assert Allocator.restore(path.read_bytes()).snapshot() == path.read_bytes()


@pytest.mark.parametrize("run", RUNS, ids=name_of)
def test_status_shows_a_kept_run(run, capsys):
    summary = json.loads((run / "summary.json").read_text())
    assert main(["status", str(run), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == summary
    assert main(["status", str(run)]) == 0
    assert f"200 requests, {summary['pools']['p']['assigned']} assigned" in capsys.readouterr().out


@pytest.mark.parametrize("run", RUNS, ids=name_of)
def test_a_warm_start_from_a_kept_run_gives_the_same_assignments(run, tmp_path):
    assert main([*replay_arguments(tmp_path, tmp_path / "warm"), f"--warm-start={run}"]) == 0
    assignments = (tmp_path / "warm" / "assignments.jsonl").read_bytes()
    assert assignments == run.with_name("warm-started.jsonl").read_bytes()
    assert assignments != (run / "assignments.jsonl").read_bytes()
