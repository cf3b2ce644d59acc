"""A pool that has every further term, and a log with every kind of event."""

import numpy as np

from allocator import Pool
from tests.unit.sequencing.logs import amend, at

HORIZONS = {
    "dated": {"start": "2026-03-02", "end": "2026-03-04"},
    "daily": {"period": "day", "end": "2026-03-04", "timezone": "America/Sao_Paulo"},
    "counted": {},
}


def with_every_term(seed, horizon="dated", count=900, name="terms", **settings):
    """Return the pool, and five days of log. A fifth of the requests are cancelled, and one has a stray time."""
    rng, timed = np.random.default_rng(seed), horizon != "counted"
    size = count // 5 if horizon == "daily" else count
    daily_share = [{"period": "day", "floor": "15% of value"}] * timed
    resources = {
        "value": {},
        "sponsor": {"floor": "25% of offers", "priority": 1, "limits": [{"per": "user", "period": "day", "cap": 2}]},
        "partner": {"floor": "20% of value", "cap": "40% of value", "limits": daily_share or None},
        "bulk": {"floor": size // 6, "rebate": size / 8, "daily_cap": count // 12},
        "house": {"floor": size // 10, "priority": 2, "limits": [{"per": "page", "cap": 3}]},
    }
    pool = Pool(name, resources, requests=size, cancellable=150, seed=seed, **HORIZONS[horizon] | settings)
    timed_log = []
    for number, hour in enumerate(np.sort(rng.uniform(3, 120, count))):
        value = round(float(rng.lognormal(0, 0.5)), 2)
        uses = {"sponsor": 1, "partner": value, "bulk": 1, "house": 1, "exchange": 0}
        options = [
            {"channel": key, "revenue": round(rng.uniform(0, 1 + (not use)), 3), "uses": {key: use, "value": value}}
            for key, use in uses.items()
            if rng.random() < 0.7
        ]
        attributes = {"user": f"u{rng.integers(40)}", "page": int(rng.integers(150))}
        time = at(hour + 24 * 40 * (number == count // 3))
        timed_log.append((hour, {"id": f"r{number}", "time": time, "options": options, "attributes": attributes}))
        if rng.random() < 0.2 or number == count // 3:
            later = hour + (rng.exponential(3) if number != count // 3 else 1e-9)
            timed_log.append((later, {"id": f"c{number}", "cancel": f"r{number}"}))
    events = {
        20: amend("share", house={"cap": "30% of offers"}, bulk={"priority": 3}),
        45: amend("cap", partner={"limits": [*daily_share, {"per": "user", "period": "hour", "cap": 2}]}),
        50: {"id": "adjust", "adjust": {"revenue": -1, "uses": {"value": -2, "partner": -1}}},
        60 if seed % 2 else 80: {"id": "extend", "extend": "2026-03-06"},
        90: amend("drop", sponsor={"limits": None}, late={"floor": 5, "rebate": 1}),
    }
    ordered = sorted([*timed_log, *events.items()], key=lambda each: each[0])
    return pool, [record | {"pool": name} for _, record in ordered if timed or "extend" not in record]
