"""Small seeded pools and logs for tests, and simple functions that run and judge them."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np

from allocator import Allocator, Pool
from allocator.policies.paper.theorems import KNOWN_PARAMETER_POLICIES, STAGED_POLICIES
from pipelines.cli import main
from testkit.market import contracts_text


def market(seed, /, count=600, name="market", **settings):
    """Return a pool of four channels with floors, caps and a shared quality floor, and `count` requests for it."""
    rng = np.random.default_rng(seed)
    channels = [f"channel_{letter}" for letter in "abcd"]
    resources = {channel: {"floor": count // 10, "cap": count * 4 // 10, "max_use": 1} for channel in channels}
    resources["quality"] = {"floor": count // 2, "max_use": 1}
    records = [
        {
            "id": f"{name}-{index}",
            "pool": name,
            "options": [
                {
                    "channel": channel,
                    "revenue": round(float(rng.uniform(0, 2) + 3 - place), 3),
                    "uses": {channel: 1, "quality": round(float(rng.uniform(0.3, 0.6) + 0.12 * place), 3)},
                }
                for place, channel in enumerate(channels)
                if rng.random() < 0.7
            ],
        }
        for index in range(count)
    ]
    return Pool(name, resources, **{"requests": count, **settings}), records


def decided(pool, records):
    """Return the library's assignments as dicts, in the form of `assignments.jsonl`."""
    return [json.loads(assignment.to_json()) for assignment in Allocator(pool).decide_many(records)]


def used_by(records, assignments):
    """Add up what the assignments use of each resource, from the log alone."""
    options = {record["id"]: record.get("options", ()) for record in records}
    used = Counter()
    for assignment in assignments:
        for option in options[assignment["id"]]:
            if option["channel"] == assignment["channel"]:
                used.update(option["uses"])
    return used


def write_pools(path, *pools):
    path.write_text(contracts_text(*pools))
    return path


def write_log(path, records):
    path.write_bytes(b"".join((r if isinstance(r, bytes) else json.dumps(r).encode()) + b"\n" for r in records))
    return path


def read_lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def replayed(folder, pool, log, engine, starts):
    """Replay a log as one file for each of the range `starts`. Return the assignments and the pool's summary."""
    logs = [str(write_log(folder / f"{start:04}.jsonl", log[start : start + starts.step])) for start in starts]
    pools = write_pools(folder / "pools.toml", pool)
    assert main(["replay", *logs, "--pools", str(pools), "--out", str(folder / "run"), "--engine", engine]) == 0
    summary = json.loads((folder / "run/summary.json").read_text())["pools"][pool.name]
    return read_lines(folder / "run/assignments.jsonl"), summary


def market_with_distribution(folder, policy, seed, count=600, **keys):
    """Return a pool under this policy and its requests. Half of them are written out as the pool's `distribution`."""
    pool, records = market(seed, count, name=policy, policy=policy, seed=seed, **keys)
    return replace(pool, distribution=write_log(folder / f"{policy}.jsonl", records[::2])), records


def write_paper_pools(folder):
    """Write a pool for each of the paper's policies, and one log for all. Return both paths and the assignments."""
    policies = enumerate([*KNOWN_PARAMETER_POLICIES, *STAGED_POLICIES])
    markets = [market_with_distribution(folder, policy, seed, epsilon=0.05) for seed, policy in policies]
    mixed = [record for records in zip(*(log for _, log in markets), strict=True) for record in records]
    pools = write_pools(folder / "pools.toml", *(pool for pool, _ in markets))
    return str(pools), str(write_log(folder / "log.jsonl", mixed)), [a for each in markets for a in decided(*each)]


def mid_flight():
    """Return a greedy pool of eight days, and its first four. Only "served" is offered, and it is ahead of its plan."""
    flights = {"finished": (2, 3, 200), "starved": (4, 7, 200), "to_come": (8, 9, 200), "served": (2, 9, 800)}
    resources = {
        name: {"floor": floor, "start": f"2026-03-0{start}", "end": f"2026-03-0{end}"}
        for name, (start, end, floor) in flights.items()
    }
    options = [{"channel": "served", "revenue": 1, "uses": {"served": 1}}]
    times = np.datetime64("2026-03-02T00:00:00") + np.timedelta64(10, "m") * np.arange(4 * 144)
    records = [{"id": f"r{number}", "time": f"{time}Z", "options": options} for number, time in enumerate(times)]
    return Pool("ads", resources, start="2026-03-02", end="2026-03-09", policy="greedy"), records
