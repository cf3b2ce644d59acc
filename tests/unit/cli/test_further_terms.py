"""The terminal shows shares, frequency caps, rebates, priorities and cancellations, and raises no false alarm."""

from dataclasses import replace

import pytest

from allocator import Allocator, Pool
from allocator.formats.wording import as_written, current_window, describe_limit, describe_resource, use_as_written
from pipelines.cli import main
from pipelines.cli.status_table import print_statuses
from tests.unit.reporting.every_term import every_term

PLAIN = {"floor": None, "cap": None, "used": 50, "projected": 200, "at_risk": False}
REBATE = {"floor": 80, "rebate": 9}
SHARE = {"floor": 9300, "floor_share": "93% of west"}


def lines_of(output):
    return [" ".join(line.split()) for line in output.splitlines()]


def test_a_replay_and_its_status_show_each_term_and_add_up_the_money(ask, tmp_path, capsys):
    _, output = ask("replay", *every_term(), "--engine=local", f"--out={tmp_path / 'run'}", "--no-bound")
    lines = lines_of(output)
    assert lines[0] == "p (greedy): 400 requests, 400 assigned, 10 cancelled"
    assert lines[3:12] == [
        "fined 400 390 – 0 10 short",
        "west – 390 – 0 ok",
        "on_time 93% of west 95.0% – 0 ok, priority 1",
        "shoes – 390 – 0 ok",
        "today – 90 in total 3 per user a day ok",
        "today 50% of west 100.0% – ok",
        "silver 300 390 – 0 ok, rebate of 40 earned",
        "gold 9,000 390 – 0 rebate of 70 not earned",
        "Revenue 780 less penalties of 5 plus rebates of 40 is 815 net; 1 floor was missed.",
    ]
    assert main(["status", str(tmp_path / "run")]) == 0
    assert lines_of(capsys.readouterr().out)[:12] == lines[:12]


def test_a_comparison_has_a_column_for_each_kind_of_money(ask):
    lines = lines_of(ask("compare", *every_term(), "--policy=greedy")[1])
    assert lines[1].startswith("policy revenue penalties rebates net of hindsight")
    assert any(line.startswith("greedy 780 5 40 815 ") for line in lines)


def test_many_pools_are_listed_by_their_net_revenue(capsys):
    status = Allocator(Pool("p", {}, requests=1)).status() | {"revenue": 100, "rebates": 25}
    print_statuses({f"p{number}": status for number in range(20)})
    lines = lines_of(capsys.readouterr().out)
    assert "net revenue" in lines[0] and lines[2].startswith("p0 0 0 125 ")


def test_an_exact_split_that_whole_uses_cannot_hit_is_neither_short_nor_over_its_cap(ask, tmp_path):
    resources = {name: {"floor": share, "cap": share} for name, share in (("main", "80%"), ("trial", "20%"))}
    options = [{"channel": name, "revenue": 1, "uses": {name: 1}} for name in resources]
    records = [{"id": str(number), "options": options} for number in range(103)]
    pool = Pool("p", resources, must_assign=True)
    status, output = ask("replay", pool, records, "--engine=local", f"--out={tmp_path / 'run'}", "--strict")
    assert (status, "met to within one use" in output, "at cap" in output) == (0, True, True)
    assert not any(words in output for words in ("to go", "short", "over cap"))


@pytest.mark.parametrize("terms", [{"cap": "50% of all"}, {"limits": [{"cap": "50% of all"}]}])
def test_a_share_is_over_its_cap_only_once_it_is_broken(terms, capsys):
    allocator = Allocator(Pool("p", {"all": {}, "van": terms}, requests=10, policy="greedy"))
    allocator.decide({"id": "r", "options": [{"channel": "van", "revenue": 1, "uses": {"van": 1, "all": 2}}]})
    for number, (more, broken) in enumerate([(0.5, 0), (5, 1)]):
        allocator.decide({"id": str(number), "adjust": {"uses": {"van": more}}})
        print_statuses({"p": (status := allocator.status())})
        assert status["caps_broken"] == capsys.readouterr().out.count("over cap") == broken


def test_the_name_in_a_share_cannot_act_on_the_terminal(capsys):
    pool, records = every_term("[red]west")
    allocator = Allocator(replace(pool, end="2026-03-05"))
    allocator.decide_many(records[:100])
    status = allocator.status()
    status["resources"]["on_time"]["floor_share"] += "\x1b[2J"
    print_statuses({"p": status})
    output = capsys.readouterr().out
    assert "93% of [red]west" in output and "\x1b" not in output


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (REBATE | {"rebate_status": "pursued"}, "30 to go, rebate of 9 pursued"),
        (REBATE | {"rebate_status": "not earned", "used": 0, "planned": 0}, "rebate of 9 not earned"),
        (REBATE | {"rebate_status": "not earned", "at_risk": True}, "at risk, rebate of 9 not earned"),
        (SHARE | {"used": 9200}, "100 below its share so far"),
        (SHARE | {"used": 9298, "projected": 9298, "at_risk": True}, "2 short"),
        (SHARE | {"used": 9299.5, "met": True}, "met to within one use"),
        (SHARE | {"floor": None, "used": 0}, "ok"),
        (SHARE | {"used": 9400, "cap": 9999}, "ok, 94.0% of west"),
        ({"floor": 10, "floor_share": "10% of a", "cap": 100, "cap_share": "50% of b"}, "ok, 50.0% of a, 25.0% of b"),
        ({"floor": 10, "at_risk": True, "projected": 50}, "at risk"),
    ],
)
def test_a_resource_is_described_by_its_terms(entry, words):
    assert describe_resource(PLAIN | entry) == words


@pytest.mark.parametrize(
    ("entry", "use"),
    [
        (SHARE | {"used": 9298}, "92.98%"),
        (SHARE | {"used": 9299.5, "met": True}, "93.0%"),
        (SHARE | {"used": 9400, "cap": 9999}, "9,400"),
        ({"floor": 9995, "floor_share": "99.95% of west", "used": 9996}, "99.96%"),
        ({"floor": 93, "share_of_requests": {"floor": 0.93, "cap": None, "requests": 60}}, "83.3%"),
        ({"floor": 93, "used": 0, "share_of_requests": {"floor": 0.93, "cap": None, "requests": 0}}, "0"),
    ],
)
def test_a_use_is_a_share_where_the_contract_is_and_a_failure_never_rounds_to_it(entry, use):
    assert use_as_written(PLAIN | entry) == use


@pytest.mark.parametrize(("period", "words"), [(None, "1 per page"), ("hour", "1 per page an hour")])
def test_a_frequency_cap_is_never_compared_with_the_use_of_all_values(period, words):
    limit = {"period": period, "per": "page", "cap": 1, "used": 80, "current_floor": None}
    assert as_written(current_window(limit), "cap") == words
    assert describe_limit(limit | {"windows": 1, "floors_missed": 0}) == "ok"
