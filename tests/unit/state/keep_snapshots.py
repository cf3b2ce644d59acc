"""Write the snapshots and the run folder that every later release must be able to go on from.

Run it with the release to be kept, and commit the result: python keep_snapshots.py kept/VERSION
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from allocator import Allocator, Pool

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


def keep(kept, scratch):
    kept.mkdir(parents=True)
    write_log(scratch / "distribution.jsonl", requests(0, 40))
    told = {"requests": 200, "max_revenue": 9, "epsilon": 0.25, "margin": 0.2}
    told["distribution"] = str(scratch / "distribution.jsonl")
    pools = {f"{policy}-counted": Pool("p", RESOURCES, policy=policy, **told) for policy in POLICIES}
    for policy in TIMED_POLICIES:
        dated = RESOURCES | {"b": {"floor": 8, "end": "2026-03-10T20:00:00+09:00"}}
        pools[f"{policy}-timed"] = Pool("p", dated, policy=policy, period="day", timezone="Asia/Tokyo")
    for name, pool in pools.items():
        allocator = Allocator(pool)
        allocator.decide_many([*requests(0, STOP), *EVENTS])
        (kept / f"{name}.snapshot").write_bytes(allocator.snapshot())
        (kept / f"{name}.json").write_text(json.dumps(continuation(allocator)) + "\n")

    command = Path(sys.executable).with_name("allocator")
    subprocess.run([command, *replay_arguments(scratch, kept / "run")], check=True)
    subprocess.run([command, *replay_arguments(scratch, scratch / "warm"), f"--warm-start={kept / 'run'}"], check=True)
    (kept / "run" / "report.html").unlink()  # Nothing reads the page back, and it is the largest file.
    (kept / "warm-started.jsonl").write_bytes((scratch / "warm" / "assignments.jsonl").read_bytes())


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        keep(Path(sys.argv[1]), Path(folder))
