"""Small logs with times, and a run that ends as a replay does."""

from datetime import UTC, datetime, timedelta

import numpy as np

from allocator.analysis.bound import add_bound
from allocator.decision.pool_status import pool_status
from allocator.engine import Engine
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from tests.markets import market

MONDAY = datetime(2026, 3, 2, tzinfo=UTC)


def at(hours):
    """Return the time that lies this many hours after the start of MONDAY."""
    return (MONDAY + timedelta(hours=float(hours))).isoformat()


def evenly(count, start, stop):
    return start + (np.arange(count) + 0.5) * (stop - start) / count


def request(name, time=None, **revenues):
    """Return a request in which each channel uses one unit of the resource of the same name."""
    options = [{"channel": key, "revenue": float(revenue), "uses": {key: 1}} for key, revenue in revenues.items()]
    return {"id": str(name), "time": time, "options": options}


def requests_at(hours, *, seed=0, **ranges):
    """Return a request at each time, with each channel's revenue drawn from its (low, high)."""
    rng = np.random.default_rng(seed)
    return [
        request(f"{seed}-{index}", at(hour), **{key: round(rng.uniform(*span), 3) for key, span in ranges.items()})
        for index, hour in enumerate(hours)
    ]


def amend(name, **changes):
    return {"id": name, "amend": changes}


def adjust(name, revenue=0, **uses):
    return {"id": name, "adjust": {"revenue": revenue, "uses": uses}}


def eventful(seed, count=900):
    """Return a daily pool that uses every key, and four days of log with control events, duplicates and late times."""
    rng = np.random.default_rng(seed)
    pool, records = market(seed, count)
    resources = {
        "channel_a": {"floor": "8%", "cap": "40%", "limits": [{"period": "hour", "anchor": at(0.5), "cap": 4}]},
        "channel_b": {"floor": count // 50, "cap": count // 12, "pacing": "even"},
        "channel_c": {"floor": count // 40, "penalty": 0.5, "daily_cap": count // 10},
        "channel_d": {"floor": count // 90, "start": at(30), "end": at(80)},
        "quality": {"floor": "40%", "limits": [{"period": "week", "anchor": "2026-03-04", "floor": "35%"}]},
    }
    settings = {"period": "day", "timezone": "America/Sao_Paulo", "requests": count // 5, "seed": seed}
    hours = np.sort(rng.uniform(3, 99, count)) - rng.exponential(2, count) * (rng.random(count) < 0.05)
    log = [record | {"time": at(hour)} for record, hour in zip(records, hours, strict=True)]
    events = [
        amend("pause", channel_a={"paused": True}),
        amend("resume", channel_a={"paused": False, "floor": "10%"}),
        amend("bad", channel_b={"cap": 1}),
        adjust("cancel", -2, channel_b=-1, quality=-0.5),
        adjust("cancel", -2, channel_b=-1, quality=-0.5),
        amend("limit", channel_d={"limits": [{"period": "day", "anchor": at(15), "floor": 2, "cap": count // 30}]}),
        amend("add", spare={"cap": 5}),
    ]
    for place, event in zip(np.sort(rng.integers(0, count, len(events))), events, strict=True):
        log.insert(place, event | {"pool": pool.name})
    return type(pool)(pool.name, resources, **settings), log


class Run:
    """A finished run of one pool. `status` is the pool's entry in `summary.json`."""

    def __init__(self, pool, records, *, bound=False):
        engine, self.assignments, self.dead_letters, log = Engine.start(pool), [], [], []
        for decoded in decode_any(records, Decoder.for_pools({pool.name: pool})):
            self.dead_letters += decoded.dead_letters
            for outcome in map(engine.push, decoded.blocks):
                self.assignments += (assignment for block in outcome.assignments for assignment in block)
                self.dead_letters += outcome.dead_letters
                log.append(outcome.steps)
        self.status = pool_status(engine.decider, ended=True)
        if bound:
            add_bound(self.status, engine.decider, log)

    def used(self, resource):
        return self.status["resources"][resource]["used"]

    def by_period(self, resource, key="used"):
        return [period["resources"][resource][key] for period in self.status["periods"]]

    def served(self, channel):
        return np.array([assignment.channel == channel for assignment in self.assignments])
