"""The forecast agrees with the requests that really came, to within its standard error."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest

from allocator import Pool
from allocator.contracts.local_time import DAY, HOUR
from testkit.arrivals import PATTERNS, arrivals
from testkit.forecasts import trace_forecast
from tests.unit.sequencing.logs import MONDAY, evenly

DAILY = Pool("p", period="day")


def times_of(per_day, start=0, stop=24):
    hours = np.concatenate([24 * day + evenly(count, start, stop) for day, count in enumerate(per_day) if count])
    return (MONDAY.timestamp() * 1e6 + hours * HOUR).astype(np.int64)


def at_each_midnight(per_day, pool=DAILY, **hours):
    times = times_of(per_day, **hours)
    return trace_forecast(pool, times).left[np.flatnonzero(np.diff(times // DAY, prepend=0))]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_after_a_week_the_standard_error_covers_the_error_and_is_not_much_wider(pattern):
    times = arrivals(PATTERNS[pattern], 21, ZoneInfo("UTC"), seed=5)
    shortfall = trace_forecast(DAILY, times).shortfall[times > times[0] + 7 * DAY]
    assert 0.5 < np.mean(np.abs(shortfall) <= 1) < 0.9
    assert np.mean(shortfall > 3) < 0.02


def test_quiet_weekends_are_expected_from_the_second_week():
    week = [1000] * 5 + [200, 100]
    assert at_each_midnight(week * 2, start=8, stop=18)[7:] == pytest.approx(week, rel=0.15, abs=30)


def test_a_holiday_is_forgotten_and_a_new_level_is_followed():
    assert at_each_midnight([1000] * 23 + [300] + [1000] * 7)[-7:] == pytest.approx(1000, rel=0.1)
    assert at_each_midnight([1000] * 9 + [3000] * 6)[-2:] == pytest.approx(3000, rel=0.1)


def test_traffic_is_learnt_again_after_a_silence():
    assert at_each_midnight([500] * 8 + [0] * 12 + [500] * 6)[-1] == pytest.approx(500, rel=0.25)
    assert at_each_midnight([500] * 8 + [0] * 4 + [500] * 8)[-4:] == pytest.approx(500, rel=0.25)
    assert at_each_midnight([500] * 3 + [0] * 40 + [500] * 3)[-1] == pytest.approx(500, rel=0.1)


@pytest.mark.parametrize("promised", [20, 7000, 13_000, 10**7])
def test_a_wrong_forecast_gives_way_within_three_days(promised):
    followed = trace_forecast(Pool("p", start="2026-03-02", end="2026-03-11", requests=promised), times_of([1000] * 10))
    assert followed.error[3000:9000].max() < 0.15


def test_a_profile_of_weekdays_is_used_before_they_are_seen():
    pool = Pool("p", period="week", profile=[10, 10, 10, 10, 10, 1, 0])
    assert trace_forecast(pool, times_of([1000] * 5 + [100])).error[1000:5000].max() < 0.05


@pytest.mark.parametrize("profile", [None, [0] * 23 + [1], [1] + [0] * 6], ids=["none", "hours", "weekdays"])
@pytest.mark.parametrize("seed", range(4))
def test_bursts_and_gaps_always_give_a_finite_forecast(profile, seed):
    rng = np.random.default_rng(seed)
    gaps = rng.choice([0, 1, HOUR, DAY, 35 * DAY], 25) * rng.integers(1, 3, 25)
    times = np.repeat(times_of([1]) + np.cumsum(gaps), rng.choice([1, 3, 500], 25))
    pool = Pool("p", period=["day", "month"][seed % 2], profile=profile, requests=[None, 100][seed // 2])
    with np.errstate(all="raise", under="ignore"):
        followed = trace_forecast(pool, times)
    assert np.isfinite([followed.left, followed.standard_error]).all()
    assert followed.left.min() >= 1
