"""Each kernel of the counted method agrees with the equations of docs/adaptive.md, stated here in plain NumPy."""

import numpy as np
import pytest
from pytest import approx

from allocator import Pool
from allocator.decision.decider import Decider
from allocator.policies.adaptive import steering, tail, targets
from allocator.requests.options import Options

HORIZON = 10_000


def view_of(terms, seen=0, used=0.0, /, must_assign=False, **fields):
    """Return the view of a pool of three resources, and the first one's state, with these fields set."""
    decider = Decider(Pool("p", {"a": terms, "b": {}, "c": {}}, requests=HORIZON, must_assign=must_assign))
    decider.start()
    view = decider.view
    # Outside Numba, only a record array has its fields as attributes.
    names = "accounts", "totals", "resources", "overall"
    view = view._replace(**{name: getattr(view, name).view(np.recarray) for name in names})
    view.totals.seen, view.totals.left, view.overall.age = seen, HORIZON - seen, seen
    view.totals.must_assign, view.accounts.used[0] = must_assign, used
    for name, value in fields.items():
        view.resources[name][0] = value
    return view, view.resources[0]


def test_the_statistics_are_the_moments_of_all_requests_however_they_are_batched():
    rng = np.random.default_rng(0)
    offered = rng.uniform(1, 3, 500) * (rng.random(500) < 0.6)
    taken, (_, own), offers = offered * (rng.random(500) < 0.3), view_of({}), [2.0, 1.5, 3.0, 2.5]
    for batch, offer in zip(np.split(np.arange(500), [1, 40, 300]), offers, strict=True):
        own.offered, own.offered_squares = offered[batch].sum(), (offered[batch] ** 2).sum()
        own.taken, own.taken_squares = taken[batch].sum(), (taken[batch] ** 2).sum()
        steering.update_statistics(own, len(batch), offer)
    unit = np.mean(offers)
    assert (own.unit, own.use_mean, own.supply) == approx((unit, taken.mean(), np.append(offered, unit).mean()))
    assert (own.variance, own.supply_square) == approx((taken.var() + unit**2 / 501, np.mean(offered**2)))
    assert own.unit_spread == approx(np.abs(offers - np.cumsum(offers) / [1, 2, 3, 4]).max())


@pytest.mark.parametrize(("error_sum", "closing"), [(0, 0), (30, 0), (45, 1.5), (900, 0)])
def test_the_rate_follows_its_error_and_faster_under_drift(error_sum, closing):
    _, own = view_of({}, unit=2, rate=0.2, taken=14, variance=0.4, supply=1, error_sum=error_sum)
    variances = steering.update_rate(own, 50, 1000, 9000, 0.2, 1000, closing)
    gain, error = 0.7 / 1010 + closing / 9010 + 1 / 50_000, 14 - 50 * 0.2
    errors = (error_sum + error) / (1 + 4 * gain * 50)
    expected = 8 * gain * errors**2 / 0.4
    gain *= 1 + np.clip((expected - 6) * 1000 / 1200, 0, 8)
    assert (variances, own.rate, own.taken) == approx((expected, 0.2 + gain * error / (1 + gain * 25), 0))


@pytest.mark.parametrize("price", [-2, -0.1, 0, 0.1, 2])
@pytest.mark.parametrize("rate", [0.05, 0.25, 0.6])
def test_the_price_minimises_the_dual_of_the_linear_model(price, rate):
    _, own = view_of({}, base_price=price, rate=rate, min_rate=0.2, max_rate=0.3, supply=1)
    prices = np.linspace(-6, 6, 12_001)
    dual = 0.1 * (prices - price) ** 2 / 2 - rate * prices + np.where(prices > 0, 0.3, 0.2) * prices
    assert steering.fitting_price(own, 0.1, 0.0) == approx(prices[dual.argmin()], abs=1e-3)
    noisy = price + np.linspace(-0.8, 0.8, 4001)  # Softness averages the price over a uniform error.
    mean = np.mean(np.maximum(noisy + (rate - 0.3) / 0.1, 0) + np.minimum(noisy + (rate - 0.2) / 0.1, 0))
    assert steering.fitting_price(own, 0.1, 0.8) == approx(mean, abs=1e-3)


def test_a_change_of_price_moves_the_rates_by_a_column_of_the_hessian():
    view, _ = view_of({})
    coupling, root = np.array([[0, -0.3, 0.2], [-0.3, 0, -0.5], [0.2, -0.5, 0]]), np.array([1.0, 2.0, 0.5])
    view.table[:], view.resources.root_slope = coupling.ravel(), root
    steering.shift_rates(view, 1, 0.25)
    assert view.resources.rate == approx(-((coupling + np.eye(3)) * np.outer(root, root)) @ [0, 0.25, 0])


