"""Print tables for months with a wrong forecast or none, for daily share floors, and for the forecast's error."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from allocator.analysis.bound import ratio
from allocator.contracts.pool import Pool
from allocator.decision.pool_status import Status, pool_status
from allocator.engine import Engine
from benchmarks.timed import horizons
from testkit.arrivals import parcels_in_time
from testkit.forecasts import ForecastTrace, joined, trace_forecast
from testkit.markdown import header, row
from testkit.market import Market

FORECASTS = {"0.7 × truth": 0.7, "truth": 1.0, "1.3 × truth": 1.3, "none": 0.0}
FIRST_WEEK = 7


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="pools.toml and requests.jsonl; default: made-up parcels")
    parser.add_argument("--timezone", type=ZoneInfo, default="America/New_York")
    parser.add_argument("--days", type=int, default=365, help="of made-up parcels")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=TABLES)
    args = parser.parse_args(arguments)
    market = Market.read(args.folder) if args.folder else parcels_in_time(args.days, args.timezone, args.seed)
    for name in [args.only] if args.only else TABLES:
        TABLES[name](market, args.timezone)


def by_month(market: Market, zone: ZoneInfo) -> None:
    header("month", "requests", *(f"ratio, forecast: {name}" for name in FORECASTS), "floors missed", "caps broken")
    for month, bound in horizons.months(market, zone):
        pool = month.pool
        runs = [_run(month.with_pool(requests=_forecast(pool.requests or 0, factor))) for factor in FORECASTS.values()]
        faults = (sum(run[key] for run in runs) for key in ("floors_missed", "caps_broken"))
        row(f"{pool.start:%Y-%m}", f"{pool.requests:,}", *(f"{ratio(r['revenue'], bound):.4f}" for r in runs), *faults)


def by_day(market: Market, zone: ZoneInfo) -> None:
    daily, bounds = horizons.days(market, zone)
    periods = _run(daily)["periods"]
    header("days", "that hindsight can meet", "their floors", "met", "ratio", "caps broken")
    for name, days in (("first week", periods[:FIRST_WEEK]), ("later", periods[FIRST_WEEK:])):
        judged = [day for day in days if day["period"] in bounds]
        floors = sum(bool(resource["floor"]) for day in judged for resource in day["resources"].values())
        met = 1 - sum(day["floors_missed"] for day in judged) / max(floors, 1)
        earned = ratio(sum(day["revenue"] for day in judged), sum(bounds[day["period"] or ""] for day in judged))
        broken = sum(day["caps_broken"] for day in days)
        row(name, f"{len(judged)} of {len(days)}", f"{floors:,}", f"{met:.2%}", f"{earned:.4f}", broken)


def of_the_forecast(market: Market, zone: ZoneInfo) -> None:
    times = horizons.times_of(market)
    months = [times[rows] for _, rows in horizons.periods_of(times, "month", zone)]
    monthly = Pool("months", period="month", timezone=zone.key)
    header("horizon", "mean error of requests left", "within 1 standard error", "within 2", "over 3 too high")
    for name, factor in FORECASTS.items():
        pools = (Pool("month", period="month", timezone=zone.key, requests=_forecast(len(m), factor)) for m in months)
        _forecast_row(f"a first month, forecast: {name}", map(trace_forecast, pools, months))
    _forecast_row("month after month", [trace_forecast(monthly, times)])
    _forecast_row("day after day", [trace_forecast(Pool("days", period="day", timezone=zone.key), times)])


def _forecast_row(name: str, traces: Iterable[ForecastTrace]) -> None:
    whole = joined(list(traces))
    shares = (np.abs(whole.shortfall) <= 1, np.abs(whole.shortfall) <= 2, whole.shortfall > 3)
    row(name, f"{whole.error.mean():.1%}", *(f"{share.mean():.1%}" for share in shares))


def _forecast(truth: int, factor: float) -> int | None:
    return round(factor * truth) or None


def _run(market: Market) -> Status:
    engine = Engine.start(market.pool)
    for block in market.blocks():
        engine.push(block)
    return pool_status(engine.decider, ended=True)


TABLES = {"months": by_month, "days": by_day, "forecast": of_the_forecast}

if __name__ == "__main__":
    main()
