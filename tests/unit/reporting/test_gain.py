"""With `actual`, every result leads with the gain, and says what keeps it from being like for like."""

import html
import re

import pytest

from allocator import Pool
from pipelines.cli import main
from pipelines.cli.status_table import print_statuses
from tests.unit.decision.test_actual import parcel, shipper, status_of

UNLIKE = "against the actual routing, but not like for like."
BY_AIR = [parcel(number, "air") for number in range(4)]
CASES = {
    "saving": (
        shipper({"floor": 1}),
        BY_AIR,
        "Saved 8 (66.7%) against the actual routing.",
        'The actual routing cost 12 and missed 1 floor ("van").',
    ),
    "loss": (
        shipper({"cap": 2}),
        [parcel(number, "van") for number in range(4)],
        "Lost 4 (100.0%) against the actual routing.",
        "The actual routing cost 4, missed no floor and broke 1 cap.",
    ),
    "unfilled": (
        shipper(must_assign=False),
        [parcel(0, "van", van=2), parcel(1, None, van=1)],
        "Gained 1 (50.0%) against the actual routing.",
        "The gain counts 1 request with no `actual` as unfilled.",
    ),
    "floor": (
        shipper(air={"floor": 2}),
        BY_AIR,
        f"Saved 8 (66.7%) {UNLIKE}",
        'The policy missed floors that the actual routing met: "air".',
    ),
    "gaps": (
        shipper(),
        [*BY_AIR[:2], parcel(2, None), parcel(3, "sea")],
        f"Saved 4 (66.7%) {UNLIKE}",
        "The gain leaves out 1 request with no `actual` and 1 request with an `actual` that was not offered.",
    ),
    "unassigned": (
        shipper({"cap": 1}, {"cap": 0}),
        BY_AIR,
        f"Saved 2 (66.7%) {UNLIKE}",
        "The gain leaves out 3 requests that the policy left unassigned.",
    ),
    "rejected": (
        shipper(must_assign=False),
        BY_AIR,
        f"Saved 12 (100.0%) {UNLIKE}",
        "The policy served 4 requests fewer, and their cost counts as saved.",
    ),
    "late": (
        shipper(must_assign=False, period="day"),
        [parcel(day, name, van=1) | {"time": f"2026-03-0{day}"} for day, name in ((1, None), (2, "van"))],
        f"Gained 1 (100.0%) {UNLIKE}",
        "The actual routing is not judged in 1 window before the first `actual`.",
    ),
    "names": (
        shipper(requests=5),
        [parcel(number, name) for number, name in enumerate(["air", "N/A", "sea", "sea"])],
        f"Saved 2 (66.7%) {UNLIKE}",
        'Not offered: "sea" in 2 requests (first "r2") and "N/A" in 1 request (first "r1").',
    ),
    "the same requests": (
        shipper(),
        [BY_AIR[0], *(parcel(number, None, van=-9) for number in (1, 2, 3))],
        f"Saved 2 (66.7%) {UNLIKE}",
        "policy cost 1 on the 1 request compared and missed no floor. The actual routing cost 3 on the same and",
    ),
    "penalties of gaps": (
        shipper({"floor": 4, "penalty": 10}),
        [*BY_AIR[:3], parcel(3, None)],
        f"Saved 6 (66.7%) {UNLIKE}",
        "The actual routing cost 9 before penalties on the same",
    ),
    "misnamed": (
        shipper(),
        [parcel(0, "Air")],
        "No request can be compared with the actual routing.",
        "1 request with an `actual` that was not offered",
    ),
}


def words_of(output):
    return " ".join(output.split())