@pytest.mark.parametrize(("used", "supply", "packing"), [(1000, 0.9, 0), (1000, 0.34, 1), (200, 0.3, 0), (3500, 1, 1)])
def test_the_targets_are_what_is_left_of_the_contract_with_a_reserve(used, supply, packing):
    view, own = view_of({"floor": 3000, "cap": 4000}, 4000, used, unit=1, supply=supply, variance=0.2)
    targets.set_target_rates(own, view.accounts[0], view.totals[0], 3000, packing)
    need, large, high = max(3000 - used, 0), 3000 / 5000, (4000 - used) / (6000 + 2 * packing * HORIZON / 3000)
    room = max(supply - need / 6000, 0.02 * supply)
    reserve = large * 50 * 0.2 / room
    low = min((need + reserve) / 6000, max(high, need / 6000), need / 6000 + 0.35 * room, supply) * (need > 0)
    assert (own.min_rate, own.max_rate) == approx((low, max(low, high)))


@pytest.mark.parametrize(
    ("floor", "used", "seen", "supply"), [(3, 1, 500, 0.004), (90, 0, 900, 0.02), (90, 60, 8000, 0.03)]
)
def test_urgency_is_a_power_of_the_odds_wanted_over_the_odds_that_the_supply_suffices(floor, used, seen, supply):
    view, own = view_of({"floor": floor}, seen, used, unit=1, supply=supply, supply_mean=supply, supply_square=supply)
    own.seen, later, need = seen, HORIZON - seen - 1, floor - used
    odds = 2 * (np.sqrt(supply * later) - np.sqrt(need)) ** 2 * supply / (supply - supply**2 + 1 / (seen + 1))
    wanted = 9 * (1 + min(later / (seen + 1), max(3.5, 300 / floor**2)))
    expected = (1 + need / floor + floor**-0.5) * min(wanted / odds, 2.5) ** 12
    assert targets.floor_urgency(view, 0) == approx(expected)


@pytest.mark.parametrize("must_assign", [False, True])
def test_a_bid_is_the_price_at_which_the_choice_changes(must_assign):
    rng, (view, _) = np.random.default_rng(1), view_of({}, must_assign=must_assign)
    view.resources.base_price = prices = np.array([9.0, 0.5, -0.3])
    for _ in range(20):
        amounts, revenue = rng.uniform(0.5, 2, (4, 3)), rng.normal(0, 2, 4)
        amounts[:, 0] = [1.5, 1.5, 0, 0]
        option, resource = np.nonzero(amounts)
        options = Options(np.array([0, 4]), revenue, np.searchsorted(option, range(5)), resource, amounts[amounts > 0])
        scores = revenue - amounts @ [tail.bid(view, options, 0, 0), *prices[1:]]
        assert scores[:2].max() == approx(scores[2:].max(initial=-np.inf if must_assign else 0))


@pytest.mark.parametrize("rate", [0.0005, 0.002])
def test_the_tail_price_is_the_quantile_of_pareto_bids(rate):
    prices = []
    for bids in np.random.default_rng(0).random((20, 4000)) ** -0.25 - 1:
        _, own = view_of({}, unit=1, supply=1, max_rate=rate, watched=4000)
        for bid in bids.tolist():
            if bid > own.threshold:
                tail.add_bid(own, bid, 1.0)
        prices.append(tail.tail_price(own))
    assert np.mean(prices) == approx((0.8 * rate) ** -0.25 - 1, rel=0.1)


def test_an_update_is_a_newton_step_on_the_error_in_use():
    """A cap on course at a price of 2 takes 4 more than its rate. The slope is 0.5 × 0.1."""
    moments = {"use_mean": 0.1, "mean_square": 0.1, "supply_mean": 1, "supply_square": 1, "slope_rate": 0.1}
    latest = {"seen": 3980, "moved_at": 3980, "moves": 99, "offered": 20, "taken": 6, "taken_squares": 6}
    model = {"unit": 1, "base_price": 2, "rate": 0.1, "response": 0.5, "best_yield": 9}
    view, own = view_of({"cap": 1000}, 4000, 404, **moments, **latest, **model)
    view.overall.revenue_sum = view.overall.revenue_count = 4000
    steering.steer(view, 0, 1.0)
    assert own.price - 2 == approx(4 * (0.7 / 4000 + 1 / 50_000 + 1 / 6000) / 0.05, rel=0.02)
    assert own.rate == approx(596 / 6000)
