"""The default policy comes near hindsight with every floor met, in any units, and learns the true response."""

import numpy as np
import pytest

from allocator import Allocator, Pool, hindsight
from allocator.engine import Engine
from allocator.policies.adaptive import policy
from allocator.policies.adaptive.response import estimate_response
from allocator.sequencing.stages import Sample
from testkit.generators import GENERATORS, blends, campaigns, carriers
from testkit.judging import bound_of, program_of, run
from testkit.rescaling import rescaled


@pytest.mark.parametrize("name", sorted(set(GENERATORS) - {"campaigns-wide"}))
def test_every_floor_is_met_near_hindsight(name):
    markets = [GENERATORS[name](10_000, seed).held() for seed in range(40, 44)]
    ratios, missed, broken, _ = zip(*(run(market, bound_of(market)) for market in markets), strict=True)
    assert not any(missed + broken)
    assert np.mean(ratios) >= (0.975 if name == "campaigns" else 0.993)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_change_nothing_that_matters(factor):
    market = carriers(10_000, 1).held()
    bound = bound_of(market)
    plain = run(market, bound)
    for scaled in (
        run(rescaled(market, money=factor), bound * factor),
        run(rescaled(market, resource="on_time", factor=factor), bound),
    ):
        assert scaled.floors_missed == 0
        assert scaled.ratio == pytest.approx(plain.ratio, abs=0.001)


def test_the_estimated_response_is_that_of_nudging_each_price():
    program = program_of(blends(20_000, 1))
    (options,), count = program.blocks, len(program.floor)
    sample = Sample("blends", 0, 20_000, options, program.floor, program.cap, np.full(count, np.inf), False)
    estimate = estimate_response(sample, count)
    amounts = options.amount.reshape(20_000, -1, count)

    def rates(price):
        scores = options.revenue.reshape(20_000, -1) - amounts @ price
        return (amounts[np.arange(20_000), scores.argmax(1)] * (scores.max(1) > 0)[:, None]).mean(0)

    nudges = 0.02 * np.eye(count)
    slopes = np.array([rates(estimate["price"] - nudge) - rates(estimate["price"] + nudge) for nudge in nudges]) / 0.04
    root = np.sqrt(slopes.diagonal())
    np.testing.assert_allclose(estimate["rate"], rates(estimate["price"]), atol=0.005)
    np.testing.assert_allclose(estimate["response"] * estimate["rate"], slopes.diagonal(), rtol=0.5)
    np.testing.assert_allclose(
        estimate["coupling"].reshape(count, count) + np.eye(count), slopes / root / root[:, None], atol=0.15
    )


def test_a_scarce_floor_is_filled_before_its_supply_runs_out():
    rng = np.random.default_rng(0)
    rich, owed = {"channel": "rich", "revenue": 9, "uses": {}}, {"channel": "owed", "revenue": 0, "uses": {"owed": 1}}
    for _ in range(20):
        log = [{"id": n, "options": [rich, owed][: 1 + rare]} for n, rare in enumerate(rng.random(2000) < 0.02)]
        floor = int(0.8 * sum(len(request["options"]) - 1 for request in log))
        allocator = Allocator(Pool("p", {"owed": {"floor": floor}}, requests=2000))
        allocator.decide_many(log)
        assert allocator.status()["resources"]["owed"]["used"] == floor


def test_a_cap_of_a_few_uses_waits_for_good_offers():
    shares = []
    for revenues in np.random.default_rng(0).lognormal(0, 1, (30, 2000)):
        offers = [{"channel": "a", "revenue": revenue, "uses": {"slots": 1}} for revenue in revenues.tolist()]
        allocator = Allocator(Pool("p", {"slots": {"cap": 3}}, requests=2000))
        allocator.decide_many({"id": n, "options": [offer]} for n, offer in enumerate(offers))
        shares.append(allocator.status()["revenue"] / np.sort(revenues)[-3:].sum())
    assert np.mean(shares) > 0.6  # Taking each new best offer from the start would earn 0.15.


