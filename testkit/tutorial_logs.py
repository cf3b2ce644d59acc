"""Make up the logs of the two tutorials: `python -m testkit.tutorial_logs` writes them into examples/ again.

Each log's `actual` comes from a simple rule of the kind that such a business runs today. Only `Random.random` is drawn
from, because Python keeps its sequence the same in every release.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from itertools import accumulate
from pathlib import Path
from random import Random
from statistics import NormalDist
from typing import NamedTuple, TypeVar

EXAMPLES = Path(__file__).parents[1] / "examples"
SEED = 1
Choice = TypeVar("Choice")

ORDERS_BY_WEEKDAY = (1.3, 1.15, 1.1, 1.05, 1.0, 0.6, 0.7)
ORDERS_BY_HOUR = (1, 1, 1, 1, 1, 1, 2, 4, 7, 9, 10, 10, 10, 9, 9, 8, 8, 7, 7, 8, 8, 6, 4, 2)
ZONES = {"local": 0.35, "national": 0.53, "remote": 0.12}
COURIER_A_DAY = 50

VIEWS_BY_WEEKDAY = (1.0, 1.0, 1.0, 1.0, 1.05, 1.2, 1.25)
VIEWS_BY_HOUR = (3, 2, 1, 1, 1, 2, 4, 7, 8, 7, 6, 6, 8, 7, 6, 6, 7, 8, 10, 12, 13, 12, 9, 5)
WEEKDAY_SECTIONS = {"news": 0.42, "money": 0.18, "sport": 0.22, "style": 0.18}
WEEKEND_SECTIONS = {"news": 0.28, "money": 0.07, "sport": 0.45, "style": 0.20}
DEVICES = {"mobile": 0.55, "desktop": 0.30, "tv": 0.15}
USUAL_BID = {"news": 1.2, "money": 2.0, "sport": 1.5, "style": 1.4}  # These are cents for one video impression.
USERS = 400
HIGH_BID = 2.0  # The ad server lets the exchange have a request from this bid up, unless a line item is behind.
FRONT_LOADING = 1.15  # It aims to deliver this much faster than an even pace.
SHOES_A_DAY = 2


class LineItem(NamedTuple):
    """A goal of february.toml, which runs from day `first` of the log for so many `days`."""

    goal: int
    first: int = 0
    days: int = 28


LINE_ITEMS = {"shoes": LineItem(800), "bank": LineItem(900), "cinema": LineItem(250, 11, 10), "grocer": LineItem(700)}


def orders() -> str:
    """Return a shipper's March, routed by a fixed guide of zones and weights."""
    random = Random(SEED)
    by_courier: Counter[date] = Counter()
    lines = ["id,time,zone,kg,actual"]
    for number, time in enumerate(_times(random, 5000, datetime(2026, 3, 1), 31, ORDERS_BY_WEEKDAY, ORDERS_BY_HOUR), 1):
        zone, kg = _pick(random, ZONES), round(min(max(_lognormal(random, 2.4, 0.95), 0.1), 30), 1)
        if zone == "local" and kg <= 15 and by_courier[time.date()] < COURIER_A_DAY:
            carrier = "courier"
            by_courier[time.date()] += 1
        elif zone == "remote":
            carrier = "air" if kg <= 5 else "road"
        else:
            carrier = "post" if kg <= 2 else "road"
        lines.append(f"o{number},{time:%Y-%m-%d %H:%M},{zone},{kg},{carrier}")
    return "\n".join(lines) + "\n"


def ad_requests() -> str:
    """Return a publisher's February, served by pacing each line item and leaving high bids to the exchange."""
    random, start = Random(SEED), datetime(2026, 2, 2)
    delivered: Counter[str] = Counter()
    saw_shoes: Counter[tuple[str, date]] = Counter()
    lines = ["id,time,section,device,user,bid,actual"]
    for number, time in enumerate(_times(random, 5000, start, 28, VIEWS_BY_WEEKDAY, VIEWS_BY_HOUR), 1):
        section = _pick(random, WEEKEND_SECTIONS if time.weekday() >= 5 else WEEKDAY_SECTIONS)
        device, user = _pick(random, DEVICES), f"u{int(USERS * random.random() ** 2)}"
        bid = round(_lognormal(random, USUAL_BID[section] * (1.25 if time.hour >= 18 else 1), 0.45), 2)
        targeted = {
            "shoes": section in ("sport", "style") and saw_shoes[user, time.date()] < SHOES_A_DAY,
            "bank": section in ("news", "money") and device != "tv",
            "cinema": device != "desktop" and time.weekday() >= 4,
            "grocer": True,
        }
        channel = _paced([name for name in targeted if targeted[name]], delivered, (time - start) / timedelta(1), bid)
        delivered[channel] += 1
        saw_shoes[user, time.date()] += channel == "shoes"
        lines.append(f"r{number},{time:%Y-%m-%d %H:%M},{section},{device},{user},{bid:.2f},{channel}")
    return "\n".join(lines) + "\n"


def _paced(targeted: Sequence[str], delivered: Mapping[str, int], day: float, bid: float) -> str:
    """Return the line item that is furthest behind its schedule, or the exchange if none needs this request."""
    speed = 1 if bid >= HIGH_BID else FRONT_LOADING
    behind = {"exchange": 0.0}
    for name in targeted:
        item = LINE_ITEMS[name]
        if item.first <= day < item.first + item.days:
            behind[name] = min(speed * (day - item.first) / item.days, 1) - delivered[name] / item.goal
    return max(behind, key=behind.__getitem__)


def _times(
    random: Random, count: int, start: datetime, days: int, by_weekday: Sequence[float], by_hour: Sequence[float]
) -> list[datetime]:
    hours = [start + timedelta(hours=hour) for hour in range(24 * days)]
    weights = {hour: by_weekday[hour.weekday()] * by_hour[hour.hour] for hour in hours}
    return sorted(_pick(random, weights) + timedelta(minutes=int(60 * random.random())) for _ in range(count))


def _pick(random: Random, weights: Mapping[Choice, float]) -> Choice:
    totals = list(accumulate(weights.values()))
    return list(weights)[bisect(totals, totals[-1] * random.random())]


def _lognormal(random: Random, median: float, sigma: float) -> float:
    return median * math.exp(sigma * NormalDist().inv_cdf(random.random()))


LOGS = {"shipper/orders.csv": orders, "publisher/february.csv": ad_requests}

if __name__ == "__main__":
    for path, make in LOGS.items():
        (EXAMPLES / path).write_text(make(), "utf-8")
