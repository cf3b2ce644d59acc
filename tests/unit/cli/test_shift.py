import json
from dataclasses import replace
from datetime import datetime, timedelta

import pytest

from allocator import Pool
from pipelines.jobs import replay_job
from tests.markets import write_log

# New York's clocks go forward on 8 March, and "a" is open for one hour after that.
HOUR = {"floor": 1, "start": "2026-03-10T09:00:00", "end": "2026-03-10T10:00:00"}
POOL = Pool("p", {"a": HOUR}, start="2026-03-02", end="2026-03-15", timezone="America/New_York", policy="greedy")


def log_from(start, days=14):
    times = [datetime.fromisoformat(start) + timedelta(day, hours=hour) for day in range(days) for hour in (8.5, 9.5)]
    options = [{"channel": "a", "revenue": 1, "uses": {"a": 1}}]
    return [{"id": f"r{number}", "time": time.isoformat(), "options": options} for number, time in enumerate(times)]


def replay(ask, folder, pool, log, *flags):
    status, output = ask("replay", pool, log, f"--out={folder}", *flags)
    return status, " ".join(output.split())


@pytest.mark.parametrize("engine", ["local", "beam", "one job"])
def test_a_shifted_log_is_decided_as_one_written_at_the_same_local_times_in_the_dates(
    ask, tmp_path, monkeypatch, engine
):
    replay(ask, tmp_path / "real", POOL, log_from("2026-03-02"), "--engine=local")
    if engine == "one job":  # A cluster gets the replay in this form.
        monkeypatch.setattr(replay_job, "runs_locally", lambda _: False)
    flags = ["--shift", "--engine=local" if engine == "local" else "--engine=beam"]
    status, output = replay(ask, tmp_path / "moved", POOL, log_from("2026-01-05"), *flags)
    assert (status, "moved 8 weeks later, to 2026-03-02 to 2026-03-15" in output) == (0, True)
    real, moved = ((tmp_path / name / "assignments.jsonl").read_text() for name in ("real", "moved"))
    assert moved == real
    assert [each["id"] for each in map(json.loads, moved.splitlines()) if each["channel"]] == ["r17"]


@pytest.mark.parametrize(
    ("start", "days", "weeks"),
    [("2026-03-02", 14, 0), ("2026-07-06", 14, -18), ("2026-01-08", 21, 7), ("2026-01-06", 3, 8)],
)
def test_compare_moves_the_log_to_where_it_covers_most_of_the_dates(ask, start, days, weeks):
    _, found = ask("compare", POOL, log_from(start, days), "--shift", "--json", "--policy=greedy")
    assert found["shifted_weeks"] == {"p": weeks}


def test_a_log_outside_the_dates_brings_the_suggestion_and_a_short_one_a_warning(ask, tmp_path):
    assert "Add --shift" in replay(ask, tmp_path / "run", POOL, log_from("2026-01-05"), "--engine=local")[1]
    assert "--shift" not in replay(ask, tmp_path / "run", POOL, log_from("2026-02-23"), "--engine=local")[1]
    assert "Add --shift" in ask("compare", POOL, log_from("2026-01-05"), "--policy=greedy")[1]
    assert (
        "only 3 of the pool's 14 days"
        in ask("compare", POOL, log_from("2026-01-05", 3), "--shift", "--policy=greedy")[1]
    )


def test_the_summary_and_the_report_say_that_the_log_was_moved_and_is_short(ask, tmp_path):
    output = replay(ask, tmp_path / "run", POOL, log_from("2026-01-05", 3), "--shift", "--engine=local")[1]
    moved, short = json.loads((tmp_path / "run/summary.json").read_text())["warnings"]
    assert ("moved 8 weeks later" in moved, "only 3 of" in short, output.count("moved 8 weeks")) == (True, True, 1)
    assert "moved 8 weeks later" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize(("start", "warned"), [("2026-01-05", True), ("2025-12-22", False)])
def test_a_history_that_overlaps_the_shifted_log_is_warned_of(ask, tmp_path, start, warned):
    pool = replace(POOL, history=write_log(tmp_path / "past.jsonl", log_from(start)))
    assert (
        "history overlaps" in ask("compare", pool, log_from("2026-01-05"), "--shift", "--policy=greedy")[1]
    ) == warned


@pytest.mark.parametrize(
    ("pool", "words"), [(Pool("p", {"a": {}}), "no pool has any"), (POOL, "no request with a time")]
)
def test_a_shift_needs_dates_and_times(ask, pool, words):
    status, output = ask("compare", pool, [each | {"time": None} for each in log_from("2026-01-05")], "--shift")
    assert (status, words in output) == (2, True)


def test_a_short_log_is_moved_so_that_most_of_its_requests_lie_in_the_dates(ask):
    # Either move leaves out days: the first three, which are nearly empty, or the last two, which are busy.
    log = log_from("2026-01-09", 12)
    log += [log[-1] | {"id": f"more{number}"} for number in range(50)]
    assert ask("compare", POOL, log, "--shift", "--json", "--policy=greedy")[1]["shifted_weeks"] == {"p": 7}


@pytest.mark.parametrize(("time", "warned"), [("2026-03-10T09:00:00", True), ("2026-01-18T10:00:00", False)])
def test_an_event_that_is_written_for_the_pools_dates_is_warned_of(ask, time, warned):
    log = [*log_from("2026-01-05"), {"id": "e", "time": time, "amend": {"a": {"floor": 0}}}]
    output = " ".join(ask("compare", POOL, log, "--shift", "--policy=greedy")[1].split())
    assert ("that of 2026-03-10 comes on 2026-05-05" in output) == warned
