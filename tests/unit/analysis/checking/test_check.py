import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from allocator import Pool
from allocator.analysis.checking import limits, verdict
from allocator.analysis.checking.declared import unchecked
from tests.markets import market, write_pools


def offers(count, *names, unit=1.0, first=0, **fields):
    options = [{"channel": name, "revenue": 1, "uses": {name: unit}} for name in names]
    return [{"id": f"r{first + index}", "options": options, **fields} for index in range(count)]


def check(ask, pool, records, *flags):
    status, found = ask("check", pool, records, "--json", *flags)
    assert status == (3 if found["feasible"] is False else 0)
    return found["pools"][pool.name]


def members(found):
    return [(each["resource"], each["limit"], each["mended_at"]) for each in found["conflict"]]


def overbooked(unit=1.0):
    pool = Pool("p", {"a": {"floor": 80 * unit}, "b": {"floor": 60 * unit}, "harmless": {"floor": 10 * unit}})
    return pool, offers(100, "a", "b", unit=unit) + offers(50, "harmless", unit=unit, first=100)


def test_two_floors_that_want_the_same_requests_are_named_with_what_is_lacking(ask):
    status, output = ask("check", *overbooked())
    assert status == 3
    assert "40 are lacking" in output
    assert "lower a from 80 to 40\n" in output
    assert "lower every floor by 28.58%" in output
    assert "harmless" not in output.partition("Or lower")[0]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_verdict_does_not_depend_on_the_unit(ask, unit):
    found = check(ask, *overbooked(unit))
    assert members(found) == [("a", "floor", pytest.approx(40 * unit)), ("b", "floor", pytest.approx(20 * unit))]
    assert found["lacking"] == pytest.approx(40 * unit)
    assert (found["margin"], found["headroom"]) == pytest.approx((-20 / 150, -40 / 140))
    assert found["resources"]["harmless"]["highest_floor"] is None

    pool, records = overbooked(unit)
    just_enough = replace(pool, resources={**pool.resources, "a": {"floor": 40 * unit}})
    assert check(ask, just_enough, records)["feasible"]


def test_a_large_pools_headroom_is_slightly_understated_and_never_overstated(ask, monkeypatch):
    monkeypatch.setattr(limits, "LARGE", 0)
    pool = Pool("p", {"a": {"floor": 50}, "b": {"floor": 30, "cap": 45}})
    found = check(ask, pool, offers(100, "a", "b"))
    near = found["headroom"], found["margin"], found["resources"]["a"]["highest_floor"]
    assert all(0.989 * exact <= figure < exact for figure, exact in zip(near, (0.25, 0.1, 70), strict=True))
    assert found["resources"]["b"]["highest_floor"] == 45


def test_a_floor_that_nothing_offers_is_pointed_out(ask):
    pool = Pool("p", {"a": {"floor": 5}, "b": {"floor": 5}, "spare": {"cap": 5}})
    assert check(ask, pool, offers(10, "a"))["notes"] == ['No option in the log counts toward the floor of "b".']


@pytest.mark.parametrize("must_assign", [False, True])
def test_costs_without_must_assign_bring_a_hint(ask, tmp_path, must_assign):
    pool = Pool("p", {"a": {"floor": 3}}, must_assign=must_assign)
    records = [{"id": n, "options": [{"channel": "a", "revenue": -1, "uses": {"a": 1}}]} for n in range(10)]
    _, checked = ask("check", pool, records)
    _, replayed = ask("replay", pool, [*records, {"id": "x"}], "--engine", "local", "--out", str(tmp_path / "run"))
    hints = "must_assign = true" in checked, "must_assign = true" in replayed, "Rejected: 7 priced_out." in replayed
    assert hints == (not must_assign,) * 3
    assert "log.jsonl:11: options: missing" in replayed


