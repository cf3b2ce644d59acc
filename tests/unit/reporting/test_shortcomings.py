"""A run that falls short says so wherever its result is shown, and fails `--strict`."""

import json
import re
from dataclasses import replace

import pytest

from allocator import Allocator, Pool
from allocator.reporting import run_folder
from pipelines.cli import main


def vans(count, revenue=1, time="2026-03-25"):
    options = [{"channel": "van", "revenue": revenue, "uses": {"van": 1}}]
    return [{"id": f"{time}-{number}", "time": time, "options": options} for number in range(count)]


def pool_of(van, **keys):
    return Pool("p", {"van": van}, policy="greedy", **keys)


OWED = [each | {"options": [*each["options"], {"channel": "dear", "revenue": 9}]} for each in vans(4)]
CASES = {
    "3 requests were left unassigned": (pool_of({"cap": 2}, must_assign=True), vans(5, -1)),
    "4 records could not be used": (pool_of({}), vans(1) + vans(4, time="3/25/2026")),
    "2 requests were outside the pool's dates": (pool_of({}, end="2026-03-25"), vans(1) + vans(2, time="2026-03-26")),
    "1 floor was missed": (pool_of({"floor": 3}), OWED),
    "no request was assigned": (pool_of({}), vans(3, -1)),
}


@pytest.mark.parametrize("words", CASES)
def test_a_shortcoming_is_told_everywhere_and_no_result_reads_as_perfect(ask, tmp_path, capsys, words):
    status, replayed = ask("replay", *CASES[words], "--engine=local", f"--out={tmp_path / 'run'}", "--strict")
    assert (status, main(["status", str(tmp_path / "run")])) == (0 if "outside" in words else 3, 0)
    shown = capsys.readouterr().out
    page = re.search(r'<header class="broken">.*</header>', (tmp_path / "run/report.html").read_text(), re.DOTALL)
    for text in (replayed, shown, ask("compare", *CASES[words], "--policy=greedy")[1], page[0].replace("&#x27;", "'")):
        assert words in text.lower()
        assert not re.search(r"\d%", text)


def test_requests_outside_the_dates_are_told_once_by_that_cause_beside_the_floors_that_were_met(ask, tmp_path):
    pool = pool_of({"floor": 1}, must_assign=True, end="2026-03-25")
    log = [each | {"actual": "van"} for each in vans(1) + vans(2, time="2026-03-26")]
    status, output = ask("replay", pool, log, "--engine=local", f"--out={tmp_path / 'run'}", "--strict")
    assert status == 3 and "The run is written, but 2 requests were outside the pool's dates." in output
    assert "0 requests unassigned within the dates" in output and output.count("unassigned") == 1
    header = re.search("<header.*</header>", (tmp_path / "run/report.html").read_text(), re.DOTALL)[0]
    assert "Every floor was met" in header and header.count("2 requests") == 1
    assert json.loads((tmp_path / "run/summary.json").read_text())["pools"]["p"]["unassigned"] == 2
    (live := Allocator(pool)).decide_many(log)
    assert live.status()["warnings"] == ["Requests came outside the pool's dates, and so were left unassigned."]


@pytest.mark.parametrize(
    ("horizon", "is_cut_short"),
    [({"end": "2026-03-31"}, True), ({"requests": 9}, True), ({"period": "month"}, True), ({"requests": 2}, False)],
)
def test_a_log_that_ends_early_does_not_call_the_floors_impossible(ask, tmp_path, horizon, is_cut_short):
    output = ask("replay", pool_of({"floor": 3}, **horizon), vans(2), "--engine=local", f"--out={tmp_path / 'run'}")[1]
    assert ("forecasts the rest" in output, "Even in hindsight" in output) == (is_cut_short, not is_cut_short)


def test_a_share_below_hindsights_is_shown_with_its_shortcoming(ask, tmp_path):
    log = [*vans(1, 1), *vans(1, 4, "2026-03-26"), b"{"]
    status, output = ask("replay", pool_of({"cap": 1}), log, "--engine=local", f"--out={tmp_path / 'run'}")
    assert (status, "25.00% of the best in hindsight (4), but 1 record could not be used." in output) == (0, True)


def test_a_pool_that_assigns_nothing_fails_a_strict_run_beside_one_that_works(ask, tmp_path):
    log = [record | {"pool": name} for name, revenue in (("p", 1), ("idle", -1)) for record in vans(2, revenue)]
    pools = [pool_of({}), replace(pool_of({}), name="idle")]
    status, output = ask("replay", pools, log, "--engine=local", f"--out={tmp_path / 'run'}", "--strict")
    assert (status, "1 pool assigned no request" in output) == (3, True)


def test_unassigned_requests_are_counted_in_each_period_and_warned_of_in_words_that_stay_the_same():
    allocator = Allocator(pool_of({"cap": 2}, must_assign=True, period="day"))
    allocator.decide_many(vans(2, time="2026-03-24"))
    assert (allocator.status()["unassigned"], allocator.status()["warnings"]) == (0, [])
    allocator.decide_many(vans(3))
    (warning,) = allocator.status()["warnings"]
    allocator.decide_many(vans(5, time="2026-03-26"))
    status = allocator.status()
    assert (status["unassigned"], [period["unassigned"] for period in status["periods"]]) == (4, [0, 1, 3])
    assert status["warnings"] == [warning] and "unassigned" in warning
    assert "unassigned" not in Allocator(pool_of({}, requests=1)).status()


def test_a_stopped_pool_fails_a_replay_that_is_not_strict_after_the_run_is_written(ask, tmp_path, monkeypatch):
    status_of = run_folder.pool_status
    monkeypatch.setattr(run_folder, "pool_status", lambda *a, **k: status_of(*a, **k) | {"rejections": {"stopped": 2}})
    status, output = ask("replay", pool_of({}), vans(3), "--engine=local", f"--out={tmp_path / 'run'}")
    assert (status, "2 requests were rejected by a pool that had stopped" in output) == (3, True)
    assert json.loads((tmp_path / "run/summary.json").read_text())["requests"] == 3
