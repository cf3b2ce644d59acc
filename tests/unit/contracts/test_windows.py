"""Windows begin where a wall calendar says, and the terms in force follow the dates."""

import math
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from dateutil.relativedelta import relativedelta

from allocator import Pool
from allocator.contracts.amendments import Contracts
from allocator.contracts.local_time import DAY, HOUR, local
from allocator.contracts.values import instant
from allocator.contracts.windows import calendar_of, in_force, window_edges, window_name

NEW_YORK = ZoneInfo("America/New_York")
STEPS = {
    "day": {"days": 1},
    "week": {"weeks": 1},
    "month": {"months": 1},
    "quarter": {"months": 3},
    "year": {"years": 1},
}


def edges_of(period, anchor, zone, first, last):
    return window_edges(calendar_of(period, anchor, zone), instant(first, zone), instant(last, zone))


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "America/Havana", "Australia/Lord_Howe"])
@pytest.mark.parametrize("anchor", [None, datetime(2023, 8, 31, 2, 30), datetime(2020, 2, 29), datetime(2031, 5, 15)])
@pytest.mark.parametrize("period", STEPS)
def test_the_edges_are_those_that_dateutil_counts_from_the_anchor(period, anchor, zone):
    zone, step = ZoneInfo(zone), relativedelta(**STEPS[period])
    origin = anchor or datetime(2018, 1, 1)
    near = round((datetime(2026, 1, 1) - origin) / (origin + step * 100 - origin) * 100)
    counted = np.array([instant(origin + step * number, zone) for number in range(near - 3, near + 370)])
    start, stop = instant(date(2026, 1, 1), zone), instant(date(2027, 1, 1), zone)
    expected = counted[(counted <= start).sum() - 1 : (counted < stop).sum() + 1]
    assert edges_of(period, anchor, zone, date(2026, 1, 1), date(2027, 1, 1)).tolist() == expected.tolist()


def test_a_billing_month_from_the_31st_returns_to_it_after_february():
    edges = edges_of("month", date(2026, 1, 31), UTC, date(2026, 2, 1), date(2026, 4, 1))
    assert [local(edge, UTC).date().isoformat()[5:] for edge in edges] == ["01-31", "02-28", "03-31", "04-30"]


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 8), 23), (date(2026, 11, 1), 25)])
def test_the_hours_of_a_day_on_which_the_clocks_change_are_whole_and_have_distinct_names(day, hours):
    edges = edges_of("hour", None, NEW_YORK, day, day + relativedelta(days=1))
    assert np.diff(edges).tolist() == [HOUR] * hours
    names = [window_name(calendar_of("hour", None, NEW_YORK), edge + 1) for edge in edges[:-1]]
    assert (len(set(names)), names[0][:16]) == (hours, f"{day}T00:00")


def test_hours_follow_the_local_clock_and_the_anchors_minute():
    india = ZoneInfo("Asia/Kolkata")
    edges = edges_of("hour", datetime(2020, 1, 1, 7, 15), india, date(2026, 3, 2), datetime(2026, 3, 2, 1))
    assert [local(edge, india).strftime("%H:%M") for edge in edges] == ["23:15", "00:15", "01:15"]


def test_a_day_that_a_time_zone_skipped_is_no_window():
    edges = edges_of("day", None, ZoneInfo("Pacific/Apia"), date(2011, 12, 29), date(2012, 1, 1))
    assert np.diff(edges).tolist() == [DAY, DAY]


def test_anchors_that_give_the_same_windows_give_one_calendar():
    assert calendar_of("week", date(2026, 3, 2), NEW_YORK) == calendar_of("week", None, NEW_YORK)
    assert calendar_of("quarter", date(2026, 2, 15), UTC) == calendar_of("quarter", date(1999, 11, 15), UTC)
    assert calendar_of("day", datetime(2026, 1, 5, 5, tzinfo=UTC), NEW_YORK) == calendar_of("day", None, NEW_YORK)


def test_dates_cut_floors_in_proportion_and_leave_caps_whole():
    limits = [{"period": "week", "floor": 70, "cap": 100}, {"period": "week", "floor": "7%"}]
    contracts = Contracts(
        Pool("p", {"a": {"start": "2026-03-11", "limits": limits}}, start="2026-03-02", end="2026-03-24")
    )
    edges = window_edges(contracts.calendars[1], *contracts.dates)
    held = in_force(contracts.limits[:, None], edges[:-1], edges[1:], contracts.dates)
    assert held["floor"][0] == pytest.approx([0, 50, 70, 20])
    assert held["floor_share"][1] == pytest.approx([0, 0.05, 0.07, 0.07])
    assert held["cap"].tolist() == [[100] * 4, [math.inf] * 4]
    assert ((held["closes"] - held["opens"])[0, 1:] / DAY).tolist() == [5, 7, 2]


@pytest.mark.parametrize(("dates", "period"), [({"end": "2026-03-03"}, "hour"), ({"end": "2026-03-04"}, "day")])
def test_a_paced_resource_gets_a_row_that_only_counts(dates, period):
    resources = {"other": {}, "a": {"cap": 9, "pacing": "even", "daily_cap": 5, **dates}}
    contracts = Contracts(Pool("p", resources, start="2026-03-02", end="2026-03-31"))
    assert contracts.limits[["owner", "paced", "floor", "cap"]].tolist() == [(1, False, 0, 5), (1, True, 0, math.inf)]
    assert contracts.calendars[contracts.limits[1].calendar].period == period