def test_drift_shows_as_volatility_and_steady_traffic_does_not():
    def volatility(name):
        market = GENERATORS[name](20_000, 1)
        engine = Engine.start(market.pool)
        engine.push(next(market.blocks()).take(np.arange(16_000)))
        return engine.decider.view.overall["volatility"][0]

    assert volatility("carriers") < 1.2 < 1.6 < volatility("carriers-drift")


@pytest.mark.parametrize("seed", [22, 23])
def test_options_that_tie_in_bulk_do_not_set_the_prices_swinging(seed):
    market = GENERATORS["blends-few"](100_000, seed).held()
    assert run(market, bound_of(market)).ratio > 0.9985


@pytest.mark.parametrize(
    ("terms", "spread", "odd_one"),
    [({}, 2, None), ({"daily_cap": 1e9}, 1, None), ({}, 0, 900), ({}, 0, 1e4), ({"max_use": 100}, 0, None)],
)
def test_uses_of_very_different_sizes_are_priced_by_the_typical_one(terms, spread, odd_one):
    rng = np.random.default_rng(0)
    revenues, uses = rng.uniform(0.1, 1, 6000), rng.lognormal(0, spread, 6000)
    uses[100] = odd_one or uses[100]
    log = [
        {"id": n, "time": 1772323200 + n, "options": [{"channel": "a", "revenue": revenue, "uses": {"budget": use}}]}
        for n, (revenue, use) in enumerate(zip(revenues.tolist(), uses.tolist(), strict=True))
    ]
    pool = Pool("p", {"budget": {"cap": 1000} | terms}, requests=6000)
    allocator = Allocator(pool)
    allocator.decide_many(log)
    assert allocator.status()["revenue"] > 0.985 * hindsight(pool, log).bound


@pytest.mark.parametrize("seed", range(6))
def test_small_daily_contracts_keep_their_prices_from_day_to_day(seed):
    rng = np.random.default_rng(seed)
    terms = {f"r{k}": {"floor": 5} if k % 2 else {"cap": 5} for k in range(10)}

    def options():
        for k in np.flatnonzero(rng.random(10) < 0.15).tolist():
            revenue = rng.uniform(0, 0.9) if k % 2 else rng.uniform(1, 3)
            yield {"channel": f"r{k}", "revenue": float(revenue), "uses": {f"r{k}": 1}}

    house = {"channel": "house", "revenue": 1}
    allocator = Allocator(Pool("p", terms, period="day"))
    allocator.decide_many({"id": n, "time": 1772323200 + 432 * n, "options": [house, *options()]} for n in range(2800))
    days = allocator.status()["periods"]
    # There are 65 floors, and offers can dry up even against odds of 20,000 to 1.
    assert sum(day["floors_missed"] for day in days[1:]) <= 1
    assert [np.sign(resource["price"]) for resource in days[-2]["resources"].values()] == [1, -1] * 5


def test_a_finished_horizon_reports_prices_that_give_the_next_a_warm_start():
    market = GENERATORS["campaigns"](10_000, 1).held()
    cold = Allocator(market.pool)
    cold.decide_many(next(market.tables()))
    prices = {name: resource["price"] for name, resource in cold.status()["resources"].items()}
    warm = Allocator(market.pool, prices=prices)
    warm.decide_many(next(market.tables()))
    assert warm.status()["revenue"] > 1.001 * cold.status()["revenue"]
    assert warm.status()["floors_missed"] == 0


def test_a_pool_too_large_for_its_samples_earns_more_by_guessing_its_slopes(monkeypatch):
    monkeypatch.setattr(policy, "LARGEST_SAMPLE", 500)
    market = campaigns(40_000, 41, count=2000).held()
    guessed = run(market, 1.0)
    monkeypatch.setattr(policy, "MIN_SAMPLE_PER_RESOURCE", 0)
    assert guessed.ratio > 1.005 * run(market, 1.0).ratio
    assert not guessed.floors_missed