class Highs:
    """The program built directly from the records, for HiGHS to solve as a reference."""

    def __init__(self, pool, records):
        options = [(row, option) for row, record in enumerate(records) for option in record["options"]]
        self.revenue = np.array([option["revenue"] for _, option in options])
        self.uses = np.array([[option["uses"].get(name, 0) for _, option in options] for name in pool.resources])
        self.owners = np.array([[row == own for own, _ in options] for row in range(len(records))], float)
        self.least = pool.must_assign * self.owners.any(axis=1)
        self.floor = np.array([each.floor or 0 for each in pool.resources.values()], float)
        self.cap = np.array([1e9 if each.cap is None else each.cap for each in pool.resources.values()], float)

    def best(self, gains, floor=None, cap=None):
        floor, cap = self.floor if floor is None else floor, self.cap if cap is None else cap
        rows = np.vstack([-self.uses, self.uses, self.owners, -self.owners])
        return linprog(-gains, rows, np.concatenate([-floor, cap, np.ones(len(self.least)), -1.0 * self.least]))

    def least_shortfall(self):
        count, unit = len(self.floor), self.uses.max(axis=1)
        rows = np.vstack([-self.uses, self.uses, self.owners, -self.owners])
        slack = np.vstack([-np.eye(count), np.zeros((len(rows) - count, count))])
        sides = np.concatenate([-self.floor, self.cap, np.ones(len(self.least)), -1.0 * self.least])
        return linprog(np.append(0 * self.revenue, 1 / unit), np.hstack([rows, slack]), sides).fun


def uneven_market(seed, pressure):
    """Return a market whose limits are not whole numbers, so that its prices are unique."""
    rng, (pool, records) = np.random.default_rng(seed), market(seed, 60, must_assign=bool(seed % 2))
    floors = rng.uniform(2, 12, 4) * pressure
    resources = {
        f"channel_{c}": {"floor": f, "cap": f + rng.uniform(10, 25)} for c, f in zip("abcd", floors, strict=True)
    }
    return replace(pool, resources=resources | {"quality": {"floor": rng.uniform(25, 33) * pressure**0.3}}), records


