"""A publisher whose requests have only attributes, and which books a line item by events."""

import random
from datetime import date, datetime, timedelta

from allocator import Pool

START = datetime(2026, 3, 2)
SITE = Pool(
    "site",
    {"sport": {"floor": 300, "cap": 300}},
    start=date(2026, 3, 2),
    end=date(2026, 3, 15),
    channels={"sport": [{"if section": "sport", "revenue": 0}], "exchange": [{"revenue": "bid"}]},
)


def site_log():
    """Recipes are read only on Tuesdays. A line item on them is booked on the first Sunday, for the week after."""
    rng, records = random.Random(1), []
    for number in range(14 * 240):
        time = START + timedelta(minutes=6 * number)
        section = "recipes" if time.weekday() == 1 and rng.random() < 0.8 else rng.choice(["sport", "news"])
        records.append({"id": number, "time": str(time), "attributes": {"section": section, "bid": rng.random()}})
    booking = {"id": "new", "amend": {"recipes": {"floor": 130, "cap": 130, "start": "2026-03-09"}}}
    targeting = {"id": "rows", "channels": {"recipes": [{"if section": "recipes", "revenue": 0}]}}
    return [*records[: 6 * 240], booking, targeting, *records[6 * 240 :]]
