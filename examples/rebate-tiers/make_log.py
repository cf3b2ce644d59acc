"""Print a month of made-up parcels. Freight costs a little more than the post, and counts toward every tier."""

import json
import random

TIERS = {"bronze": 1, "silver": 1, "gold": 1}
chance = random.Random(4)

for day in range(1, 31):
    for second in sorted(chance.sample(range(8 * 3600, 19 * 3600), chance.randint(370, 430))):
        cost = chance.uniform(4, 9)
        options = [
            {"channel": "post", "revenue": round(-cost, 2)},
            {"channel": "freight", "revenue": round(-cost - chance.gauss(0.3, 0.5), 2), "uses": TIERS},
        ]
        time = f"2026-04-{day:02}T{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
        print(json.dumps({"id": time, "time": time, "options": options}))
