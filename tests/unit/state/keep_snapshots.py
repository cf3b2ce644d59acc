"""Write this release's snapshots, Beam state and run folder under `kept/`, for every later release to go on from.

`make keep-state` runs it. Never change the folder of a release that is out.
"""

import json
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from allocator import Allocator, Pool, __version__
from pipelines.cli import main
from tests.unit.state.beam_state import beam_state

KEPT = Path(__file__).with_name("kept")
RESOURCES = {"a": {"floor": 20, "cap": 90, "max_use": 1}, "b": {"floor": "15%", "max_use": 1}}
TIMED_POLICIES = ("adaptive", "greedy", "dual-descent")
POLICIES = (*TIMED_POLICIES, "known-distribution", "known-optimum", "staged", "staged-auto")
EVENTS = [
    {"id": "a1", "amend": {"a": {"cap": 80}, "c": {"cap": 5}}},
    {"id": "c1", "adjust": {"revenue": 4.25, "uses": {"a": -1}}},
]
CONTRACTS = "[pools.p]\nrequests = 200\n[pools.p.resources]\na = { cap = 40 }\nb = { floor = 40 }\n"
STOP = 102  # A stage has just ended here, and its estimate has yet to take effect.


def requests(first, stop):
    return [
        {
            "id": number,
            "time": 1772978700 + 1500 * number,
            "attributes": {"user": number % 5},
            "options": [
                {"channel": "a", "revenue": 1 + number * 37 % 71 / 10, "uses": {"a": 1}},
                {"channel": "b", "revenue": number * 29 % 43 / 10, "uses": {"a": 0.25, "b": 0.5}},
            ],
        }
        for number in range(first, stop)
    ]


def write_log(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def continuation(allocator):
    """Decide the requests that follow a snapshot, and return the channels and the status as JSON holds them."""
    channels = "".join(assignment.channel or "-" for assignment in allocator.decide_many(requests(STOP, 200)))
    return {"channels": channels, "status": allocator.status()}


def replay_arguments(folder, out):
    """Write a log and its contracts into a folder, and return the arguments that replay them into `out`."""
    (folder / "pools.toml").write_text(CONTRACTS)
    log = write_log(folder / "log.jsonl", requests(0, 200))
    return ["replay", str(log), f"--pools={folder / 'pools.toml'}", f"--out={out}", "--engine=local", "--no-bound"]


def pools(scratch):
    """Yield a name and a pool for each kind of state. Those with keys that release 0.1.0 lacks come last."""
    told = {"requests": 200, "max_revenue": 9, "epsilon": 0.25, "margin": 0.2}
    told["distribution"] = str(write_log(scratch / "distribution.jsonl", requests(0, 40)))
    for policy in POLICIES:
        yield f"{policy}-counted", Pool("p", RESOURCES, policy=policy, **told)
    dated = RESOURCES | {"b": {"floor": 8, "end": "2026-03-10T20:00:00+09:00"}}
    daily = {"a": {"cap": 90, "daily_cap": 20}, "b": {"floor": 30, "pacing": "even"}}
    for policy in TIMED_POLICIES:
        yield f"{policy}-timed", Pool("p", dated, policy=policy, period="day", timezone="Asia/Tokyo")
        yield f"{policy}-daily", Pool("p", daily, policy=policy, start="2026-03-08", end="2026-03-12")
    yield "greedy-counted-daily", Pool("p", daily, policy="greedy", requests=200)
    limits = [{"period": "day", "anchor": "2026-03-08T06:00:00", "floor": 3, "cap": 9}, {"period": "hour", "cap": 1}]
    limited = {"a": {"limits": [{"period": "week", "floor": "10%", "cap": 70}]}, "b": {"floor": 20, "limits": limits}}
    history = write_log(scratch / "history.jsonl", requests(-400, 0))
    for policy in ("adaptive", "greedy"):
        yield f"{policy}-limits", Pool("p", limited, policy=policy, period="week", prorate=True, history=history)
    further = {
        "a": {"floor": 40, "rebate": 30, "limits": [{"per": "user", "period": "day", "cap": 6}]},
        "b": {"floor": "15% of a", "priority": 1, "limits": [{"period": "day", "cap": "40% of offers"}]},
    }
    for policy in ("adaptive", "greedy"):
        yield (
            f"{policy}-further-limits",
            Pool("p", further, policy=policy, period="day", end="2026-03-10", cancellable=90),
        )
    for policy, revenue in (("adaptive", -1), ("greedy", "2 * user")):
        channels = {"a": [{"if user": "1|2", "if hour": "<12", "revenue": revenue}]}
        yield f"{policy}-channels-limits", Pool("p", limited, policy=policy, period="week", channels=channels)


def first_records(pool):
    """Return the records before the snapshot. In a pool with channels, the requests say what really served them."""
    actual = {"actual": "b"} if pool.channels else {}
    return [*(request | actual for request in requests(0, STOP)), *events(pool)]


def events(pool):
    """Return the control events that come last. The cancellations reach into a period that has closed."""
    further = [{"id": "e1", "extend": "2026-03-12"}, *({"id": f"x{n}", "cancel": n} for n in (70, 71, 100))]
    channels = [{"id": "t1", "channels": {"c": [{"if user": ">2", "revenue": -2}]}}]
    return EVENTS + further * bool(pool.cancellable) + channels * bool(pool.channels)


def keep_snapshot(kept, name, pool):
    allocator = Allocator(pool)
    assert not allocator.decide_many(first_records(pool)).dead_letters
    (kept / f"{name}.snapshot").write_bytes(allocator.snapshot())
    (kept / f"{name}.before.json").write_text(json.dumps(allocator.status()) + "\n")
    (kept / f"{name}.json").write_text(json.dumps(continuation(allocator)) + "\n")


def keep_run(kept, scratch):
    assert main(replay_arguments(scratch, kept / "run")) == 0
    (kept / "run" / "report.html").unlink()  # Nothing reads the page back, and it is the largest file.


def keep(kept, scratch):
    shutil.rmtree(kept, ignore_errors=True)
    kept.mkdir()
    for name, pool in pools(scratch):
        keep_snapshot(kept, name, pool)
        if name.endswith(("daily", "limits")):
            (kept / f"{name}.beam").write_bytes(beam_state(pool, first_records(pool)))
    keep_run(kept, scratch)


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        keep(KEPT / __version__, Path(folder))