@pytest.mark.parametrize("seed", range(4))
def test_prices_and_highest_floors_agree_with_highs(ask, seed):
    pool, records = uneven_market(seed, 1)
    found, highs, count = check(ask, pool, records), Highs(pool, records), len(pool.resources)
    best = highs.best(highs.revenue)
    duals = best.ineqlin.marginals
    highest = [-highs.best(highs.uses[k], highs.floor * (np.arange(count) != k)).fun for k in range(count)]
    assert found["bound"] == pytest.approx(-best.fun, rel=1e-7)
    assert np.count_nonzero(duals[: 2 * count])
    resources = found["resources"].values()
    assert [each["price"] for each in resources] == pytest.approx(duals[:count] - duals[count : 2 * count], abs=1e-4)
    assert [each["highest_floor"] for each in resources] == pytest.approx(highest, rel=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_conflict_needs_each_member_and_the_suggested_change_is_minimal(ask, seed):
    pool, records = uneven_market(seed, 3)
    found, highs, names = check(ask, pool, records), Highs(pool, records), list(pool.resources)
    conflict = {(each["resource"], each["limit"]) for each in found["conflict"]}

    def can_keep(limits):
        floor, cap = (np.array([(name, kind) in limits for name in names]) for kind in ("floor", "cap"))
        return highs.best(highs.revenue, highs.floor * floor, np.where(cap, highs.cap, 1e9)).success

    assert not can_keep(conflict)
    assert all(can_keep(conflict - {member}) for member in conflict if member[0])

    largest = dict(zip(names, highs.uses.max(axis=1), strict=True))
    change = sum((each["floor"] - each["mended_at"]) / largest[each["resource"]] for each in found["mend"])
    assert change == pytest.approx(highs.least_shortfall(), rel=2e-3)
    mended = {
        each["resource"]: replace(pool.resources[each["resource"]], floor=each["mended_at"]) for each in found["mend"]
    }
    assert check(ask, replace(pool, resources={**pool.resources, **mended}), records)["feasible"]


def test_one_of_many_conflicts_is_named_and_the_suggested_change_covers_all(ask):
    pairs = [(f"a{index}", f"b{index}") for index in range(30)]
    pool = Pool("p", {name: {"floor": floor} for pair in pairs for name, floor in zip(pair, (8, 6), strict=True)})
    records = [record for index, pair in enumerate(pairs) for record in offers(10, *pair, first=10 * index)]
    found = check(ask, pool, records)
    assert tuple(each["resource"] for each in found["conflict"]) in pairs
    assert [each["mended_at"] for each in found["conflict"]] == [4, 2]
    assert found["lacking"] == pytest.approx(120)
    assert [(each["resource"], each["mended_at"]) for each in found["mend"]] == [(a, 4) for a, _ in pairs]


def test_a_cap_in_the_conflict_is_told_how_far_to_rise(ask):
    records = [
        {"id": str(n), "options": [{"channel": "c", "revenue": 1, "uses": {"a": 1, "spend": 2}}]} for n in range(100)
    ]
    found = check(ask, Pool("p", {"a": {"floor": 80}, "spend": {"cap": 100}}), records)
    assert members(found) == [("a", "floor", 50), ("spend", "cap", 160)]


def test_caps_with_no_room_for_every_request_conflict_with_must_assign(ask):
    pool = Pool("p", {"a": {"cap": 30}, "b": {"cap": 50}}, must_assign=True)
    found = check(ask, pool, offers(100, "a", "b"))
    assert members(found) == [("a", "cap", 50), ("b", "cap", 70), (None, "must_assign", None)]
    assert (found["unassigned"], found["lacking"]) == (20, 0)
    assert "no room for 20 of the requests" in ask("check", pool, offers(100, "a", "b"))[1]


def test_a_floor_with_a_penalty_may_be_missed_and_costs_its_penalty(ask):
    found = check(ask, Pool("p", {"a": {"floor": 80}, "b": {"floor": 60, "penalty": 3}}), offers(100, "a", "b"))
    assert (found["feasible"], found["bound"], found["resources"]["b"]["price"]) == (True, -20, -3)


def test_a_floor_that_nothing_uses_is_its_own_conflict(ask):
    found = check(ask, Pool("p", {"a": {"floor": 5}, "typo": {"floor": 7}}), offers(10, "a"))
    assert (members(found), found["lacking"]) == ([("typo", "floor", 0)], 7)


@pytest.mark.parametrize(("settings", "flags"), [({"requests": 10_000}, []), ({}, ["--sample", "1%"])])
def test_a_sample_is_scaled_up_to_the_whole_horizon(ask, settings, flags):
    pool = Pool("p", {"a": {"floor": 8000}, "b": {"floor": "60%", "cap": 7000}}, **settings)
    found = check(ask, pool, offers(100, "a", "b"), *flags)
    assert (found["requests"], found["horizon"], found["lacking"]) == (100, 10_000, 4000)
    assert members(found) == [("a", "floor", 4000), ("b", "floor", 2000)]


def test_amendments_count(ask):
    pool, records = overbooked()
    assert check(ask, pool, [*records, {"id": "x", "amend": {"b": {"floor": 20}}}])["feasible"]


def days(counts, *names, month="2026-03"):
    return [
        record
        for day, count in enumerate(counts, 1)
        for record in offers(count, *names, first=1000 * day, time=f"{month}-{day:02}T12:00:00Z")
    ]


def test_periods_are_each_judged_and_a_highest_floor_holds_in_all(ask):
    pool = Pool("p", {"a": {"floor": 10}, "b": {"floor": "20%"}}, period="day")
    found = check(ask, pool, days([50, 20, 100], "a", "b"))
    assert (found["feasible"], found["period"], found["bound"]) == (True, "2026-03-02", 170)
    assert (found["resources"]["a"]["highest_floor"], found["resources"]["b"]["highest_share"]) == (16, 0.5)

    found = check(ask, pool, days([50, 10, 0, 100], "a", "b"))
    assert [period["feasible"] for period in found["periods"]] == [True, False, False, True]
    assert (found["period"], found["lacking"]) == ("2026-03-03", 10)
    assert "in 2 days: 2026-03-02, 2026-03-03" in ask("check", pool, days([50, 10, 0, 100], "a", "b"))[1]


def test_a_sample_of_other_days_stands_for_a_pools_periods(ask):
    pool = Pool("p", {"a": {"floor": 50}}, period="day", start="2026-04-01", requests=100)
    found = check(ask, pool, days([8, 8], "a"), "--sample", "10%")
    assert (found["period"], found["resources"]["a"]["used"], found["headroom"]) == ("2026-04-01", 80, 0.6)


def test_a_daily_cap_is_named_in_a_conflict(ask):
    pool = Pool("p", {"a": {"floor": 50, "daily_cap": 10}}, start="2026-03-01", end="2026-03-04")
    assert members(check(ask, pool, days([30] * 4, "a"))) == [("a", "floor", 40), ("a", "daily_cap", None)]


@pytest.mark.parametrize(("forecast", "horizon"), [(None, 300), (250, 250)])
@pytest.mark.parametrize("month", ["2026-03", "2026-04"], ids=["another month", "its first days"])
def test_a_log_that_does_not_cover_the_dates_stands_for_them(ask, month, forecast, horizon):
    pool = Pool("p", {"a": {"floor": 200}}, start="2026-04-01", end="2026-04-30", requests=forecast)
    found = check(ask, pool, days([10] * 5, "a", month=month))
    assert (found["feasible"], found["horizon"], found["resources"]["a"]["highest_floor"]) == (True, horizon, horizon)
    assert "2026-04-01 to 2026-04-30" in found["notes"][0]


def test_highest_floors_stop_at_a_limit_and_any_other_can_be_asked_for(ask, monkeypatch):
    monkeypatch.setattr(verdict, "SECONDS_FOR_HIGHEST_FLOORS", 0)
    names = [f"ad{index}" for index in range(30)]
    pool, records = Pool("p", {name: {"floor": 1} for name in names}), offers(100, *names)
    found = check(ask, pool, records)
    assert [each["highest_floor"] for each in found["resources"].values()] == [71] * 5 + [None] * 25
    assert "--resource" in found["notes"][0]
    assert check(ask, pool, records, "--resource", "ad29")["resources"]["ad29"]["highest_floor"] == 71
    assert 'Did you mean "ad29"' in ask("check", pool, records, "--resource", "Ad29")[1]


def test_the_guarantee_is_the_librarys(ask):
    from allocator import guarantee

    pool, records = market(0, 300)
    promises = guarantee(pool, records).promises
    expected = {name: {"holds": each.holds, "summary": each.summary} for name, each in promises.items()}
    assert check(ask, pool, records)["guarantee"] == expected


def test_bad_records_and_absent_pools_are_reported(ask):
    pools = [Pool("p", {"a": {"floor": 1}}), Pool("q", {"a": {"floor": 1}})]
    status, found = ask("check", pools, [b"{", *offers(3, "a", pool="p")], "--json")
    assert (status, found["feasible"], found["dead_letters"]) == (0, None, 1)
    assert [pool["feasible"] for pool in found["pools"].values()] == [True, None]
    status, output = ask("check", pools, offers(3, "a", pool="r"))
    assert (status, "holds no request" in output, "log.jsonl:1" in output) == (2, True, True)


@pytest.mark.parametrize("floor", [1, 1000])
def test_names_stay_text_in_the_terminal(ask, floor):
    names = ["[red]x[/bold]", "\x1b[2Jgone", "<script>", "=1+1", ":smile:"]
    pool = Pool("[/p]\x07", {name: {"floor": floor / 40} for name in names})
    for command, records in (("check", offers(100, *names)), ("check", None)):
        _, output = ask(command, pool, records)
        assert all(name.replace("\x1b", "\\x1b") in output for name in names)
        assert not {"\x1b", "\x07"} & set(output)


def test_without_a_log_a_floor_beyond_any_requests_is_found(ask):
    status, output = ask("check", Pool("p", {"a": {"floor": 120, "max_use": 1}}, requests=100), None)
    assert (status, "100 requests use at most 100" in output) == (3, True)


def test_without_a_log_nothing_heavy_is_imported(tmp_path):
    program = (
        "import sys; from pipelines.cli import main; assert main(sys.argv[1:]) == 0;"
        "sys.exit(sorted({'apache_beam', 'numba', 'pyarrow', 'scipy'} & sys.modules.keys()) or 0)"
    )
    contracts = write_pools(tmp_path / "pools.toml", market(0)[0])
    subprocess.run([sys.executable, "-c", program, "check", "--pools", contracts], check=True)


def test_a_limits_floor_is_named_in_a_conflict_with_the_level_that_its_worst_window_allows(ask):
    resources = {"a": {"limits": [{"period": "day", "floor": 20}]}, "b": {"limits": [{"period": "day", "floor": 5}]}}
    pool = Pool("p", resources, start="2026-03-01", end="2026-03-03")
    log = days([30, 22, 24], "a", "b")
    found = check(ask, pool, log)
    assert [(each["resource"], each["period"], each["amount"]) for each in found["conflict"]] == [
        ("a", "day", 20),
        ("b", "day", 5),
    ]
    assert found["mend"] == [{"resource": "a", "period": "day", "floor": 20, "mended_at": 17}]
    assert "lower the daily floor of a from 20 to 17" in ask("check", pool, log)[1]


def test_a_sample_scales_the_limits_too(ask):
    pool = Pool("p", {"a": {"limits": [{"period": "day", "floor": 50}]}}, start="2026-03-01", end="2026-03-02")
    assert check(ask, pool, days([10, 8], "a"), "--sample", "10%")["headroom"] == 0.6


def test_a_note_says_that_a_floor_which_spans_periods_is_not_checked(ask):
    pool = Pool("p", {"a": {"limits": [{"period": "month", "floor": 50}]}}, period="day")
    assert "only its cap checked" in check(ask, pool, days([10, 8], "a"))["notes"][0]


MARCH = {"start": "2026-03-02", "end": "2026-03-29"}


@pytest.mark.parametrize(
    ("horizon", "terms", "level", "said"),
    [
        (
            {"period": "day"},
            lambda n: {"floor": n, "daily_cap": 10},
            10,
            "its floor of 11 needs 11 where its daily cap of 10 allows 10",
        ),
        ({"period": "month"}, lambda n: {"floor": n, "daily_cap": 10}, 280, "allows 280"),
        (MARCH, lambda n: {"floor": n, "limits": [{"period": "week", "cap": 10}]}, 40, "weekly cap of 10 allows 40"),
        (MARCH, lambda n: {"cap": 56, "limits": [{"period": "day", "floor": n}]}, 2, "daily floor of 3 needs 84"),
        ({"period": "year"}, lambda n: {"daily_cap": 10, "limits": [{"period": "week", "floor": n}]}, 70, "allows 70"),
        (MARCH, lambda n: {"floor": f"{n}%", "limits": [{"period": "day", "cap": "5%"}]}, 5, "daily cap is 5%"),
        ({"requests": 99}, lambda n: {"floor": n, "limits": [{"cap": 7}]}, 7, "allows 7"),
    ],
)
def test_limits_that_contradict_each_other_are_found_without_a_log(horizon, terms, level, said):
    assert unchecked(Pool("p", {"a": terms(level)}, **horizon))["notes"] == []
    found = unchecked(Pool("p", {"a": terms(level + 1)}, **horizon))
    assert found["feasible"] is False
    assert said in found["notes"][0]


def test_of_many_pools_only_those_shown_get_more_than_a_verdict_and_a_failing_one_is_shown(ask, monkeypatch):
    monkeypatch.setattr("pipelines.cli.check.MOST_POOLS", 2)
    monkeypatch.setattr("pipelines.cli.findings.MOST_POOLS", 2)
    detailed, findings = [], verdict._PoolCheck.findings
    monkeypatch.setattr(
        verdict._PoolCheck, "findings", lambda own, *a: detailed.append(own.pool.name) or findings(own, *a)
    )
    pools = [Pool(f"p{n}", {"a": {"floor": 1 + (n == 3)}}) for n in range(5)]
    log = [
        {"id": 1, "pool": pool.name, "options": [{"channel": "a", "revenue": 1, "uses": {"a": 1}}]} for pool in pools
    ]
    status, output = ask("check", pools, log)
    assert (status, detailed, output[:3], "and 3 more pools" in output) == (3, ["p3", "p0"], "p3:", True)
