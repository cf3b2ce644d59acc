"""Floors and caps that are shares: of another resource, of the offers, and of the requests to within one use."""

from collections import Counter

import numpy as np
import pytest

from allocator import Allocator, BadRecord, Pool
from tests.markets import used_by
from tests.unit.decision.further.logs import either_horizon, horizon, log_of, option
from tests.unit.sequencing.logs import Run, adjust, amend, at, evenly, requests_at

REGIONS = ("north", "south", "east", "west")


@either_horizon
def test_each_region_gets_its_share_on_time_at_99_percent_of_the_bound(timed):
    rng, carriers = np.random.default_rng(5), {"fast": (12, 0.97), "usual": (11, 0.95), "cheap": (8.5, 0.87)}

    def options(*_):
        region, size = str(rng.choice(REGIONS, p=[0.4, 0.3, 0.2, 0.1])), rng.lognormal(0, 0.3)
        costs = {name: -cost * size * rng.lognormal(0, 0.1) for name, (cost, _) in carriers.items()}
        return [option(name, costs[name], **{region: 1, f"on_time_{region}": p}) for name, (_, p) in carriers.items()]

    resources = {name: {} for name in REGIONS} | {f"on_time_{name}": {"floor": f"93% of {name}"} for name in REGIONS}
    pool = Pool("p", resources, must_assign=True, **horizon(timed, 10_000, 14))
    run = Run(pool, log_of(rng, 10_000, 14, options), bound=True)
    assert all(run.used(f"on_time_{name}") >= 0.93 * run.used(name) for name in REGIONS)
    assert run.status["floors_missed"] == 0
    assert 0.99 <= run.status["ratio"] <= 1


def payments(rng, *, whole):
    amounts = rng.lognormal(4, 0.8, 3000).round(2).tolist()

    def options(j, _):
        counted = {"value": amounts[j]} if whole else {}
        plain = option("plain", -0.02 * amounts[j], **counted)
        return [plain, option("promised", -0.025 * amounts[j], promised=amounts[j], **counted)]

    return log_of(rng, 3000, 10, options)


@either_horizon
@pytest.mark.parametrize("seed", range(3))
def test_a_processor_promised_30_percent_of_the_value_gets_30_to_31(timed, seed):
    resources = {"value": {}, "promised": {"floor": "30% of value"}}
    pool = Pool("p", resources, must_assign=True, **horizon(timed, 3000, 10))
    run = Run(pool, payments(np.random.default_rng(seed), whole=True))
    assert 0.30 <= run.used("promised") / run.used("value") <= 0.31
    assert run.status["resources"]["promised"]["floor"] == pytest.approx(0.3 * run.used("value"))
    assert run.status["warnings"] == []


def test_a_bare_share_of_a_resource_counted_in_money_gets_a_warning_unless_max_use_shows_it_is_meant():
    log = payments(np.random.default_rng(0), whole=False)
    (warning,) = Run(Pool("p", {"promised": {"floor": "30%"}}, requests=3000, must_assign=True), log).status["warnings"]
    assert "is of the count of requests" in warning
    assert '"30% of value"' in warning
    meant = Pool("p", {"promised": {"floor": "30%", "max_use": 1e6}}, requests=3000, must_assign=True)
    assert Run(meant, log).status["warnings"] == []


@pytest.mark.parametrize("listed_only_when_live", [False, True])
def test_a_quarter_of_the_offers_in_a_flight_of_ten_days(listed_only_when_live):
    rng, flight = np.random.default_rng(2), []

    def options(_, hour):
        flight.append(240 <= hour < 480)
        sponsor = [option("sponsor", 0, sponsor=1)] * (flight[-1] or not listed_only_when_live)
        return [option("exchange", rng.uniform(0.5, 3)), *sponsor]

    sponsor = {"floor": "25% of offers", "start": at(240), "end": at(480)}
    run = Run(Pool("p", {"sponsor": sponsor}, start=at(0), end=at(720)), log_of(rng, 6000, 30, options), bound=True)
    assert 0.25 <= run.used("sponsor") / sum(flight) <= 0.26
    assert run.status["resources"]["sponsor"]["floor"] == sum(flight) / 4
    assert (run.status["floors_missed"], run.status["warnings"]) == (0, [])
    assert run.status["ratio"] > 0.99


