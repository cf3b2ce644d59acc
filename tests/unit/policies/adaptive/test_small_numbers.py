"""In a counted horizon, the default policy serves rare caps, scarce floors, short logs and equal channels well."""

from collections import Counter

import numpy as np
import pytest

from allocator import Allocator, Pool
from allocator.engine import Engine
from testkit.generators import machines, niches, sponsorship
from testkit.judging import bound_of, result_of, run


@pytest.mark.parametrize(("slots", "spread"), [(12, 1.1), (4, 0.8), (40, 1.3), (12, 0.1)])
def test_a_rare_cap_goes_to_the_highest_bids(slots, spread):
    markets = [sponsorship(6000, seed, slots=slots, spread=spread).held() for seed in range(5)]
    results = [run(market, bound_of(market)) for market in markets]
    assert np.mean([result.ratio for result in results]) > 0.9
    assert not any(result.floors_missed for result in results)


def test_a_rare_cap_with_equal_bids_does_not_wait_for_the_end():
    allocator = Allocator(Pool("p", {"a": {"cap": 10}}, requests=2000))
    allocator.decide_many({"id": n, "options": [{"channel": "a", "revenue": 1, "uses": {"a": 1}}]} for n in range(1000))
    assert allocator.status()["resources"]["a"]["used"] >= 5


@pytest.mark.parametrize(("count", "largest", "owed"), [(20, 80, 0.85), (30, 8, 0.9), (12, 40, 0.7)])
def test_scarce_floors_are_met(count, largest, owed):
    markets = (niches(6000, seed, count=count, largest=largest, owed=owed) for seed in range(8))
    assert not any(run(market, 1.0).floors_missed for market in markets)


@pytest.mark.parametrize(("requests", "count", "least"), [(1600, 20, 0.975), (900, 10, 0.965)])
def test_a_short_log_with_tight_caps_is_all_placed_near_hindsight(requests, count, least):
    ratios = []
    for market in (machines(requests, seed, count=count).held() for seed in range(6)):
        engine = Engine.start(market.pool)
        engine.push(next(market.blocks()))
        assert engine.decider.view.totals[0]["assigned"] == requests
        ratios.append(result_of(engine, bound_of(market)).ratio)
    assert np.mean(ratios) > least


@pytest.mark.parametrize("must_assign", [False, True])
@pytest.mark.parametrize(
    ("terms", "shares"),
    [
        ([{"cap": 30}] * 3, [10, 10, 10]),
        ([{"cap": 400}] * 5, [80] * 5),
        ([{"cap": 60}, {"cap": 120}], [20, 40]),
        ([{"floor": 3}] * 3, [20, 20, 20]),
    ],
)
def test_equal_channels_share_the_requests_by_the_size_of_their_contracts(terms, shares, must_assign):
    resources = dict(zip("abcde", terms, strict=False))
    options = [{"channel": name, "revenue": 1, "uses": {name: 1}} for name in resources]
    allocator = Allocator(Pool("p", resources, requests=sum(shares), must_assign=must_assign))
    answers = allocator.decide_many({"id": n, "options": options} for n in range(sum(shares)))
    counts = Counter(answer.channel for answer in answers)
    assert [counts[name] for name in resources] == pytest.approx(shares, abs=2)


@pytest.mark.parametrize("floor", [90, 500])
def test_the_price_of_an_urgent_floor_is_no_more_than_what_it_costs(floor):
    owed, rich = {"channel": "a", "revenue": 1, "uses": {"a": 1}}, {"channel": "b", "revenue": 4, "uses": {}}
    allocator, prices = Allocator(Pool("p", {"a": {"floor": floor}}, requests=1000, must_assign=True)), []
    for start in range(0, 1000, 50):
        allocator.decide_many({"id": n, "options": [rich, owed][: 1 + (n % 10 == 0)]} for n in range(start, start + 50))
        prices.append(allocator.status()["resources"]["a"]["price"])
    assert -3 <= min(prices) <= prices[-1] < -2
