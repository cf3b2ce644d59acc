"""Generate the demo's parcels. The cheap carriers have low caps, and the expensive ones have floors."""

import msgspec
import numpy as np

CONTRACTS = """\
[pools.parcels]
requests = {requests}

[pools.parcels.resources]
budget_post = {{ cap = "25%" }}
city_bikes = {{ floor = "5%", cap = "12%" }}
national = {{ floor = "20%", cap = "40%" }}
regional = {{ floor = "15%", cap = "30%" }}
express = {{ floor = "12%", cap = "25%" }}
on_time = {{ floor = "87%" }}
"""

# Each carrier has a cost for a parcel of 1 kg, a rate of on-time delivery, and a share of districts that it serves.
_CARRIERS = {
    "budget_post": (3.1, 0.74, 0.9),
    "city_bikes": (3.4, 0.93, 0.35),
    "national": (4.2, 0.89, 1.0),
    "regional": (3.8, 0.86, 0.7),
    "express": (5.3, 0.98, 0.8),
}
_DISTRICTS = 60
_FEE = 7.5


def example_log(requests: int, seed: int = 0) -> bytes:
    """Return that many seeded requests as JSON Lines."""
    rng = np.random.default_rng(seed)
    cost, punctuality, coverage = np.array(list(_CARRIERS.values())).T
    shape = (_DISTRICTS, len(_CARRIERS))
    served = rng.random(shape) < coverage
    local_cost = cost * rng.uniform(0.85, 1.15, shape)
    on_time = np.minimum(punctuality + rng.uniform(-0.06, 0.06, shape), 0.995).round(3).tolist()
    districts = rng.integers(_DISTRICTS, size=requests)
    size = rng.gamma(6, 1 / 6, (requests, 1))
    margin = (size * (_FEE - local_cost[districts]) + rng.uniform(-0.2, 0.2, (requests, len(_CARRIERS)))).round(2)
    records = (
        {
            "id": f"parcel-{index}",
            "pool": "parcels",
            "options": [
                {"channel": name, "revenue": revenue, "uses": {name: 1, "on_time": chance}}
                for name, revenue, chance, offered in zip(
                    _CARRIERS, revenues, on_time[district], served[district], strict=True
                )
                if offered
            ],
        }
        for index, (district, revenues) in enumerate(zip(districts.tolist(), margin.tolist(), strict=True))
    )
    return msgspec.json.Encoder().encode_lines(records)
