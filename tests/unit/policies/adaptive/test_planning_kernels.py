"""The planner's kernels agree with the equations of docs/planning.md, stated plainly in NumPy."""

import numba
import numpy as np
import pytest

from allocator import Pool
from allocator.decision.decider import Decider
from allocator.forecast.traffic import TrafficCurve
from allocator.kernels.structured_arrays import zeros_of
from allocator.policies.adaptive.planning import evidence, supply
from allocator.policies.adaptive.planning.plan_fields import PlannedLimit
from allocator.policies.adaptive.planning.plan_program import typical_gap
from allocator.policies.adaptive.planning.tracking import draw_option, limit_price
from allocator.policies.view import Account
from allocator.requests.options import Options, offsets


def options_of(revenue, amounts):
    """Return the options of `revenue[request, option]` and `amounts[request, option, resource]`."""
    (requests, each), used = revenue.shape, amounts > 0
    resource = np.nonzero(used)[2].astype(np.int32)
    return Options(
        offsets(np.full(requests, each)), revenue.ravel(), offsets(used.sum(2).ravel()), resource, amounts[used]
    )


@pytest.fixture
def dense():
    rng = np.random.default_rng(0)
    return rng.normal(1, 1, (200, 4)), rng.random((200, 4, 3)) * (rng.random((200, 4, 3)) < 0.4)


def test_a_limits_price_follows_its_deviation_from_the_plan():
    rng, count = np.random.default_rng(0), 2000
    plan, line = zeros_of(PlannedLimit, count), zeros_of(Account, count)
    spans = {"to_use": (100, 200), "use": (50, 100), "use_drop": (0, 50), "slope": (20, 200), "learning": (0, 0.01)}
    spans |= {"cap_price": (-1, 1), "floor_price": (-1, 1), "floor": (0, 300), "unit": (0.5, 2), "worth": (0.5, 2)}
    spans |= {"supply": (200, 400), "supply_drop": (0, 100), "variance": (200, 900), "variance_drop": (0, 100)}
    spans |= {"used": (0, 20), "level_variance": (0, 0.01), "span": (0.5, 1), "lowest": (-3, -1), "highest": (1, 3)}
    for name, span in spans.items():
        plan[name] = rng.uniform(*span, count)
    plan["optional"], line["used"], passed = rng.random(count) < 0.3, rng.uniform(0, 200, count), rng.random(count)

    part, need = np.minimum(passed / plan["span"], 1), np.maximum(plan["floor"] - line["used"], 0)
    use, mean, variance = (plan[name] - part * plan[f"{name}_drop"] for name in ("use", "supply", "variance"))
    gain = (plan["to_use"] + plan["unit"]) / (plan["slope"] * (use + plan["unit"])) + plan["learning"]
    move = gain * (line["used"] - plan["used"] - (plan["to_use"] - use))
    shadow = np.maximum(plan["cap_price"] + move, 0) + (need > 0) * np.minimum(plan["floor_price"] + move, 0)
    shadow = np.clip(shadow, plan["lowest"], plan["highest"])
    odds = 2 * np.maximum(mean**0.5 - need**0.5, 1e-9) ** 2 * mean / (variance + plan["level_variance"] * mean**2)
    urgency = (need > 0) * np.minimum(9 / odds, 2.5) ** 12
    paid, missing = shadow - plan["worth"] * urgency, need / plan["floor"]
    expected = np.where(plan["optional"], np.maximum(paid, plan["lowest"]), paid * (1 + missing * (urgency > 1)))

    compiled = numba.njit(lambda plan, line, passed, k: limit_price(plan[k], line[k], 0.0, passed[k], 0.0))
    np.testing.assert_allclose([compiled(plan, line, passed, k) for k in range(count)], expected, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(plan["price"], shadow, atol=1e-12)
    assert 0.1 < np.mean(urgency > 1) < 0.9


@pytest.mark.parametrize("must_assign", [False, True])
def test_draws_split_near_ties_as_the_projection_onto_the_simplex_does(dense, must_assign):
    (revenue, amounts), prices = dense, np.array([1.0, -0.5, 2.0])
    options, pool = options_of(*dense), Pool("p", {name: {} for name in "abc"}, period="day", must_assign=must_assign)
    view = Decider(pool).view
    view.resources["price"], view.overall["temperature"] = prices, 1.5
    for request in range(8):
        scores = np.append(revenue[request] - amounts[request] @ prices, -1e9 if must_assign else 0) / 1.5
        level = np.max((np.cumsum(np.sort(scores)[::-1]) - 1) / np.arange(1, 6))
        draws = [draw_option(view, options, 4 * request, 4 * request + 4) for _ in range(100)]
        shares = np.bincount([drawn % 4 if drawn >= 0 else 4 for drawn in draws], minlength=5) / 100
        np.testing.assert_allclose(shares, np.maximum(scores - level, 0), atol=0.025)


def test_a_request_supplies_each_row_with_its_largest_offer(dense):
    options, offers = options_of(*dense), np.zeros((200, 3))
    largest = np.zeros(len(options.amount))
    supply._keep_largest_offers(options, np.full(3, -1), largest)
    np.add.at(offers, (options.request_of_use(), options.resource), largest)
    np.testing.assert_array_equal(offers, dense[1].max(1))


def test_offers_are_added_up_by_resource(dense):
    amounts, hours = dense[1], np.random.default_rng(1).random(200)
    sums = np.zeros(3), np.zeros(3), np.full(3, np.inf)
    evidence._add_up_offers(options_of(*dense), hours, *sums)
    first = np.where(amounts.any(1), hours[:, None], np.inf).min(0)
    np.testing.assert_allclose(sums, [(amounts > 0).sum((0, 1)), amounts.sum((0, 1)), first])


@pytest.mark.parametrize("must_assign", [False, True])
def test_the_typical_gap_is_the_median_lead_of_the_best_revenue(dense, must_assign):
    ranked = np.sort(np.pad(dense[0], ((0, 0), (0, int(not must_assign)))))
    gaps = ranked[:, -1] - ranked[:, -2]
    assert typical_gap(options_of(*dense), must_assign) == np.quantile(gaps, 0.5, method="higher")


def test_the_count_to_come_adds_up_the_rest_of_today_and_the_usual_hours_after():
    rng, monday = np.random.default_rng(0), 4 * 24 + 3000 * 168
    week, today, now = rng.random(168), rng.random(24), monday + 58.25
    curve = TrafficCurve(np.append(0, np.cumsum(week)), np.append(0, np.cumsum(today)), now, 0.0)
    total = np.append(0, np.cumsum(np.concatenate([np.zeros(48), today, week[72:], week, week])))
    stops = monday + rng.uniform(0, 500, 100)
    counted = np.interp(stops - monday, np.arange(len(total)), total) - np.interp(58.25, np.arange(len(total)), total)
    np.testing.assert_allclose(curve.until(stops), np.maximum(counted, 0), atol=1e-6)
    np.testing.assert_allclose(curve.time_of(counted[counted > 0]), stops[counted > 0], atol=1e-5)