@pytest.mark.parametrize("case", CASES)
def test_the_gain_comes_first_wherever_a_result_is_shown(ask, tmp_path, capsys, case):
    pool, log, headline, detail = CASES[case]
    replayed = ask("replay", pool, log, "--engine=local", f"--out={tmp_path / 'run'}", "--no-bound")[1]
    assert main(["status", str(tmp_path / "run")]) == 0
    for text in (replayed, capsys.readouterr().out, ask("compare", pool, log, "--policy=greedy")[1]):
        assert text.splitlines()[1] == headline and detail in words_of(text)
    page = (tmp_path / "run/report.html").read_text()
    assert html.unescape(re.search("<h1>(.*)</h1>", page)[1]) == headline


def test_a_comparison_of_costs_has_a_row_for_the_actual_routing_and_no_minus_sign(ask):
    output = ask("compare", shipper(air={"floor": 1}), BY_AIR, "--policy=greedy", "--policy=adaptive")[1]
    rows = {line.split()[0]: words_of(line) for line in output.splitlines() if line.strip()}
    assert rows["policy"].startswith("policy saved cost ")
    assert (rows["adaptive"], rows["actual"]) == ("adaptive 6 (50.0%) 6 0.00% 4 0 0", "actual 12 4 0 0")
    assert '* greedy: 1 floor was missed. The policy missed floors that the actual routing met: "air".' in words_of(
        output
    )
    assert not re.search(r"-\d", output)


def test_a_cost_is_set_above_hindsights_and_a_bare_share_stands_beside_those_achieved(ask, tmp_path):
    pool = shipper({"cap": "25%"}, requests=4)
    log = [parcel(0, "air", van=-1, air=-2), *BY_AIR[1:3], parcel(3, "van")]
    output = words_of(ask("replay", pool, log, "--engine=local", f"--out={tmp_path / 'run'}")[1])
    assert "van – 25.0% 25.0% 25% 0 at cap" in output
    assert "Cost 10, 11.11% above the lowest cost in hindsight (9" in output


def test_a_comparison_gives_no_total_for_an_actual_routing_with_gaps(ask):
    assert "actual – 2 0 0" in words_of(ask("compare", *CASES["gaps"][:2], "--policy=greedy")[1])


@pytest.mark.parametrize(("price", "written"), [(-7.23e-05, "0"), (-0.002, "-0.002")])
def test_a_negligible_price_is_0_and_a_frequency_caps_use_is_of_all_users(capsys, price, written):
    pool = shipper({"limits": [{"per": "user", "cap": 1}]})
    status = status_of(pool, [parcel(number, None) | {"attributes": {"user": number}} for number in range(4)])
    status["resources"]["van"]["price"] = price
    print_statuses({"p": status})
    assert f"van – 4 – {written} ok in all – 4 in total 1 per user ok" in words_of(capsys.readouterr().out)


def test_no_ratio_is_given_across_opposite_signs(ask, tmp_path):
    pool = Pool("p", {"van": {"cap": 1}, "air": {}}, must_assign=True, policy="greedy")
    log = [parcel(0, None, van=1, air=0), parcel(1, None, van=5, air=-3)]
    output = ask("replay", pool, log, "--engine=local", f"--out={tmp_path / 'run'}")[1]
    assert "%" not in output and "Revenue -2, against the best in hindsight (5)." in output


def test_many_pools_are_listed_with_their_gains(capsys):
    saving, loss = (status_of(*CASES[case][:2]) for case in ("saving", "loss"))
    print_statuses({f"p{number}": loss if number else saving for number in range(20)})
    lines = list(map(words_of, capsys.readouterr().out.splitlines()))
    assert lines[0].startswith("pool saved requests assigned cost ")
    assert (lines[2], lines[3]) == ("p0 8 (66.7%) 4 4 4 –", "p1 lost 4 (100.0%) 4 4 8 –")


def test_a_comparison_leads_with_the_policy_that_kept_the_floors_even_if_another_has_a_penalty(ask):
    pool = shipper({"floor": 1, "penalty": 1}, {"floor": 1})
    output = ask("compare", pool, BY_AIR, "--policy=greedy", "--policy=adaptive")[1]
    assert output.splitlines()[2].startswith("The adaptive policy cost 6 ")
