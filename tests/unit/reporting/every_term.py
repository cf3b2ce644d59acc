"""A pool with each of the further terms, whose requests have one option each, so that every figure is known."""

from allocator import Pool


def every_term(base="west"):
    """Return a pool of two days that is extended to four, and 100 requests a day. The last ten are cancelled."""
    resources = {
        base: {},
        "on_time": {"floor": f"93% of {base}", "priority": 1},
        "shoes": {"limits": [{"per": "user", "period": "day", "cap": 3}, {"period": "day", "floor": f"50% of {base}"}]},
        "silver": {"floor": 300, "rebate": 40},
        "gold": {"floor": 9000, "rebate": 70},
        "fined": {"floor": 400, "penalty": 0.5},
    }
    uses = dict.fromkeys(resources, 1) | {"on_time": 0.95}
    records = [
        {
            "id": f"r{number}",
            "time": f"2026-03-0{2 + number // 100}T{number % 100 * 24 // 100:02}:30:00Z",
            "attributes": {"user": f"u{number % 50}"},
            "options": [{"channel": "van", "revenue": 2, "uses": uses}],
        }
        for number in range(400)
    ]
    records.insert(150, {"id": "longer", "extend": "2026-03-05"})
    records += [{"id": f"c{number}", "cancel": f"r{number}"} for number in range(390, 400)]
    return Pool("p", resources, start="2026-03-02", end="2026-03-03", cancellable=50, policy="greedy"), records
