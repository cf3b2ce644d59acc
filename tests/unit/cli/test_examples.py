"""The worked examples come out as their pages say."""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from pipelines.cli import main
from testkit.tutorial_logs import LOGS
from tests.markets import read_lines

EXAMPLES = Path(__file__).parents[3] / "examples"


def replayed(name, folder):
    log, pools = folder / "log.jsonl", EXAMPLES / name / "pools.toml"
    log.write_bytes(subprocess.check_output([sys.executable, EXAMPLES / name / "make_log.py"]))
    assert main(["replay", str(log), "--pools", str(pools), "--out", str(folder / "run"), "--engine", "local"]) == 0
    summary = json.loads((folder / "run/summary.json").read_text())
    (status,) = summary["pools"].values()
    assert summary["dead_letters"] == status["caps_broken"] == 0
    assert 0.95 < status["ratio"] <= 1.0001
    return status


def test_guaranteed_ad_delivery(tmp_path):
    status = replayed("ad-delivery", tmp_path)
    used = {name: resource["used"] for name, resource in status["resources"].items()}
    assert used["shoes"] == 3600
    assert 1200 <= used["cinema"] <= 1400
    assert 2000 <= used["bank"] <= 3500
    assert used["charity"] < 1500
    views = {record["id"]: record for record in read_lines(tmp_path / "log.jsonl") if "options" in record}
    given = [(each["channel"], views[each["id"]]) for each in read_lines(tmp_path / "run/assignments.jsonl")]
    offers = sum(option["channel"] == "sponsor" for view in views.values() for option in view["options"])
    assert offers / 4 - 1 < used["sponsor"] < 0.26 * offers
    seen = Counter((view["attributes"]["user"], view["time"][:10]) for channel, view in given if channel == "shoes")
    assert max(seen.values()) == 3
    served = Counter((channel, view["time"][:10]) for channel, view in given)
    assert {date for channel, date in served if channel == "cinema"} <= {"2026-03-06", "2026-03-07", "2026-03-08"}
    assert max(count for (channel, _), count in served.items() if channel == "bank") <= 300


def test_a_fair_daily_share(tmp_path):
    status = replayed("fair-share", tmp_path)
    assert status["assigned"] == status["requests"]
    assert [day["floors_missed"] for day in status["periods"]] == [0] * 10


def test_rebate_tiers(tmp_path):
    status = replayed("rebate-tiers", tmp_path)
    tiers = status["resources"]
    assert [tier["rebate_status"] for tier in tiers.values()] == ["earned", "earned", "not earned"]
    assert (status["rebates"], status["floors_missed"], status["unassigned"]) == (900, 0, 0)
    assert 6000 <= tiers["silver"]["used"] <= 6100
    greedy = sum(max(option["revenue"] for option in each["options"]) for each in read_lines(tmp_path / "log.jsonl"))
    assert 350 < status["revenue"] + status["rebates"] - greedy < 450


def test_an_on_time_rate(tmp_path):
    status = replayed("on-time", tmp_path)
    assert (status["assigned"], status["floors_missed"]) == (status["requests"], 0)
    assert 0.9 <= status["resources"]["on_time"]["used"] / status["requests"] < 0.905


@pytest.mark.parametrize("path", LOGS)
def test_a_tutorials_log_is_what_its_generator_makes(path):
    assert (EXAMPLES / path).read_text("utf-8").splitlines() == LOGS[path]().splitlines()
