"""The bound under amendments and adjustments of the further terms, and what it says where it relaxes one."""

import pytest

from allocator import Pool, hindsight
from allocator.analysis import frequency_rows, share_rows
from allocator.analysis.horizon_programs import PART_OF_A_REBATE
from allocator.lp import rebates
from tests.unit.sequencing.logs import Run, adjust, amend, at, evenly, request, requests_at


def payments(first, count, revenue=0, hour=1):
    """Return requests that earn 1 on the plain channel, and `revenue` on the promised one."""
    options = [
        {"channel": "plain", "revenue": 1, "uses": {"all": 1}},
        {"channel": "promised", "revenue": revenue, "uses": {"all": 1, "promised": 1}},
    ]
    return [{"id": f"r{number}", "time": at(hour), "options": options} for number in range(first, first + count)]


def views(*users, hour=1):
    return [request(f"{hour}-{n}", at(hour), a=1) | {"attributes": {"user": user}} for n, user in enumerate(users)]


def bound(resources, log, **settings):
    """Return the bound, and the warnings about it."""
    pool = Pool("p", resources, policy="greedy", start="2026-03-02", end="2026-03-03", **settings)
    run = Run(pool, log, bound=True)
    assert not run.dead_letters
    return pytest.approx(run.status["bound"], rel=1e-4), [w for w in run.status["warnings"] if "hindsight bound" in w]


@pytest.mark.parametrize(
    ("before", "change", "expected"),
    [
        ({}, {"floor": "30% of all"}, 70),
        ({}, {"floor": "30% of offers"}, 88),
        ({}, {"limits": [{"floor": "30% of all"}]}, 88),
        ({"floor": "10% of offers"}, {"floor": "30% of offers"}, 70),
        ({"floor": "10% of all"}, {"floor": "30% of offers"}, 88),
        ({"floor": "30% of all"}, {"floor": None}, 100),
    ],
)
def test_an_amended_share_counts_from_then_on_unless_its_count_is_known(before, change, expected):
    log = [*payments(0, 60), amend("e", promised=change), *payments(60, 40)]
    assert bound({"all": {}, "promised": before}, log, must_assign=True) == (expected, [])


def test_an_adjustment_counts_in_the_base_as_in_the_use():
    log = [*payments(0, 100), adjust("e", all=50, promised=5)]
    assert bound({"all": {}, "promised": {"floor": "30% of all"}}, log, must_assign=True) == (60, [])


@pytest.mark.parametrize(
    ("before", "event", "expected"),
    [
        ({"cap": "50% of all"}, amend("e", promised={"cap": "10% of all"}), 150),
        ({"cap": "50% of all"}, adjust("e", promised=30), 150),
        ({}, amend("e", promised={"cap": "10% of all"}), 200),
    ],
)
def test_a_share_cap_that_tightens_is_held_at_its_loosest_with_a_warning(before, event, expected):
    log = [*payments(0, 100, revenue=2), event]
    assert bound({"all": {}, "promised": before}, log) == (expected, [share_rows.LOOSENED])


def test_terms_whose_windows_span_periods_are_relaxed_with_a_warning():
    shares = {"all": {}, "promised": {"limits": [{"period": "week", "floor": "30% of all"}]}}
    assert bound(shares, payments(0, 10), period="day") == (10, [share_rows.SPANNING])
    capped = {"a": {"limits": [{"period": "week", "per": "user", "cap": 1}]}}
    assert bound(capped, views(1, 1) + views(1, 1, hour=25), period="day") == (2, [frequency_rows.SPANNING])


def test_a_frequency_cap_that_an_amendment_adds_counts_from_then():
    log = [*views(1, 1, 1), amend("e", a={"limits": [{"per": "user", "cap": 1}]}), *views(1, 1, 2, hour=2)]
    assert bound({"a": {}}, log) == (5, [])
    lowered = {"a": {"limits": [{"per": "user", "cap": 2}]}}
    assert bound(lowered, log) == (3, [frequency_rows.LOOSENED])


@pytest.mark.parametrize(("limit", "most"), [("MOST_ROWS", 2), ("MOST_OFFERS", 6)])
def test_frequency_caps_with_too_many_values_are_left_out_with_a_warning(monkeypatch, limit, most):
    capped, log = {"a": {"limits": [{"per": "user", "cap": 1}]}}, views(1, 1, 2, 2, 3, 4)
    monkeypatch.setattr(frequency_rows, limit, most)
    assert bound(capped, log) == (4, [])
    monkeypatch.setattr(frequency_rows, limit, most - 1)
    assert bound(capped, log) == (6, [frequency_rows.TOO_MANY])


def test_the_bound_and_the_ratio_are_net_of_rebates(monkeypatch):
    pool = Pool("p", {"all": {}, "promised": {"floor": 10, "rebate": 50}}, requests=20, policy="greedy")
    status = Run(pool, payments(0, 20, revenue=2), bound=True).status
    assert (status["rebates"], status["bound"], status["ratio"]) == pytest.approx((50, 90, 1), rel=1e-4)
    out_of_reach = {"all": {}, "promised": {"floor": 40, "rebate": 100}}
    assert bound(out_of_reach, payments(0, 20)) == (20, [])
    monkeypatch.setattr(rebates, "MOST_NODES", 1)
    assert bound(out_of_reach, payments(0, 20)) == (50, [PART_OF_A_REBATE])


def test_a_share_has_its_resources_shadow_price():
    pool = Pool("p", {"all": {}, "promised": {"floor": "30% of all"}}, must_assign=True)
    best = hindsight(pool, payments(0, 100, revenue=0.25))
    assert (best.used["promised"], best.prices["promised"]) == pytest.approx((30, -0.75), rel=1e-5)


def test_a_pace_that_an_extension_changed_is_left_out_with_a_warning():
    log = requests_at(evenly(200, 0, 40), a=(2, 2)) + requests_at(evenly(200, 40, 96), seed=1, a=(1, 1))
    log.insert(200, {"id": "e", "extend": "2026-03-05"})
    expected, (warning,) = bound({"a": {"cap": 100, "pacing": "even"}}, log)
    assert (expected, "pacing" in warning) == (200, True)