def test_a_share_that_weekends_lower_is_saved_up_for_on_weekdays():
    rng = np.random.default_rng(1)

    def options(_, hour):
        fast = [option("fast", -1 - rng.uniform(0.1, 1), parcels=1, on_time=0.99)] * (hour % 168 < 120)
        return [option("slow", -1, parcels=1, on_time=0.8), *fast]

    resources = {"parcels": {}, "on_time": {"floor": "90% of parcels"}}
    run = Run(Pool("p", resources, must_assign=True, **horizon(True, 6000, 21)), log_of(rng, 6000, 21, options))
    assert 0.9 <= run.used("on_time") / 6000 <= 0.905


@either_horizon
def test_a_share_of_a_rival_holds_that_rival_back(timed):
    log = requests_at(evenly(3000, 0, 240), big=(1, 3), small=(0, 1))
    run = Run(Pool("p", {"big": {}, "small": {"floor": "50% of big"}}, **horizon(timed, 3000, 10)), log, bound=True)
    assert run.used("small") >= run.used("big") / 2
    assert run.status["ratio"] > 0.98


@pytest.mark.parametrize("policy", ["adaptive", "greedy", "dual-descent"])
@pytest.mark.parametrize("base", ["all", "offers"])
def test_a_share_cap_holds_at_every_request_to_within_one_use(policy, base):
    rng = np.random.default_rng(0)
    log = log_of(rng, 1000, 5, lambda *_: [option("a", rng.uniform(2, 4), a=1, all=1), option("b", 1, all=1)])
    run = Run(Pool("p", {"all": {}, "a": {"cap": f"30% of {base}"}}, policy=policy, **horizon(True, 1000, 5)), log)
    assert (np.cumsum(run.served("a")) < 0.3 * np.arange(1, 1001) + 1).all()
    assert run.used("a") >= 290
    assert run.status["caps_broken"] == 0


def test_a_daily_share_is_of_each_days_base():
    rng = np.random.default_rng(0)
    log = log_of(rng, 2000, 5, lambda *_: [option("a", 0, a=1, all=1), option("b", rng.uniform(1, 2), all=1)])
    pool = Pool("p", {"all": {}, "a": {"limits": [{"period": "day", "floor": "20% of all"}]}}, **horizon(True, 2000, 5))
    run, days = Run(pool, log), [record["time"][:10] for record in log]
    served = Counter(day for day, is_served in zip(days, run.served("a"), strict=True) if is_served)
    assert all(0.2 * count - 1 < served[day] < 0.23 * count for day, count in Counter(days).items())
    (limit,) = run.status["resources"]["a"]["limits"]
    assert (limit["floor_share"], limit["windows"], limit["floors_missed"]) == ("20% of all", 5, 0)


def test_a_share_that_cannot_be_met_is_reported_missed():
    log = log_of(np.random.default_rng(0), 200, 2, lambda *_: [option("only", 1, parcels=1, on_time=0.8)])
    resources = {"parcels": {}, "on_time": {"floor": "90% of parcels"}}
    status = Run(Pool("p", resources, must_assign=True, **horizon(True, 200, 2)), log).status
    assert (status["floors_missed"], status["resources"]["on_time"]["floor"]) == (1, 180)


@pytest.mark.parametrize("shares", [(80, 20), (50, 30, 20)])
@pytest.mark.parametrize("settings", [{"period": "day"}, {"requests": 4985}])
def test_an_exact_split_refuses_nothing_and_misses_nothing(shares, settings):
    resources = {f"c{share}": {"floor": f"{share}%", "cap": f"{share}%"} for share in shares}
    options = [option(name, 1 - place / 10, **{name: 1}) for place, name in enumerate(resources)]
    log = log_of(np.random.default_rng(0), 4985, 5, lambda *_: options)
    run = Run(Pool("p", resources, must_assign=True, **settings), log)
    assert [run.status[key] for key in ("unassigned", "floors_missed", "caps_broken", "warnings")] == [0, 0, 0, []]
    if "period" in settings:
        in_a_hundred = np.convolve(run.served(f"c{shares[0]}"), np.ones(100), "valid")
        assert np.abs(in_a_hundred - shares[0]).max() <= 5


def test_a_share_that_lacks_a_whole_use_is_missed():
    def missed(served):
        log = requests_at(range(served), a=(1, 1)) + requests_at(range(served, 20), seed=1, b=(1, 1))
        return Run(Pool("p", {"a": {"floor": "52%"}, "b": {}}, requests=20), log).status["floors_missed"]

    assert (missed(10), missed(9)) == (0, 1)


