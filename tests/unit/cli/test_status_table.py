"""The terminal's table says where each contract stands against its plan and its further limits."""

import json
from dataclasses import replace

from allocator import Allocator
from pipelines.cli import main
from pipelines.cli.status_table import print_statuses
from tests.markets import mid_flight, write_log, write_pools


def status_of(pool, records):
    allocator = Allocator(pool)
    allocator.decide_many(records)
    return allocator.status()


def printed(status, capsys):
    print_statuses({"ads": status})
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_contracts_on_staggered_dates_are_told_apart_and_those_behind_come_first(capsys):
    status = status_of(*mid_flight())
    starved, served = (round(status["resources"][name]["planned"]) for name in ("starved", "served"))
    lines = printed(status, capsys)
    assert lines[1] == "resource floor planned used cap price"
    assert lines[3:8] == [
        f"starved 200 {starved} 0 – 0 200 short, {starved} behind plan",
        "finished 200 200 0 – 0 200 short",
        f"served 800 {served} 576 – 0 224 to go",
        "to_come 200 0 0 – 0 200 to go, not begun",
        'Behind plan: "starved".',
    ]


def test_each_further_limit_has_a_row_with_the_floor_of_its_current_window(capsys):
    pool, records = mid_flight()
    limits = [{"period": "day", "floor": 150}, {"period": "week", "anchor": "2026-03-05", "floor": 280}, {"cap": 576}]
    lines = printed(status_of(replace(pool, resources={"served": {"limits": limits}}), records), capsys)
    assert lines[4:7] == [
        "today 150 144 – missed 3 of 4 days",
        "this week 200 144 – 56 to go",
        "in all – 576 576 at cap",
    ]


def test_a_pool_on_its_plan_says_so(capsys):
    pool, records = mid_flight()
    status = status_of(replace(pool, resources={"served": pool.resources["served"]}), records)
    assert "No floor is behind plan." in printed(status, capsys)


def test_of_10_000_resources_those_behind_are_shown_and_counted(capsys):
    status = status_of(*mid_flight())
    starved, served = (status["resources"][name] for name in ("starved", "served"))
    status["resources"] = {f"r{n}": starved | {"at_risk": False} if n >= 9_990 else served for n in range(10_000)}
    lines = printed(status, capsys)
    assert [line.split()[0] for line in lines[3:13]] == [f"r{n}" for n in range(9_990, 10_000)]
    assert 'Behind plan: "r9990", "r9991", "r9992", "r9993", "r9994" and 5 more.' in lines


def test_of_10_000_pools_the_gravest_get_a_row_each_and_all_are_counted(capsys):
    missed = status_of(*mid_flight()) | {"floors_missed": 2, "warnings": []}
    clean = missed | {"floors_missed": 0}
    special = {"p5": missed, "p7000": clean | {"warnings": ["Look."]}, "p9000": clean | {"rejections": {"stopped": 1}}}
    print_statuses({f"p{n}": clean for n in range(10_000)} | special)
    out, err = capsys.readouterr()
    lines = out.splitlines()
    assert ([line.split()[0] for line in lines[2:6]], len(lines)) == (["p9000", "p5", "p7000", "p0"], 16)
    assert (
        lines[-1] == "In all 10,000 pools, 1 request was rejected by a pool that had stopped and 2 floors were missed."
    )
    assert err == "warning: p7000: Look.\n"


def test_a_floor_unmet_at_the_pools_end_is_missed_and_not_behind(tmp_path, capsys):
    pool, records = mid_flight()
    pool = replace(pool, end="2026-03-05", resources={"served": {"floor": 800}})
    log, pools = write_log(tmp_path / "log.jsonl", records), write_pools(tmp_path / "pools.toml", pool)
    assert main(["replay", str(log), f"--pools={pools}", f"--out={tmp_path}", "--engine=local", "--no-bound"]) == 0
    out = capsys.readouterr().out
    assert "224 short" in out and "plan" not in out
    assert not json.loads((tmp_path / "summary.json").read_text())["pools"]["ads"]["resources"]["served"]["behind"]
