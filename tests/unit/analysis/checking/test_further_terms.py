from dataclasses import replace

import pytest

from allocator import Pool
from tests.unit.analysis.checking.test_check import check, offers
from tests.unit.analysis.test_further_terms import payments, views
from tests.unit.analysis.written_out import highs_optimum, random_mix


def parcels(count=100):
    options = [
        {"channel": "air", "revenue": -2, "uses": {"west": 1, "on_time": 0.98, "air": 1}},
        {"channel": "post", "revenue": -1, "uses": {"west": 1, "on_time": 0.88}},
    ]
    return [{"id": f"r{number}", "options": options} for number in range(count)]


def shipper(air_cap, floor="93% of west", **settings):
    return Pool("p", {"west": {}, "on_time": {"floor": floor}, "air": {"cap": air_cap}}, must_assign=True, **settings)


def test_a_conflict_names_a_share_as_written_and_the_share_that_mends_it(ask):
    found = check(ask, shipper(25), parcels())
    share, cap, _ = found["conflict"]
    assert (share["share"], share["amount"], cap["mended_at"]) == ("93% of west", None, 50)
    assert share["mended_share"] == "90.5% of west"
    assert found["mend"] == [
        {"resource": "on_time", "floor": 93, "mended_at": 90.5, "share": "93% of west", "mended_share": "90.5% of west"}
    ]
    assert (found["lacking"], found["headroom"]) == pytest.approx((2.5, 90.5 / 93 - 1), abs=2e-5)
    assert check(ask, shipper(25, "90.5% of west"), parcels())["feasible"]
    assert "lower on_time from 93% of west to 90.5% of west" in ask("check", shipper(25), parcels())[1]


def test_a_share_has_a_price_and_a_highest_ratio_that_a_sample_does_not_scale(ask):
    pool = shipper(750, requests=1000)
    found = check(ask, pool, parcels())
    on_time = found["resources"]["on_time"]
    assert (on_time["floor"], on_time["floor_share"]) == (None, "93% of west")
    assert (found["bound"], on_time["used"], on_time["price"]) == pytest.approx((-1500, 930, -10), rel=1e-6)
    assert (on_time["highest_share"], found["headroom"]) == pytest.approx((0.955, 95.5 / 93 - 1), abs=2e-5)
    assert "93% of west" in ask("check", pool, parcels())[1]


def test_a_share_of_what_may_be_rejected_can_always_be_met(ask):
    status, output = ask("check", replace(shipper(25), must_assign=False), parcels())
    assert (status, "The floors can all be met, if need be" in output) == (0, True)


def test_a_share_cap_in_a_conflict_gets_the_share_that_mends_it(ask):
    pool = Pool("p", {"all": {}, "promised": {"floor": 40, "cap": "30% of all"}})
    floor, cap = check(ask, pool, payments(0, 100))["conflict"]
    assert (floor["mended_at"], cap["share"]) == (30, "30% of all")
    assert cap["mended_share"] == "40% of all"


def test_a_conflict_names_a_frequency_cap(ask):
    resources = {"a": {"floor": 5, "limits": [{"per": "user", "period": "day", "cap": 2}]}}
    pool, log = Pool("p", resources, start="2026-03-02", end="2026-03-02"), views(1, 1, 1, 2) + views(2, 2, hour=23)
    floor, cap = check(ask, pool, log)["conflict"]
    assert floor["mended_at"] == 4
    assert cap == {"resource": "a", "limit": "cap", "period": "day", "per": "user", "amount": 2, "mended_at": None}
    assert "daily cap per user" in ask("check", pool, log)[1]


@pytest.mark.parametrize(("requests", "used", "words"), [(40, 20, "sample's own requests"), (2, 2, "not checked")])
def test_a_note_says_what_a_sample_cannot_show_of_a_frequency_cap(ask, requests, used, words):
    pool = Pool("p", {"a": {"limits": [{"per": "user", "cap": 1}]}}, requests=requests)
    found = check(ask, pool, views(1, 1, 2, 2))
    assert (found["resources"]["a"]["used"], words in found["notes"][0]) == (used, True)


@pytest.mark.parametrize(("floors", "mended"), [((70, 20, 20), {"c": 10}), ((70, 40, 20), {"b": 30, "c": 0})])
def test_the_mend_lowers_floors_without_priority_first_and_then_the_lowest(ask, floors, mended):
    terms = zip("abc", floors, (1, 2, None), strict=True)
    pool = Pool("p", {name: {"floor": floor, "priority": priority} for name, floor, priority in terms})
    found = check(ask, pool, offers(100, "a", "b", "c"))
    assert {change["resource"]: change["mended_at"] for change in found["mend"]} == pytest.approx(mended, abs=1e-5)


@pytest.mark.parametrize(("floor", "rebate", "earned"), [(300, 400, True), (300, 200, False), (2000, 9000, False)])
def test_a_rebate_is_never_a_conflict_and_scales_with_a_sample(ask, floor, rebate, earned):
    pool = Pool("p", {"all": {}, "promised": {"floor": floor, "rebate": rebate}}, requests=1000)
    found = check(ask, pool, payments(0, 100))
    promised = found["resources"]["promised"]
    assert (found["feasible"], promised["rebate"], promised["rebate_earned"]) == (True, rebate, earned)
    assert found["bound"] == pytest.approx(1000 + earned * (rebate - floor))
    assert ("includes the rebate" if earned else "forgoes the rebate") in ask("check", pool, payments(0, 100))[1]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"floor": "40% of x", "limits": [{"cap": "30% of x"}]}, "is 40% of x, but its further cap is 30% of x"),
        ({"floor": 50, "cap": "10% of x"}, "allows 20 under the cap"),
        ({"floor": "90% of x", "cap": 50}, "needs 90 at the floor"),
        ({"floor": "150% of offers", "max_use": 1}, "no request uses more than 1"),
    ],
)
def test_shares_that_contradict_are_found_without_a_log_unless_they_pay_a_rebate(ask, terms, words):
    base = {"x": {"floor": 100, "cap": 200}}
    found = check(ask, Pool("p", base | {"a": terms}, requests=1000), None)
    assert (found["feasible"], words in found["notes"][0]) == (False, True)
    assert check(ask, Pool("p", base | {"a": terms | {"rebate": 5}}, requests=1000), None)["feasible"] is None


def test_the_further_terms_are_described_without_a_log(ask):
    terms = {"floor": "25% of offers", "rebate": 9, "priority": 1, "limits": [{"per": "user", "cap": 3}]}
    output = " ".join(ask("check", Pool("p", {"a": terms}, requests=9), None)[1].split())
    assert all(words in output for words in ("25% of offers", "rebate 9", "priority 1", "per user"))


@pytest.mark.parametrize("seed", range(16))
def test_the_verdict_and_the_bound_of_any_mix_are_those_of_highs(ask, seed):
    mix = random_mix(seed)
    found, optima = check(ask, mix.pool, mix.records), [highs_optimum(mix, *horizon) for horizon in mix.horizons]
    assert found["feasible"] == (None not in optima)
    assert found["bound"] == (pytest.approx(sum(optima), abs=1e-4) if found["feasible"] else None)
    assert bool(found["conflict"]) == bool(found["mend"] or found["unassigned"]) == (not found["feasible"])