def test_an_amended_share_of_a_resource_covers_the_horizon_and_one_of_offers_starts_then():
    rng = np.random.default_rng(0)
    options = [option("a", 0, a=1, all=1), option("b", 0, b=1, all=1), option("x", 1, all=1)]
    log = log_of(rng, 1000, 5, lambda *_: options)
    events = [amend("new", a={"floor": "20% of all"}, b={"floor": "20% of offers"}), adjust("more", all=100)]
    allocator = Allocator(Pool("p", {"all": {}, "a": {}, "b": {}}, requests=1000))
    assignments = allocator.decide_many([*log[:500], *events, *log[500:]])
    used = used_by(log, [{"id": each.id, "channel": each.channel} for each in assignments])
    assert 220 <= used["a"] <= 226
    assert 100 <= used["b"] <= 106


def test_an_explanation_has_the_shares_price_and_names_its_cap():
    options = [option("capped", 3, capped=1), option("owed", 0, owed=1), option("x", 1)]
    resources = {"capped": {"cap": "10% of offers"}, "owed": {"floor": "50% of offers"}}
    log = log_of(np.random.default_rng(0), 200, 1, lambda *_: options)
    assignments = Allocator(Pool("p", resources, requests=200), explain=True).decide_many(log)
    greedy = Allocator(Pool("p", resources, requests=200, policy="greedy"), explain=True).decide_many(log)
    assert greedy[1].explain[0]["blocked_by"] == "capped"
    assert all(each.explain[1]["score"] >= each.explain[2]["score"] for each in assignments if each.channel == "owed")
    plain = Allocator(Pool("p", resources, requests=200)).decide_many(log)
    assert [each.channel for each in assignments] == [each.channel for each in plain]


def test_a_large_use_on_an_earlier_day_excuses_no_shortfall_and_earns_no_rebate():
    log = [{"id": "big", "time": at(1), "options": [option("a", 1, a=5000, all=5000)]}]
    log += [{"id": n, "time": at(25 + n), "options": [option("a", 1, a=10, all=100)]} for n in range(10)]
    resources = {"all": {}, "a": {"floor": "30% of all", "rebate": 7, "penalty": 1}}
    periods = Run(Pool("p", resources, period="day", must_assign=True), log).status["periods"]
    assert [(each["floors_missed"], each["penalties"], each["rebates"]) for each in periods] == [(0, 0, 7), (1, 200, 0)]


def test_no_resource_may_take_the_name_offers_from_a_share():
    allocator = Allocator(Pool("p", {"a": {"floor": "9% of offers"}}, requests=9))
    with pytest.raises(BadRecord, match="Choose another name"):
        allocator.decide(amend("clash", offers={}))


@either_horizon
def test_a_share_cap_keeps_room_for_the_requests_that_have_no_other_way(timed):
    rng = np.random.default_rng(0)

    def options(j, _):
        dearer = [option("dearer", -1.25, all=1)] * (j < 20 or rng.random() < 0.6)
        return [option("cheap", -1, cheap=1, all=1), *dearer]

    pool = Pool("p", {"all": {}, "cheap": {"cap": "60% of all"}}, must_assign=True, **horizon(timed, 4000, 10))
    run = Run(pool, log_of(rng, 4000, 10, options))
    assert run.status["unassigned"] <= 2
    assert run.used("cheap") >= 0.59 * 4000


@either_horizon
@pytest.mark.parametrize(
    "resources",
    [{"a": {"floor": 150, "cap": "10% of b"}, "b": {}}, {"a": {"floor": "50% of b"}, "b": {"floor": 1000}}],
)
def test_a_floor_is_met_with_the_share_that_ties_it_to_another_resource(timed, resources):
    log = requests_at(evenly(4000, 0, 240), a=(0, 0.5), b=(0, 0.5), x=(0.5, 3))
    status = Run(Pool("p", resources | {"x": {}}, **horizon(timed, 4000, 10)), log, bound=True).status
    assert (status["floors_missed"], status["caps_broken"]) == (0, 0)
    assert status["ratio"] > 0.9


@either_horizon
@pytest.mark.parametrize("pays", [0, 5])
def test_a_share_whose_cap_equals_its_floor_takes_the_cheap_requests(timed, pays):
    resources = {"a": {"floor": "25% of offers", "cap": "25% of offers"}, "x": {}}
    run = Run(
        Pool("p", resources, **horizon(timed, 4000, 10)), requests_at(evenly(4000, 0, 240), a=(pays, pays), x=(0, 3))
    )
    assert (run.used("a"), run.status["floors_missed"]) == (1000, 0)
    assert run.status["revenue"] - 1000 * pays > 1.1 * 3000 * 1.5  # Taking every fourth request would earn 3000 × 1.5.
