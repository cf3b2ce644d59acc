"""A checkpoint writes what has changed, and a closed period is written once."""

import json
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from allocator import Allocator, InputError, Pool
from allocator.decision import periods
from allocator.decision.decider import Decider
from pipelines.cli import main
from pipelines.embedded import period_log
from pipelines.embedded.state_folder import StateFolder
from tests.markets import decided, market, read_lines
from tests.unit.sequencing.logs import evenly, requests_at

DAILY = Pool("p", {"a": {"floor": 3}, "b": {"cap": 2}}, period="day", policy="greedy")
DAYS = requests_at(evenly(4 * 12, 0, 24 * 12), a=(0, 1), b=(1, 2))  # Each day misses its floor.
KEPT = Path(__file__).parents[2] / "integration/embedded/kept"


def library(pool, records):
    allocator = Allocator(pool)
    allocator.decide_many(records)
    return allocator


def shown(folder, capsys):
    assert main(["status", str(folder), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["pools"]


def test_a_small_pools_summary_is_the_librarys_status_through_a_restart(start):
    for records in (DAYS[:20], DAYS[20:]):
        stream = start(DAILY)
        stream.push(records, {})
        summary = stream.checkpoint()
    assert summary["pools"]["p"] == library(DAILY, DAYS).status()


def test_closed_periods_leave_the_checkpoint_and_the_summary_but_not_the_status(start, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(period_log, "LISTED_BYTES", 1500)
    stream, sizes, expected = start(DAILY), [], library(DAILY, DAYS).status()
    for first in range(0, len(DAYS), 16):
        stream.push(DAYS[first : first + 16], {})
        status = stream.checkpoint(last=True)["pools"]["p"]
        sizes.append(sum((tmp_path / name).stat().st_size for name in ("checkpoint", "summary.json")))
    assert sizes[-1] < 1.1 * sizes[0]
    assert 0 < status["earlier_periods"] < 11
    assert status["periods"] == expected["periods"][status["earlier_periods"] :]
    assert status["warnings"] == expected["warnings"] and "in 11 earlier periods" in status["warnings"][0]
    assert shown(tmp_path, capsys) == {"p": expected}
    assert main(["status", str(tmp_path)]) == 0
    assert "in 12 periods" in capsys.readouterr().out


@pytest.mark.parametrize("mishap", ["killed before the checkpoint", "killed in a line", "checkpoint moved away"])
def test_each_period_is_in_the_file_once_after_a_mishap(start, tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(period_log, "LISTED_BYTES", 10)
    stream, file = start(DAILY), tmp_path / "periods.jsonl"
    stream.push(DAYS[:14], {})
    stream.checkpoint()
    stream.push(DAYS[14:30], {})
    stream.checkpoint()
    (tmp_path / ("checkpoint" if mishap == "checkpoint moved away" else "changes")).unlink()
    if mishap == "killed in a line":
        file.write_bytes(file.read_bytes()[:-40])
    stream = start(DAILY)
    stream.push(DAYS[stream.offset :], {})
    stream.checkpoint()
    closed = library(DAILY, DAYS).status()["periods"][:-1]
    assert read_lines(file) == [{"pool": "p", "number": number, **each} for number, each in enumerate(closed)]


def test_periods_stay_in_the_state_while_a_jump_in_time_is_provisional(start, tmp_path, monkeypatch):
    stream = start(DAILY)
    with monkeypatch.context() as patch:
        patch.setattr(Decider, "provisional", True)
        stream.push(DAYS, {})
        status = stream.checkpoint()["pools"]["p"]
    assert status == library(DAILY, DAYS).status()
    assert not (tmp_path / "periods.jsonl").exists()


@pytest.mark.parametrize("kept", sorted(KEPT.iterdir()), ids=lambda path: path.name)
def test_an_earlier_releases_periods_move_to_the_file(start, tmp_path, monkeypatch, capsys, kept):
    monkeypatch.setattr(period_log, "LISTED_BYTES", 0)
    shutil.copytree(kept / "state", tmp_path, dirs_exist_ok=True)
    before = shown(tmp_path, capsys)["daily"]["periods"]
    with closing(StateFolder(str(tmp_path))) as folder:
        pool = Allocator.restore(folder.checkpoint().snapshots["daily"]).pool
    assert len(start(pool).checkpoint()["pools"]["daily"]["periods"]) == 1 < len(before)
    after = shown(tmp_path, capsys)["daily"]["periods"]
    assert [(day["period"], day["revenue"]) for day in after] == [(day["period"], day["revenue"]) for day in before]


def test_a_full_page_of_periods_never_changes_and_the_oldest_pages_are_dropped(monkeypatch):
    monkeypatch.setattr(periods, "_PAGE_BYTES", 400)
    early, late = (Decider(DAILY).ledger.past for _ in range(2))
    days = list(Allocator.restore(library(DAILY, DAYS).snapshot())._engine.decider.ledger.past)
    for number, day in enumerate(days):
        late.add(day)
        if number < 6:
            early.add(day)
    assert early.state()["pages/0"] == late.state()["pages/0"] and len(late.state()) > len(early.state())
    monkeypatch.setattr(periods, "KEPT_BYTES", 1000)
    late.add(days[0])
    assert [number for number, _ in late.move_out()] == list(range(late.forgotten, 12))
    assert late.forgotten and late.missed.periods == 12


def test_only_changed_pools_are_written_and_a_torn_entry_falls_back_to_the_one_before(start, tmp_path):
    pool, log = market(0, 200)
    pools, changes = [pool, *(replace(pool, name=str(number)) for number in range(9))], tmp_path / "changes"
    stream = start(*pools)
    stream.checkpoint()
    for first in (0, 40, 80):
        stream.push(log[first : first + 40], {})
        assert list(stream.checkpoint()["pools"]) == [each.name for each in pools]
    assert stream.processor.engine.checkpoints() == {}
    whole = changes.read_bytes()
    assert b"accounts/used" in whole and whole.count(b"tally") == 3

    changes.write_bytes(whole[:-1])
    stream = start(*pools)
    assert stream.offset == 80
    stream.push(log[80:], {})
    assert stream.answers == decided(pool, log)[80:]

    changes.write_bytes(whole[:100] + b"?" + whole[101:])
    stream.close()
    with closing(StateFolder(str(tmp_path))) as folder, pytest.raises(InputError, match=r"changes: .* is damaged"):
        folder.checkpoint()


def test_changes_are_folded_into_the_checkpoint_and_those_left_by_a_crash_are_ignored(start, tmp_path):
    pool, log = market(0, 200, policy="greedy")
    stream, changes, stale = start(pool), tmp_path / "changes", b""
    stream.checkpoint()
    while not stale or changes.exists():
        stream.push([log[stream.offset]], {})
        stream.checkpoint()
        stale = changes.read_bytes() if changes.exists() else stale
    changes.write_bytes(stale)
    assert start(pool).offset == stream.offset > 2
