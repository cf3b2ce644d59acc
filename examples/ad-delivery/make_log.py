"""Print two weeks of made-up impressions, and an amendment after the first week."""

import json
import random
from datetime import datetime, timedelta

# For each campaign: the share of impressions that it targets, and the most that one earns.
CAMPAIGNS = {
    "shoes": (0.6, 0.008),
    "cinema": (0.7, 0.005),
    "bank": (0.4, 0.012),
    "charity": (0.8, 0.002),
    "sponsor": (0.3, 0.004),
}
chance = random.Random(1)

hours = sorted(24 * day + chance.triangular(0, 24, 19) for day in range(14) for _ in range(1000))
for number, hour in enumerate(hours):
    if number == 7000:
        print(json.dumps({"id": "shoes-buys-more", "amend": {"shoes": {"floor": 3600, "cap": 3600}}}))
    options = [
        {"channel": name, "revenue": round(chance.uniform(0.3, 1) * most, 5), "uses": {name: 1}}
        for name, (reach, most) in CAMPAIGNS.items()
        if chance.random() < reach
    ]
    options.append({"channel": "exchange", "revenue": round(chance.uniform(0, 0.006), 5)})
    time = datetime(2026, 3, 2) + timedelta(hours=hour)
    view = {"id": f"view-{number}", "time": time.isoformat(timespec="seconds"), "options": options}
    print(json.dumps(view | {"attributes": {"user": f"reader-{chance.randrange(200)}"}}))
