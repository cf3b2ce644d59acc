"""What earlier releases stored opens whole. `adaptive` may then decide otherwise, and no other policy may."""

import json
import struct
from dataclasses import replace

import pytest

from allocator import Allocator, __version__
from allocator.contracts.policy_names import BUILT_IN
from allocator.decision.assignments import AssignmentBlock
from allocator.decision.pool_status import pool_status
from allocator.state.snapshot import FORMAT
from pipelines.cli import main
from tests.markets import read_lines, used_by
from tests.unit.state.beam_state import DECIDED, restored
from tests.unit.state.keep_snapshots import KEPT, STOP, continuation, events, replay_arguments, requests

SNAPSHOTS = sorted(KEPT.glob("*/*.snapshot"))
ADAPTIVE = [path for path in SNAPSHOTS if path.name.startswith("adaptive")]
RUNS = sorted(KEPT.glob("*/run"))
ESTIMATES = {"price", "planned", "projected", "at_risk", "behind", "warnings", "floor"}  # A share's floor is forecast.


def name_of(path):
    return f"{path.parent.name}/{path.stem}"


def kept_json(path, suffix=".json"):
    return json.loads(path.with_suffix(suffix).read_text())


def in_keys_of(kept, found, without=frozenset()):
    """Return what was found, without the keys that the status has gained since the release that wrote `kept`."""
    if isinstance(kept, dict):
        return {key: in_keys_of(value, found[key], without) for key, value in kept.items() if key not in without}
    if isinstance(kept, list):
        return [in_keys_of(*pair, without) for pair in zip(kept, found, strict=True)]
    return found


def total_use(status):
    periods = status.get("periods", [status])
    return {name: sum(period["resources"][name]["used"] for period in periods) for name in "ab"}


def test_this_release_keeps_its_state():
    assert (KEPT / __version__).is_dir(), "Run `make keep-state`."


def test_every_built_in_policy_has_a_kept_snapshot():
    assert {Allocator.restore(path.read_bytes()).pool.policy for path in SNAPSHOTS} == set(BUILT_IN)


@pytest.mark.parametrize("path", SNAPSHOTS, ids=name_of)
def test_a_kept_snapshot_opens_with_its_books_and_is_written_in_the_present_format(path):
    allocator, kept = Allocator.restore(path.read_bytes()), kept_json(path, ".before.json")
    without = ESTIMATES if path in ADAPTIVE else set()
    assert in_keys_of(kept, allocator.status(), without) == in_keys_of(kept, kept, without)
    written, header = allocator.snapshot(), b"twosided-allocator\n" + struct.pack("<I", FORMAT)
    assert written.startswith(header)
    assert written == path.read_bytes() or not path.read_bytes().startswith(header)
    assert continuation(Allocator.restore(written)) == continuation(allocator)


@pytest.mark.parametrize("path", [path for path in SNAPSHOTS if path not in ADAPTIVE], ids=name_of)
def test_a_kept_snapshot_gives_the_same_assignments_and_status(path):
    kept = kept_json(path)
    assert in_keys_of(kept, continuation(Allocator.restore(path.read_bytes()))) == kept


@pytest.mark.parametrize("path", ADAPTIVE, ids=name_of)
def test_adaptive_goes_on_from_a_kept_snapshot_with_its_use_and_its_ids(path):
    allocator, log = Allocator.restore(path.read_bytes()), requests(STOP, 200)
    answers = allocator.decide_many([*requests(0, 1), *log])
    assert [answer.seq for answer in answers] == list(range(STOP, 200))
    added = used_by(log, [{"id": int(answer.id), "channel": answer.channel} for answer in answers])
    status, before = allocator.status(), total_use(kept_json(path, ".before.json"))
    assert total_use(status) == {name: used + added[name] for name, used in before.items()}
    assert status["caps_broken"] == 0
    assert status["revenue"] >= 0.9 * kept_json(path)["status"]["revenue"]


@pytest.mark.parametrize("path", sorted(KEPT.glob("*/*.beam")), ids=name_of)
def test_kept_beam_state_goes_on_with_the_elements_that_were_between_its_steps(path):
    pool, kept = Allocator.restore(path.with_suffix(".snapshot").read_bytes()).pool, kept_json(path)
    steps, elements = restored(replace(pool, history=["moved.jsonl"]) if pool.timed else pool, path.read_bytes())
    revenue = pool_status(steps.decider.decider)["revenue"]
    results = steps.decide([*elements, *steps.sequence(requests(STOP, 200))])
    answers = [answer for block in results if isinstance(block, AssignmentBlock) for answer in block]
    status = pool_status(steps.decider.decider)
    assert [answer.seq for answer in answers] == list(range(DECIDED, 200))
    cancelled = {str(event.get("cancel")) for event in events(pool)}
    earned = sum(answer.revenue for answer in answers if answer.id not in cancelled)
    assert status["revenue"] == pytest.approx(revenue + earned + 4.25)
    assert status["caps_broken"] == 0
    if pool.policy != "adaptive":
        channels = "".join(answer.channel or "-" for answer in answers[STOP - DECIDED :])
        assert in_keys_of(kept, {"channels": channels, "status": status}) == kept


@pytest.mark.parametrize("run", RUNS, ids=name_of)
def test_a_kept_run_shows_its_status_and_its_state_opens(run, capsys):
    summary = json.loads((run / "summary.json").read_text())
    assert main(["status", str(run), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == summary
    assert main(["status", str(run)]) == 0
    assert f"200 requests, {summary['pools']['p']['assigned']} assigned" in capsys.readouterr().out
    status = Allocator.restore((run / "state/0.pool").read_bytes()).status()
    assert total_use(status) == total_use(summary["pools"]["p"])


@pytest.mark.parametrize("run", RUNS, ids=name_of)
def test_a_warm_start_takes_the_prices_of_a_kept_run(run, tmp_path):
    assert main([*replay_arguments(tmp_path, tmp_path / "warm"), f"--warm-start={run}"]) == 0
    resources = json.loads((run / "summary.json").read_text())["pools"]["p"]["resources"]
    pool = Allocator.restore((run / "state/0.pool").read_bytes()).pool
    warm, cold = (
        [answer.channel for answer in Allocator(pool, prices=prices).decide_many(requests(0, 200))]
        for prices in ({name: each["price"] for name, each in resources.items()}, None)
    )
    assert [each["channel"] for each in read_lines(tmp_path / "warm/assignments.jsonl")] == warm != cold
