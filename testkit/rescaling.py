"""Express a market in other units, to test that decisions do not depend on them."""

from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np

from allocator.requests.blocks import Requests
from testkit.market import Market


def rescaled(market: Market, money: float = 1.0, resource: str | None = None, factor: float = 1.0) -> Market:
    """Return the market with revenues multiplied by `money`, and one resource's amounts multiplied by `factor`."""

    def log() -> Iterator[Requests]:
        for requests in market.log():
            options = requests.options
            factors = np.array([factor if name == resource else 1.0 for name in requests.names])
            scaled = options._replace(
                revenue=options.revenue * money, amount=options.amount * factors[options.resource]
            )
            yield msgspec.structs.replace(requests, options=scaled)

    resources = dict(market.pool.resources)
    if resource:
        amounts = {key: getattr(resources[resource], key) for key in ("floor", "cap", "max_use")}
        resources[resource] = replace(resources[resource], **{key: v * factor for key, v in amounts.items() if v})
    return Market(replace(market.pool, resources=resources), log)
